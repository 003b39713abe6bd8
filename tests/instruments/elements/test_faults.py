"""Leakage, non-linearity, gain slope and spill-over, against their formulas."""

import numpy as np
import pytest

from instruments import InputError, InputWarning, Retrieval, error_budget, load_setup
from instruments.calibration import correct_leakage
from rtcore import radiance_k
from samples import SMALL, SMALL_HZ, level1, noisy

HOT_K, COLD_K = radiance_k(SMALL_HZ.mean(), np.array([295.0, 77.0]))
ACROSS = np.linspace(-1, 1, len(SMALL_HZ))
ALL_FOUR = [
    {"kind": "spill-over", "value": 0.03, "temperature_k": 250.0},
    {"kind": "gain-slope", "value": 0.02},
    {"kind": "non-linearity", "value": -2.0},
    {"kind": "leakage", "value": 0.08},
]


def with_all_four(sky_k):
    y_k = (0.97 * sky_k + 0.03 * radiance_k(SMALL_HZ, 250.0)) * (1 + 0.02 * ACROSS)
    y_k = y_k - 2.0 * 4 * (y_k - COLD_K) * (HOT_K - y_k) / (HOT_K - COLD_K) ** 2
    return 0.92 * y_k + 0.08 * y_k.mean(axis=-1, keepdims=True)


def test_the_four_faults_follow_their_formulas_in_each_view_of_a_wide_antenna():
    # A narrower antenna is planned first, so that the wide one could be split into parts of that size.
    for fwhm_deg in 3.0, 9.0:
        views = {"observer.zenith_angle_deg": [40.0, 65.0], "sensor.antenna.fwhm_deg": fwhm_deg}
        sound_k = Retrieval(SMALL, views).simulate().y.values
        faulty_k = Retrieval(SMALL, views | {"fixed": ALL_FOUR}).simulate().y.values
        np.testing.assert_allclose(
            faulty_k, with_all_four(sound_k), atol=5e-4
        )  # the parabola acts before the channel response


def test_the_correction_of_level_1_undoes_the_leakage(small):
    leaky_k = Retrieval(SMALL, {"fixed": ALL_FOUR[-1:]}).simulate().y.values
    np.testing.assert_allclose(correct_leakage(leaky_k, 0.08, 0.0), small.simulate().y.values, atol=1e-9)


def test_a_gain_slope_is_that_of_the_whole_band_in_a_binned_part_of_it(small):
    part = {"sensor.keep_hz": [SMALL_HZ[100], SMALL_HZ[259]], "sensor.bin": 2, "retrieve.1.sigma_k": [1e-6]}
    slope = {"retrieve": [{"kind": "gain-slope", "sigma": 0.1}]}
    level2 = Retrieval(SMALL, part | slope).retrieve(small.simulate().y.values * (1 + 0.02 * ACROSS))
    assert level2.gain_slope_x.item() == pytest.approx(0.02, rel=1e-3)


def test_the_budget_of_leakage_undoes_a_leak_of_that_size(small, small_k):
    uncertain = Retrieval(SMALL, {"uncertainty": [{"kind": "leakage", "sigma": 0.01}]})
    budget = error_budget(uncertain, small_k).isel(time=0)
    leaky = small.retrieve(0.99 * small_k + 0.01 * small_k.mean()).isel(time=0)
    np.testing.assert_allclose(budget.co_error[0], budget.co_x - leaky.co_x, atol=0.03 * abs(budget.co_error).max())


def test_a_gain_slope_can_be_shared_by_a_record(small_k):
    shared = {"retrieve": [{"kind": "gain-slope", "sigma": 0.1, "shared": True}], "retrieve.1.sigma_k": [1.0]}
    level2 = Retrieval(SMALL, shared).retrieve(level1(noisy(small_k * (1 + 0.02 * ACROSS), 3)))
    assert abs(level2.shared_x.item() - 0.02) < 3 * level2.shared_error.item() < 0.002


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"fixed": [{"kind": "leakage", "value": 8}]}, "Write 8 % as 0.08"),
        ({"fixed": [{"kind": "spill-over", "value": 1}]}, "it is a share"),
        ({"fixed": ALL_FOUR[2:3], "sensor.frequency_throw_hz": 4e6}, 'Use the kind "calibration-scale"'),
    ],
)
def test_a_fault_that_cannot_be_is_refused(changes, words):
    with pytest.raises(InputError, match=words):
        load_setup(SMALL, changes)


def test_leakage_in_a_part_of_the_band_warns_of_its_mean():
    with pytest.warns(InputWarning, match="mean of the kept channels"):
        load_setup(SMALL, {"fixed": ALL_FOUR[-1:], "sensor.keep_hz": [SMALL_HZ[9], SMALL_HZ[300]]})
