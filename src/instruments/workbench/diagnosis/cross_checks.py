"""Tests of the faults that the state takes up, against what is known beside the spectra.

Each gives a number that is zero for a sound instrument, and the change of that number for each trial.
"""

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from instruments.analysis.comparison import compare
from instruments.analysis.kernels import regrid, smooth
from instruments.analysis.ranges import mostly_in_range
from instruments.files.atmospheres.columns import AirProfiles, read_air_profiles
from instruments.files.profiles.level2 import without_mean
from instruments.pipeline import LOG_OPACITY_EFFECT, LOG_OPACITY_RATIO
from instruments.setups.schema import BaseSetup
from oem.algebra import cholesky, solve_lower
from oem.quadratic import Quadratic
from rtcore import Atmosphere
from rtcore.arrays import Array
from rtcore.errors import InputError

if TYPE_CHECKING:
    import xarray

# Assumed errors of the opacity from weather data: in all spectra alike, and in each by itself.
_WEATHER_BIAS, _WEATHER_SCATTER = 0.1, 0.2
_LEAST_AIRMASS_STEP, _LEAST_STEPS = 0.1, 8  # the step as a logarithm
_LEVEL_SCATTER = 0.05  # by which one level may differ from a reference, besides its noise
_LEAST_LEVEL_ERROR = 0.01  # the effect of a fault is known only to first order
_LOST_FREEDOM = 4  # more than the slope takes, since a scatter from a few differences is uncertain
_LEAST_ELEVATION_ERROR = 0.01  # the a priori has a little more weight in one view than in another


class CrossCheck(NamedTuple):
    name: str
    meaning: str  # of the departure, which is a share
    departure: float
    error: float
    by_trial: Float[np.ndarray, " trial"]  # the departure that each trial causes at its usual size
    # If more than that one number is compared: the departures, and then each trial's, in independent sigmas.
    whitened: Float[np.ndarray, "value column"] | None = None

    def chi2(self) -> Quadratic:
        of_one = np.r_[self.departure, self.by_trial][None] / self.error
        return Quadratic.of_whitened(of_one if self.whitened is None else self.whitened)

    def gain(self, trial: int, size: float) -> float:
        """By how much χ² falls if a trial has this size."""
        chi2 = self.chi2()
        return float(size * (2 * chi2.gradient[trial] - size * chi2.information[trial, trial]))


class NotPossible(Exception):
    """The data allow no such check. The text says why."""


def _rows_of(level2: "xarray.Dataset", name: str) -> np.ndarray:
    """A variable of the trials. A trial that a spectrum's model does not have is NaN there, and has no effect."""
    return np.where(np.isnan(level2[name].values), 0.0, level2[name].values)


def against_weather(level2: "xarray.Dataset", setup: BaseSetup) -> CrossCheck:
    """Compare the fitted opacity with that of the weather data. The median is taken, so that clouds count little."""
    stored = setup.stored_atmosphere
    origins = level2.atmosphere.values.astype(str)
    has_weather = (np.char.find(origins, "+ weather") >= 0) & ("H2O" in setup.atmosphere.weather_gases)
    has_weather |= (np.char.find(origins, "+ level 1") >= 0) & bool(stored and "H2O" in stored.vmr)
    if LOG_OPACITY_RATIO not in level2:
        raise NotPossible("The opacity is not tested, since the setup fits no troposphere.")
    used = level2.isel(time=has_weather & np.isfinite(level2[LOG_OPACITY_RATIO].values))
    if not (count := used.sizes["time"]):
        raise NotPossible("The opacity is not tested, since no weather data give the humidity. Add --atmosphere.")
    return CrossCheck(
        name="weather",
        meaning="the fitted opacity over that of the weather data",
        departure=float(used[LOG_OPACITY_RATIO].median()),
        error=float(np.hypot(_WEATHER_BIAS, _WEATHER_SCATTER / count**0.5)),
        by_trial=np.median(_rows_of(used, LOG_OPACITY_EFFECT), axis=0),
    )


def _level_weights(
    level2: "xarray.Dataset", name: str, levels: Bool[np.ndarray, " level"]
) -> Float[np.ndarray, " used"]:
    """The weights that turn a change at these levels into a share of the gas. A noisy level counts little."""
    mean, noise = (level2[f"{name}_{suffix}"].values[:, levels].mean(axis=0) for suffix in ("x", "eo"))
    weights = mean / (noise**2 + (_LEVEL_SCATTER * mean) ** 2)
    return weights / (weights @ mean)


def _relative_means(
    level2: "xarray.Dataset", name: str, levels: Bool[np.ndarray, " level"]
) -> tuple[Float[np.ndarray, " time"], Float[np.ndarray, "time trial"]]:
    """A gas over some levels, as a share of its mean; and each trial's effect on that."""
    weights = _level_weights(level2, name, levels)
    return level2[f"{name}_x"].values[:, levels] @ weights, _rows_of(level2, f"{name}_effect")[..., levels] @ weights


def between_elevations(level2: "xarray.Dataset", gas: str | None) -> list[CrossCheck]:
    """Test whether the results follow the elevation. Slow changes cancel between one spectrum and the next."""
    if "view" in level2.dims:
        raise NotPossible("The views of each measurement are compared in the residual.")
    level2 = level2.sortby("time")
    steps = np.diff(-np.log(np.cos(np.radians(np.minimum(level2.obs_za.values, 89.0)))))
    quantities = {}
    if gas and (levels := mostly_in_range(level2, gas)).any():
        quantities[gas] = _relative_means(level2, gas, levels)
    if LOG_OPACITY_RATIO in level2:
        quantities["opacity"] = level2[LOG_OPACITY_RATIO].values, _rows_of(level2, LOG_OPACITY_EFFECT)
    checks = []
    for name, (values, by_trial) in quantities.items():
        used = (abs(steps) > _LEAST_AIRMASS_STEP) & np.isfinite(np.diff(values))
        if (count := used.sum()) >= _LEAST_STEPS:
            weights, changes = steps[used] / (steps[used] @ steps[used]), np.diff(values)[used]
            slope = float(weights @ changes)
            # Neighbouring differences share a spectrum, which doubles the variance if two elevations alternate.
            scatter = np.sum((changes - slope * steps[used]) ** 2) / (count - _LOST_FREEDOM)
            variance = 2 * scatter * (weights @ weights)
            error = float(np.sqrt(variance + _LEAST_ELEVATION_ERROR**2))
            meaning = f"the change of the retrieved {name} with the logarithm of the air mass"
            checks.append(
                CrossCheck(f"elevations: {name}", meaning, slope, error, weights @ np.diff(by_trial, axis=0)[used])
            )
    if not checks:
        raise NotPossible(f"Elevations are not compared, since they do not change {_LEAST_STEPS} times or more.")
    return checks


def against_reference(level2: "xarray.Dataset", gas: str, reference: Any, sigma: float, **criteria: Any) -> CrossCheck:
    """Compare a gas with a reference that is smoothed with our kernels.

    `sigma` is the reference's own bias. Half as much again may change from one decade of pressure to the next.
    """
    ours, theirs = _paired(level2, gas, reference, criteria)
    levels = mostly_in_range(level2, gas) & np.isfinite(ours - theirs).any(axis=0)
    if not levels.any():
        raise InputError(f"the reference has no level in the range where {gas} is measured. Check its pressure unit.")
    differences, mean = (ours - theirs)[:, levels], np.nanmean(theirs[:, levels], axis=0)
    departures, counts = np.nanmean(differences, axis=0), np.isfinite(differences).sum(axis=0)
    noise = level2[f"{gas}_noise_covariance"].values[:, levels][..., levels].mean(axis=0)
    covariance = noise / min(len(differences), level2.sizes["time"])
    if len(complete := differences[np.isfinite(differences).all(axis=1)]) > 1:  # the scatter has the reference's noise
        covariance = covariance + np.atleast_2d(np.cov(complete.T)) / counts.min()
    decades = np.log10(level2[f"{gas}_p"].values[levels])
    of_shape = (sigma / 2) ** 2 * np.exp(-abs(decades - decades[:, None])) + _LEAST_LEVEL_ERROR**2 * np.eye(len(mean))
    covariance = covariance + (sigma**2 + of_shape) * mean * mean[:, None]
    weights = _level_weights(level2, gas, levels)
    true_over_found = weights @ mean  # the effects are for the amount that was found, and a fault scales the true one
    effects = true_over_found * _rows_of(level2, f"{gas}_effect")[..., levels].mean(axis=0)
    columns, weights = np.column_stack([departures, effects.T]), weights / true_over_found
    return CrossCheck(
        name="reference",
        meaning=f"the retrieved {gas} over the reference's",
        departure=float(weights @ departures),
        error=float(np.sqrt(weights @ covariance @ weights)),
        by_trial=weights @ columns[:, 1:],
        whitened=np.asarray(solve_lower(cholesky(covariance), columns)),
    )


def _paired(
    level2: "xarray.Dataset", gas: str, reference: Any, criteria: dict[str, Any]
) -> tuple[Float[np.ndarray, "pair level"], Float[np.ndarray, "pair level"]]:
    """Our profiles and the smoothed reference. The reference is NaN at the levels that it does not cover."""
    if isinstance(reference, Atmosphere):
        return _paired_with_one(level2, gas, reference.pressure_pa, reference.vmr)
    try:
        pairs = compare(level2, reference, gas, **criteria)
    except InputError:
        if (air := _timeless_profiles(reference, without_mean(gas))) is None:
            raise
        return _paired_with_one(level2, gas, air.fields["pressure_pa"], air.vmr)
    return pairs[f"{gas}_x"].values, pairs.reference.where(pairs.used == 1).values


def _paired_with_one(
    level2: "xarray.Dataset", gas: str, pressure_pa: Array, vmr: Mapping[str, Array]
) -> tuple[Float[np.ndarray, "pair level"], Float[np.ndarray, "pair level"]]:
    species = next((name for name in vmr if name.lower() == without_mean(gas)), None)
    if species is None:
        raise InputError(f"the reference has no profile of {without_mean(gas)}. Give one that has.")
    on_grid = regrid(level2, pressure_pa, vmr[species], gas)
    return level2[f"{gas}_x"].values, np.where(on_grid.covered, smooth(level2, on_grid, gas), np.nan)


def _timeless_profiles(reference: Any, gas: str) -> AirProfiles | None:
    """The profiles in the file of an atmosphere, which hold at all times. None if the reference is no such file."""
    paths = reference if isinstance(reference, list | tuple) else [reference]
    if len(paths) != 1 or not isinstance(paths[0], str | os.PathLike):
        return None
    try:
        air = read_air_profiles(os.fspath(paths[0]), [gas])
    except InputError:
        return None
    return None if air.is_sonde or "pressure_pa" not in air.fields else air
