"""Means of a series over time, or over time and latitude, with their standard errors."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Float

from instruments.analysis.archive import OF_SCREENING
from instruments.analysis.averaging import Groups
from instruments.analysis.intervals import MONTHLY, Interval, times_of
from instruments.analysis.kernels import choose_profile, unit_of
from instruments.analysis.layers import LAYER
from instruments.analysis.seasons import usual_values
from instruments.analysis.series import COLUMN_DRAWS
from instruments.analysis.statistics import CorrelatedNoise, standard_error
from instruments.files.datasets.product import stamp
from rtcore.errors import InputError

if TYPE_CHECKING:
    import xarray

REFERENCE = "reference"  # the prefix of the other instrument's profiles, in the means of a comparison
_KEY_ATTRS = {
    "time": {"standard_name": "time", "long_name": "start of the interval, UTC", "axis": "T"},
    "lat": {"standard_name": "latitude", "long_name": "middle of the band of latitude", "units": "degrees_north"},
    "month": {"long_name": "calendar month", "units": "1"},
    "local_time": {"long_name": "local solar time", "units": "h"},
    "daylight": {},
}


class _Averaged(NamedTuple):
    """One thing in a series to take the means of."""

    prefix: str
    mean_name: str
    dims: tuple[str, ...]
    values: Float[np.ndarray, "profile value"]
    noises: list[CorrelatedNoise]
    unit: str
    quantity: str


def _things_in(series: "xarray.Dataset", name: str) -> Iterator[_Averaged]:
    unit, level = unit_of(series, name), (f"{name}_p",)
    quantity = "volume mixing ratio" if unit == "1" else name
    x, noises = series[f"{name}_x"].values, CorrelatedNoise.of(series, name)
    if "used" in series:  # a comparison, whose two sides must be sampled alike
        x, other = (np.where(series.used.values == 1, values, np.nan) for values in (x, series[REFERENCE].values))
        yield _Averaged(REFERENCE, f"{REFERENCE}_x", level, other, [], unit, f"{quantity} of the other, as compared")
    yield _Averaged(name, f"{name}_x", level, x, noises, unit, quantity)
    if series.attrs.get("gas") != name:
        return
    if f"{LAYER}_x" in series:
        noises = CorrelatedNoise.of(series, LAYER)
        yield _Averaged(LAYER, f"{LAYER}_x", (LAYER,), series[f"{LAYER}_x"].values, noises, unit, quantity)
    if "column" in series:
        noises = []
        if COLUMN_DRAWS in series:
            noises = [CorrelatedNoise(series.column_noise.values[:, None], series[COLUMN_DRAWS].values[..., None])]
        yield _Averaged("column", "column", (), series.column.values[:, None], noises, "m-2", "column, in molecules")


def chosen_profile(series: "xarray.Dataset", gas: str | None) -> str:
    """The named profile. By default, that of the series' layers and column, or else the first."""
    return choose_profile(series, gas or series.attrs.get("gas"))


def grouped_means(
    series: "xarray.Dataset", name: str, keys: dict[str, np.ndarray], kind: str, title: str
) -> "xarray.Dataset":
    """Means over the profiles that share each combination of keys, with their standard errors and counts."""
    import xarray

    known = ~np.any([np.isnan(values) for values in keys.values()], axis=0)
    if not known.any():
        raise InputError(
            f"no profile has the time and place that a {kind.replace('-', ' ')} needs. Add them to level 1."
        )
    series = series if known.all() else series.isel(time=known)
    labels, index = zip(*(np.unique(values[known], return_inverse=True) for values in keys.values()))
    shape = tuple(map(len, labels))
    numbers = np.asarray(np.ravel_multi_index(index, shape))
    groups = Groups(numbers, math.prod(shape))
    variables: dict[str, Any] = {}
    for thing in _things_in(series, name):
        with np.errstate(invalid="ignore", divide="ignore"):
            mean, count = groups.mean(thing.values), groups.total(np.isfinite(thing.values))
            variance = groups.total((thing.values - mean[numbers]) ** 2) / (count - 1)
            error = standard_error(variance, np.isfinite(thing.values), thing.noises, groups.total)
        dims, full_shape = (*keys, *thing.dims), (*shape, *(series.sizes[dim] for dim in thing.dims))
        for key, values, unit, meaning in [
            (thing.mean_name, mean, thing.unit, f"mean {thing.quantity}"),
            (f"{thing.prefix}_standard_error", error, thing.unit, "standard error of the mean"),
            (f"{thing.prefix}_count", count.astype("i4"), "1", "number of profiles"),
        ]:
            variables[key] = dims, values.reshape(full_shape), {"units": unit, "long_name": meaning}
    altitude_m = np.nanmean(series[f"{name}_z"].values, axis=0)
    variables[f"{name}_z"] = f"{name}_p", altitude_m, {"units": "m", "long_name": "mean altitude"}
    if f"{LAYER}_x" in variables:
        variables |= {key: series[key] for key in (f"{LAYER}_bottom", f"{LAYER}_top")}
    of_series = "instrument", "simulated", *OF_SCREENING, *(["column_pa"] * ("column" in variables))
    kept = {key: series.attrs[key] for key in of_series if key in series.attrs}
    coordinates = {key: (key, values, _KEY_ATTRS[key]) for key, values in zip(keys, labels)}
    return xarray.Dataset(variables, coordinates | {f"{name}_p": series[f"{name}_p"]}, stamp(kind, title) | kept)


def starts_of(series: "xarray.Dataset", interval: Interval) -> np.ndarray:
    return interval.floor(times_of(series)).astype("datetime64[ns]")


def anomaly_of(means: "xarray.DataArray", interval: Interval) -> "xarray.DataArray":
    """Means [time, ...] minus their seasonal cycle."""
    values = means.values.reshape(len(means), -1)
    anomaly = values - usual_values(means.time.values + interval.longest // 2, values)
    meaning = "departure from the mean seasonal cycle; under two years, from the mean"
    return means.copy(data=anomaly.reshape(means.shape)).assign_attrs(long_name=meaning)


def time_means(series: "xarray.Dataset", interval: str, gas: str | None = None) -> "xarray.Dataset":
    """Means [time, level] over equal intervals, with standard errors, counts and anomalies.

    `time` is the start of each interval, in UTC. Layers and a column get their means too.

    Args:
        series: from `open_series`, or a comparison.
        interval: "hourly", "daily", "weekly" (from Monday), "monthly" or "yearly"; or a length such as "3h" or "5d".
        gas: the prefix of any retrieved profile. By default a horizontal wind, ozone, CO, or else the first.
    """
    chosen, name = Interval.of(interval), chosen_profile(series, gas)
    title = f"Means over {chosen.name}" if chosen.name[0].isdigit() else f"{chosen.name.capitalize()} means"
    kind = "monthly-mean" if chosen == MONTHLY else "time-mean"
    means = grouped_means(series, name, {"time": starts_of(series, chosen)}, kind, title)
    for prefix, key in (name, f"{name}_x"), (LAYER, f"{LAYER}_x"), ("column", "column"):
        if key in means:
            means[f"{prefix}_anomaly"] = anomaly_of(means[key], chosen)
    return means.assign_attrs(interval=chosen.name)


def monthly_means(series: "xarray.Dataset", gas: str | None = None) -> "xarray.Dataset":
    """Mean mixing ratios [time, level], with standard errors and counts. `time` is the first day of each month.

    Args:
        series: from `open_series`.
        gas: the prefix of any retrieved profile. By default a horizontal wind, ozone, CO, or else the first.
    """
    return time_means(series, MONTHLY.name, gas)


def band_middles_deg(latitude_deg: Float[np.ndarray, " profile"], band_deg: float) -> Float[np.ndarray, " profile"]:
    if not 0 < band_deg <= 180:
        raise InputError("the bands of latitude must be wider than 0° and at most 180° wide. Correct their width.")
    band = np.minimum((latitude_deg + 90) // band_deg, np.ceil(180 / band_deg) - 1)
    return (band + 0.5) * band_deg - 90


def zonal_means(series: "xarray.Dataset", gas: str | None = None, band_deg: float = 10.0) -> "xarray.Dataset":
    """Monthly means [time, lat, level] in bands of latitude, labelled by their middles.

    Args:
        series: from `open_series`.
        gas: the prefix of any retrieved profile. By default a horizontal wind, ozone, CO, or else the first.
        band_deg: the width of a band.
    """
    keys = {"time": starts_of(series, MONTHLY), "lat": band_middles_deg(series.lat.values, band_deg)}
    means = grouped_means(series, chosen_profile(series, gas), keys, "zonal-mean", "Monthly zonal means")
    means.lat.attrs["band_deg"] = band_deg
    return means
