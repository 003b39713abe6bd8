"""Bringing a matrix, sigmas or an ensemble onto an entry's levels."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from instruments.elements.terms import Seasons
from instruments.files.atmospheres.apriori import read_sigma_climatology
from instruments.files.atmospheres.downloads import downloaded_file
from instruments.files.profiles.spreads import Levels, Spread, Subject, read_covariance
from instruments.setups.published import find_published
from oem.ensembles import sample_covariance
from oem.roots import semidefinite_root
from rtcore import Atmosphere
from rtcore.arrays import Array
from rtcore.atmosphere import bottom_up, interpolate_in_log_pressure
from rtcore.errors import InputError, InputWarning

_ASYMMETRY = 1e-6  # of a correlation. Single precision stays under it.
_HARMLESS_RATIO = 1.25  # in pressure, about 1.5 km, by which the grid may reach beyond the data


class GridData(NamedTuple):
    """What a source says of the entry's levels."""

    sigma: Float[Array, " level"]
    is_physical: bool  # in the profile's own unit; otherwise in the state's
    correlations: Float[Array, "level level"] | None = None  # None if it has only sigmas
    seasons: Seasons | None = None


class Grid(NamedTuple):
    """An entry's levels, as the target of data."""

    pressure_pa: Float[np.ndarray, " level"]  # from the bottom up
    is_listed_downward: bool  # in the setup. Data without levels of their own follow that order.
    air: Atmosphere  # which turns altitudes into pressures

    def pressures_of(self, spread: Spread) -> np.ndarray:
        """The pressure of each level of a source."""
        count, levels = spread.values.shape[-1], spread.levels
        if levels is None:
            if count != len(self.pressure_pa):
                raise InputError(
                    f"{spread.source} has {count} levels, but the entry has {len(self.pressure_pa)}. Make them agree, "
                    "or give its own levels as pressure_pa or altitude_m beside it."
                )
            return self.pressure_pa[:: -1 if self.is_listed_downward else 1]
        pressure_pa = (
            np.asarray(levels.pressure_pa) if levels.altitude_m is None else self._at_altitudes(levels.altitude_m)
        )
        if pressure_pa.shape[-1] != count:
            raise InputError(f"{spread.source} has {count} values for {pressure_pa.shape[-1]} levels. Correct it.")
        return pressure_pa

    def _at_altitudes(self, altitude_m: np.ndarray) -> np.ndarray:
        """Beyond the atmosphere, its mean scale height holds."""
        known_m, logs = np.asarray(self.air.altitude_m), np.log(self.air.pressure_pa)
        beyond_m = altitude_m - np.clip(altitude_m, known_m[0], known_m[-1])
        return np.exp(np.interp(altitude_m, known_m, logs) - beyond_m * np.ptp(logs) / np.ptp(known_m))

    def within(self, source: str, bottom_pa: float, top_pa: float) -> Float[np.ndarray, " level"]:
        """The pressures at which data of this range are read. Beyond it, the end values hold."""
        if (
            self.pressure_pa[-1] > bottom_pa * _HARMLESS_RATIO
            or self.pressure_pa[0] < top_pa / _HARMLESS_RATIO
            or top_pa > bottom_pa
        ):
            raise InputError(f"{source} does not cover any level of the entry. Check its levels and their unit.")
        if self.pressure_pa[0] > bottom_pa * _HARMLESS_RATIO or self.pressure_pa[-1] < top_pa / _HARMLESS_RATIO:
            warnings.warn(
                f"{source} reaches only from {bottom_pa:g} to {top_pa:g} Pa, and its end values are held beyond that. "
                "Extend it, or narrow the entry with bottom_pa and top_pa.",
                InputWarning,
                stacklevel=2,
            )
        return np.clip(self.pressure_pa, top_pa, bottom_pa)


def from_file(path: str, subject: Subject, grid: Grid, levels: Levels | None) -> GridData:
    """`levels` are those that the setup states for the file."""
    if published := find_published(path):
        if not published.has_spread:
            raise InputError(f"{published.name} has no standard deviation. Give a share of it, as sigma_relative.")
        path = downloaded_file(published, subject.name)
    if (spread := read_covariance(path, subject)) is None:
        if levels:
            raise InputError(f"{path} states its own levels. Remove pressure_pa and altitude_m beside it.")
        return _from_climatology(path, subject, grid)
    return from_covariance(with_levels(spread, levels), grid)


def with_levels(spread: Spread, levels: Levels | None) -> Spread:
    if levels and spread.levels:
        raise InputError(f"{spread.source} states its own levels. Remove pressure_pa and altitude_m beside it.")
    return spread._replace(levels=spread.levels or levels)


def from_covariance(spread: Spread, grid: Grid) -> GridData:
    """A matrix becomes the covariance of profiles that are interpolated in ln p."""
    if not np.isfinite(spread.values).all():
        raise InputError(f"{spread.source} has missing values. Fill them in.")
    if spread.values.ndim == 2:
        root = _checked_root(spread)
    elif spread.values.min() < 0:
        raise InputError(f"{spread.source} has a negative standard deviation. Correct it.")
    pressure_pa = grid.pressures_of(spread)
    target_pa = grid.within(spread.source, pressure_pa.max(), pressure_pa.min())
    if spread.values.ndim == 1:
        return GridData(_interpolate(target_pa, pressure_pa, spread.values, spread.source), spread.is_physical)
    patterns = np.array([_interpolate(target_pa, pressure_pa, pattern, spread.source) for pattern in root.T])
    return _split(patterns.T @ patterns, spread.is_physical)


def _checked_root(spread: Spread) -> Float[np.ndarray, "level level"]:
    matrix = spread.values
    if matrix.shape[0] != matrix.shape[1]:
        raise InputError(
            f"{spread.source} has the shape {matrix.shape}, but a covariance is square. For profiles, use the key "
            "ensemble."
        )
    sigma = np.sqrt(abs(matrix.diagonal()))
    if np.any(abs(matrix - matrix.T) > _ASYMMETRY * np.outer(sigma, sigma)):
        raise InputError(f"{spread.source} is not symmetric. Build it as σσᵀ times a symmetric correlation.")
    with np.errstate(invalid="ignore"):
        root = np.asarray(semidefinite_root(matrix))
    if not np.isfinite(root).all():
        raise InputError(
            f"{spread.source} has a negative eigenvalue, so it is not positive definite or semi-definite. Check its "
            "variances and correlations, and keep all their digits."
        )
    return root


def from_members(parts: Sequence[Spread], grid: Grid, *, of_logarithm: bool) -> GridData:
    """The covariance of the members, or of their logarithms, in the range that they all cover."""
    source = parts[0].source + f" and {len(parts) - 1} more" * (len(parts) > 1)
    members = [
        _without_ends(pressure_pa, values)
        for part in parts
        for pressure_pa, values in zip(*np.broadcast_arrays(grid.pressures_of(part), part.values))
    ]
    whole = [(pressure_pa, values) for pressure_pa, values in members if len(values) and np.isfinite(values).all()]
    if len(whole) < 2:
        raise InputError(
            f"{source} has {len(whole)} member without gaps, and so no spread. Give at least two profiles."
        )
    if len(whole) < len(members):
        message = f"{source}: {len(members) - len(whole)} of {len(members)} members have gaps, and are left out."
        warnings.warn(message, InputWarning, stacklevel=2)
    bottom_pa, top_pa = min(levels.max() for levels, _ in whole), max(levels.min() for levels, _ in whole)
    target_pa = grid.within(source, bottom_pa, top_pa)
    on_grid = np.array([_interpolate(target_pa, *member, source) for member in whole])
    if of_logarithm and on_grid.min() <= 0:
        raise InputError(f'{source} has values that are not above zero, as unit = "log" needs. Use "relative".')
    return _split(np.asarray(sample_covariance(np.log(on_grid) if of_logarithm else on_grid)), not of_logarithm)


def _without_ends(pressure_pa: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A profile from its first value to its last."""
    known = np.flatnonzero(np.isfinite(values) & np.isfinite(pressure_pa))
    kept = slice(known[0], known[-1] + 1) if len(known) else slice(0)
    return pressure_pa[kept], values[kept]


def _from_climatology(path: str, subject: Subject, grid: Grid) -> GridData:
    table = read_sigma_climatology(path, subject.sigma_names, subject.quantity)
    target_pa = grid.within(path, table.pressure_pa.max(), table.pressure_pa.min())
    rows = (values.reshape(-1, values.shape[-1]) for values in np.broadcast_arrays(table.pressure_pa, table.vmr))
    sigmas = np.array([_interpolate(target_pa, pressure_pa, sigma, path) for pressure_pa, sigma in zip(*rows)])
    typical = np.sqrt(np.mean(sigmas**2, axis=0))
    factors = (sigmas / np.where(typical > 0, typical, 1.0)).reshape(*table.vmr.shape[:-1], -1)
    return GridData(typical, is_physical=True, seasons=Seasons(factors, table.days, table.latitude_deg))


def _interpolate(target_pa: np.ndarray, pressure_pa: np.ndarray, values: np.ndarray, source: str) -> np.ndarray:
    if len(values) == 1:
        return np.full(len(target_pa), values[0])
    order = bottom_up(pressure_pa, source)
    return interpolate_in_log_pressure(target_pa, pressure_pa[order], values[order])


def _split(covariance: Float[np.ndarray, "level level"], is_physical: bool) -> GridData:
    sigma = np.sqrt(covariance.diagonal())
    scale = np.where(sigma > 0, sigma, 1.0)
    return GridData(sigma, is_physical, correlations=covariance / scale / scale[:, None])
