import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import wofz

import rtcore
from rtcore import speed_dependent_voigt, voigt
from rtcore.lines.faddeeva import voigt_function
from rtcore.lines.isotopologues import quiet_hapi
from rtcore.lines.shapes import voigt_dispersion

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


# Doppler width, collisional width, and the speed dependence of the width and of the shift, in Hz
SPEED_CASES = [(1e5, 1e3, 1.6e2, 0.0), (1e5, 1e5, 1.6e4, 5e3), (1e5, 1e7, 1.6e6, -3e5), (3e4, 2.7e9, 4.3e8, 2e7)]


def offsets_hz(doppler_hz, lorentz_hz):
    return (doppler_hz + lorentz_hz) * np.r_[-np.geomspace(300, 0.01, 25), 0.0, np.geomspace(0.01, 300, 25)]


@pytest.mark.parametrize("mixing", [0.0, 0.05])
@pytest.mark.parametrize("widths_hz", SPEED_CASES)
def test_speed_dependence_and_mixing_equal_hapi(widths_hz, mixing, monkeypatch):
    hapi = quiet_hapi()

    def exact_cpf(x, y):  # HAPI's own is good to only 1e-4, which the difference of two values magnifies
        values = wofz(x + 1j * y)
        return values.real, values.imag

    monkeypatch.setitem(hapi.VARIABLES, "CPF", exact_cpf)
    doppler_hz, lorentz_hz, speed_width_hz, speed_shift_hz = widths_hz
    at_hz = offsets_hz(doppler_hz, lorentz_hz)
    theirs = hapi.PROFILE_SDVOIGT(0.0, doppler_hz, lorentz_hz, speed_width_hz, 0.0, speed_shift_hz, at_hz, mixing)
    for xp in (np, jax.numpy):
        ours = speed_dependent_voigt(xp.asarray(at_hz), *widths_hz[:3], speed_shift_hz=speed_shift_hz, mixing=mixing)
        np.testing.assert_allclose(ours, theirs, rtol=1e-6)
    mixed = voigt(at_hz, doppler_hz, lorentz_hz) + mixing * voigt_dispersion(at_hz, doppler_hz, lorentz_hz)
    np.testing.assert_allclose(mixed, hapi.PROFILE_VOIGT(0.0, doppler_hz, lorentz_hz, 0.0, at_hz, mixing), rtol=1e-6)
    np.testing.assert_allclose(
        speed_dependent_voigt(at_hz, doppler_hz, lorentz_hz, 0.0, mixing=mixing), mixed, rtol=1e-6
    )


def test_the_slopes_of_the_speed_dependent_profile_equal_finite_differences():
    def profile(changes, at_hz, widths_hz):
        doppler_hz, lorentz_hz, speed_width_hz, speed_shift_hz = widths_hz
        return speed_dependent_voigt(
            at_hz + changes[0] * (doppler_hz + lorentz_hz),
            doppler_hz * (1 + changes[1]),
            lorentz_hz * (1 + changes[2]),
            speed_width_hz + changes[3] * lorentz_hz,
            speed_shift_hz=speed_shift_hz + changes[4] * lorentz_hz,
            mixing=0.05 + changes[5],
        )

    slopes_of = jax.jit(jax.jacfwd(profile))
    for widths_hz in [*SPEED_CASES, (1e5, 1e5, 0.0, 0.0)]:
        at_hz = offsets_hz(*widths_hz[:2])
        steps = 1e-3 * np.eye(6)
        expected = (
            np.array([profile(step, at_hz, widths_hz) - profile(-step, at_hz, widths_hz) for step in steps]) / 2e-3
        )
        envelope = abs(profile(np.zeros(6), at_hz, widths_hz)) + abs(expected)
        assert (abs(slopes_of(np.zeros(6), at_hz, widths_hz).T - expected) / envelope).max() < 2e-5
