import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from rtcore import Absorber, Atmosphere, LineList, Observer, Sky, brightness_k, zenith_for_tangent_deg
from rtcore.planning.spline import Spline
from rtcore.sky.jacobian import Variation, brightness_and_jacobian
from rtcore.support.numba_loops import register_with_xla
from rtcore.transfer.looped import LOOPS, register_loops
from rtcore.transfer.sensitivity import sum_pencils

AT_HZ = 230.538e9 + np.array([0.0, 3e5, 3e6, 1e8, 3e9])
PENCILS = np.array([[0.3, 0.7], [0.5, 0.5]])
LINE = LineList.from_columns(
    species="CO", frequency_hz=AT_HZ[:1], intensity_m2hz=7e-17, lower_energy_k=5.5, air_width_hz_pa=2e4,
    self_width_hz_pa=2e4, temperature_exponent=0.7,
)  # fmt: skip
LIMB_DEG = zenith_for_tangent_deg(600e3, np.array([61e3, 59e3, 21e3, -50e3]))
OBSERVERS = {
    "up": (Observer(0.0, np.array([0.0, 30, 60, 75]), may_look_down=False), 21),
    "up through many slabs": (Observer(0.0, np.array([0.0, 30, 60, 75]), may_look_down=False), 261),
    "from space": (Observer(600e3, LIMB_DEG, surface_emissivity=0.6, in_space=True), 21),
    "from space, bent": (Observer(600e3, LIMB_DEG, surface_emissivity=0.6, in_space=True, refraction=True), 21),
    "up, bent": (Observer(500.0, np.array([0.0, 30, 60, 85]), may_look_down=False, refraction=True), 21),
    "from inside": (Observer(41e3, np.array([60.0, 91, 95, 170]), surface_emissivity=0.6), 21),
}


def sky_of(name, precision="double"):
    """The line's centre has an optical depth of thousands, and its wing is thin."""
    observer, nodes = OBSERVERS[name]
    altitude_m = np.linspace(0, 90e3, nodes)
    air = Atmosphere(
        1e5 * np.exp(-altitude_m / 7e3), altitude_m, 240 + 40 * np.cos(altitude_m / 8e3), {"CO": np.full(nodes, 5e-4)}
    )
    return Sky(air, dataclasses.replace(Absorber.of(LINE), precision=precision), observer, air.vmr, unit="planck")


def varied(sky, x):
    """The logarithm of the gas, a warming, a tilt, a swelling of the air, and other ends; each profile with a slope."""
    tilt = np.linspace(0, 1, len(sky.air.altitude_m))
    air, observer = sky.air, sky.observer
    air = dataclasses.replace(
        air, temperature_k=air.temperature_k + x[1] * tilt, altitude_m=air.altitude_m + x[3] * np.sin(7 * tilt) ** 2
    )
    observer = dataclasses.replace(
        observer,
        zenith_deg=observer.zenith_deg + x[2],
        surface_emissivity=observer.surface_emissivity + 0.01 * x[4],
        background_k=observer.background_k + x[4],
    )
    return dataclasses.replace(sky, air=air.with_vmr(CO=air.vmr["CO"] * jnp.exp(x[0] * tilt)), observer=observer)


def structured(sky, uses_numba=False):
    tilt = np.linspace(0, 1, len(sky.air.altitude_m))[:, None]
    slopes = [{"CO": sky.air.vmr["CO"][:, None] * tilt}, {"temperature_k": tilt}]
    of_rays = Variation(lambda x: varied(sky, jnp.pad(x, (1, 0))), jnp.zeros(4), False, True)
    brightness, (of_gas, of_warmth, by_rays) = brightness_and_jacobian(
        sky, AT_HZ, slopes, [of_rays], PENCILS, uses_numba=uses_numba
    )
    return brightness, jnp.concatenate([of_gas, of_warmth + by_rays[:1], by_rays[1:]])  # warmth bends the rays too


@pytest.mark.parametrize("name", OBSERVERS)
def test_the_walk_along_the_path_gives_the_derivatives_of_the_brightness_in_both_precisions(name):
    sky = sky_of(name)
    plain = jax.jit(jax.jacfwd(lambda x: sum_pencils(brightness_k(varied(sky, x), AT_HZ), PENCILS)))(jnp.zeros(5))
    exact = np.moveaxis(plain, -1, 0)
    scale = abs(exact).max(axis=(1, 2), keepdims=True)
    np.testing.assert_allclose(jax.jit(structured)(sky)[1] / scale, exact / scale, rtol=0, atol=1e-8)
    mixed = jax.jit(structured)(sky_of(name, "mixed"))[1]
    assert mixed.dtype == np.float32
    np.testing.assert_allclose(mixed / scale, exact / scale, rtol=0, atol=2e-3)


@pytest.mark.parametrize("name", [name for name, (observer, _) in OBSERVERS.items() if observer.may_look_down])
@pytest.mark.parametrize("beams_differ", [False, True])
def test_numba_s_loops_give_what_jax_s_give(name, beams_differ):
    assert register_loops()
    sky = sky_of(name)
    if beams_differ:
        sky = dataclasses.replace(sky, departures={"temperature_k": np.arange(4.0)[:, None] * np.ones(21)})
    looped = jax.jit(functools.partial(structured, uses_numba=True))
    assert all(loop in looped.lower(sky).as_text() for loop in LOOPS)
    (brightness, rows), (expected, expected_rows) = looped(sky), jax.jit(structured)(sky)
    np.testing.assert_allclose(brightness, expected, rtol=1e-11)
    scale = abs(expected_rows).max(axis=(1, 2), keepdims=True)
    np.testing.assert_allclose(rows / scale, expected_rows / scale, rtol=0, atol=1e-9)


def test_numba_s_loops_keep_a_nan():
    assert register_loops()
    sky = sky_of("from space")
    sky = dataclasses.replace(sky, air=sky.air.with_vmr(CO=np.where(np.arange(21) == 19, np.nan, 5e-4)))
    brightness, rows = jax.jit(functools.partial(structured, uses_numba=True))(sky)
    assert np.isnan(brightness).all() and np.isnan(rows).all()


def test_a_loop_that_xla_refuses_is_reported_and_raises_nothing():
    jax.devices()
    assert not register_with_xla("states_no_version", states_no_version)


def states_no_version(call):
    return 0


def test_a_long_spline_in_blocks_equals_scipy_s():
    from scipy.interpolate import CubicSpline

    generator = np.random.default_rng(0)
    knots_hz = np.cumsum(1e6 * np.exp(np.cumsum(generator.uniform(-0.2, 0.2, 500))))
    values, at_hz = generator.standard_normal((2, 500)), np.linspace(knots_hz[0], knots_hz[-1], 3000)
    spline = Spline.through([knots_hz])
    assert len(spline.curvature) > 1
    np.testing.assert_allclose(spline(values, at_hz[None]), CubicSpline(knots_hz, values, axis=1)(at_hz), atol=1e-9)
