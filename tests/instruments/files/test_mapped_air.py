"""The atmosphere inside a station's own level-1 file."""

import h5py
import numpy as np
import pytest

from instruments import InputError, Retrieval
from instruments.atmospheres.places import Place
from instruments.files.level1.sources import measurements_of
from rtcore.atmosphere import geometric_altitude_m
from samples import SMALL, SMALL_HZ, noisy

PRESSURE_HPA = np.geomspace(1, 1000, 30)
AIR = {
    "pressure": {"variable": "p", "unit": "hPa"},
    "temperature": {"variable": "t", "unit": "K"},
    "vmr": {"h2o": {"variable": "q", "unit": "ppmv"}},
}


def retrieval_of(air=AIR):
    layout = {
        "spectrum": "y",
        "frequency": {"variable": "f", "unit": "Hz"},
        "time": {"variable": "when", "unit": "mjd"},
    }
    return Retrieval(SMALL, {"level1": layout | {"atmosphere": air}})


def station_file(path, y_k, kelvin, *, time_first=True):
    arrays = {
        "y": y_k,
        "t": kelvin,
        "f": SMALL_HZ,
        "p": PRESSURE_HPA,
        "q": np.full(30, 5.0),
        "when": 58849.0 + np.arange(3),
    }
    with h5py.File(path, "w") as file:
        for name, values in arrays.items():
            file[name] = values if time_first else values.T
    return path


@pytest.mark.parametrize("time_first", [True, False])
def test_each_spectrum_gets_its_own_air_and_a_bad_one_stops_no_other(small, small_k, tmp_path, time_first):
    kelvin = np.array([230.0, np.nan, 250.0])[:, None] * np.ones(30)
    found = retrieval_of().retrieve(station_file(tmp_path / "a.h5", noisy(small_k, 3), kelvin, time_first=time_first))
    np.testing.assert_allclose(found.co_temperature_profile.sel(co_p=1e3), [230, np.nan, 250])
    np.testing.assert_allclose(found.co_temperature_profile.sel(co_p=10.0)[0], small.atmosphere().temperature_k[9])
    assert "the atmosphere in" in found.reason.values[1]
    assert found.atmosphere.values[0].endswith("+ level 1")


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"pressure": "p"}, "level1.atmosphere.pressure = "),
        ({"temperature": {"variable": "f", "unit": "K"}}, "differ in length"),
        ({"temperature": "T_field"}, "has no variable T_field, which level1.atmosphere.temperature names"),
        ({"vmr": {"N2O": "q"}}, "gives N2O, which does not absorb"),
    ],
)
def test_a_wrong_mapping_is_refused(small_k, tmp_path, changes, words):
    with pytest.raises(InputError, match=words):
        retrieval_of(AIR | changes).retrieve(
            station_file(tmp_path / "a.h5", noisy(small_k, 3), np.full((3, 30), 240.0))
        )


def test_kimra_s_own_temperatures_and_altitudes(shared):
    """Its heights are geopotential. Only the lowest is read, and the others follow from the temperatures."""
    path = shared / "measured/kimra-234/Data_2024-01-04_15-06-38_RPGFFTS.hdf5"
    units = {"pressure": ("p_grid", "Pa"), "temperature": ("t_field", "K"), "altitude": ("z_field", "m")}
    air = {key: {"variable": f"kimra_data/{name}", "unit": unit} for key, (name, unit) in units.items()}
    pipeline = Retrieval("kimra", {"level1.atmosphere": air}).pipeline
    (measurement,) = measurements_of(path, pipeline.setup)
    found, _ = pipeline.planner_for(measurement).atmospheres.at(Place(measurement.time, 67.84, 20.41), measurement)
    stored, levels = measurement.air, (found.pressure_pa > 10) & (found.pressure_pa < 9e4)
    for ours, theirs, tolerance in (
        (found.temperature_k, stored.temperature_k, 0.5),
        (found.altitude_m, geometric_altitude_m(stored.altitude_m), 100),
    ):
        expected = np.interp(-np.log(found.pressure_pa), -np.log(stored.pressure_pa), theirs)
        np.testing.assert_allclose(ours[levels], expected[levels], atol=tolerance)
