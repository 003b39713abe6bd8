"""The ranges of the magnetic field's strength that grids are planned for, and the sky that is used to plan them."""

import dataclasses
import datetime
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from instruments.atmospheres.magnetic import igrf_t
from instruments.elements.setup import PlacedEntry, Setup
from instruments.planning.margins import field_factors
from rtcore import Sky

_SLACK = 1.12  # a station's rays, at any azimuth and over some decades, stay within this of the field above it
_TYPICAL_DATE, _TYPICAL_ALTITUDE_M = datetime.date(2020, 1, 1), 50e3


class FieldRange(NamedTuple):
    weakest_t: float
    strongest_t: float

    def covers(self, other: "FieldRange") -> bool:
        return self.weakest_t <= other.weakest_t and other.strongest_t <= self.strongest_t

    def round_outward(self) -> "FieldRange":
        """Round the range outward, so that many measurements share it."""
        low, high = (math.log(strength_t, _SLACK**2) for strength_t in self)
        return FieldRange(_SLACK ** (2 * math.floor(low)), _SLACK ** (2 * math.ceil(high)))


_ANYWHERE = FieldRange(1.9e-5, 7e-5)


def usual_field_range(setup: Setup) -> FieldRange | None:
    """The range at the setup's place, or on the whole Earth for a limb sounder.

    It is None without the Zeeman effect.
    """
    given, observer = setup.atmosphere.magnetic_field_t, setup.observer
    if not setup.absorption.zeeman:
        return None
    if isinstance(given, list):
        return FieldRange(math.hypot(*given), math.hypot(*given))
    if setup.limb or observer.latitude_deg is None or observer.longitude_deg is None:
        return _ANYWHERE
    return _above(observer.latitude_deg, observer.longitude_deg)


@functools.lru_cache(maxsize=64)
def _above(latitude_deg: float, longitude_deg: float) -> FieldRange:
    strength_t = np.linalg.norm(
        igrf_t(_TYPICAL_DATE, *np.array([[latitude_deg], [longitude_deg], [_TYPICAL_ALTITUDE_M]]))
    )
    return FieldRange(float(strength_t) / _SLACK, float(strength_t) * _SLACK)


def in_planned_field(
    sky: Sky, setup: Setup, entries: Sequence[PlacedEntry], served: FieldRange | None
) -> tuple[Sky, float]:
    """The sky to plan on, and the `field_change` for its plan.

    That sky has a field, and a receiver that sees as much of each polarisation as any band does.
    """
    if served is None:
        return sky, 0.0
    least, most = field_factors(entries)
    weakest_t, strongest_t = least * served.weakest_t, most * served.strongest_t
    middle_t = (weakest_t + strongest_t) / 2
    _, q, u, v = np.array([band.sensor.stokes_weights for band in setup.bands if band.sensor]).T
    polarisation = np.array([1.0, np.hypot(q, u).max(), 0.0, abs(v).max()]).round(6)
    observer = dataclasses.replace(sky.observer, azimuth_deg=0.0, polarisation=polarisation)
    in_field = dataclasses.replace(sky, observer=observer, magnetic_field_t=np.array([0.0, 0.0, middle_t]))
    return in_field, strongest_t / middle_t - 1 if middle_t else 0.0
