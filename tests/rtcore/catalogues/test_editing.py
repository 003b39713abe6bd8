import numpy as np
import pytest

from rtcore import InputError, LineList, download_lines, read_lines
from rtcore.catalogues.editing import match_lines, with_values, with_widths

CAT = "  230538.0000  0.0005 -4.1197 2    3.8450  5 -28001 101 2           1\n"


def two_lines(**columns):
    return LineList.from_columns(
        species=["CO", "O3"], frequency_hz=[230.538e9, 142.175e9], intensity_m2hz=7e-17, lower_energy_k=5.5, **columns
    )


def test_widths_come_only_from_the_same_isotopologue():
    filled = with_widths(two_lines(), two_lines(air_width_hz_pa=2e4)[:1])
    np.testing.assert_array_equal(filled.air_width_hz_pa, [2e4, np.nan])


def test_a_self_exponent_follows_the_air_s_only_if_it_did_before():
    lines = two_lines(temperature_exponent=0.7, self_temperature_exponent=[0.7, 0.5])
    changed = with_values(lines, np.ones(2, bool), {"temperature_exponent": 0.8})
    assert changed.self_temperature_exponent.tolist() == [0.8, 0.5]


@pytest.mark.parametrize(
    ("species", "near_hz", "cause"), [("ClO", None, "no line of ClO"), ("CO", 230.5e9, "nearest is at 230538000000")]
)
def test_a_line_that_is_not_there_is_named(species, near_hz, cause):
    with pytest.raises(InputError, match=cause):
        match_lines(two_lines(), species, near_hz)


def test_only_the_wanted_gases_are_read(tmp_path):
    (tmp_path / "lines.cat").write_text(CAT + CAT.replace("-28001", "-48004"))
    assert read_lines(tmp_path / "lines.cat", ["o3"]).species.tolist() == ["O3"]


@pytest.mark.parametrize(
    ("arguments", "cause"), [(("CO", 2e11, 1e11), "is empty"), (("CO", 1e11, 2e11, "a folder"), "not a web address")]
)
def test_a_hopeless_download_is_refused_before_it_begins(arguments, cause):
    with pytest.raises(InputError, match=cause):
        download_lines(*arguments)
