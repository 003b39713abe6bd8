import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from rtcore import Absorber, Atmosphere, Observer, Sky, brightness_from_absorption_k, radiance_k, zenith_for_tangent_deg
from rtcore.constants import EARTH_RADIUS_M
from rtcore.transfer.emission import running_sums
from rtcore.transfer.rays import trace

NODES_M = np.linspace(0, 80e3, 321)
HZ = np.array([100e9])


def refractivity(altitude_m):
    return 300e-6 * np.exp(-altitude_m / 7e3)


def seen_k(absorption, zenith_deg, altitude_m=0.0, kelvin=250.0, unit="rayleigh-jeans", **observer):
    air = Atmosphere(1e5 * np.exp(-NODES_M / 7e3), NODES_M, kelvin + 0 * NODES_M, {})
    sky = Sky(air, Absorber.of(), Observer(altitude_m, zenith_deg * np.ones(1), **observer), unit=unit)
    return brightness_from_absorption_k(sky, HZ, (absorption + 0 * NODES_M)[:, None])[:, 0]


@given(st.floats(100, 400), st.floats(0, 180), st.floats(0, 40e3))
def test_an_opaque_isothermal_sky_shows_its_temperature(kelvin, zenith_deg, altitude_m):
    assert seen_k(1e-2, zenith_deg, altitude_m, kelvin, "planck") == pytest.approx(kelvin, rel=1e-9)


@given(st.floats(1e-14, 1e-12), st.floats(0, 90), st.floats(0, 70e3))
def test_the_thin_limit_is_linear_in_absorption_and_path(absorption, zenith_deg, altitude_m):
    radius_m, cosine = EARTH_RADIUS_M + altitude_m, np.cos(np.radians(zenith_deg))
    path_m = np.sqrt((EARTH_RADIUS_M + 80e3) ** 2 - radius_m**2 * (1 - cosine**2)) - radius_m * cosine
    found = seen_k(absorption, zenith_deg, altitude_m, background_k=0.0)
    assert found == pytest.approx(radiance_k(HZ, 250.0) * absorption * path_m, rel=1e-4)


@pytest.mark.parametrize("altitude_m", [600e3, 50e3])
def test_a_limb_ray_crosses_its_chord(altitude_m):
    def half_chord_m(top_m):
        return np.sqrt((EARTH_RADIUS_M + top_m) ** 2 - (EARTH_RADIUS_M + 30.1e3) ** 2)

    depth = 1e-6 * (half_chord_m(80e3) + half_chord_m(min(altitude_m, 80e3)))
    found = seen_k(1e-6, zenith_for_tangent_deg(altitude_m, 30.1e3), altitude_m, background_k=0.0)
    assert found == pytest.approx(radiance_k(HZ, 250.0) * -np.expm1(-depth), rel=1e-9)


def test_a_ray_above_the_atmosphere_sees_the_background():
    assert seen_k(1e-3, zenith_for_tangent_deg(600e3, 90e3), 600e3, unit="planck") == pytest.approx(2.735)


def test_the_ground_emits_and_reflects():
    clear, air_k = np.exp(-0.8), radiance_k(HZ, 250.0)
    down_k = air_k * (1 - clear) + radiance_k(HZ, 2.735) * clear
    expected = air_k * (1 - clear) + clear * (0.6 * radiance_k(HZ, 300.0) + 0.4 * down_k)
    assert seen_k(1e-5, 180.0, 600e3, surface_emissivity=0.6, surface_temperature_k=300.0) == pytest.approx(expected)


@pytest.mark.parametrize("tangent_m", [5e3, 12e3, 30e3])
def test_refraction_keeps_the_invariant_and_is_differentiable(tangent_m):
    def lowest_m(zenith_deg):
        observer = Observer(600e3, zenith_deg[None], refraction=True, in_space=True)
        return trace(observer, NODES_M, refractivity(NODES_M)).lowest_altitude_m[0]

    zenith_deg = np.asarray(zenith_for_tangent_deg(600e3, tangent_m))
    found_m = lowest_m(zenith_deg)
    assert (1 + refractivity(found_m)) * (EARTH_RADIUS_M + found_m) == pytest.approx(
        EARTH_RADIUS_M + tangent_m, abs=0.05
    )
    difference = (lowest_m(np.asarray(zenith_deg + 1e-6)) - lowest_m(np.asarray(zenith_deg - 1e-6))) / 2e-6
    assert jax.jit(jax.grad(lowest_m))(zenith_deg) == pytest.approx(difference, rel=1e-4)


@pytest.mark.parametrize(("altitude_m", "zenith_deg"), [(0.0, 85.0), (0.0, 89.5), (20e3, 93.0)])
def test_refracted_paths_match_a_direct_ray_trace(altitude_m, zenith_deg):
    def slopes(_, state):
        height_m, angle, _ = state
        bending = refractivity(height_m) / 7e3 / (1 + refractivity(height_m))
        return np.cos(angle), np.sin(angle) * (bending - 1 / (EARTH_RADIUS_M + height_m)), np.exp(-height_m / 9e3)

    def at_top(_, state):
        return state[0] - 80e3

    at_top.terminal = True
    start = [altitude_m, np.radians(zenith_deg), 0]
    expected_m = solve_ivp(slopes, (0, 3e6), start, events=at_top, rtol=1e-10, atol=1e-10).y[2, -1]
    rays = trace(Observer(altitude_m, np.array([zenith_deg]), refraction=True), NODES_M, refractivity(NODES_M))
    weights = np.exp(-np.array([NODES_M[:-1:2], NODES_M[1::2], NODES_M[2::2]]) / 9e3)[..., None]
    assert sum(np.sum(branch.length_m * weights) for branch in (rays.outward, rays.inward)) == pytest.approx(
        expected_m, rel=5e-5
    )


@pytest.mark.parametrize("level_m", [0.0, 30e3])
def test_the_derivative_by_the_angle_is_right_with_the_tangent_on_a_level(level_m):
    def limb_k(zenith_deg):
        return seen_k(3e-6 * np.exp((level_m - NODES_M) / 3e3), zenith_deg, 600e3, 200 + NODES_M / 500)

    zenith_deg = zenith_for_tangent_deg(600e3, level_m + np.array([-0.9, -1e-3, -1e-6, -1e-9, 0, 1e-6, 5, 15]))
    seen, slope = jax.jit(lambda at: jax.jvp(limb_k, (at,), (np.ones(8),)))(zenith_deg)
    np.testing.assert_allclose(slope, (seen[-1] - seen[-2]) / (zenith_deg[-1] - zenith_deg[-2]), rtol=0.005)
    np.testing.assert_allclose(seen, seen[4], rtol=0.005)


@pytest.mark.parametrize("count", [1, 12, 13, 300])
def test_running_sums_from_either_end(count):
    values = np.random.default_rng(count).random((count, 2, 3))
    np.testing.assert_allclose(running_sums(jnp.asarray(values)), values.cumsum(axis=0), rtol=1e-13)
    from_the_end = running_sums(jnp.asarray(values), from_the_end=True)
    np.testing.assert_allclose(from_the_end, values[::-1].cumsum(axis=0)[::-1], rtol=1e-13)
