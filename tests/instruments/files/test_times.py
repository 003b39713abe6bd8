"""Times in tables and netCDF files: zones, clocks, and the clocks of other groups."""

import numpy as np
import pytest
import xarray as xr

from instruments import InputError, InputWarning, integrate, load_setup
from instruments.calibration import correct_window
from instruments.files.conventions.dates import Dates
from instruments.files.conventions.times import as_time
from instruments.files.datasets.netcdf import open_group
from instruments.files.level1.tables import read_level1_csv
from samples import SMALL, STORED

EXPECTED = np.datetime64("2020-03-04T10:30")


def time_in(tmp_path, header, cells, title=""):
    (tmp_path / "y.csv").write_text(f"{title}{header};frequency_hz;tb_k\n{cells};2e11;80\n")
    return read_level1_csv(tmp_path / "y.csv")[0].time


@pytest.mark.filterwarnings("error::rtcore.errors.InputWarning")
@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("Time (UTC)", "2020-03-04 10:30"),
        ("time_utc", "2020-03-04 10.30"),
        ("time", "4.3.2020 10.30.00"),
        ("time", "2020-03-04 10:30 am"),
        ("time", "202003041030"),
        ("time", "2020-W10-3T10:30"),
        ("Time (UTC+1)", "2020-03-04 11:30"),
        ("time_utc-5", "2020-03-04 05:30"),
        ("Time [GMT+05:30]", "2020-03-04 16:00"),
        ("Time (UTC+1)", "2020-03-04T12:30+02:00"),
        ("time (yyyy-mm-dd hh:mm, UTC)", "2020-03-04 10:30"),
        ("date;time", "2020-03-04;10:30:00"),
        ("Date (dd.mm.yyyy);Time (UTC+1)", "04.03.2020;11:30"),
        ("date;time", "20200304;1030"),
        ("date;time", "2020-03-04;2020-03-04 10:30"),
        ("time;timezone", "2020-03-04 11:30;+01:00"),
    ],
)
def test_a_time_becomes_utc(tmp_path, header, cells):
    assert time_in(tmp_path, header, cells) == EXPECTED


@pytest.mark.parametrize(
    ("header", "cells", "cause"),
    [
        ("Time (CET)", "2020-03-04 11:30", r"'CET'.*UTC\+1"),
        ("time_cet", "2020-03-04 11:30", "'CET'"),
        ("Time (local)", "2020-03-04 11:30", "'LOCAL'"),
        ("Time (MST)", "2020-03-04 11:30", "'MST'"),
        ("time", "2020-03-04 11:30 CET", "line 2.*'CET'"),
        ("time;tz", "2020-03-04 11:30;Europe/Zurich", "Europe/Zurich"),
        ("time (mm.dd.yyyy)", "03.04.2020", "order of day and month"),
        ("date (UTC);time (UTC+1)", "2020-03-04;10:30", "differing zones"),
        ("date;time", "2020-03-04;10.50", "decimal hours"),
        ("time", "2020-03-04 10.5", "not a time"),
        ("time", "2020-03-04 10:30.5", "not a time"),
        ("time", "2020-03-04+01:00", "not a time"),
        ("timestamp", "1601011200000", "not a time"),
    ],
)
def test_a_time_in_doubt_is_refused(tmp_path, header, cells, cause):
    with pytest.raises(InputError, match=cause):
        time_in(tmp_path, header, cells)


def test_a_zone_in_a_title_is_warned_of_and_one_under_the_header_is_used(tmp_path):
    with pytest.warns(InputWarning, match="title mentions CET"):
        time_in(tmp_path, "time", "2020-03-04 11:30", title="# All times are in CET\n")
    (tmp_path / "y.csv").write_text("time,frequency,tb\nUTC+1,GHz,K\n2020-03-04 11:30,200,80\n")
    assert read_level1_csv(tmp_path / "y.csv")[0].time == EXPECTED


def netcdf_time(value, **attrs):
    with open_group(xr.Dataset({"time": ((), value, attrs)})) as root:
        return root.times("time")


def test_the_zone_of_a_netcdf_time():
    assert netcdf_time(11.5, units="hours since 2020-03-04 00:00:00 +1:00") == EXPECTED
    assert netcdf_time(10.5, units="hours since 2020-03-04T00:00:00Z") == EXPECTED
    assert netcdf_time(11.5, units="hours since 2020-03-04", timezone="UTC+1") == EXPECTED
    assert netcdf_time("2020-03-04T11:30+01:00", timezone="UTC+1") == EXPECTED
    for attrs in (
        {"units": "hours since 2020-03-04 00:00 CET"},
        {"units": "hours since 2020-03-04", "timezone": "CET"},
    ):
        with pytest.raises(InputError, match="'CET'"):
            netcdf_time(11.5, **attrs)


def test_digits_in_a_setup_are_not_taken_for_seconds_since_1970():
    with pytest.raises(InputError, match="must be a date"):
        load_setup(SMALL, {"observer.time": "20200304"})


def test_a_spectrum_without_a_time_lies_in_no_range_of_dates():
    with pytest.warns(InputWarning, match="without a time"):
        found = Dates.of("2020-03-04", None).contain(np.array([EXPECTED, as_time(None)]), "y.nc")
    assert found.tolist() == [True, False]


@pytest.mark.parametrize(
    ("end", "expected"), [("4 Oct 2020", "2020-10-05T00:00"), ("2020-10-04 10.30", "2020-10-04T10:30")]
)
def test_only_a_date_alone_includes_its_whole_day(end, expected):
    assert np.datetime64(Dates.of(None, end).end) == np.datetime64(expected)


def with_weather_station(minutes):
    """The stored level 1a, with a thermometer that has its own clock and rises by 1 K an hour."""
    level1a = xr.load_datatree(STORED / "level1a.nc")
    times = level1a["spectrometer1"].time.values[0] + np.asarray(minutes) * np.timedelta64(60, "s")
    level1a["meteo"] = xr.Dataset({"air_temperature": ("time", 280 + np.asarray(minutes) / 60)}, {"time": times})
    level1a["flags"] = level1a["flags"].to_dataset().assign_coords(time=level1a["flags"].time + np.timedelta64(70, "s"))
    return level1a


def test_the_weather_station_and_the_flags_may_have_their_own_clocks():
    level1a = with_weather_station(np.arange(-20.3, 200, 7))
    level1a["meteo"].air_temperature[5] = -999
    level1b = integrate(level1a)
    hours = (level1b["meteo"].time - level1a["spectrometer1"].time.values[0]) / np.timedelta64(1, "h")
    np.testing.assert_allclose(level1b["meteo"].air_temperature, 280 + hours, atol=1e-3)
    assert np.isfinite(level1b["spectrometer1"].tropospheric_opacity).all()
    assert np.isfinite(level1b["spectrometer1"].Tb_corr).any("channel_idx").all()


def test_weather_from_another_day_is_not_used():
    with pytest.warns(InputWarning, match="no air_temperature near their time"):
        assert np.isnan(integrate(with_weather_station([-1440.0, 1440.0]))["meteo"].air_temperature).all()


def test_a_window_s_transmittance_may_be_a_little_above_1():
    assert correct_window(100.0, 1.0105, 290.0, 1e9, "rayleigh-jeans") == pytest.approx(101.974, abs=1e-3)
    assert load_setup("somora", {"sensor.window.transmittance": 1.0105}).sensor.window.transmittance == 1.0105
    with pytest.raises(InputError, match="not a percentage"):
        correct_window(100.0, 99.0, 290.0, 1e9)
