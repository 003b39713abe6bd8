"""The balanced measurement of 22 GHz radiometers: a low view, minus a high view through an absorber.

The method is that of MIAWARA-C in Bern's GROMORA. Arguments are numbers, arrays or xarray data that broadcast together.
"""

from typing import Any

import numpy as np

from instruments.calibration.tipping import air_mass

_MIDDLE_ATMOSPHERE_M = 50e3


def water_troposphere_k(ground_k: Any) -> Any:
    """The temperature of one layer that stands for the troposphere at 22 GHz, by the fit that MIAWARA-C uses."""
    return 0.69 * (ground_k - 273.0) + 266.3


def absorber_transmittance(reference_k: Any, sky_k: Any, absorber_k: Any) -> Any:
    """The share of the sky in a reference view. The arguments broadcast together.

    Args:
        reference_k: the view's brightness, through the absorber.
        sky_k: that of the sky behind it.
        absorber_k: the absorber's, if it were opaque.
    """
    return (reference_k - absorber_k) / (sky_k - absorber_k)


def line_weight(elevation_deg: Any, zenith_opacity: Any) -> Any:
    """The strength of the line in a view from the ground, divided by that at the zenith above the troposphere."""
    return air_mass(elevation_deg, _MIDDLE_ATMOSPHERE_M) * np.exp(-zenith_opacity * air_mass(elevation_deg))


def correct_balanced(
    difference_k: Any, zenith_opacity: Any, transmittance: Any, elevation_deg: Any, reference_elevation_deg: Any = 90.0
) -> Any:
    """The middle atmosphere's spectrum at the zenith above the troposphere, in K. The arguments broadcast together.

    It keeps any imbalance as an offset. Its air mass is that at 50 km, so lower layers come out a little too strong.

    Args:
        difference_k: the low view minus the reference.
        zenith_opacity: of the troposphere.
        transmittance: of the absorber.
        elevation_deg: of the low view.
        reference_elevation_deg: of the reference.
    """
    in_reference = transmittance * line_weight(reference_elevation_deg, zenith_opacity)
    return difference_k / (line_weight(elevation_deg, zenith_opacity) - in_reference)
