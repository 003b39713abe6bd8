"""HAPI's tables with more than HITRAN's 160 characters. The values are made up."""

import json

import numpy as np
import pytest

from rtcore import InputError, read_lines, speed_dependent_voigt
from rtcore.errors import InputWarning
from rtcore.lines.isotopologues import quiet_hapi

pytestmark = pytest.mark.filterwarnings("error::rtcore.errors.InputWarning")

RECORD = " 51    3.845033 3.300E-24 7.207E-08.08030.087    0.00000.76-.000268".ljust(146) + "    3.0    1.0"
ATMOSPHERE_PA, HZ_PER_WAVENUMBER = 101325.0, 29979245800.0
HZ_PA = HZ_PER_WAVENUMBER / ATMOSPHERE_PA


def table(tmp_path, *rows, **extras):
    """Each of the `rows` replaces the values of the extras in one more line."""
    header = quiet_hapi().prepareHeader(["par_line", *extras])
    (tmp_path / "CO.header").write_text(json.dumps(header))
    (tmp_path / "CO.data").write_text(
        "".join(f"{RECORD},{','.join(map(str, row))}\n" for row in [extras.values(), *rows])
    )
    return tmp_path / "CO.data"


def test_the_profile_is_hapi_s_own(tmp_path):
    line = read_lines(table(tmp_path, y_air=0.05, SD_air=0.11, n_self=0.65))
    assert (line.self_temperature_exponent, line.temperature_exponent) == (0.65, 0.76)
    offset = np.linspace(-0.3, 0.3, 13)
    expected = quiet_hapi().PROFILE_SDVOIGT(0.0, 0.01, 0.0803, 0.11 * 0.0803, 0.0, 0.0, offset, YRosen=0.05)
    found = speed_dependent_voigt(
        offset * HZ_PER_WAVENUMBER,
        0.01 * HZ_PER_WAVENUMBER,
        line.air_width_hz_pa * ATMOSPHERE_PA,
        line.air_speed_width_hz_pa * ATMOSPHERE_PA,
        mixing=line.air_mixing_per_pa * ATMOSPHERE_PA,
    )
    np.testing.assert_allclose(found * HZ_PER_WAVENUMBER, expected, rtol=1e-3)


def test_a_line_without_a_value_keeps_the_plain_ones(tmp_path):
    extras = {"gamma_SDV_0_air_296": 0.082, "n_SDV_air_296": 0.7, "gamma_SDV_2_air_296": 0.009, "Y_SDV_air_296": 0.01}
    lines = read_lines(table(tmp_path, ["#"] * 4, **extras))
    np.testing.assert_allclose(lines.air_width_hz_pa / HZ_PA, [0.082, 0.0803])
    np.testing.assert_allclose(lines.air_speed_width_hz_pa / HZ_PA, [0.009, 0])
    np.testing.assert_allclose(lines.air_mixing_per_pa * ATMOSPHERE_PA, [0.01, 0])
    assert lines.temperature_exponent.tolist() == [0.7, 0.76]


def test_the_shift_s_slope_is_met_and_what_we_lack_is_named(tmp_path):
    with pytest.warns(InputWarning, match="the column gamma_h2o.* the column beta_g_air.* linear law"):
        line = read_lines(table(tmp_path, deltap_air=2e-6, gamma_H2O=0.1, beta_g_air=0.02, gamma_He=0.05))
    at_230_k = line.air_shift_hz_pa * (296 / 230) ** line.shift_exponent
    assert at_230_k / HZ_PA == pytest.approx(-0.000268 + 2e-6 * (230 - 296))


def test_a_row_that_lacks_its_extras_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"line 2.* 1 values for the 2 extra columns"):
        read_lines(table(tmp_path, [0.1], y_air=0.05, SD_air=0.11))
