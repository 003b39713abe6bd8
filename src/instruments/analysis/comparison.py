"""Statistics of our profiles against another instrument's."""

import math
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from instruments.analysis.coincidences import Criteria, coincidences
from instruments.analysis.columns import column_weights_per_m2, partial_column
from instruments.analysis.kernels import chosen_gas, regrid, smooth
from instruments.analysis.series import open_series
from instruments.files.other_profiles import read_profiles
from instruments.files.product import Product, Variable, stamp, variable
from rtcore.errors import InputError

if TYPE_CHECKING:
    import xarray

_DEFAULT_DISTANCE_M = 500e3
_MEDIAN_INEFFICIENCY = math.sqrt(math.pi / 2)  # for normal scatter


def compare(
    level2: Any,
    other: Any,
    gas: str | None = None,
    *,
    max_time_s: float = 12 * 3600.0,
    max_distance_m: float | None = None,
    box_deg: tuple[float, float] | None = None,
    max_pv_share: float | None = None,
    min_response: float | None = None,
    smoothing: bool = True,
    column_pa: tuple[float, float | None] | None = None,
    doubtful: bool = True,
) -> "xarray.Dataset":
    """Differences in volume mixing ratio, ours minus the other's, for each pair and as statistics for each level.

    Args:
        level2: our level 2, as files, folders or datasets.
        other: anything that `read_profiles` takes or gives.
        gas: by default, the first that was retrieved, with ozone and CO before others.
        max_time_s: the longest time between the two of a pair.
        max_distance_m: the longest distance; 500 km, unless there is a `box_deg`.
        box_deg: half widths in latitude and longitude.
        max_pv_share: the largest difference in potential vorticity, as a share of ours. Both need a variable `pv`.
        min_response: levels with a lower response are left out of the statistics.
        smoothing: whether the other's profiles are smoothed with our kernels.
        column_pa: the bottom and top of a partial column to compare.
        doubtful: whether to use our profiles with doubts in their `quality`. Poor fits are never used.
    """
    ours = open_series(level2, kernels=True, doubtful=doubtful)
    name = chosen_gas(ours, gas)
    theirs = read_profiles(other, name)
    theirs = theirs.isel(time=np.isfinite(theirs.vmr.values).any(axis=1))
    if not theirs.sizes["time"]:
        raise InputError("no profile of the other instrument passes its screening. Check the files.")
    limits = [max_time_s, max_distance_m, *(box_deg or ()), max_pv_share]
    if not all(limit is None or limit >= 0 for limit in limits):
        raise InputError("the limits of a coincidence cannot be negative. Correct them.")
    distance_m = _DEFAULT_DISTANCE_M if max_distance_m is None and not box_deg else max_distance_m
    criteria = Criteria(max_time_s=max_time_s, max_distance_m=distance_m, box_deg=box_deg, max_pv_share=max_pv_share)
    pairs = coincidences(ours, theirs, criteria)
    ours = ours.isel(time=pairs["ours"])
    theirs = theirs.isel(time=pairs["other"])
    regridded = regrid(ours, theirs.pressure_pa.values, theirs.vmr.values, name)
    reference = smooth(ours, regridded.values, name).values if smoothing else regridded.values
    used = regridded.covered.values & (True if min_response is None else ours[f"{name}_mr"].values >= min_response)

    kept = [f"{name}_{key}" for key in ("x", "xa", "eo", "mr", "z")]
    product = Product.of(ours[[key for key in ("lat", "lon", "quality", *kept) if key in ours]])
    by_level = f"time {name}_p"
    product.variables |= {
        "other": variable(by_level, regridded.values, "1", "the other profile on our grid; our a priori beyond it"),
        "reference": variable(by_level, reference, "1", "the other profile as compared"),
        "used": variable(by_level, used.astype("i1"), "1", "whether the level enters the statistics"),
        "time_difference": variable("time", pairs["time_s"], "s", "the other's time minus ours"),
        "distance": variable("time", pairs["distance_m"], "m", "distance between the two"),
    }
    product.variables |= _statistics(
        f"{name}_p", *(np.where(used, profiles, np.nan) for profiles in (ours[f"{name}_x"], reference, regridded))
    )
    if column_pa:
        product.variables |= _columns(
            ours=ours, theirs=theirs, name=name, reference=reference, column_pa=column_pa, smoothing=smoothing
        )
    product.attrs = stamp("comparison", "A comparison of profiles") | {
        "gas": name,
        "criteria": str(criteria),
        "smoothing": "our kernels" if smoothing else "none",
        **{key: ours.attrs[key] for key in ("instrument", "simulated") if key in ours.attrs},
    }
    return product.to_xarray()


def _statistics(
    dim: str,
    ours: Float[np.ndarray, "pair level"],
    reference: Float[np.ndarray, "pair level"],
    unsmoothed: Float[np.ndarray, "pair level"],
) -> dict[str, Variable]:
    """The profiles are NaN where a level is not used."""
    difference = ours - reference
    count = np.isfinite(ours - reference).sum(axis=0)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", RuntimeWarning)  # a level with too few pairs gives NaN
        mean = np.nanmean(difference, 0)
        median = np.nanmedian(difference, 0)
        level = np.nanmean(reference, 0)
        scatter = np.nanstd(difference, 0, ddof=1)
        ours_off = ours - np.nanmean(ours, 0)
        reference_off = reference - level
        together = np.nansum(ours_off * reference_off, 0)
        spread = np.nansum(reference_off**2, 0)
        # Against a reference that never changes, a slope would measure only the jitter of our kernels.
        spread = np.where((count > 2) & (np.nanmax(unsmoothed, 0) > np.nanmin(unsmoothed, 0)), spread, np.nan)
        values = {
            "mean_ours": (np.nanmean(ours, 0), "mean of our profiles"),
            "mean_reference": (level, "mean of the other's"),
            "mean_difference": (mean, "mean of ours minus the other's"),
            "mean_difference_error": (scatter / np.sqrt(count), "standard error of the mean difference"),
            "median_difference": (median, "median of ours minus the other's"),
            "median_difference_error": (
                _MEDIAN_INEFFICIENCY * scatter / np.sqrt(count),
                "standard error of the median",
            ),
            "scatter": (scatter, "standard deviation of the differences"),
            "relative_difference": (mean / level, "mean difference as a share of the other's mean"),
            "correlation": (together / np.sqrt(spread * np.nansum(ours_off**2, 0)), "Pearson's correlation"),
            "slope": (together / spread, "least-squares slope of ours against the other's"),
        }
    statistics = {key: variable(dim, by_level, "1", meaning) for key, (by_level, meaning) in values.items()}
    return statistics | {"count": variable(dim, count.astype("i4"), "1", "number of pairs")}


def _columns(
    ours: "xarray.Dataset",
    theirs: "xarray.Dataset",
    name: str,
    reference: np.ndarray,
    column_pa: tuple[float, float | None],
    smoothing: bool,
) -> dict[str, Variable]:
    """The other's errors are taken as independent between its levels, and carried through both steps."""
    weights = column_weights_per_m2(ours, name, *column_pa)
    column = np.sum(weights * reference, axis=1)
    variance = 0.0
    for level in range(theirs.sizes["level"]):
        raised = theirs.vmr.values.copy()
        raised[:, level] += 0.01 * theirs.error.values[:, level]
        moved = regrid(ours, theirs.pressure_pa.values, raised, name).values
        moved = smooth(ours, moved, name).values if smoothing else moved
        variance += ((np.sum(weights * moved, axis=1) - column) / 0.01) ** 2
    known = (np.isfinite(theirs.error.values) == np.isfinite(theirs.vmr.values)).all(axis=1)
    our_columns = Product.of(partial_column(ours, *column_pa, name)).variables
    return {key: our_columns[key] for key in ("column", "column_noise")} | {
        "reference_column": variable("time", column, "m-2", "the other's column, in molecules"),
        "reference_column_noise": variable(
            "time", np.where(known, np.sqrt(variance), np.nan), "m-2", "its random error"
        ),
    }
