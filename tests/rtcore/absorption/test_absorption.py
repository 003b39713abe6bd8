import contextlib
import dataclasses
import io
import shutil

import numpy as np
import pytest

from rtcore import (
    Absorber,
    Atmosphere,
    InputError,
    LineList,
    LineShape,
    absorption_per_m,
    built_in_lines,
    read_lines,
    speed_dependent_voigt,
    voigt,
)
from rtcore.catalogues.line_csv import line_csv_text
from rtcore.constants import ATMOSPHERE_PA, BOLTZMANN_J_K, HZ_PER_WAVENUMBER
from rtcore.lines.isotopologues import quiet_hapi
from rtcore.planning.smooth import spectral_grid

CENTRE_HZ = 230.538e9


def point(pressure_pa, temperature_k=250.0, **vmr):
    vmr = {gas: np.array([value]) for gas, value in (vmr or {"CO": 1e-6}).items()}
    return Atmosphere(np.array([pressure_pa]), np.zeros(1), np.array([temperature_k]), vmr)


def one_line(**changes):
    widths = {"air_width_hz_pa": 2e4, "self_width_hz_pa": 2e4, "temperature_exponent": 0.7}
    columns = {"species": "CO", "frequency_hz": [CENTRE_HZ], "intensity_m2hz": 7e-17, "lower_energy_k": 5.5}
    return LineList.from_columns(**columns | widths | changes)


@pytest.mark.parametrize(("pressure_pa", "temperature_k"), [(1.0, 200.0), (100.0, 270.0), (5e4, 240.0)])
def test_cross_sections_match_hapi(shared, tmp_path, pressure_pa, temperature_k):
    for file in (shared / "formats/hitran").glob("CO.*"):
        shutil.copyfile(file, tmp_path / file.name)
    lines, hapi = read_lines(tmp_path / "CO.data"), quiet_hapi()
    strongest = np.argmax(lines.intensity_m2hz)
    frequency_hz = (
        lines.frequency_hz[strongest] * (1 + np.linspace(-3e-6, 3e-6, 41)) + np.linspace(-6e4, 6e4, 41) * pressure_pa
    )
    with contextlib.redirect_stdout(io.StringIO()):
        hapi.db_begin(str(tmp_path))
        _, expected_cm2 = hapi.absorptionCoefficient_Voigt(
            SourceTables="CO",
            WavenumberGrid=frequency_hz / HZ_PER_WAVENUMBER,
            Environment={"p": pressure_pa / ATMOSPHERE_PA, "T": temperature_k},
            Diluent={"air": 1.0},
            WavenumberWing=1e5,
        )
    absorber = Absorber.of(lines, shape=LineShape(prefactor="none", mirror=False))
    ours = absorption_per_m(absorber, point(pressure_pa, temperature_k), frequency_hz)[0]
    np.testing.assert_allclose(
        ours / (1e-6 * pressure_pa / (BOLTZMANN_J_K * temperature_k)), 1e-4 * expected_cm2, rtol=5e-4
    )


def test_a_positive_pressure_shift_moves_the_line_up():
    frequency_hz = CENTRE_HZ + np.linspace(-3e6, 3e6, 61)
    absorber = Absorber.of(one_line(air_shift_hz_pa=1e3), shape=LineShape(prefactor="none"))
    assert frequency_hz[absorption_per_m(absorber, point(1e3), frequency_hz).argmax()] == CENTRE_HZ + 1e6


def test_a_wind_away_from_the_observer_moves_the_line_down():
    air, frequency_hz = point(0.1), CENTRE_HZ + np.linspace(-1e5, 1e5, 201)
    windy = Atmosphere(air.pressure_pa, air.altitude_m, air.temperature_k, air.vmr, wind_m_s=np.array([100.0]))
    peak_hz = frequency_hz[absorption_per_m(Absorber.of(one_line()), windy, frequency_hz).argmax()]
    assert peak_hz - CENTRE_HZ == pytest.approx(-76.9e3, abs=600)


def test_voigt_tends_to_its_two_limits_and_stays_finite():
    frequency_hz = CENTRE_HZ + np.linspace(-5e5, 5e5, 11)
    for profile, pressure_pa in [("doppler", 1e-12), ("lorentz", 1e5)]:
        voigt, limit = (
            absorption_per_m(Absorber.of(one_line(), shape=LineShape(name)), point(pressure_pa), frequency_hz)
            for name in ("voigt", profile)
        )
        np.testing.assert_allclose(voigt, limit, rtol=1e-6, equal_nan=False)


def test_vvw_with_its_mirror_is_the_van_vleck_weisskopf_shape():
    frequency_hz, width_hz = np.array([20e9, 200e9, 400e9]), 2e9
    both = sum(width_hz / np.pi / ((frequency_hz + sign * CENTRE_HZ) ** 2 + width_hz**2) for sign in (-1, 1))
    expected = 0.1 / (BOLTZMANN_J_K * 296) * 7e-17 * (frequency_hz / CENTRE_HZ) ** 2 * both
    np.testing.assert_allclose(
        absorption_per_m(Absorber.of(one_line()), point(1e5, 296.0), frequency_hz)[0], expected, rtol=1e-7
    )


def test_the_cut_off_leaves_no_step():
    absorber = Absorber.of(one_line(), shape=LineShape(cutoff_hz=1e9))
    inside, edge, outside = absorption_per_m(absorber, point(1e4), CENTRE_HZ + np.array([5e8, 1e9 - 10, 1e9 + 10]))[0]
    assert outside == 0 < edge < 1e-7 * inside


@pytest.mark.parametrize(
    ("lines", "air", "cause"),
    [
        (one_line(air_width_hz_pa=np.nan), point(1.0), "has no width"),
        (one_line(isotopologue=42), point(1.0), "partition sum"),
        (one_line(), point(1.0, O3=1e-6), "no profile"),
    ],
)
def test_what_is_missing_is_named(lines, air, cause):
    with pytest.raises(InputError, match=cause):
        absorption_per_m(Absorber.of(lines), air, CENTRE_HZ)


def test_the_built_in_catalogue_has_the_laboratory_centres_of_co():
    assert {115.2712018e9, 230.538e9, 576.2679305e9} <= set(built_in_lines(["co"]).frequency_hz)


def shaped_lines(**columns):
    """Water's line at 22 GHz with these columns, and a plain one beside it."""
    water = built_in_lines(["H2O"])
    both = water[(water.isotopologue == 1) & np.isin(np.round(water.frequency_hz / 1e9), (22, 183))]
    return LineList.concatenate(
        [dataclasses.replace(both[:1], **{k: np.full(1, v) for k, v in columns.items()}), both[1:]]
    )


WET_AIR = Atmosphere(
    pressure_pa=np.array([9e4, 1e3, 1.0]),
    altitude_m=np.array([1e3, 31e3, 80e3]),
    temperature_k=np.array([280.0, 230.0, 200.0]),
    vmr={"H2O": np.array([1e-2, 5e-6, 3e-6])},
)
SHAPED = {"air_speed_width_hz_pa": 4350.0, "self_speed_width_hz_pa": 19100.0, "air_speed_shift_hz_pa": 300.0}
SHAPED |= {"speed_exponent": 0.4, "air_mixing_per_pa": 2e-7}


def test_a_lines_columns_reach_its_profile():
    lines = shaped_lines(**SHAPED)[:1]
    at_hz = lines.frequency_hz + np.array([-3e7, 0.0, 2e4, 1e9])
    shape = LineShape(prefactor="none", mirror=False)
    pressure_pa, coldness, vmr = (
        values[:, None] for values in (WET_AIR.pressure_pa, 296 / WET_AIR.temperature_k, WET_AIR.vmr["H2O"])
    )
    widths_hz = {
        "offset_hz": at_hz - lines.frequency_hz - lines.air_shift_hz_pa * pressure_pa,
        "doppler_hz": 3.5812e-7 * lines.frequency_hz * np.sqrt(296 / coldness / 18.0106),
        "lorentz_hz": pressure_pa * (27131 * (1 - vmr) + 113910 * vmr) * coldness**0.65,
    }
    expected = speed_dependent_voigt(
        **widths_hz,
        speed_width_hz=pressure_pa * (4350 * (1 - vmr) + 19100 * vmr) * coldness**0.4,
        speed_shift_hz=300 * pressure_pa,
        mixing=2e-7 * pressure_pa * coldness**0.65,
    )
    shaped, plain = (
        absorption_per_m(Absorber.of(some, shape=shape), WET_AIR, at_hz) for some in (lines, shaped_lines()[:1])
    )
    np.testing.assert_allclose(shaped / plain, expected / voigt(**widths_hz), rtol=1e-5)


@pytest.mark.parametrize("window_hz", [[22.2e9, 22.3e9], [23.8e9, 23.9e9]])
def test_a_planned_grid_keeps_the_shapes_of_near_and_far_lines(window_hz):
    absorber = Absorber.of(shaped_lines(**SHAPED), shape=LineShape(cutoff_hz=750e9))
    at_hz = np.linspace(*window_hz, 7)
    grid = spectral_grid(absorber, np.array([window_hz]), at_hz, 0.005, np.zeros(2, bool))
    exact = absorption_per_m(absorber, WET_AIR, at_hz)
    np.testing.assert_allclose(absorption_per_m(absorber, WET_AIR, grid), exact, rtol=1e-5)


def test_the_columns_of_shapes_survive_a_file_in_other_units(tmp_path):
    lines = shaped_lines(**SHAPED)
    text = line_csv_text(lines).replace("air_mixing_per_pa", "Air mixing (1/hPa)").replace("2e-07", "2e-05")
    (tmp_path / "lines.csv").write_text(text.replace(",0.0,0.0,0.0,,0.0", ",,,,,"))
    for name, values in read_lines(tmp_path / "lines.csv").columns().items():
        assert values.tolist() == pytest.approx(lines.column(name).tolist(), nan_ok=True)


@pytest.mark.parametrize(
    ("columns", "profile", "cause"),
    [
        ({"air_speed_width_hz_pa": 2e4}, "voigt", "outside 0 to 2/3"),
        ({"air_speed_shift_hz_pa": 1e5}, "voigt", "larger than its width"),
        ({"air_mixing_per_pa": 0.5}, "voigt", "beyond 0.0001 per Pa"),
        ({"air_speed_width_hz_pa": 2e3}, "lorentz", "needs the shape voigt"),
    ],
)
def test_an_impossible_shape_is_refused(columns, profile, cause):
    with pytest.raises(InputError, match=f"H2O line at 22.235080 GHz has .*{cause}"):
        Absorber.of(shaped_lines(**columns), shape=LineShape(profile))
