"""Spectra in the rows or columns of a table, with or without a header. All are simulated."""

import numpy as np
import pytest

from instruments import InputError
from instruments.files.level1.tables import read_level1_csv
from instruments.setups.level1 import Level1

HZ = 230.5e9 + 1e6 * np.arange(5)
TB = np.array([[80.5, 81.5, 90.25, 81.0, 80.0], [70.5, 71.5, 85.25, 71.0, 70.0]])
TIMES = ["2020-03-04 10:00", "2020-03-04 11:00"]


def table(*rows, separator=","):
    return "".join(separator.join(map(str, row)) + "\n" for row in rows)


def in_rows(*header, separator=","):
    return table(*[header] * bool(header), *([time, 40, *tb] for time, tb in zip(TIMES, TB)), separator=separator)


@pytest.fixture
def read(tmp_path):
    def measurements(text, **layout):
        (tmp_path / "spectra.txt").write_text(text)
        return read_level1_csv(tmp_path / "spectra.txt", Level1(**layout))

    return measurements


ROWS = {"spectra_in": "rows", "columns": ["time", "elevation_deg", "tb_k"]}


@pytest.mark.parametrize(
    ("text", "layout", "has_frequencies"),
    [
        (in_rows("time", "elevation_deg", *HZ), {}, True),
        (in_rows("time", "elevation_deg", *HZ, separator=" "), {}, True),
        (in_rows("time", "elevation_deg", *(f"{hz / 1e9} GHz" for hz in HZ)), {}, True),
        (
            in_rows("Time", "Elevation (deg)", *HZ / 1e6, separator=";").replace(".", ","),
            {"frequency_unit": "MHz"},
            True,
        ),
        ("Channels in GHz\n" + in_rows("time", "elevation_deg", *HZ / 1e9), {}, True),
        (in_rows("time", "elevation_deg", *(f"tb_{k}" for k in range(5))), {}, False),
        (in_rows("when", "how high", *HZ), ROWS, True),
        ("A station, 2020\n" + in_rows(), ROWS, False),
        (in_rows(separator=" "), ROWS, False),
    ],
)
@pytest.mark.filterwarnings("error::rtcore.errors.InputWarning")
def test_a_spectrum_in_each_row(read, text, layout, has_frequencies):
    found = read(text, **layout)
    assert [one.time for one in found] == list(map(np.datetime64, TIMES))
    np.testing.assert_array_equal([one.bands["main"].y_k[0] for one in found], TB)
    assert found[0].zenith_deg == [50]
    assert found[1].bands["main"].frequency_hz == (pytest.approx(HZ, abs=1e-3) if has_frequencies else None)


@pytest.mark.parametrize(
    ("damaged", "cause"),
    [("", "line 3: 6 values, where there are 7"), (",7l", "line 3, column 6: '7l' is not a number")],
)
def test_a_damaged_row_spoils_no_other(read, damaged, cause):
    good, bad = read(in_rows("time", "elevation_deg", *HZ).replace(",71.0", damaged))
    assert (good.problem, good.bands["main"].y_k.tolist()) == (None, TB[:1].tolist())
    assert bad.problem.startswith(cause)


def test_rows_with_nothing_but_spectra(read):
    assert [one.bands["main"].y_k[0].tolist() for one in read(table(HZ, *TB))] == TB.tolist()
    with pytest.raises(InputError, match="line 2: 4 values"):
        read(table(HZ, TB[0, :4]))


def test_rows_of_one_time_are_the_views_of_a_scan(read):
    (found,) = read(table(["tangent_altitude_km", *HZ], [40, *TB[0]], [50, *TB[1]]))
    assert (found.tangent_altitude_m.tolist(), found.bands["main"].y_k.tolist()) == ([40e3, 50e3], TB.tolist())


@pytest.mark.parametrize(
    ("text", "layout"),
    [
        (table(["frequency_hz", "east", "west"], *zip(HZ, *TB)), {"spectra_in": "columns"}),
        (table(*zip(HZ / 1e9, *TB), separator=" "), {"spectra_in": "columns", "columns": ["frequency_ghz", "tb_k"]}),
        (table(["nu", "a", "-", "b"], *zip(HZ, TB[0], HZ, TB[1])), {"columns": ["frequency_hz", "tb", "-", "tb.1"]}),
        (table(*zip(HZ, *TB), separator=" ").replace(".", ","), {"columns": ["frequency_hz", "tb", "tb.1"]}),
        (table(["tb", "tb.1", "frequency_hz"], *zip(*TB, HZ)), {"columns": ["frequency_ghz", "tb"]}),
    ],
)
def test_a_spectrum_in_each_column(read, text, layout):
    found = read(text, **layout)
    np.testing.assert_array_equal([one.bands["main"].y_k[0] for one in found], TB)
    np.testing.assert_allclose(found[1].bands["main"].frequency_hz, HZ, atol=1e-3, rtol=0)


def test_a_falling_row_of_an_ordinary_table_is_no_header(read):
    (found,) = read(table(["frequency_hz", "tb_k", "elevation_deg", "sigma_k"], *([hz, 80, 40, 0.1] for hz in HZ)))
    assert found.bands["main"].y_k.tolist() == [[80] * 5]


def test_a_bare_column_lies_on_the_setup_s_channels(read):
    (found,) = read(table(*TB[:1].T), columns=["tb_k"])
    assert (found.bands["main"].y_k.tolist(), found.bands["main"].frequency_hz) == (TB[:1].tolist(), None)


@pytest.mark.parametrize(
    ("text", "layout", "cause"),
    [
        (in_rows("time", "elevation_deg", *HZ / 1e9), {}, r"such as 230\.5, need one unit"),
        (in_rows("time", "elevation_deg", *HZ).replace("11:00", "25:00"), {}, "line 3: .* is not a time"),
        (table(*zip(HZ, *TB)), {"columns": ["frequency_hz", "tb"]}, "line 1: 3 values under a header of 2"),
        (table(*zip(HZ, TB[0])), {"columns": ["frequency_hz", "kelvin"]}, "none of the given columns.* is tb_k"),
        (table(*zip(HZ, TB[0])), {}, r"no header row.*level1\.columns"),
    ],
)
def test_a_table_in_doubt_is_refused(read, text, layout, cause):
    with pytest.raises(InputError, match=cause):
        read(text, **layout)
