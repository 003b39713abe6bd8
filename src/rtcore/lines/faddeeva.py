"""The Faddeeva function w(z) = exp(−z²) erfc(−iz), and its derivatives, in the upper half plane."""

import math
from typing import TypeAlias

import jax
import numpy as np
from jaxtyping import Complex, Float

from rtcore.arrays import Array, Elementwise, namespace

_Values: TypeAlias = Float[Array, "*shape"]
_Complex: TypeAlias = Complex[Array, "*shape"]
_ValueAndSlopes: TypeAlias = tuple[_Values, _Values, _Values]  # the value, ∂/∂x and ∂/∂y

SQRT_PI = math.sqrt(math.pi)

_FAR_RADIUS = 8.0  # beyond it, eight terms of the asymptotic series are good to 1e-9
_SERIES = np.cumprod([1.0, *np.arange(0.5, 7.0)])
_THIN = 1e-3  # below it, the rational approximation loses the real part to rounding
_VANISHED = 600.0  # an exponential that underflows, or nearly, takes ten times as long
_TERMS = 32
RATIONAL_SCALE = math.sqrt(_TERMS / math.sqrt(2))


def _rational_coefficients() -> np.ndarray:
    """Fourier coefficients of Weideman (1994, SIAM J. Numer. Anal. 31, 1497), lowest power first."""
    angle = np.pi * np.arange(1 - 2 * _TERMS, 2 * _TERMS) / (2 * _TERMS)
    t = RATIONAL_SCALE * np.tan(angle / 2)
    return (
        np.cos(np.outer(np.arange(1, _TERMS + 1), angle))
        @ ((RATIONAL_SCALE**2 + t**2) * np.exp(-(t**2)))
        / (4 * _TERMS)
    )


RATIONAL = _rational_coefficients()
_RATIONAL_SLOPE = np.r_[np.polynomial.polynomial.polyder(RATIONAL), 0.0]


def erfcx(
    numerator: Complex[Array, "*#shape"] | complex, denominator: Complex[Array, "*#shape"] | complex = 1.0
) -> _Complex:
    """exp(z²) erfc(z), which is w(iz), at z = numerator / denominator with Re z ≥ 0.

    It is 0 if the denominator is 0. One rational function serves the whole half plane, to 1e-12, so the difference of
    two close values is smooth.
    """
    xp = namespace(numerator, denominator)
    inverse = xp.asarray(denominator / (RATIONAL_SCALE * denominator + numerator))
    return _rational(inverse) if xp is np else _differentiable_rational(inverse)


def _rational(inverse: _Complex) -> _Complex:
    return inverse * (1 / SQRT_PI + 2 * inverse * _series_at(inverse, RATIONAL))


def _series_at(inverse: _Complex, coefficients: Float[np.ndarray, " power"]) -> _Complex:
    real, imaginary = _long_polynomial(
        coefficients, 2 * RATIONAL_SCALE * inverse.real - 1, 2 * RATIONAL_SCALE * inverse.imag
    )
    return real + 1j * imaginary


@jax.custom_jvp
def _differentiable_rational(inverse: Array) -> Array:
    return _rational(inverse)


@_differentiable_rational.defjvp
def _rational_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (inverse,) = primals
    series = _series_at(inverse, RATIONAL) + RATIONAL_SCALE * inverse * _series_at(inverse, _RATIONAL_SLOPE)
    return _rational(inverse), (1 / SQRT_PI + 4 * inverse * series) * tangents[0]


def faddeeva_parts(x: _Values, y: Float[Array, "*#shape"]) -> tuple[_Values, _Values]:
    """Re w(x + iy) and Im w(x + iy) for y ≥ 0: the rational function of `erfcx`, in real numbers, which vectorise."""
    inverse = 1 / ((RATIONAL_SCALE + y) ** 2 + x**2)
    a, b = (RATIONAL_SCALE + y) * inverse, x * inverse  # 1 / (L − iz)
    p, q = _long_polynomial(RATIONAL, 2 * RATIONAL_SCALE * a - 1, 2 * RATIONAL_SCALE * b)
    p, q = 2 * (p * a - q * b) + 1 / SQRT_PI, 2 * (p * b + q * a)
    return p * a - q * b, p * b + q * a


def voigt_function(x: Elementwise, y: Elementwise) -> Elementwise:
    """Re w(x + iy) for y ≥ 0, with w the Faddeeva function."""
    xp = namespace(x, y)
    real, imaginary = xp.broadcast_arrays(*(xp.asarray(part, xp.result_type(x, y, 1.0)) for part in (x, y)))
    if xp is not np:
        return _differentiable(real, imaginary)
    near = real**2 + imaginary**2 < _FAR_RADIUS**2
    value = np.asarray(_wing(np.where(near, _FAR_RADIUS, real), imaginary)[0])
    value[near] = _core(real[near], imaginary[near])[0]
    shows = (imaginary < _THIN) & (real**2 < _VANISHED)
    value[shows] += _gaussian_part(real[shows], imaginary[shows])[0]
    return value


def _value_and_slopes(x: _Values, y: _Values) -> tuple[_Values, ...]:
    where = jax.numpy.where
    near = x**2 + y**2 < _FAR_RADIUS**2
    core = _core(where(near, x, 0.0), where(near, y, 0.0))
    wing = _wing(where(near, _FAR_RADIUS, x), y)
    return tuple(where(near, a, b) + c for a, b, c in zip(core, wing, _gaussian_part(x, y)))


@jax.custom_jvp
def _differentiable(x: Array, y: Array) -> Array:
    return _value_and_slopes(x, y)[0]


@_differentiable.defjvp
def _differentiable_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    value, along_x, along_y = _value_and_slopes(*primals)
    return value, along_x * tangents[0] + along_y * tangents[1]


# Each part below gives its value and slopes. Complex numbers are spelled out, because real loops vectorise.


def _gaussian_part(x: _Values, y: _Values) -> tuple[Elementwise, Elementwise, Elementwise]:
    """Re exp(−z²) to second order in y, which `_core` and `_wing` leave out close to the real axis."""
    xp = namespace(x, y)
    gaussian = xp.where(y < _THIN, xp.exp(-xp.minimum(x**2, _VANISHED)) * (x**2 < _VANISHED), 0.0)
    bend = 1 - 2 * x**2
    return gaussian * (1 + y**2 * bend), -2 * x * gaussian * (1 + y**2 * (bend + 2)), 2 * y * bend * gaussian


def _core(x: _Values, y: _Values) -> _ValueAndSlopes:
    xp = namespace(x, y)
    thin = y < _THIN
    real, imaginary = faddeeva_parts(x, xp.where(thin, 0.0, y))

    # Close to the real axis, expand Im w(x) in y; its derivatives follow from w' = 2i/√π − 2zw.
    first = 2 / SQRT_PI - 2 * x * imaginary
    second = -2 * (imaginary + x * first)
    third = -2 * (2 * first + x * second)
    fourth = -2 * (3 * second + x * third)
    return (
        xp.where(thin, y * (y**2 / 6 * third - first), real),
        xp.where(thin, y * (y**2 / 6 * fourth - second), 2 * (y * imaginary - x * real)),
        xp.where(thin, y**2 / 2 * third - first, 2 * (x * imaginary + y * real) - 2 / SQRT_PI),
    )


def _wing(x: _Values, y: _Values) -> _ValueAndSlopes:
    """The asymptotic series and its derivative.

    The formula w' = 2i/√π − 2zw would lose all digits far from the centre.
    """
    inverse = 1 / (x**2 + y**2)
    a, b = x * inverse, -y * inverse  # 1 / z
    c, d = a * a - b * b, 2 * a * b
    p, q = _polynomial(_SERIES[1:], c, d)
    p, q = p * c - q * d, p * d + q * c  # w = i (1 + p + iq) / (√π z), and w' = −2i (p + iq) / √π
    return -((1 + p) * b + q * a) / SQRT_PI, 2 * q / SQRT_PI, 2 * p / SQRT_PI


def _long_polynomial(
    coefficients: Float[np.ndarray, " power"], real: _Values, imaginary: _Values
) -> tuple[_Values, _Values]:
    """Evaluate a polynomial in blocks of eight terms. LLVM's vectoriser can take minutes over one long recurrence."""
    a, b = real, imaginary
    for _ in range(3):
        a, b = a * a - b * b, 2 * a * b  # the point to the eighth power
    *lower, (p, q) = (_polynomial(block, real, imaginary) for block in coefficients.reshape(-1, 8))
    for c, d in reversed(lower):
        p, q = p * a - q * b + c, p * b + q * a + d
    return p, q


def _polynomial(
    coefficients: Float[np.ndarray, " power"], real: _Values, imaginary: _Values
) -> tuple[_Values, _Values]:
    """A real polynomial at a complex point, at two multiplications a term (Knuth, TAOCP 4.6.4)."""
    trace, norm = 2 * real, real**2 + imaginary**2
    linear: Array | float = float(coefficients[-1])
    constant: Array | float = float(coefficients[-2])
    for coefficient in coefficients[-3::-1]:
        linear, constant = constant + trace * linear, float(coefficient) - norm * linear
    return real * linear + constant, imaginary * linear
