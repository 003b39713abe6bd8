"""Many level-2 files as one screened time series, and its means."""

import os
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from instruments.analysis.kernels import chosen_gas, gases_of
from instruments.atmospheres.places import local_solar_time_h
from instruments.files.joining import joined
from instruments.files.level1 import listed_files
from instruments.files.netcdf import opened
from instruments.files.other_profiles import converged
from instruments.files.product import Product, stamp
from rtcore.errors import InputError, InputWarning

if TYPE_CHECKING:
    import xarray


def open_series(
    sources: Any, *, min_response: float | None = None, kernels: bool = False, doubtful: bool = True
) -> "xarray.Dataset":
    """The converged profiles of many level-2 files, in order of time and without their spectra.

    The attribute `screened_out` counts those that were left out, poor fits among them. `doubtful` counts those that
    were kept with doubts in their `quality`.

    Args:
        sources: files, folders or datasets.
        min_response: a gas's `_x` is NaN where its response is lower.
        kernels: whether to keep the averaging kernels and covariances, which are large.
        doubtful: whether to keep the profiles with doubts. Real extremes are among them.
    """
    parts, screened_out, doubtful_count = [], 0, 0
    for given in sources if isinstance(sources, Sequence) and not isinstance(sources, str) else [sources]:
        is_path = isinstance(given, str | os.PathLike)
        for source in listed_files([given], (".nc", ".nc4")) if is_path else [given]:
            with opened(source) as root:
                kind = root.product.attrs.get("mesoline_product", "level2")
                good = converged(root) if kind in ("level2", "errors", "series") else None
                if good is None and is_path and os.path.isdir(given):
                    continue
                if good is None:
                    raise InputError(f"{root.source} is not level 2. Give the output of `mesoline retrieve`.")
                # Files of release 0.1 have no quality, and a series made with them has −1 there.
                has_doubts = root.numbers("quality") > 0 if root.find("quality") else np.zeros_like(good)
                good = good & (doubtful | ~has_doubts)
                doubtful_count += int(np.sum(good & has_doubts))
                parts.append(root.loaded(wanted=lambda _, dims: _is_wanted(dims, kernels)).rows(good))
                screened_out += int(np.sum(~good))
    if not sum(part.sizes["time"] for part in parts):
        wanted, where = ("", "variable `reason`") if doubtful else (" without doubts", "`reason` and `quality`")
        raise InputError(f"the input holds no converged profile{wanted}. Look at its {where}.")
    whole = joined([part for part in parts if part.sizes["time"]])
    if len({part.attrs.get("setup") for part in parts}) > 1:
        warnings.warn("the files were retrieved under differing setups.", InputWarning, stacklevel=2)
        whole.attrs = {key: value for key, value in whole.attrs.items() if key != "setup"}
    units = {(name, variable.attrs.get("state_unit")) for part in parts for name, variable in part.variables.items()}
    if len(units) > len(dict(units)):
        raise InputError("the files hold kernels in differing units. Treat the files of each setup on their own.")
    if "time" in whole.variables:
        whole = whole.rows(np.argsort(whole["time"], kind="stable"))
    counts = {"screened_out": np.int32(screened_out), "doubtful": np.int32(doubtful_count)}
    attrs = whole.attrs | stamp("series", "A time series of profiles") | counts
    series = Product(whole.variables, attrs).to_xarray()
    if min_response is None:
        return series
    for name in gases_of(series):
        series[f"{name}_x"] = series[f"{name}_x"].where(series[f"{name}_mr"] >= min_response)
    return series


def _is_wanted(dims: tuple[str, ...], kernels: bool) -> bool:
    return not any(dim == "f" or dim.endswith("_f") or (dim.endswith("_avk") and not kernels) for dim in dims)


def _means(series: "xarray.Dataset", name: str, keys: dict[str, np.ndarray], kind: str, title: str) -> "xarray.Dataset":
    """Means over the profiles that share each combination of keys, with their standard errors and counts."""
    import xarray

    known = ~np.any([np.isnan(values) for values in keys.values()], axis=0)
    if not known.any():
        raise InputError(
            f"no profile has the time and place that a {kind.replace('-', ' ')} needs. Add them to level 1."
        )
    labels, index = zip(*(np.unique(values[known], return_inverse=True) for values in keys.values()))
    shape = (*map(len, labels), series.sizes[f"{name}_p"])
    level = f"{name}_p"

    def total(values: np.ndarray) -> np.ndarray:
        sums = np.zeros(shape)
        np.add.at(sums, index, np.where(np.isfinite(values), values, 0.0))
        return sums

    x = series[f"{name}_x"].values[known]
    altitude_m = series[f"{name}_z"].values[known]
    with np.errstate(invalid="ignore", divide="ignore"):
        count = total(np.isfinite(x))
        mean = total(x) / count
        error = np.sqrt(total((x - mean[index]) ** 2) / (count - 1) / count)
    dims = (*keys, level)
    variables = {
        f"{name}_x": (dims, mean, {"units": "1", "long_name": "mean volume mixing ratio"}),
        f"{name}_standard_error": (dims, error, {"units": "1", "long_name": "standard error of the mean"}),
        f"{name}_count": (dims, count.astype("i4"), {"units": "1", "long_name": "number of profiles"}),
        f"{name}_z": (level, np.nanmean(altitude_m, axis=0), {"units": "m", "long_name": "mean altitude"}),
    }
    kept = {key: series.attrs[key] for key in ("instrument", "simulated") if key in series.attrs}
    return xarray.Dataset(variables, {**dict(zip(keys, labels)), level: series[level]}, stamp(kind, title) | kept)


def _times(series: "xarray.Dataset") -> np.ndarray:
    return (
        series.time.values if "time" in series.variables else np.full(series.sizes["time"], np.datetime64("NaT", "ns"))
    )


def _months(series: "xarray.Dataset") -> np.ndarray:
    return _times(series).astype("datetime64[M]").astype("datetime64[ns]")


def monthly_means(series: "xarray.Dataset", gas: str | None = None) -> "xarray.Dataset":
    """Mean mixing ratios [time, level], with standard errors and counts. `time` is the first day of each month.

    Args:
        series: from `open_series`.
        gas: by default, the first that was retrieved, with ozone and CO before others.
    """
    return _means(
        series=series,
        name=chosen_gas(series, gas),
        keys={"time": _months(series)},
        kind="monthly-mean",
        title="Monthly means",
    )


def zonal_means(series: "xarray.Dataset", gas: str | None = None, band_deg: float = 10.0) -> "xarray.Dataset":
    """Monthly means [time, lat, level] in bands of latitude, labelled by their middles.

    Args:
        series: from `open_series`.
        gas: by default, the first that was retrieved, with ozone and CO before others.
        band_deg: the width of a band.
    """
    if not 0 < band_deg <= 180:
        raise InputError("the bands of latitude must be from above 0 to 180° wide. Correct that.")
    band = np.minimum((series.lat.values + 90) // band_deg, np.ceil(180 / band_deg) - 1)
    keys = {"time": _months(series), "lat": (band + 0.5) * band_deg - 90}
    means = _means(
        series=series, name=chosen_gas(series, gas), keys=keys, kind="zonal-mean", title="Monthly zonal means"
    )
    means.lat.attrs = {"units": "degrees_north", "standard_name": "latitude", "band_deg": band_deg}
    return means


def diurnal_cycle(
    series: "xarray.Dataset", gas: str | None = None, step_h: float = 1.0, by_month: bool = True
) -> "xarray.Dataset":
    """Means [month, local_time, level] by local solar time, and their ratio to the bin about midnight.

    Args:
        series: from `open_series`.
        gas: by default, the first that was retrieved, with ozone and CO before others.
        step_h: the width of a bin, which must divide 24 hours.
        by_month: whether each calendar month has its own cycle.
    """
    if not 0 < step_h <= 12 or abs(24 / step_h - round(24 / step_h)) > 1e-9:
        raise InputError("the step of local time must divide 24 hours. Give 1, 2 or 0.5, say.")
    name, times = chosen_gas(series, gas), _times(series)
    hour = np.round(local_solar_time_h(times, series.lon.values) / step_h) % round(24 / step_h) * step_h
    month = {"month": (times.astype("datetime64[M]").astype(int) % 12 + 1).astype("i4")} if by_month else {}
    means = _means(
        series=series, name=name, keys={**month, "local_time": hour}, kind="diurnal-cycle", title="The diurnal cycle"
    )
    if means.local_time[0] != 0:
        raise InputError("no profile lies about local midnight, so there is no ratio to it. Widen the step.")
    means.local_time.attrs = {"units": "h", "long_name": "local solar time"}
    mean = means[f"{name}_x"]
    error = means[f"{name}_standard_error"]
    midnight, midnight_error = (values.isel(local_time=0, drop=True) for values in (mean, error))
    ratio_error = np.hypot(error / midnight, mean * midnight_error / midnight**2) * (means.local_time != 0)
    means[f"{name}_ratio"] = (mean / midnight).assign_attrs(units="1", long_name="ratio to midnight")
    means[f"{name}_ratio_error"] = ratio_error.assign_attrs(units="1", long_name="standard error of the ratio")
    return means
