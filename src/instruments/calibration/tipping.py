"""Tipping curves: the sky at several elevations gives its opacity, and a cold load (Han and Westwater 2000)."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from instruments.calibration.corrections import tropospheric_opacity
from instruments.calibration.radiance import black_body_k, from_radiance_k, to_radiance_k
from rtcore.constants import COSMIC_BACKGROUND_K, EARTH_RADIUS_M
from rtcore.errors import InputError

_LAYER_HEIGHT_M = 2000.0  # the scale height of water vapour


class Tipping(NamedTuple):
    """A tipping curve's straight line.

    Attributes:
        zenith_opacity: its slope against air mass.
        intercept: the opacity at no air mass: zero when the calibration is right.
        scatter: of the opacities about the line.
        sky_k: [elevation] the sky's brightness.
        receiver_k: the receiver's noise temperature, if counts were calibrated.
    """

    zenith_opacity: float
    intercept: float
    scatter: float
    sky_k: Float[np.ndarray, " elevation"]
    receiver_k: float = np.nan


def air_mass(elevation_deg: Any, height_m: float = _LAYER_HEIGHT_M) -> Any:
    return 1 / np.sqrt(1 - (np.cos(np.radians(elevation_deg)) / (1 + height_m / EARTH_RADIUS_M)) ** 2)


def tipping_curve(
    elevation_deg: Any, sky_k: Any, troposphere_k: float, frequency_hz: float, unit: str = "planck"
) -> Tipping:
    """Fit a straight line to the opacities of calibrated brightnesses, against air mass.

    Args:
        elevation_deg: [elevation] two or more, above the horizon.
        sky_k: [elevation] the brightness at each.
        troposphere_k: the absorbing layer's physical temperature.
        frequency_hz: the sky frequency.
        unit: of the brightness: "planck" or "rayleigh-jeans".
    """
    elevation_deg = np.asarray(elevation_deg, float)
    sky_k = np.asarray(sky_k, float)
    if len(np.unique(air_mass(elevation_deg).round(6))) < 2 or not np.all((elevation_deg > 0) & (elevation_deg < 180)):
        raise InputError("a tipping curve needs two or more elevations above the horizon, in degrees.")
    layer_k, space_k = (black_body_k(frequency_hz, kelvin) for kelvin in (troposphere_k, COSMIC_BACKGROUND_K))
    opacity = tropospheric_opacity(to_radiance_k(frequency_hz, sky_k, unit), layer_k, space_k)
    if not np.isfinite(opacity).all():
        raise InputError(
            "a sky brightness is missing, or is as warm as the troposphere. Leave out the lowest elevations."
        )
    slope, intercept = np.polyfit(air_mass(elevation_deg), opacity, 1)
    return Tipping(
        zenith_opacity=float(slope),
        intercept=float(intercept),
        scatter=float(np.std(opacity - slope * air_mass(elevation_deg) - intercept)),
        sky_k=sky_k,
    )


def tipping_calibration(  # noqa: PLR0917
    elevation_deg: Any,
    sky: Any,
    hot: float,
    hot_k: float,
    troposphere_k: float,
    frequency_hz: float,
    unit: str = "planck",
) -> Tipping:
    """Calibrate counts with the hot load alone, by the gain at which the tipping curve passes through zero.

    Args:
        elevation_deg: [elevation] two or more, above the horizon.
        sky: [elevation] the counts at each.
        hot: the hot load's counts.
        hot_k: its physical temperature.
        troposphere_k: the absorbing layer's physical temperature.
        frequency_hz: the sky frequency.
        unit: of the resulting brightness: "planck" or "rayleigh-jeans".
    """
    from scipy.optimize import brentq

    sky = np.asarray(sky, float)
    warm_k = black_body_k(frequency_hz, hot_k)
    if not np.all(sky < hot) or np.ptp(sky) == 0:
        raise InputError("the sky's counts must vary with elevation, and lie under the hot load's. Check them.")

    def curve(kelvin_per_count: float) -> Tipping:
        return tipping_curve(
            elevation_deg=elevation_deg,
            sky_k=warm_k + kelvin_per_count * (sky - hot),
            troposphere_k=troposphere_k,
            frequency_hz=frequency_hz,
            unit="rayleigh-jeans",
        )

    # Search from a clearest sky below zero towards an opaque one, and take the first crossing.
    opaque = max(warm_k - black_body_k(frequency_hz, troposphere_k), 0) / (hot - sky.max())
    trials = np.linspace(1.1 * warm_k / (hot - sky.min()), opaque, 200)[:-1]
    crossings: Any = (
        np.flatnonzero(np.array([curve(trial).intercept for trial in trials]) > 0) if trials[0] > opaque else []
    )
    if not len(crossings) or not crossings[0]:
        raise InputError("no gain makes this tipping curve pass through zero. The sky is too opaque or uneven.")
    gain = brentq(lambda trial: curve(trial).intercept, trials[crossings[0] - 1], trials[crossings[0]], xtol=1e-300)
    found = curve(gain)
    return found._replace(sky_k=from_radiance_k(frequency_hz, found.sky_k, unit), receiver_k=float(gain * hot - warm_k))
