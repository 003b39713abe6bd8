"""Polarised brightness: against a brute-force solver, its symmetries, its derivatives and its plans."""

import dataclasses

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm
from scipy.special import wofz

from instruments import climatology
from rtcore import (
    Absorber,
    InputError,
    LineShape,
    Observer,
    Sky,
    absorption_per_m,
    brightness_k,
    built_in_lines,
    plan_sky,
    planck_temperature_k,
    radiance_k,
    spectrum_k,
    zenith_for_tangent_deg,
)
from rtcore.constants import BOLTZMANN_J_K, EARTH_RADIUS_M, LIGHT_M_S
from rtcore.lines.cross_sections import line_states
from rtcore.planning.path import node_positions, with_midpoints
from rtcore.sky.brightness import fields_of, optics_of, polarised_path, stokes_in_unit_k
from rtcore.sky.frequency_groups import split_frequencies
from rtcore.zeeman.components import strengths

OXYGEN = built_in_lines(["O2"])
LINES = {ghz: OXYGEN[abs(OXYGEN.frequency_hz / 1e9 - ghz) < 1e-4] for ghz in (53.0669, 118.7503, 233.9461)}
LEVELS = climatology("mipas-midlatitude-night").on_pressures(np.geomspace(1e5, 0.01, 29))
FIELD_T = np.array([1e-5, 2.2e-5, -4.2e-5])
OFFSETS_HZ = np.array([-30e6, -2e6, -0.7e6, -0.1e6, 0.0, 0.35e6, 0.68e6, 1.3e6])
VIEWS = {
    "up": Observer(50e3, np.array([60.0]), azimuth_deg=np.array([130.0]), may_look_down=False),
    "limb": Observer(
        600e3, zenith_for_tangent_deg(600e3, np.array([80e3])), azimuth_deg=np.array([40.0]), in_space=True
    ),
    "down": Observer(
        95e3, np.array([150.0]), surface_altitude_m=70e3, surface_emissivity=0.3, azimuth_deg=np.array([250.0])
    ),
}
fields = st.tuples(*[st.floats(-4e-5, 4e-5)] * 3).map(np.array)
lines, views = st.sampled_from(list(LINES)), st.sampled_from(list(VIEWS))


def at_nodes(air, segments=1):
    return air.sample(node_positions(np.full(len(air.pressure_pa) - 1, segments)))


def sky_of(ghz, view, field_t=FIELD_T, air=LEVELS, **options):
    return Sky(at_nodes(air), Absorber.of(LINES[ghz], zeeman=True), VIEWS[view], magnetic_field_t=field_t, **options)


def stokes_k(sky):
    """[component, frequency] of the first beam."""
    at_hz = sky.absorber.lines["frequency_hz"][0] + OFFSETS_HZ
    (part,) = split_frequencies(sky.absorber, at_hz)
    path = polarised_path(sky, at_hz, part.of(optics_of(sky, fields_of(sky), at_hz)))
    return np.array(stokes_in_unit_k(sky, at_hz, path))[:, 0]


def propagation_matrices(line, air, zenith, azimuth):
    """[point, frequency, 4, 4] for a view with these angles at each point, term by term."""
    z, a = np.pi - zenith, azimuth + np.pi
    n = np.array([np.sin(z) * np.sin(a), np.sin(z) * np.cos(a), np.cos(z)])
    e1 = np.array([-np.cos(z) * np.sin(a), -np.cos(z) * np.cos(a), np.sin(z)])
    strength_t = np.linalg.norm(FIELD_T)
    c, eta = FIELD_T @ n / strength_t, -np.arctan2(FIELD_T @ [np.cos(a), -np.sin(a), 0], FIELD_T @ e1)
    s = 1 - c**2
    q, r = s * np.cos(2 * eta), s * np.sin(2 * eta)
    factors = {
        -1: np.array([2 - s, q, -r, 2 * c, -2 * c, -r, -q]) / 4,
        0: np.array([s, -q, r, 0 * c, 0 * c, r, q]) / 2,
        1: np.array([2 - s, q, -r, -2 * c, 2 * c, -r, -q]) / 4,
    }
    state = {name: values.T for name, values in line_states(Absorber.of(line).lines, air, air.vmr["O2"][None]).items()}
    width_hz = state["doppler_hz"] / np.sqrt(np.log(2))
    density = (air.vmr["O2"] * air.pressure_pa / (BOLTZMANN_J_K * air.temperature_k))[:, None]
    height = density * state["strength_m2hz"] / (np.sqrt(np.pi) * width_hz) * (1 - 1j * state["mixing"])
    felt_hz = (line.frequency_hz + OFFSETS_HZ) * (1 + air.wind_m_s[:, None] / LIGHT_M_S) - line.frequency_hz
    elements = 0
    for step, factor in factors.items():
        for m, share in zip(*strengths(line.j_upper[0], line.j_lower[0], step)):
            shift_hz = 13.99624e9 * strength_t * ((m + step) * line.g_upper - m * line.g_lower)
            w = share * height * wofz((felt_hz - shift_hz + 1j * state["lorentz_hz"]) / width_hz)
            elements = elements + factor[..., None] * np.array([w.real] * 4 + [w.imag] * 3)
    a, b, c, d, u, v, w = elements
    return np.array([[a, b, c, d], [b, a, u, v], [c, -u, a, w], [d, -v, -w, a]]).transpose(2, 3, 0, 1)


def by_brute_force_k(line, levels, observer, steps=500):
    """In short uniform steps along the ray's line, at distances from its closest approach to the Earth's centre."""
    zenith, at_hz = np.radians(observer.zenith_deg[0]), line.frequency_hz + OFFSETS_HZ
    closest_m = (EARTH_RADIUS_M + observer.altitude_m) * np.sin(zenith)
    top_m, sensor_m, ground_m = (
        np.sqrt(max((EARTH_RADIUS_M + np.clip(level_m, 0, levels.altitude_m[-1])) ** 2 - closest_m**2, 0))
        for level_m in (np.inf, observer.altitude_m, observer.surface_altitude_m)
    )

    def crossed(stokes, start_m, stop_m):
        along_m = np.linspace(start_m, stop_m, 2 * steps + 1)[1::2]
        altitude_m = np.hypot(along_m, closest_m) - EARTH_RADIUS_M
        air = levels.sample(np.interp(altitude_m, levels.altitude_m, np.arange(len(levels.altitude_m))))
        matrices = propagation_matrices(line, air, np.arctan2(closest_m, along_m), np.radians(observer.azimuth_deg[0]))
        for clear, kelvin in zip(expm(-matrices * (start_m - stop_m) / steps), air.temperature_k):
            source = np.outer(radiance_k(at_hz, kelvin), [1, 0, 0, 0])
            stokes = source + np.einsum("fij,fj->fi", clear, stokes - source)
        return stokes

    space = np.outer(radiance_k(at_hz, observer.background_k), [1, 0, 0, 0])
    if zenith < np.pi / 2:
        return crossed(space, top_m, sensor_m).T
    lowest = crossed(space, top_m, ground_m)
    if ground_m:
        ground_k = radiance_k(at_hz, np.interp(observer.surface_altitude_m, levels.altitude_m, levels.temperature_k))
        emissivity = observer.surface_emissivity
        lowest = (1 - emissivity) * lowest * [1, 1, -1, -1] + emissivity * np.outer(ground_k, [1, 0, 0, 0])
    return crossed(lowest, -ground_m, -sensor_m).T


@pytest.mark.parametrize(("ghz", "view"), [(53.0669, "up"), (118.7503, "limb"), (118.7503, "down"), (233.9461, "up")])
def test_it_equals_a_brute_force_solver_with_mixing_and_wind(ghz, view):
    line = dataclasses.replace(LINES[ghz], air_mixing_per_pa=np.array([9e-5]))
    levels = dataclasses.replace(LEVELS, wind_m_s=80 * np.sin(LEVELS.altitude_m / 1e4))
    absorber = Absorber.of(line, shape=LineShape(prefactor="none", mirror=False), zeeman=True)
    ours_k = stokes_k(Sky(at_nodes(levels, 32), absorber, VIEWS[view], magnetic_field_t=FIELD_T))
    expected_k = by_brute_force_k(line, levels, VIEWS[view])
    assert np.all(abs(ours_k - expected_k).max(axis=1) < 1e-4 * abs(expected_k).max(axis=1))


@given(lines, views, st.sampled_from(["planck", "rayleigh-jeans"]))
def test_zero_field_gives_the_scalar_result(ghz, view, unit):
    sky = sky_of(ghz, view, np.zeros(3), unit=unit)
    scalar_k = brightness_k(
        dataclasses.replace(sky, absorber=Absorber.of(LINES[ghz])), LINES[ghz].frequency_hz + OFFSETS_HZ
    )
    np.testing.assert_allclose(stokes_k(sky), np.r_[scalar_k, np.zeros((3, len(OFFSETS_HZ)))], rtol=0, atol=1e-8)


@given(lines, views, fields)
def test_the_polarised_part_never_exceeds_the_intensity(ghz, view, field_t):
    i, *others = stokes_k(sky_of(ghz, view, field_t))
    assert np.all(np.linalg.norm(others, axis=0) < i)


@given(lines, st.sampled_from([30.0, 85.0, 101.0]), st.floats(-6e-5, 6e-5), st.floats(-6e-5, 6e-5))
def test_reversing_the_field_reverses_v_and_leaves_i(ghz, zenith_deg, north_t, up_t):
    """For a field in the ray's plane, it is a mirror image. In any other, Faraday rotation breaks the symmetry."""
    sky = sky_of(ghz, "up", np.array([0.0, north_t, up_t]))
    sky = dataclasses.replace(
        sky, observer=Observer(200e3 if zenith_deg > 90 else 40e3, np.array([zenith_deg]), azimuth_deg=0.0)
    )
    reversed_k = stokes_k(dataclasses.replace(sky, magnetic_field_t=-sky.magnetic_field_t))
    np.testing.assert_allclose(reversed_k * [[1], [1], [-1], [-1]], stokes_k(sky), rtol=0, atol=1e-9)


@given(lines, fields)
def test_the_same_holds_for_any_field_along_a_vertical_ray(ghz, field_t):
    vertical = dataclasses.replace(VIEWS["up"], zenith_deg=np.zeros(1))
    one, other = (
        stokes_k(dataclasses.replace(sky_of(ghz, "up", side * field_t), observer=vertical)) for side in (1, -1)
    )
    np.testing.assert_allclose(other[[0, 3]] * [[1], [-1]], one[[0, 3]], rtol=0, atol=1e-9)


@given(st.sampled_from([0.0, 70.0]), fields)
def test_an_isothermal_thick_atmosphere_is_unpolarised(zenith_deg, field_t):
    air = dataclasses.replace(LEVELS, temperature_k=np.full(29, 250.0))
    sky = sky_of(118.7503, "up", field_t, air, unit="planck")
    sky = dataclasses.replace(
        sky, observer=Observer(300e3, np.array([180 - zenith_deg]), azimuth_deg=10.0, surface_emissivity=0.0)
    )
    np.testing.assert_allclose(stokes_k(sky).T - [250, 0, 0, 0], 0, atol=1e-6)


@pytest.mark.parametrize("view", VIEWS)
def test_many_beams_take_the_slabs_one_by_one_with_the_same_result(view, monkeypatch):
    sky = sky_of(118.7503, view)
    at_once_k = stokes_k(sky)
    monkeypatch.setattr("rtcore.zeeman.stokes._MOST_AT_ONCE", 0)
    np.testing.assert_allclose(stokes_k(sky), at_once_k, rtol=1e-12)
    np.testing.assert_allclose(stokes_k(jax.device_put(sky)), at_once_k, atol=1e-8)


def test_planck_units_take_the_difference_of_two_halves():
    (i, _, _, v), at_hz = stokes_k(sky_of(118.7503, "limb")), LINES[118.7503].frequency_hz + OFFSETS_HZ
    expected_k = planck_temperature_k(at_hz, (i + v) / 2) - planck_temperature_k(at_hz, (i - v) / 2)
    np.testing.assert_allclose(stokes_k(sky_of(118.7503, "limb", unit="planck"))[3], expected_k)


def test_the_signs_are_those_of_the_manual_s_drawing():
    """A π component absorbs, and so emits, with its electric field across the magnetic one."""
    thin = dataclasses.replace(VIEWS["up"], altitude_m=100e3, zenith_deg=np.array([90.0]), azimuth_deg=np.zeros(1))

    def at(offset_hz, field_t):
        seen_k = stokes_k(dataclasses.replace(sky_of(118.7503, "up", 4.86e-5 * np.array(field_t)), observer=thin))
        return seen_k[:, list(OFFSETS_HZ).index(offset_hz)]

    assert at(0.0, [1, 0, 0])[1] > 1  # a level field: vertical
    assert at(0.0, [0.7, 0, 0.7])[2] > 1  # one that leans to the right: plus-45, which leans to the left
    assert at(0.68e6, [0, -1, 0])[3] < -1  # towards the sensor, ΔM = +1 has positive helicity: right-circular


def test_a_model_beside_a_split_line_adds_only_unpolarised_absorption():
    line = LINES[53.0669]
    air, at_hz = at_nodes(LEVELS), line.frequency_hz + np.array([-300e6, 300e6])
    split, unsplit = (Absorber.of(line, ["O2-PWR2022"], zeeman=zeeman) for zeeman in (True, False))
    np.testing.assert_array_equal(absorption_per_m(split, air, at_hz), absorption_per_m(unsplit, air, at_hz))
    ground = dataclasses.replace(VIEWS["up"], altitude_m=500.0)
    with_k, without_k = (
        brightness_k(Sky(air, one, ground, magnetic_field_t=FIELD_T), at_hz) for one in (split, unsplit)
    )
    np.testing.assert_allclose(with_k, without_k, rtol=0, atol=1e-3)


def test_derivatives_by_the_field_equal_finite_differences_even_at_zero():
    sky = sky_of(118.7503, "up")
    sky = dataclasses.replace(
        sky, observer=dataclasses.replace(sky.observer, polarisation=np.array([1, 0.6, 0.48, 0.64]))
    )

    def seen_k(field_t):
        return brightness_k(
            dataclasses.replace(sky, magnetic_field_t=field_t), LINES[118.7503].frequency_hz + OFFSETS_HZ
        )

    slopes = jax.jit(jax.jacrev(seen_k))
    for field_t in (FIELD_T, np.zeros(3)):
        differences = (
            np.stack([seen_k(field_t + step) - seen_k(field_t - step) for step in 1e-9 * np.eye(3)], -1) / 2e-9
        )
        np.testing.assert_allclose(slopes(field_t), differences, rtol=0, atol=1e-5 * abs(differences).max())


@pytest.mark.parametrize(
    ("polarisation", "direction"), [([1, 0, 1, 0], [0.8, 0.6, 0]), ([1, 0, 0, 1], [0, -0.6, -0.8])]
)
def test_a_plan_holds_its_tolerance_for_another_field_and_with_far_lines(polarisation, direction):
    strong = OXYGEN[(abs(OXYGEN.frequency_hz - 53.3e9) < 0.4e9) & (OXYGEN.intensity_m2hz > 1e-23)]
    observer = dataclasses.replace(VIEWS["up"], altitude_m=10e3, polarisation=np.array(polarisation, float))
    sky = Sky(LEVELS, Absorber.of(strong, zeeman=True), observer, magnetic_field_t=np.array([0, 0, 5e-5]))
    plan = plan_sky(sky, [[53.0e9, 53.17e9]], 0.005, field_change=0.1)
    at_hz = np.r_[53.0669e9 + np.linspace(-2e6, 2e6, 23), np.linspace(53.0e9, 53.17e9, 9), 53.15e9]
    sky = dataclasses.replace(sky, magnetic_field_t=5.5e-5 * np.array(direction))
    planned_k = plan.spline(
        brightness_k(dataclasses.replace(sky, air=LEVELS.sample(plan.positions)), plan.grid), at_hz[None]
    )
    exact_k = brightness_k(dataclasses.replace(sky, air=LEVELS.sample(with_midpoints(plan.positions))), at_hz)
    assert len(plan.grid.far_lines)
    assert abs(planned_k - exact_k).max() < 0.005


def test_only_frequencies_near_a_split_line_are_polarised():
    sky = dataclasses.replace(sky_of(233.9461, "up"), air=LEVELS)
    grid = plan_sky(sky, [[233e9, 236e9]]).grid
    assert 2e6 < abs(grid.frequency_hz[grid.split.columns] - 233.9461e9).max() < 100e6
    assert not len(plan_sky(sky, [[236e9, 237e9]]).grid.split.columns)


def test_a_model_s_mixing_puts_no_feature_into_the_core_of_a_replaced_line():
    absorber = Absorber.of(LINES[53.0669], ["O2-PWR2022"], zeeman=True)
    sky = Sky(LEVELS, absorber, dataclasses.replace(VIEWS["up"], altitude_m=500.0), magnetic_field_t=FIELD_T)
    assert np.diff(plan_sky(sky, [[53.0e9, 53.1e9]]).grid.frequency_hz).min() > 30e3


@pytest.mark.parametrize(
    ("field_t", "changes", "message"),
    [
        (None, {}, "needs a magnetic field"),
        (FIELD_T, {"azimuth_deg": None}, "needs the azimuth"),
        (1e9 * FIELD_T, {}, "Give it in tesla"),
        (FIELD_T[:2], {}, "magnetic field must be finite numbers"),
        (FIELD_T, {"polarisation": np.ones(3)}, "polarisation must be finite numbers"),
    ],
)
def test_what_the_effect_lacks_is_named(field_t, changes, message):
    absorber, observer = Absorber.of(LINES[53.0669], zeeman=True), dataclasses.replace(VIEWS["up"], **changes)
    with pytest.raises(InputError, match=message):
        spectrum_k(LEVELS, absorber, observer, 53.067e9, magnetic_field_t=field_t)


def test_a_grid_that_was_planned_without_the_effect_is_refused():
    grid = plan_sky(Sky(LEVELS, Absorber.of(LINES[53.0669]), VIEWS["up"]), [[53.06e9, 53.07e9]]).grid
    with pytest.raises(InputError, match="planned without the Zeeman effect"):
        brightness_k(sky_of(53.0669, "up"), grid)
