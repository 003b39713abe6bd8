"""Calibration against black-body loads. Load temperatures are physical ones, and counts are proportional to power."""

from typing import Any

import numpy as np

from instruments.calibration.radiance import black_body_k, from_radiance_k
from rtcore.errors import InputError

AIR_PRESSURE_RANGE_PA = (40e3, 110e3)


def nitrogen_temperature_k(air_pressure_pa: Any) -> Any:
    """The boiling point of nitrogen, by an Antoine equation that is within 0.02 K of CoolProp's.

    Args:
        air_pressure_pa: of any shape, from 400 to 1100 hPa.
    """
    if np.any((air_pressure_pa < AIR_PRESSURE_RANGE_PA[0]) | (air_pressure_pa > AIR_PRESSURE_RANGE_PA[1])):
        raise InputError("the air pressure is implausible in Pa. Convert it if it is in hPa.")
    return 6.344 + 257.877 / (3.63792 - np.log10(air_pressure_pa / 1e5))


def hot_cold_k(  # noqa: PLR0917
    sky: Any, hot: Any, cold: Any, hot_k: Any, cold_k: Any, frequency_hz: Any, unit: str = "planck"
) -> Any:
    """The sky's brightness temperature, interpolated in radiance between two loads. The arguments broadcast together.

    Args:
        sky: the sky's counts.
        hot: the hot load's counts.
        cold: the cold load's counts.
        hot_k: the hot load's physical temperature.
        cold_k: the cold load's.
        frequency_hz: the channels' sky frequencies.
        unit: of the result: "planck" or "rayleigh-jeans".
    """
    warm_k = black_body_k(frequency_hz, hot_k)
    cool_k = black_body_k(frequency_hz, cold_k)
    return from_radiance_k(frequency_hz, (sky - cold) / (hot - cold) * (warm_k - cool_k) + cool_k, unit)


def receiver_temperature_k(hot: Any, cold: Any, hot_k: Any, cold_k: Any, frequency_hz: Any) -> Any:
    """The receiver's noise temperature, by the Y factor. The arguments broadcast together.

    Args:
        hot: the hot load's counts.
        cold: the cold load's counts.
        hot_k: the hot load's physical temperature.
        cold_k: the cold load's.
        frequency_hz: the channels' sky frequencies.
    """
    ratio = hot / cold
    return (-ratio * black_body_k(frequency_hz, cold_k) + black_body_k(frequency_hz, hot_k)) / (ratio - 1)


def sky_from_one_load_k(sky: Any, hot: Any, hot_k: Any, receiver_k: Any, frequency_hz: Any) -> Any:
    """The sky's Rayleigh-Jeans temperature (Forkman et al. 2012, Eq. 1). The arguments broadcast together.

    Args:
        sky: the sky's counts.
        hot: the load's counts.
        hot_k: its physical temperature.
        receiver_k: the receiver's noise temperature.
        frequency_hz: the channels' sky frequencies.
    """
    return sky / hot * (black_body_k(frequency_hz, hot_k) + receiver_k) - receiver_k


def switched_k(difference: Any, sky: Any, hot: Any, hot_k: Any, receiver_k: Any, frequency_hz: Any) -> Any:
    """A frequency-switched spectrum at the ground, in K (Forkman et al. 2012, Eq. 2). The arguments broadcast together.

    Args:
        difference: the counts of one phase minus those of the other.
        sky: the mean counts of the two.
        hot: the load's counts.
        hot_k: its physical temperature.
        receiver_k: the receiver's noise temperature.
        frequency_hz: the channels' sky frequencies.
    """
    sky_k = sky_from_one_load_k(sky=sky, hot=hot, hot_k=hot_k, receiver_k=receiver_k, frequency_hz=frequency_hz)
    return difference / (hot - sky) * (black_body_k(frequency_hz, hot_k) - sky_k)


def chopper_wheel_k(difference: Any, sky: Any, hot: Any, ambient_k: Any) -> Any:
    """A switched spectrum above a troposphere as warm as the load, in K (Forkman et al. 2016).

    The arguments broadcast together.

    Args:
        difference: the counts of one phase minus those of the other.
        sky: the mean counts of the two.
        hot: the load's counts.
        ambient_k: its physical temperature.
    """
    return difference / (hot - sky) * ambient_k
