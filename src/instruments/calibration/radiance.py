"""Converting between a sensor's unit and radiance, in which a radiometer is linear.

The formulas use only NumPy's ufuncs, so xarray data keep their labels.
"""

from typing import Any

import numpy as np

from rtcore.constants import KELVIN_PER_HZ
from rtcore.errors import choose
from rtcore.sky.brightness import UNITS


def black_body_k(frequency_hz: Any, temperature_k: Any) -> Any:
    """The radiance of a black body, as a Rayleigh-Jeans temperature."""
    with np.errstate(all="ignore"):
        return 1 / np.expm1(1 / temperature_k * KELVIN_PER_HZ * frequency_hz) * KELVIN_PER_HZ * frequency_hz


def to_radiance_k(frequency_hz: Any, brightness_k: Any, unit: str) -> Any:
    return black_body_k(frequency_hz, brightness_k) if choose(unit, UNITS, "unit") == "planck" else brightness_k


def from_radiance_k(frequency_hz: Any, radiance_k: Any, unit: str) -> Any:
    """Convert a radiance to the sensor's unit. A radiance below zero has no Planck temperature, and gives NaN."""
    if choose(unit, UNITS, "unit") != "planck":
        return radiance_k
    with np.errstate(all="ignore"):
        inverse = 1 / np.sqrt(radiance_k) ** 2
        return 1 / np.log1p(inverse * KELVIN_PER_HZ * frequency_hz) * KELVIN_PER_HZ * frequency_hz
