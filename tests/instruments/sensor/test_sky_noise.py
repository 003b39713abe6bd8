"""A radiometer's noise follows the brightness of the sky."""

import numpy as np
import pytest

from instruments import InputError, Retrieval, load_setup
from samples import SMALL

RADIOMETER = {"sigma_k": "radiometer", "receiver_temperature_k": 200.0, "integration_time_s": 1000.0}
ROOT_OF_SAMPLES = np.sqrt(100e3 * 1000.0)


@pytest.mark.parametrize("zenith_deg", [30.0, 70.0])
def test_simulated_and_assumed_noise_are_those_of_receiver_and_sky(zenith_deg):
    retrieval = Retrieval(SMALL, {"noise": RADIOMETER})
    clean_k = retrieval.simulate(zenith_angle_deg=zenith_deg).y.values
    level1 = retrieval.simulate(zenith_angle_deg=zenith_deg, noise_seed=3)
    expected_k = (200.0 + clean_k) / ROOT_OF_SAMPLES
    assert clean_k.min() > 20
    assert level1.y.values - clean_k == pytest.approx(expected_k * np.random.default_rng(3).standard_normal((1, 400)))
    assert retrieval.retrieve(level1).noise_level.item() == pytest.approx(expected_k.mean(), rel=1e-4)


@pytest.mark.parametrize("switching", [{"frequency_throw_hz": 8e6}, {"reference_zenith_angle_deg": 50.0}], ids=str)
def test_a_switched_spectrum_has_the_noise_of_the_sky_that_cancels_in_it(small, switching):
    retrieval = Retrieval(SMALL, {"noise": RADIOMETER, "sensor": switching})
    level1, sky_k = retrieval.simulate(noise_seed=0), small.simulate().y.mean().item()
    assert abs(level1.y.mean()) < sky_k / 3
    level2 = retrieval.retrieve(level1)
    assert level2.noise_level.item() == pytest.approx((200.0 + sky_k) / ROOT_OF_SAMPLES, rel=1e-3)
    assert level2.cost.item() == pytest.approx(1, abs=0.15)


def test_a_receiver_temperature_replaces_the_noise_that_a_setup_inherits():
    constant = load_setup("coram", {"noise.sigma_k": 0.1, "noise.wing_hz": False})
    noise = load_setup(constant, {"noise": RADIOMETER}).noise
    assert (constant.noise.simulated_k, noise.simulated_k) == (0.1, None)
    with pytest.raises(InputError, match="Give one of them"):
        load_setup(SMALL, {"noise": RADIOMETER | {"system_temperature_k": 500.0}})
