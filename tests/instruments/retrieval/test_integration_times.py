"""A limb scan of CO whose views were integrated for differing times."""

import dataclasses

import numpy as np
import pytest
import xarray as xr

from instruments import InputError, InputWarning, Retrieval, load_setup
from instruments.sensor import antenna
from instruments.setups.sensor import Antenna
from samples import write_csv

TIMES_S = np.array([3.85, 1.85, 0.85])
TANGENT_M = np.array([80e3, 65e3, 50e3])
FREQUENCY_HZ = 576.248e9 + 1e6 * np.arange(40)
NARROW = {
    "sensor.channels": {"first_hz": FREQUENCY_HZ[0], "spacing_hz": 1e6, "count": 40},
    "observer.tangent_altitude_m": TANGENT_M,
    "sensor.antenna": {"smear_m": 750 * 1.85, "smear_s": 1.85},
    "noise": {
        "sigma_k": "radiometer",
        "system_temperature_k": 3000.0,
        "radiometer_factor": 1,
        "integration_time_s": 1.85,
    },
    "recovery": False,
    "period": [],
}


@pytest.fixture(scope="module")
def narrow():
    return Retrieval(load_setup("odin-co", NARROW))


def scan(time_s, **more):
    variables = {"Tb": (("view", "channel"), np.ones((3, 40))), "frequencies": ("channel", FREQUENCY_HZ)}
    variables |= {"tangent_altitude_m": ("view", TANGENT_M), "integration_time": ("view", time_s)}
    return xr.Dataset(variables | more).expand_dims("time")


def test_stretched_beams_see_what_the_beams_of_that_smear_see():
    table = Antenna(offset_deg=[-0.04, 0.0, 0.07], gain=[0, 1, 0], smear_deg=0.03)
    beams = antenna.quadrature(antenna.pattern(table, None), 6)
    for smear_deg, (factor, added_deg) in zip([0.014, 0.062], antenna.stretch_beams(beams, 0.03, np.r_[0.014, 0.062])):
        offset_deg, weight = antenna.pattern(table.model_copy(update={"smear_deg": smear_deg}), None)
        exact, stretched = weight @ np.exp(offset_deg / 0.07), beams[1] @ np.exp((factor * beams[0] + added_deg) / 0.07)
        assert stretched == pytest.approx(exact, rel=1e-3)
        assert beams[1] @ np.exp(beams[0] / 0.07) != pytest.approx(exact, rel=5e-3)


@pytest.mark.parametrize("is_table", [False, True])
def test_each_view_gets_the_noise_and_the_smear_of_its_own_time(narrow, tmp_path, is_table):
    level1 = scan(TIMES_S)
    if is_table:
        columns = {"tangent_altitude_m": TANGENT_M.repeat(40), "integration_time_s": TIMES_S.repeat(40)}
        level1 = write_csv(tmp_path / "scan.csv", frequency_hz=np.tile(FREQUENCY_HZ, 3), tb_k=1.0, **columns)
    member = narrow.pipeline.prepare_one(level1, 0)
    assert member.observation.sigma_k["main"][:, 0] == pytest.approx(3000 / np.sqrt(1e6 * TIMES_S))
    model = member.planned.model
    beams_deg = model.scene(member.observation).sky.observer.zenith_deg.reshape(3, -1)
    variance_deg2 = (beams_deg - member.geometry.zenith_deg[:, None]) ** 2 @ model.bands[0].pointing.weight
    smear_deg = np.degrees(750 * TIMES_S / 2.68e6)
    assert variance_deg2 == pytest.approx((0.033 / 2.355) ** 2 + smear_deg**2 / 12, rel=0.02)


def test_the_time_of_a_whole_scan_is_not_taken_for_that_of_a_view(narrow):
    with pytest.warns(InputWarning, match="too long for one view"):
        member = narrow.pipeline.prepare_one(scan(np.full(3, 90.0)), 0)
    assert member.observation.antenna_stretch == pytest.approx(np.tile([1, 0], (3, 1)))
    assert member.observation.sigma_k["main"] == pytest.approx(3000 / np.sqrt(1.85e6))


def test_a_files_noise_is_preferred_only_until_the_user_states_one():
    preferring = load_setup("odin-co", NARROW | {"noise.prefer_level1": True})
    member = Retrieval(preferring).pipeline.prepare_one(scan(TIMES_S, sigma_k=0.7), 0)
    assert member.observation.sigma_k["main"] == pytest.approx(0.7)
    without = dataclasses.replace(
        member.measurement, bands={"main": member.measurement.bands["main"]._replace(sigma_k=None)}
    )
    assert Retrieval(preferring).pipeline.prepare_one(without, 0).observation.sigma_k["main"].min() > 1.5
    assert not load_setup(preferring, {"noise.system_temperature_k": 2000.0}).noise.prefer_level1
    with pytest.raises(InputError, match="does not follow the spectrum"):
        load_setup(preferring, {"noise": {"sigma_k": "estimate", "prefer_level1": True}})
