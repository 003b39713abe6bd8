"""A time that is written in any supported way is read back, and one that is not there is never made up."""

import datetime

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from instruments import InputError, InputWarning, load_setup
from instruments.files.level1.sources import measurements_of
from instruments.files.level1.tables import read_level1_csv
from samples import SMALL, write_csv

pytestmark = pytest.mark.filterwarnings("error::rtcore.errors.InputWarning")

SECOND, DAY = datetime.timedelta(seconds=1), datetime.timedelta(days=1)
dates = st.dates(datetime.date(1980, 1, 1), datetime.date(2090, 1, 1))
seconds_of_day = st.integers(0, 86_399) | st.sampled_from([0, 1, 43_200, 86_399])
times = st.builds(lambda day, seconds: midnight(day) + seconds * SECOND, dates, seconds_of_day)
zones_h = st.sampled_from([0, 1, -5, 12])


def midnight(time):
    return datetime.datetime(time.year, time.month, time.day)


def of_day(time):
    return (time - midnight(time)) / DAY


def days_since(time, *origin):
    return (time - datetime.datetime(*origin)) / DAY


def until_24(time, form):
    """Midnight is the end of the day before."""
    return (time - DAY).strftime(form.replace("%H", "24")) if time == midnight(time) else time.strftime(form)


def ymd(time):
    return {"year": time.year, "month": time.month, "day": time.day}


IN_TABLES = {
    "ISO": lambda t: {"time": t.isoformat()},
    "24:00": lambda t: {"time": until_24(t, "%Y-%m-%d %H:%M:%S")},
    "date and clock": lambda t: {"Date": f"{t:%d.%m.%Y}", "Time": f"{t:%I:%M:%S %p}"},
    "date and decimal hour": lambda t: {"date": f"{t:%Y%m%d}", "Hour (h)": 24 * of_day(t)},
    "MJD": lambda t: {"MJD": days_since(t, 1858, 11, 17)},
    "MJD as a unit": lambda t: {"time (MJD)": days_since(t, 1858, 11, 17)},
    "JD": lambda t: {"jd": days_since(t, 2000, 1, 1, 12) + 2_451_545},
    "unix": lambda t: {"unix_time": round(86_400 * days_since(t, 1970, 1, 1))},
    "counted": lambda t: {"time (days since 1975-03-04 06:00)": days_since(t, 1975, 3, 4, 6)},
    "parts": lambda t: ymd(t) | {"hour": t.hour, "min": t.minute, "sec": t.second},
    "decimal day": lambda t: ymd(t) | {"day": t.day + of_day(t)},
    "decimal minute": lambda t: ymd(t) | {"hour": t.hour, "minute": t.minute + t.second / 60},
    "fraction twice": lambda t: ymd(t) | {"hour": 24 * of_day(t) + 1e-9, "minute": t.minute, "second": t.second},
    "parts and clock": lambda t: ymd(t) | {"time": f"{t:%H:%M:%S}"},
    "day of year": lambda t: {"YEAR": t.year, "DOY": 1 + days_since(t, t.year, 1, 1)},
}


def assert_same(found, expected):
    error = np.array(found, "datetime64[ms]") - np.array(expected, "datetime64[ms]")
    assert np.all(abs(error) <= np.timedelta64(1, "ms")), (found, expected)


@pytest.mark.parametrize("way", IN_TABLES)
@given(time=times, zone_h=zones_h)
def test_a_table_gives_back_its_time(tmp_path_factory, way, time, zone_h):
    columns = IN_TABLES[way](time + datetime.timedelta(hours=zone_h)) | {"time_zone": f"UTC{zone_h:+}"}
    path = write_csv(tmp_path_factory.getbasetemp() / "time.csv", **columns, frequency_hz=[2e11], tb_k=80)
    assert_same(read_level1_csv(path)[0].time, time)


def stored(unit=None, form=None):
    return {key: value for key, value in [("unit", unit), ("format", form)] if value}


# Each gives the keys of [level1], with their values in the file and what the setup says of them.
IN_MAPPED_FILES = {
    "matlab": lambda t: {"time": (days_since(t, 1, 1, 1) + 367, stored("matlab"))},
    "mjd2k": lambda t: {"time": (days_since(t, 2000, 1, 1), stored("MJD2K"))},
    "digits": lambda t: {"time": (int(until_24(t, "%Y%m%d%H%M%S")), stored(form="%Y%m%d%H%M%S"))},
    "digits with a fraction": lambda t: {"time": (int(f"{t:%Y%m%d}") + of_day(t), stored(form="%Y%m%d"))},
    "text": lambda t: {"time": (until_24(t, "%d/%m/%Y %H-%M-%S"), stored(form="%d/%m/%Y %H-%M-%S"))},
    "date and seconds": lambda t: {"date": (f"{t:%Y-%m-%d}", {}), "time": (86_400 * of_day(t), stored("s"))},
    "date and digits": lambda t: {
        "date": (int(f"{t:%Y%j}"), stored(form="%Y%j")),
        "time": (int(f"{t:%H%M}") + t.second / 60, stored(form="%H%M")),
    },
    "parts": lambda t: {"time_parts": ([t.year, t.month, t.day, 24 * of_day(t)], {})},
    "decimal day": lambda t: {"time_parts": ([t.year, t.month, t.day + of_day(t)], {})},
}


def mapped(keys, shape=(1,), **others):
    """The measurements of a file with these keys. `shape` is that of its times and views."""
    dims = ("n", "v")[: len(shape)]
    variables = {"spec": ((*dims, "c"), np.ones((*shape, 7)))}
    for key, (values, _) in keys.items():
        variables[key] = ((*dims, "part")[: np.ndim(values)], values)
    table = {key: {"variable": key, **described} for key, (_, described) in keys.items()}
    table |= {"spectrum": "spec", "channel_dimension": "c"} | ({"view_dimension": "v"} if len(shape) > 1 else {})
    return list(measurements_of(xr.Dataset(variables), load_setup(SMALL, {"level1": table | others})))


@pytest.mark.parametrize("way", IN_MAPPED_FILES)
@given(time=times, zone_h=zones_h)
def test_a_mapped_file_gives_back_its_time(way, time, zone_h):
    keys = IN_MAPPED_FILES[way](time + datetime.timedelta(hours=zone_h))
    keys = {key: ([value] * 2, described) for key, (value, described) in keys.items()}
    assert_same([one.time for one in mapped(keys, (2,), time_zone=f"UTC{zone_h:+}")], time)


def clocks(moments):
    return np.vectorize(lambda time: f"{time:%H:%M:%S}")(moments), {}


@given(start=times, half_s=st.integers(1, 43_199), has_middle=st.booleans())
def test_a_span_may_pass_midnight(start, half_s, has_middle):
    middle, end = start + half_s * SECOND, start + 2 * half_s * SECOND
    keys = {"start_time": clocks([start]), "end_time": clocks([end])} | (
        {"time": clocks([middle])} if has_middle else {}
    )
    (found,) = mapped(keys | {"date": ([f"{middle if has_middle else start:%Y-%m-%d}"], {})})
    assert_same([found.start_time, found.time, found.end_time], [start, middle, end])


@given(start=times, step_s=st.integers(1, 3000), order=st.permutations(range(3)))
def test_scans_and_a_file_with_one_date_may_pass_midnight(start, step_s, order):
    moments = [[start + (4 * scan + view) * step_s * SECOND for view in order] for scan in range(12)]
    middles = [start + (4 * scan + 1) * step_s * SECOND for scan in range(12)]
    for dates in (f"{start:%Y-%m-%d}", [f"{min(scan):%Y-%m-%d}" for scan in moments]):
        assert_same([one.time for one in mapped({"date": (dates, {}), "time": clocks(moments)}, (12, 3))], middles)


ON_THE_DAY = {"date": ("2021-01-10", {})}
HOURLY = np.array(["2021-01-10T01", "NaT", "2021-01-10T03"], "datetime64[ms]")


@pytest.mark.parametrize(
    "keys",
    [
        ON_THE_DAY | {"time": ([1, -999, 3], stored("h"))},
        ON_THE_DAY | {"time": ([1, 99, 3], stored("h"))},
        ON_THE_DAY | {"time": ([3600, -999, 10_800], stored("s"))},
        ON_THE_DAY | {"time": ([100, -9999, 300], stored(form="%H%M"))},
        ON_THE_DAY | {"time": (["01:00", "99:99", "03:00"], {})},
        {"time": ([1, -999, 3], stored("hours since 2021-01-10"))},
        {"time": ([1, 9999, 3], stored("hours since 2021-01-10"))},
        {"time": ([1610240400, 0, 1610247600], stored("unix"))},
        {"time": ([1610240400, 0, 1610247600], stored("seconds since 1970-01-01"))},
        {"time": ([2021011001, 0, 2021011003], stored(form="%Y%m%d%H"))},
        {"time": (["2021-01-10 01:00", "0000-00-00 00:00:00", "2021-01-10 03:00"], {})},
        {"time_parts": ([[2021, 1, 10, 1, 0], [2021, 1, 10, 2, 99], [2021, 1, 10, 3, 0]], {})},
        {"time_parts": ([[2021, 1, 10, 1], [-999] * 4, [2021, 1, 10, 3]], {})},
        {
            "start_time": ([0, 3, 2], stored("hours since 2021-01-10")),
            "end_time": ([2, 1, 4], stored("hours since 2021-01-10")),
        },
    ],
)
def test_a_fill_value_is_no_time(keys):
    with pytest.warns(InputWarning, match="no time"):
        np.testing.assert_array_equal([one.time for one in mapped(keys, (3,))], HOURLY)


def test_a_count_of_nines_among_its_like_is_a_time():
    found = mapped({"time": ([-1000, -999, 0, 999], stored("days since 2000-01-01"))}, (4,))
    assert [str(one.time)[:10] for one in found] == ["1997-04-06", "1997-04-07", "2000-01-01", "2002-09-26"]


@pytest.mark.parametrize(
    "columns",
    [
        {"time": ["2021-01-10 01:00", "-999", "2021-01-10 03:00"]},
        {"date": "2021-01-10", "time": ["01:00", "NaN", "03:00"]},
        {"mjd": [59224 + 1 / 24, -999, 59224.125]},
        {"year": 2021, "month": 1, "day": 10, "hour": [1, -999, 3]},
    ],
)
def test_a_fill_value_in_a_table_is_no_time(tmp_path, columns):
    with pytest.warns(InputWarning, match="no time"):
        found = read_level1_csv(write_csv(tmp_path / "y.csv", **columns, frequency_hz=2e11, tb_k=[80, 81, 82]))
    np.testing.assert_array_equal([one.time for one in found], HOURLY[[1, 0, 2]])


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"time": (["10:30"], stored(form="%H:%M"))}, "has no year.* level1.date"),
        ({"time": (["03-04 10:30"], stored(form="%m-%d %H:%M"))}, "has no year"),
        ({"time": (["10:30:00"], {})}, "clock time without a date"),
        ({"time": ([0.4375], stored("matlab"))}, "If it is a time of day, give its date"),
        ({"time": ([37_800], stored("unix"))}, "If it is a time of day, give its date"),
        ({"time": (np.array(["1900-01-01T10:30"], "datetime64[ns]"), {})}, "clock times without a date"),
        (ON_THE_DAY | {"time": ([37_800], stored("h"))}, "no time of day in its unit"),
        (ON_THE_DAY | {"time": (["24:30"], {})}, "not a time"),
        ({"time_parts": ([[2021, 2, 30]], {})}, "2021-02 has no day 30"),
        ({"time_parts": ([[2021, 2.5, 3]], {})}, "2.5 is no month"),
        ({"time_parts": ([[2021, 2, 3.5, 7]], {})}, "day 3.5 has a fraction, which the finer parts contradict"),
        ({"time": (np.float32([738_166.53]), stored("matlab"))}, "single precision.* 5400 s"),
        ({"time": (np.float32([20_210_111]), stored(form="%Y%m%d"))}, "single precision"),
    ],
)
def test_a_time_that_cannot_be_known_is_refused(keys, cause):
    with pytest.raises(InputError, match=cause):
        mapped(keys)


def test_single_precision_is_warned_of_unless_it_is_exact_or_fine():
    with pytest.warns(InputWarning, match="rounded to steps of 128 s"):
        mapped({"time": (np.float32([1_610_240_401]), stored("unix"))})
    with pytest.warns(InputWarning, match="rounded to steps of 338 s"):
        mapped({"time": (np.float32(59224 + np.arange(9) / 24).astype(float), stored("mjd"))}, (9,))
    assert_same(mapped({"time": (np.float32([1_060_921]), stored("hours since 1900-01-01"))})[0].time, "2021-01-11T01")
    assert_same(mapped({"time": (np.float32([1.25]), stored("hours since 2021-01-10"))})[0].time, "2021-01-10T01:15")


def test_a_table_s_clock_that_starts_again_and_a_lone_part_are_warned_of(tmp_path):
    spectrum = {"frequency_hz": 2e11, "tb_k": [80, 81, 82]}
    with pytest.warns(InputWarning, match="line 4 the clock starts again"):
        read_level1_csv(write_csv(tmp_path / "y.csv", date="2021-01-10", time=["23:00", "23:30", "00:00"], **spectrum))
    with pytest.warns(InputWarning, match="not read: 'hour'"):
        read_level1_csv(write_csv(tmp_path / "y.csv", hour=[1, 2, 3], **spectrum))
