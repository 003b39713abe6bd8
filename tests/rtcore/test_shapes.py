import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import wofz

import rtcore
from rtcore.shapes import voigt_function

X, Y = (
    grid.ravel()
    for grid in np.meshgrid(np.r_[0, np.geomspace(1e-3, 1e7, 300), 7.999, 8.001], np.geomspace(1e-12, 1e7, 120))
)


@pytest.mark.parametrize("function", [voigt_function, jax.jit(voigt_function)], ids=["numpy", "jax"])
def test_voigt_matches_the_faddeeva_function_from_doppler_to_lorentz(function):
    np.testing.assert_allclose(function(X, Y), wofz(X + 1j * Y).real, rtol=1e-7)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_voigt_derivatives_are_accurate_in_both_modes(mode):
    along_x, along_y = jax.jit(jax.vmap(mode(voigt_function, (0, 1))))(X, Y)
    z = X + 1j * Y
    # Far out, the identity w' = 2i/√π − 2zw cancels, so the reference is the leading terms of the series.
    series = (
        -1j
        / np.sqrt(np.pi)
        * (z + (z == 0)) ** -2
        * np.polyval([29.53125 * 2, 13.125, 3.75, 1.5, 1], (z + (z == 0)) ** -2)
    )
    slope = np.where(abs(z) < 30, 2j / np.sqrt(np.pi) - 2 * z * wofz(z), series)
    assert np.max(abs(along_x - 1j * along_y - slope) / abs(slope)) < 1e-6
    wing = (X > 30) & (Y < 1)
    np.testing.assert_allclose(along_x[wing], slope.real[wing], rtol=1e-6)


@given(st.floats(3, 6), st.floats(0, 9))
def test_shapes_have_unit_area(log_doppler, log_lorentz):
    doppler_hz, lorentz_hz, u = 10**log_doppler, 10**log_lorentz, np.linspace(-25, 25, 4001)
    for shape, width_hz in [
        (lambda f: rtcore.voigt(f, doppler_hz, lorentz_hz), max(doppler_hz, lorentz_hz)),
        (lambda f: rtcore.lorentz(f, lorentz_hz), lorentz_hz),
        (lambda f: rtcore.doppler(f, doppler_hz), doppler_hz),
    ]:
        assert np.trapezoid(shape(width_hz * np.sinh(u)) * width_hz * np.cosh(u), u) == pytest.approx(1, abs=1e-7)
