"""The Earth's main magnetic field along straight rays, from IGRF."""

import datetime
import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float
from numpy.polynomial import chebyshev

from instruments.atmospheres.places import Place
from rtcore.constants import EARTH_RADIUS_M
from rtcore.errors import InputError

_SAMPLES = chebyshev.chebpts1(7)  # along half a ray. A polynomial through them follows the field to 1e-4.
_TOP_STEP_M = 20e3
_NEAR_POLE_DEG = 89.999  # at the pole itself, there is no east
_NANOTESLA_T = 1e-9


FieldAt: TypeAlias = Callable[[datetime.date, np.ndarray, np.ndarray, np.ndarray], np.ndarray]


class Beams(NamedTuple):
    """The directions of the beams.

    They are hashable, so that the field along a station's rays is computed once a day.
    """

    altitude_m: float
    zenith_deg: tuple[float, ...]
    azimuth_deg: tuple[float, ...]
    limb: bool  # whether the place and the azimuths are those of the rays' lowest points, not of the sensor
    may_look_down: bool


def igrf_t(
    date: datetime.date, latitude_deg: np.ndarray, longitude_deg: np.ndarray, altitude_m: np.ndarray
) -> Float[np.ndarray, "*point 3"]:
    """The field's east, north and up components, at geodetic latitudes and at heights above the ellipsoid."""
    import ppigrf

    off_pole_deg = np.clip(latitude_deg, -_NEAR_POLE_DEG, _NEAR_POLE_DEG)
    midnight = datetime.datetime.combine(date, datetime.time())
    return _NANOTESLA_T * np.stack(ppigrf.igrf(longitude_deg, off_pole_deg, altitude_m / 1e3, midnight), axis=-1)[0]


@functools.cache
def _igrf_date_range() -> tuple[np.datetime64, np.datetime64]:
    from ppigrf.ppigrf import read_shc

    epochs = read_shc()[0].index
    return np.datetime64(epochs[0].date()), np.datetime64(epochs[-1].date())


def igrf_along_rays_t(
    place: Place, beams: Beams, altitude_m: Float[np.ndarray, " node"], field_at: FieldAt = igrf_t
) -> Float[np.ndarray, "half beam node 3"]:
    """The field along the rays, as `Sky` takes it.

    The axes east, north and up are carried along each ray, so that the ray keeps its azimuth in them.
    """
    if not place.known:
        raise InputError(
            "IGRF needs the date and the place. State them in the file, or as observer.time, observer.latitude_deg and "
            "observer.longitude_deg; or give atmosphere.magnetic_field_t as a vector."
        )
    date = place.time.astype("datetime64[D]")
    first, last = _igrf_date_range()
    if not first <= date <= last:
        raise InputError(
            f"IGRF covers {first} to {last}, and not {date}. Correct the date, install a newer ppigrf, or give "
            "atmosphere.magnetic_field_t as a vector."
        )
    top_m = _TOP_STEP_M * np.ceil(altitude_m[-1] / _TOP_STEP_M)
    series = _series(field_at, date.item(), place.latitude_deg, place.longitude_deg, beams, top_m)
    invariant_m, low_m, high_m = _stretch_m(beams, top_m)
    along_m = _from_tangent_m(altitude_m, invariant_m)
    share = np.clip(2 * (along_m - low_m) / (high_m - low_m) - 1, -1, 1)  # a ray never meets the nodes beyond
    return chebyshev.chebvander(share, len(_SAMPLES) - 1) @ series


def _from_tangent_m(altitude_m: np.ndarray | float, invariant_m: np.ndarray) -> np.ndarray:
    """The distance along a ray's line from its closest approach to the Earth's centre."""
    return np.sqrt(np.maximum((EARTH_RADIUS_M + altitude_m) ** 2 - invariant_m**2, 0.0))


def _stretch_m(beams: Beams, top_m: float) -> tuple[Float[np.ndarray, "beam 1"], ...]:
    """Each ray's closest approach, and the distances from there at which it begins and ends."""
    zenith = np.radians(beams.zenith_deg)[:, None]
    invariant_m = (EARTH_RADIUS_M + beams.altitude_m) * np.sin(zenith)
    low_m = _from_tangent_m(np.where(np.cos(zenith) < 0, 0.0, beams.altitude_m), invariant_m)
    return invariant_m, low_m, np.maximum(_from_tangent_m(top_m, invariant_m), low_m + 1.0)


@functools.lru_cache(maxsize=64)
def _series(
    field_at: FieldAt, date: datetime.date, latitude_deg: float, longitude_deg: float, beams: Beams, top_m: float
) -> Float[np.ndarray, "half beam power 3"]:
    """Chebyshev coefficients in the distance along each half of each ray."""
    invariant_m, low_m, high_m = _stretch_m(beams, top_m)
    along_m = low_m + (high_m - low_m) * (_SAMPLES + 1) / 2
    zenith, azimuth = np.radians(beams.zenith_deg)[:, None], np.radians(beams.azimuth_deg)[:, None, None]
    at_lowest = np.arctan2(invariant_m, low_m)  # the ray's own zenith angle
    sensor_to_lowest = 0.0 if beams.limb else np.where(np.cos(zenith) < 0, at_lowest - (np.pi - zenith), 0.0)
    sides = np.array([1.0, -1.0] if beams.may_look_down else [1.0])[:, None, None]
    arc = (sensor_to_lowest + sides * (at_lowest - np.arctan2(invariant_m, along_m)))[..., None]

    east, north, first_up = _local_axes(*np.radians([latitude_deg, longitude_deg]))
    first_ahead = np.sin(azimuth) * east + np.cos(azimuth) * north
    rightward = np.cos(azimuth) * east - np.sin(azimuth) * north
    up = np.cos(arc) * first_up + np.sin(arc) * first_ahead
    ahead = np.cos(arc) * first_ahead - np.sin(arc) * first_up
    latitude, longitude = np.arctan2(up[..., 2], np.hypot(up[..., 0], up[..., 1])), np.arctan2(up[..., 1], up[..., 0])
    local_t = field_at(
        date, np.degrees(latitude), np.degrees(longitude), np.hypot(along_m, invariant_m) - EARTH_RADIUS_M
    )
    field_t = np.einsum("...a,a...x->...x", local_t, _local_axes(latitude, longitude))

    carried_east = np.sin(azimuth) * ahead + np.cos(azimuth) * rightward
    carried_north = np.cos(azimuth) * ahead - np.sin(azimuth) * rightward
    carried_t = np.stack([np.sum(field_t * axis, axis=-1) for axis in (carried_east, carried_north, up)], axis=-1)
    return np.linalg.solve(chebyshev.chebvander(_SAMPLES, len(_SAMPLES) - 1), carried_t)


def _local_axes(latitude: np.ndarray, longitude: np.ndarray) -> Float[np.ndarray, "3 *point 3"]:
    """The directions east, north and up, in axes that are fixed to the Earth."""
    east = np.stack([-np.sin(longitude), np.cos(longitude), np.zeros_like(longitude)], axis=-1)
    up = np.stack([np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)], -1)
    return np.stack([east, np.cross(up, east), up])
