"""Where and when: distances, and the sun's position."""

from typing import Any, NamedTuple

import numpy as np

_MEAN_EARTH_RADIUS_M = 6371e3


class Place(NamedTuple):
    time: np.datetime64
    latitude_deg: float
    longitude_deg: float

    @property
    def known(self) -> bool:
        return not (np.isnat(self.time) or np.isnan(self.latitude_deg + self.longitude_deg))

    @property
    def daytime(self) -> bool | None:
        return bool(solar_zenith_deg(*self) < 90) if self.known else None


def distance_m(latitude_deg: Any, longitude_deg: Any, other_latitude_deg: Any, other_longitude_deg: Any) -> Any:
    """The distance along a great circle."""
    north, other, east = map(np.radians, (latitude_deg, other_latitude_deg, other_longitude_deg - longitude_deg))
    haversine = np.sin((other - north) / 2) ** 2 + np.cos(north) * np.cos(other) * np.sin(east / 2) ** 2
    return 2 * _MEAN_EARTH_RADIUS_M * np.arcsin(np.sqrt(np.minimum(haversine, 1)))


def along_the_view(
    latitude_deg: Any, longitude_deg: Any, *, zenith_deg: Any, azimuth_deg: Any, from_m: Any, up_to_m: float
) -> tuple[Any, Any]:
    """The latitude and longitude under the point where a straight, rising view reaches an altitude."""
    north, zenith, azimuth = map(np.radians, (latitude_deg, zenith_deg, azimuth_deg))
    radius_ratio = (_MEAN_EARTH_RADIUS_M + from_m) / (_MEAN_EARTH_RADIUS_M + up_to_m)
    arc = zenith - np.arcsin(radius_ratio * np.sin(zenith))
    sine_there = np.sin(north) * np.cos(arc) + np.cos(north) * np.sin(arc) * np.cos(azimuth)
    east = np.arctan2(np.sin(azimuth) * np.sin(arc) * np.cos(north), np.cos(arc) - np.sin(north) * sine_there)
    return np.degrees(np.arcsin(sine_there)), longitude_deg + np.degrees(east)


def _sun(time: Any) -> tuple[Any, Any]:
    """The sun's declination, and its hour angle at Greenwich, in radians.

    This is the short formula of the Astronomical Almanac, which is good to 0.01°.
    """
    days = (time - np.datetime64("2000-01-01T12:00")) / np.timedelta64(1, "D")
    mean_longitude = np.radians(280.460 + 0.9856474 * days)
    anomaly = np.radians(357.528 + 0.9856003 * days)
    longitude = mean_longitude + np.radians(1.915 * np.sin(anomaly) + 0.020 * np.sin(2 * anomaly))
    obliquity = np.radians(23.439 - 4e-7 * days)
    ascension = np.arctan2(np.cos(obliquity) * np.sin(longitude), np.cos(longitude))
    return np.arcsin(np.sin(obliquity) * np.sin(longitude)), 2 * np.pi * days + mean_longitude - ascension


def local_solar_time_h(time: Any, longitude_deg: Any) -> Any:
    """Apparent solar time: 12 when the sun is highest."""
    return (12 + (np.degrees(_sun(time)[1]) + longitude_deg) / 15) % 24


def solar_zenith_deg(time: Any, latitude_deg: Any, longitude_deg: Any) -> Any:
    declination, hour_angle = _sun(time)
    latitude = np.radians(latitude_deg)
    sideways = np.cos(latitude) * np.cos(declination) * np.cos(hour_angle + np.radians(longitude_deg))
    return np.degrees(np.arccos(np.sin(latitude) * np.sin(declination) + sideways))
