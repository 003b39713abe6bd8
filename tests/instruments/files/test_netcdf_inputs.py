"""Levels 0 and 1, a priori tables and weather in netCDF: the layouts that are read, and those that are refused."""

import numpy as np
import pytest
import xarray as xr

from instruments import InputError, load_setup, save
from instruments.files.atmospheres.apriori import read_apriori
from instruments.files.atmospheres.weather import WeatherFile
from instruments.files.datasets.netcdf import open_group
from instruments.files.level0 import Level0
from instruments.files.level1.sources import measurements_of
from samples import SMALL, SMALL_HZ, hours, level1

Y_K = np.arange(3.0)[:, None] + np.zeros(400)
SKY = {"name": "sky", "noise": {}, "sensor": {"unit": "rayleigh-jeans", "channels": {"frequency_hz": 2e10}}}
PRESSURE = ("level", [1e4, 1e3, 1e2], {"units": "Pa"})


def read(data):
    return list(measurements_of(data, load_setup(SMALL, {"band": [SKY]})))


def test_other_groups_are_matched_by_time_and_are_nan_where_they_have_none():
    later = {"time": hours("2020-01-01T01:30", 2)}
    groups = {
        "spectrometer1": level1(Y_K),
        "sky": xr.Dataset({"Tb": (("time", "channel"), [[61.0], [62.0]])}, later),
        "meteo": xr.Dataset({"air_temperature": ("time", [1.0, 2.0], {"units": "degC"})}, later),
    }
    first, second, third = (measurement.bands for measurement in read(xr.DataTree.from_dict(groups)))
    assert (first["sky"].y_k.size, second["sky"].y_k.item(), third["sky"].y_k.item()) == (0, 61, 62)
    kelvin = [bands["air_temperature"].y_k.item() for bands in (first, second, third)]
    np.testing.assert_array_equal(kelvin, [np.nan, 274.15, 275.15])


def test_a_scan_s_longitude_is_averaged_across_the_date_line_and_its_filling_is_cut():
    scan = xr.Dataset(
        {
            "Tb": (("view", "channel"), [[1.0, 2, np.nan]] * 2),
            "f": (("view", "channel"), [[2e11, 3e11, np.nan]] * 2),
            "lon": ("view", [179.0, -177.0]),
            "lat": ("view", [10.0, np.nan]),
        }
    )
    (measurement,) = read(scan)
    assert (measurement.longitude_deg, measurement.latitude_deg) == pytest.approx((-179, 10))
    assert measurement.bands["main"].frequency_hz.tolist() == [2e11, 3e11]
    scan["f"][1, 0] = 2.5e11
    assert "differing channels" in read(scan)[0].problem


def test_a_folder_is_read_with_the_axes_in_any_order(tmp_path):
    save(level1(Y_K).rename(time="spectrum").drop_vars("spectrum").transpose("channel", "spectrum"), tmp_path / "a.nc")
    assert [measurement.bands["main"].y_k.max() for measurement in read(tmp_path)] == [0, 1, 2]


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (level1(Y_K).drop_vars("Tb"), "has no variable Tb_win_corr or Tb"),
        (xr.Dataset({"Tb": ("time", [1.0])}), "Give it time, view and channel"),
        (xr.Dataset({"Tb": (("view", "channel"), np.ones((501, 1)))}), "1 to 500 views"),
        (level1(Y_K).assign(lat=("site", [1.0, 2.0])), "which Tb lacks"),
        (level1(Y_K).assign(lat="north"), "does not hold numbers"),
        (level1(Y_K).assign_coords(time=("time", [1, 2, 3], {"units": "fortnights"})), "standard calendar"),
        (level1(Y_K).drop_vars("time").rename(time="row").assign(time=hours("2020", 2)), "2 times for 3 spectra"),
        (
            xr.DataTree.from_dict({"spectrometer1": level1(Y_K), "sky": xr.Dataset({"Tb": ("c", [1.0])})}),
            "without times",
        ),
    ],
)
def test_level_1_that_cannot_be_read_is_refused(data, cause):
    with pytest.raises(InputError, match=cause):
        read(data)


def test_a_path_that_holds_no_level_1_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"holds no \.nc"):
        read(tmp_path)
    with pytest.raises(InputError, match="not a netCDF file"), open_group(SMALL):
        pass


def level0(**changes):
    variables = {
        "counts": (("time", "channel"), Y_K),
        "frequencies": ("channel", SMALL_HZ, {"units": "Hz"}),
        "target": ("time", ["Hot", " sky", "moon"]),
    }
    with open_group(xr.Dataset(variables | changes, {"time": hours("2020", 3)})) as root:
        return Level0(root)


def test_level_0_may_name_its_targets():
    assert level0().targets.tolist() == [1, 0, -1]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"counts": ("time", np.ones(3))}, "dimensions of time and of frequencies"),
        ({"frequencies": ("channel", SMALL_HZ / 1e9, {"units": "Hz"})}, "sky frequency of every channel"),
        ({"THot": ("load", [290.0, 291.0], {"units": "K"})}, "one for each time"),
    ],
)
def test_level_0_that_cannot_be_read_is_refused(changes, cause):
    with pytest.raises(InputError, match=cause):
        level0(**changes)


def apriori(tmp_path, axis, labels, vmr=1e-6):
    values = np.broadcast_to(np.reshape(vmr, (-1, 1)), (len(labels), 3))
    xr.Dataset({"o3": ((axis, "level"), values), "p": PRESSURE}, {axis: labels}).to_netcdf(tmp_path / "o3.nc")
    return read_apriori(str(tmp_path / "o3.nc"), "O3")


def test_a_monthly_a_priori_is_continuous_over_the_new_year_and_needs_a_time(tmp_path):
    table = apriori(tmp_path, "month", np.arange(1, 13), 1e-7 * np.arange(1, 13))
    assert table.at(np.array([1e3]), np.datetime64("2020-01-01"), 0.0, None) == pytest.approx(6.5e-7)
    with pytest.raises(InputError, match="needs the time"):
        table.at(np.array([1e3]), np.datetime64("NaT"), 0.0, None)


@pytest.mark.parametrize(
    ("axis", "labels", "vmr", "cause"),
    [
        ("tod", ["noon", "night"], 1e-6, "must hold 'day' and 'night'"),
        ("time", [1, 2], 1e-6, "For months, name it month"),
        ("lon", [0, 90], 1e-6, "may also have tod, time or lat"),
        ("lat", [0, 90], np.nan, "missing values"),
    ],
)
def test_an_a_priori_in_doubt_is_refused(tmp_path, axis, labels, vmr, cause):
    with pytest.raises(InputError, match=cause):
        apriori(tmp_path, axis, labels, vmr)


@pytest.mark.parametrize(
    ("changes", "gas", "cause"),
    [
        ({}, "O3", "has no ozone_mass_mixing_ratio"),
        ({}, "CO", "Remove CO from atmosphere.weather_gases"),
        ({"q": (("time", "level"), [[1.0] * 3], {"units": "%"})}, "H2O", "provider's own unit"),
        ({"pressure": PRESSURE[:2]}, "H2O", "names no unit"),
        ({"t": (("time", "level", "member"), np.ones((1, 3, 2)))}, "H2O", "Keep only time, level"),
        ({"lat": ("lat", [0.0, 1.0])}, "H2O", "holds several places"),
    ],
)
def test_weather_that_cannot_be_read_is_refused(tmp_path, changes, gas, cause):
    variables = {"t": (("time", "level"), [[250.0] * 3]), "pressure": PRESSURE} | changes
    xr.Dataset(variables, {"time": hours("2020", 1)}).to_netcdf(tmp_path / "weather.nc")
    file = WeatherFile.of(tmp_path / "weather.nc")
    with pytest.raises(InputError, match=cause):
        file.read(range(1), file.nearest(np.nan, np.nan)[0], [gas], wind=False)
