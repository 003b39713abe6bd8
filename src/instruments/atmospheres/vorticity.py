"""The scaled potential vorticity at the times and places of profiles, from the nearest weather analysis."""

import collections
from pathlib import Path

import numpy as np
from jaxtyping import Float

from instruments.atmospheres.places import distance_m
from instruments.files.atmospheres.vorticity import scaled_vorticity_pvu
from instruments.files.atmospheres.weather import WeatherFile, open_weather
from instruments.files.atmospheres.weather_fields import Fields
from instruments.files.conventions.times import seconds_since_2000
from rtcore.errors import InputError

FAR_S, FAR_M = 12 * 3600.0, 300e3


def vorticity_from_weather(
    paths: list[Path],
    time_s: Float[np.ndarray, " profile"],
    place_deg: Float[np.ndarray, "profile 2"],
    theta_k: float,
) -> Float[np.ndarray, " profile"]:
    """In PVU. It is NaN for a profile that is far from every analysis, in time or place. Times count from 2000."""
    files = [file for file in map(WeatherFile.of, paths) if not file.is_of_surface]
    analyses = sorted(
        (at_s, number, row)
        for number, file in enumerate(files)
        for row, at_s in enumerate(seconds_since_2000(file.times))
        if np.isfinite(at_s)
    )
    if not analyses:
        raise InputError(f"{paths[0]} has no temperature with a time. Give weather data that has both.")
    analysis_s, numbers, rows = map(np.array, zip(*analyses))
    nearest = np.searchsorted((analysis_s[1:] + analysis_s[:-1]) / 2, time_s)
    is_near = (abs(analysis_s[nearest] - time_s) <= FAR_S) & np.isfinite(place_deg).all(axis=1)
    pvu = np.full(len(time_s), np.nan)
    for number in np.unique(numbers[nearest[is_near]]):
        profiles = np.flatnonzero(is_near & (numbers[nearest] == number))
        pvu[profiles] = _from_one_file(files[number], rows[nearest[profiles]], place_deg[profiles], theta_k)
    return pvu


def _from_one_file(file: WeatherFile, rows: np.ndarray, place_deg: np.ndarray, theta_k: float) -> np.ndarray:
    by_point = collections.defaultdict(list)
    for profile, place in enumerate(place_deg):
        point, *there = file.nearest(*place)
        if not distance_m(*place, *there) > FAR_M:
            by_point[tuple(point.items()), there[0] if np.isfinite(there[0]) else place[0]].append(profile)
    pvu = np.full(len(rows), np.nan)
    with open_weather(file.path) as root:
        for (index, latitude_deg), profiles in by_point.items():
            span = range(rows[profiles].min(), rows[profiles].max() + 1)
            fields = Fields(root, file.time_dim, span, dict(index))
            pvu[profiles] = scaled_vorticity_pvu(file, fields, latitude_deg, theta_k)[rows[profiles] - span.start]
    return pvu
