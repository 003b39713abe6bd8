"""A climatology that is continuous in date, latitude and time of day: a weighted mean of a family's atmospheres."""

import jax
import numpy as np

from instruments.atmospheres.places import Place, solar_zenith_deg
from rtcore import Atmosphere

BLENDED_FAMILIES = ("afgl-blended", "mipas-blended")
# Where the tropical, mid-latitude and polar atmospheres hold in full. AFGL's are its own; MIPAS's are assumed.
_LATITUDES_DEG = {"afgl-blended": (15, 45, 60), "mipas-blended": (15, 45, 70)}
_MIDWINTER = np.datetime64("2000-01-15T00:00")
_YEAR_DAYS = 365.2425
_TWILIGHT_DEG = (85, 100)  # of the sun's zenith angle


def blend_weights(family: str, place: Place) -> dict[str, float]:
    """The weight of each atmosphere of a family, by its name.

    Without a date, the poles get winter, and middle latitudes get the yearly mean.
    """
    tropical, middle, polar = (np.interp(abs(place.latitude_deg), _LATITUDES_DEG[family], row) for row in np.eye(3))
    undated = np.isnat(place.time)
    years = 0.0 if undated else (place.time - _MIDWINTER) / np.timedelta64(1, "D") / _YEAR_DAYS
    winter = 1.0 if undated else (1 + np.sign(place.latitude_deg) * np.cos(2 * np.pi * years)) / 2
    if family == "afgl-blended":
        weights = {
            "afgl-tropical": tropical,
            "afgl-us-standard": middle * undated,
            "afgl-midlatitude-winter": middle * winter * (not undated),
            "afgl-midlatitude-summer": middle * (1 - winter),
            "afgl-subarctic-winter": polar * winter,
            "afgl-subarctic-summer": polar * (1 - winter),
        }
    else:
        night = np.interp(solar_zenith_deg(*place), _TWILIGHT_DEG, (0, 1)) if place.known else 0.0
        weights = {
            "mipas-tropical": tropical,
            "mipas-midlatitude-day": middle * (1 - night),
            "mipas-midlatitude-night": middle * night,
            "mipas-polar-winter": polar * winter,
            "mipas-polar-summer": polar * (1 - winter),
        }
    return {name: float(weight) for name, weight in weights.items() if weight > 0}


def weighted_mean(airs: list[Atmosphere], weights: list[float]) -> Atmosphere:
    """The weighted mean of atmospheres.

    Values that all of them share, such as their pressures, stay exactly the same.
    """

    def mean(first: np.ndarray, *others: np.ndarray) -> np.ndarray:
        return first + sum(weight * (other - first) for weight, other in zip(weights[1:], others))

    return airs[0] if len(airs) == 1 else jax.tree.map(mean, *airs)
