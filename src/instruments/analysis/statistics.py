"""The statistics of profiles and of their pairs, level by level."""

import functools
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from instruments.files.datasets.product import Variable, variable
from instruments.files.profiles.level2 import NOISE_DRAWS

_MEDIAN_INEFFICIENCY = math.sqrt(math.pi / 2)  # for normal scatter
_LEVELS_AT_ONCE = 4
_PLAIN_NUMBERS = (
    "relative_difference",
    "median_relative_difference",
    "correlation",
    "unsmoothed_correlation",
    "slope",
    "count",
)


def rms_of_draws(draws: Float[np.ndarray, "profile draw level"]) -> Float[np.ndarray, "profile level"]:
    return np.sqrt(np.einsum("pdl,pdl->pl", draws, draws, dtype=float) / draws.shape[1])


def draws_of_size(
    error: Float[np.ndarray, "profile level"], draws: Float[np.ndarray, "profile draw level"]
) -> Float[np.ndarray, "profile draw level"]:
    """Scale draws to the stated error. They are few, so they should set only the correlations."""
    with np.errstate(invalid="ignore", divide="ignore"):
        return draws * (error / rms_of_draws(draws))[:, None]


class CorrelatedNoise(NamedTuple):
    """The noise of profiles from a record, which is correlated in time."""

    error: Float[np.ndarray, "profile level"]
    draws: Float[np.ndarray, "profile draw level"]  # NaN for a profile that was retrieved by itself

    @classmethod
    def of(cls, data: Any, name: str) -> "list[CorrelatedNoise]":
        """That of some level 2, in a list that is empty unless it is a record."""
        if f"{name}_{NOISE_DRAWS}" not in data.variables:
            return []
        return [cls(np.asarray(data[f"{name}_eo"]), np.asarray(data[f"{name}_{NOISE_DRAWS}"]))]


def standard_error(
    variance: Float[np.ndarray, "*mean level"],
    used: Bool[np.ndarray, "profile level"],
    noises: Sequence[CorrelatedNoise],
    total: Callable[[np.ndarray], np.ndarray],
) -> Float[np.ndarray, "*mean level"]:
    """The standard error of means, from the `variance` of the profiles that are used.

    `total` sums values [profile, level] for each mean. Profiles that share their noise count as fewer profiles, and the
    draws tell how many fewer. They also scatter less than that noise. The `noises` of two
    instruments are independent of each other.
    """
    count = total(used)
    # The variance of the sum of the profiles' noise: as it is, and as it would be if they were independent.
    actual, if_independent, linked_count = np.zeros((3, *np.shape(count)))
    for noise in noises:
        rms = rms_of_draws(noise.draws)
        has_error = used & np.isfinite(noise.error)
        is_linked = has_error & (rms > 0)
        scale = noise.error / rms  # so that the few draws set only the correlations
        drawn_sums = [total(np.where(is_linked, scale * draw, 0.0)) for draw in noise.draws.swapaxes(0, 1)]
        actual += np.mean(np.square(drawn_sums), axis=0) + total(np.where(has_error & ~is_linked, noise.error**2, 0.0))
        if_independent += total(np.where(has_error, noise.error**2, 0.0))
        linked_count += total(is_linked)
    times_fewer = np.maximum(actual / if_independent, 1.0)
    at_least_the_noise = np.maximum(variance, if_independent / count)
    return np.sqrt(np.where(linked_count > 0, times_fewer * at_least_the_noise, variance) / count)


def difference_statistics(
    dim: str,
    *,
    unit: str,
    ours: Float[np.ndarray, "pair level"],
    reference: Float[np.ndarray, "pair level"],
    unsmoothed: Float[np.ndarray, "pair level"],
    used: Bool[np.ndarray, "pair level"],
    noises: Sequence[CorrelatedNoise] = (),
    pairs: slice | np.ndarray = slice(None),
) -> dict[str, Variable]:
    """The statistics of our profiles minus the reference, along `dim`, in the chosen `pairs`.

    It takes a few levels at a time, to save memory.
    """
    parts = []
    for start in range(0, used.shape[1], _LEVELS_AT_ONCE):
        levels = np.s_[pairs, ..., start : start + _LEVELS_AT_ONCE]
        profiles = (np.where(used[levels], one[levels], np.nan) for one in (ours, reference, unsmoothed))
        at_levels = [CorrelatedNoise(noise.error[levels], noise.draws[levels]) for noise in noises]
        parts.append(_level_statistics(*profiles, noises=at_levels))
    return {
        key: variable(
            dim, np.concatenate([part[key][0] for part in parts]), "1" if key in _PLAIN_NUMBERS else unit, meaning
        )
        for key, (_, meaning) in parts[0].items()
    }


def _level_statistics(
    ours: Float[np.ndarray, "pair level"],
    reference: Float[np.ndarray, "pair level"],
    unsmoothed: Float[np.ndarray, "pair level"],
    *,
    noises: Sequence[CorrelatedNoise],
) -> dict[str, tuple[np.ndarray, str]]:
    """The statistics of some levels. The profiles are NaN where a level is not used."""
    difference = ours - reference
    count = np.isfinite(ours - reference).sum(axis=0)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", RuntimeWarning)  # a level with too few pairs gives NaN
        mean = np.nanmean(difference, 0)
        median = np.nanmedian(difference, 0)
        level = np.nanmean(reference, 0)
        scatter = np.nanstd(difference, 0, ddof=1)
        mean_error = standard_error(scatter**2, np.isfinite(difference), noises, functools.partial(np.sum, axis=0))
        correlation, slope = _regression(ours, reference)
        # Against a reference that never changes, a slope would measure only the jitter of our kernels.
        varies = np.where((count > 2) & (np.nanmax(unsmoothed, 0) > np.nanmin(unsmoothed, 0)), 1.0, np.nan)
        symmetric = np.nanmedian(2 * difference / (ours + reference), 0)
        return {
            "mean_ours": (np.nanmean(ours, 0), "mean of our profiles"),
            "mean_reference": (level, "mean of the other's"),
            "mean_difference": (mean, "mean of ours minus the other's"),
            "mean_difference_error": (mean_error, "standard error of the mean difference"),
            "median_difference": (median, "median of ours minus the other's"),
            "median_difference_error": (_MEDIAN_INEFFICIENCY * mean_error, "standard error of the median"),
            "scatter": (scatter, "standard deviation of the differences"),
            "relative_difference": (mean / level, "mean difference as a share of the other's mean"),
            "median_relative_difference": (symmetric, "median of the difference over the mean of the two"),
            "correlation": (varies * correlation, "Pearson's correlation"),
            "unsmoothed_correlation": (varies * _regression(ours, unsmoothed)[0], "the same without smoothing"),
            "slope": (varies * slope, "least-squares slope of ours against the other's"),
            "intercept": (varies * (np.nanmean(ours, 0) - slope * level), "intercept of that line"),
            "count": (count.astype("i4"), "number of pairs"),
        }


def _regression(
    ours: Float[np.ndarray, "pair level"], other: Float[np.ndarray, "pair level"]
) -> tuple[Float[np.ndarray, " level"], Float[np.ndarray, " level"]]:
    """The correlation, and the slope of ours against the other's."""
    ours_off, other_off = ours - np.nanmean(ours, 0), other - np.nanmean(other, 0)
    together, spread = np.nansum(ours_off * other_off, 0), np.nansum(other_off**2, 0)
    return together / np.sqrt(spread * np.nansum(ours_off**2, 0)), together / spread
