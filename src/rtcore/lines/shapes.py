"""Line shapes of unit area, in 1/Hz. Widths are half widths at half maximum."""

import math

from rtcore.arrays import Elementwise, namespace
from rtcore.lines.faddeeva import SQRT_PI, erfcx, voigt_function

SQRT_LN2 = math.sqrt(math.log(2))


def lorentz(offset_hz: Elementwise, lorentz_hz: Elementwise) -> Elementwise:
    """The Lorentz profile, in 1/Hz. The arguments broadcast together.

    Args:
        offset_hz: distances from the centre.
        lorentz_hz: half widths at half maximum.
    """
    return lorentz_hz / (math.pi * (offset_hz**2 + lorentz_hz**2))


def doppler(offset_hz: Elementwise, doppler_hz: Elementwise) -> Elementwise:
    """The Gaussian profile, in 1/Hz. The arguments broadcast together.

    Args:
        offset_hz: distances from the centre.
        doppler_hz: half widths at half maximum.
    """
    scale = SQRT_LN2 / doppler_hz
    return scale / SQRT_PI * namespace(offset_hz, doppler_hz).exp(-((offset_hz * scale) ** 2))


def voigt(offset_hz: Elementwise, doppler_hz: Elementwise, lorentz_hz: Elementwise) -> Elementwise:
    """The Voigt profile, in 1/Hz, to a relative 1e-6 for every ratio of the widths. The arguments broadcast together.

    Args:
        offset_hz: distances from the centre.
        doppler_hz: half widths at half maximum of the Gaussian part.
        lorentz_hz: half widths at half maximum of the Lorentzian part.
    """
    scale = SQRT_LN2 / doppler_hz
    return scale / SQRT_PI * voigt_function(offset_hz * scale, lorentz_hz * scale)


def lorentz_dispersion(offset_hz: Elementwise, lorentz_hz: Elementwise) -> Elementwise:
    """What a unit of first-order line mixing adds to the Lorentz profile."""
    return offset_hz / (math.pi * (offset_hz**2 + lorentz_hz**2))


def voigt_dispersion(offset_hz: Elementwise, doppler_hz: Elementwise, lorentz_hz: Elementwise) -> Elementwise:
    """What a unit of first-order line mixing adds to the Voigt profile."""
    scale = SQRT_LN2 / doppler_hz
    xp = namespace(offset_hz, doppler_hz, lorentz_hz)
    return scale / SQRT_PI * erfcx(xp.asarray((lorentz_hz - 1j * offset_hz) * scale)).imag


def speed_dependent_voigt(
    offset_hz: Elementwise,
    doppler_hz: Elementwise,
    lorentz_hz: Elementwise,
    speed_width_hz: Elementwise,
    *,
    speed_shift_hz: Elementwise = 0.0,
    mixing: Elementwise = 0.0,
) -> Elementwise:
    """The Voigt profile with quadratic speed dependence and line mixing, in 1/Hz. The arguments broadcast together.

    Args:
        offset_hz: distances from the centre, after its mean pressure shift.
        doppler_hz: half widths at half maximum of the Gaussian part.
        lorentz_hz: the collisional half width γ₀, as a mean over the molecules' speeds.
        speed_width_hz: γ₂, from 0 to ⅔ γ₀. At x times the most probable speed, the width is γ₀ + γ₂ (x² − 3/2).
        speed_shift_hz: δ₂, the same for the shift.
        mixing: the first-order coefficient Y. A positive one raises the wing above the centre.
    """
    xp = namespace(offset_hz, doppler_hz, lorentz_hz, speed_width_hz, speed_shift_hz)
    scale = SQRT_LN2 / doppler_hz
    by_speed = xp.asarray((speed_width_hz + 1j * speed_shift_hz) * scale)
    at_rest = (lorentz_hz - 1j * offset_hz) * scale - 1.5 * by_speed
    # The two arguments of w, as fractions that neither cancel nor overflow where the speed dependence vanishes.
    root = 1 + xp.sqrt(1 + 4 * at_rest * by_speed)
    profile = erfcx(2 * at_rest, root) - erfcx(root, 2 * by_speed)
    return scale / SQRT_PI * (profile.real + mixing * profile.imag)
