"""Scaled potential vorticity in a weather file: stated, or from its relative vorticity, or from its winds."""

import dataclasses

import numpy as np
from jaxtyping import Float

from instruments.files.atmospheres.weather import WeatherFile, levels_and_temperature
from instruments.files.atmospheres.weather_fields import Fields
from instruments.files.conventions.names import WINDS
from rtcore.constants import ATMOSPHERE_PA, EARTH_RADIUS_M, GRAVITY_M_S2
from rtcore.errors import InputError

_STATED = ("pv", "EPV", "potential_vorticity", "ertel_potential_vorticity")
_RELATIVE = ("vo", "vorticity", "relative_vorticity")
_PVU_PER_UNIT = {"pvu": 1.0} | dict.fromkeys(("km2kg1s1", "km2s1kg1", "km2kgs", "m2kkg1s1"), 1e6)
_EARTH_RAD_S = 7.2921e-5
_KAPPA = 2 / 7  # of dry air
_LAIT_K, _LAIT_POWER = 420.0, -4.5  # Lait (1994)


def scaled_vorticity_pvu(
    file: WeatherFile, fields: Fields, latitude_deg: float, theta_k: float
) -> Float[np.ndarray, " time"]:
    """On the surface of this potential temperature. It is NaN where the levels do not reach that."""
    (pressure_pa, surface_share), kelvin = levels_and_temperature(fields)
    if surface_share is not None:  # the surface pressure moves only the levels under about 70 hPa
        pressure_pa = pressure_pa + surface_share * ATMOSPHERE_PA
    levels_k = kelvin * (1e5 / pressure_pa) ** _KAPPA
    if name := fields.root.find(*_STATED):
        pvu = fields.read_scaled(name, _PVU_PER_UNIT)
    else:  # the tilt of the surfaces is neglected
        coriolis_per_s = 2 * _EARTH_RAD_S * np.sin(np.radians(latitude_deg))
        log_slope = np.gradient(np.log(levels_k), axis=1) / np.gradient(np.log(pressure_pa), axis=1)
        absolute_per_s = _relative_vorticity_per_s(file, fields) + coriolis_per_s
        pvu = -1e6 * GRAVITY_M_S2 * absolute_per_s * log_slope * levels_k / pressure_pa
    scaled_pvu = pvu * (levels_k / _LAIT_K) ** _LAIT_POWER
    return np.array([_at(theta_k, *column) for column in zip(levels_k, scaled_pvu)])


def _at(theta_k: float, levels_k: np.ndarray, values: np.ndarray) -> float:
    known = np.flatnonzero(np.isfinite(levels_k + values))
    known = known[np.argsort(levels_k[known])]
    return (
        float(np.interp(np.log(theta_k), np.log(levels_k[known]), values[known], np.nan, np.nan))
        if known.size
        else np.nan
    )


def _relative_vorticity_per_s(file: WeatherFile, fields: Fields) -> Float[np.ndarray, "time level"]:
    if name := fields.root.find(*_RELATIVE):
        return fields.read_scaled(name, dict.fromkeys(("", "s1", "1s"), 1.0))
    eastward, northward = (fields.root.find(*wind.stems.split(), *wind.spare_stems.split()) for wind in WINDS)
    is_grid = min(len(file.latitude_deg), len(file.longitude_deg)) > 1 and len(set(file.place_dims)) == 2
    if not (eastward and northward and is_grid):
        raise InputError(
            f"{file.path} has no potential vorticity (pv), no relative vorticity (vo), and no winds on a grid. "
            "Add one of them."
        )
    (latitude_dim,), (longitude_dim,) = file.place_dims

    def on_both_sides(name: str, dim: str, grid_deg: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A wind at the two neighbours along a dimension, and their angles. At an edge, one is the point itself."""
        sides = np.clip(fields.place[dim] + np.array([-1, 1]), 0, len(grid_deg) - 1)
        moved = (dataclasses.replace(fields, place={**fields.place, dim: int(side)}) for side in sides)
        return np.array([one.quantity(name, "speed", "m s-1") for one in moved]), np.unwrap(np.radians(grid_deg[sides]))

    eastward_m_s, latitudes = on_both_sides(eastward, latitude_dim, file.latitude_deg)
    northward_m_s, longitudes = on_both_sides(northward, longitude_dim, file.longitude_deg)
    along_meridian = np.diff(eastward_m_s * np.cos(latitudes)[:, None, None], axis=0)[0] / np.diff(latitudes)
    along_parallel = np.diff(northward_m_s, axis=0)[0] / np.diff(longitudes)
    latitude_deg = file.latitude_deg[fields.place[latitude_dim]]
    radius_m = EARTH_RADIUS_M * np.cos(np.radians(latitude_deg)) if abs(latitude_deg) < 90 else np.nan
    return (along_parallel - along_meridian) / radius_m
