"""Many level-2 files as one screened time series, and its means."""

from collections.abc import Collection
from typing import TYPE_CHECKING, Any

import numpy as np

from instruments.analysis.archive import Archive
from instruments.analysis.kernels import choose_profile, profiles_of, unit_of
from instruments.analysis.screening import Screening, with_switches
from instruments.analysis.statistics import CorrelatedNoise, standard_error
from instruments.atmospheres.places import local_solar_time_h
from instruments.files.datasets.product import Product, stamp
from instruments.files.output.writer import save_in_pieces
from instruments.files.profiles.level2 import NOISE_DRAWS
from rtcore.errors import InputError
from rtcore.text.decode import PathLike

if TYPE_CHECKING:
    import xarray

_KEY_ATTRS = {
    "time": {"standard_name": "time", "long_name": "first day of the month, UTC", "axis": "T"},
    "lat": {"standard_name": "latitude", "long_name": "middle of the band of latitude", "units": "degrees_north"},
    "month": {"long_name": "calendar month", "units": "1"},
    "local_time": {"long_name": "local solar time", "units": "h"},
}


def open_series(
    sources: Any,
    *,
    min_response: float | None = None,
    kernels: bool = False,
    doubtful: bool = True,
    failed_calibration: bool = False,
    screening: Screening | None = None,
) -> "xarray.Dataset":
    """Open the converged profiles of many level-2 files, in order of time and without their spectra.

    The attribute `screened_out` counts the profiles that were left out, and `left_out` says why. `copies` counts the
    repeated ones, which are left out too. `doubtful` counts those that were kept with doubts in their `quality`.

    Args:
        sources: files, folders or datasets.
        min_response: a profile's `_x` is NaN where its response is lower.
        kernels: whether to keep the averaging kernels and covariances, which are large.
        doubtful: whether to keep the profiles with doubts. Real extremes are among them.
        failed_calibration: whether to keep those whose spectrum failed a flag of its calibration.
        screening: further choices of the profiles to use.
    """
    screening = with_switches(screening, doubtful=doubtful, failed_calibration=failed_calibration)
    archive = Archive(sources, screening, kernels=kernels)
    return _load_series(archive, slice(None), min_response).to_xarray()


def save_series(archive: Archive, path: PathLike, min_response: float | None) -> None:
    """Write what `open_series` gives, a few profiles at a time."""
    parts = (_load_series(archive, batch, min_response) for batch in archive.batches(len(archive)))
    pieces = ({name: one.values for name, one in part.variables.items() if one.is_along_time} for part in parts)
    save_in_pieces(archive.layout(len(archive)), pieces, path)


def series_for_means(archive: Archive, gas: str | None, min_response: float | None) -> "xarray.Dataset":
    """Load what `open_series` gives, but only the variables that the means of one gas need."""
    name = choose_profile(archive.layout(0).to_xarray(), gas)
    needed = {"time", "lat", "lon", f"{name}_x", f"{name}_mr", f"{name}_z"}
    if f"{name}_{NOISE_DRAWS}" in archive.layout(0).variables:
        needed |= {f"{name}_eo", f"{name}_{NOISE_DRAWS}"}
    return _load_series(archive, slice(None), min_response, needed).to_xarray()


def _load_series(
    archive: Archive, profiles: slice, min_response: float | None, names: Collection[str] | None = None
) -> Product:
    series = archive.load(profiles, names)
    if min_response is not None:
        for name in profiles_of(archive.layout(0, names).to_xarray()):
            series[f"{name}_x"][~(series[f"{name}_mr"] >= min_response)] = np.nan
    return series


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
    mean_altitude_m = np.nanmean(series[f"{name}_z"].values[known], axis=0)
    with np.errstate(invalid="ignore", divide="ignore"):
        count = total(np.isfinite(x))
        mean = total(x) / count
        variance = total((x - mean[index]) ** 2) / (count - 1)
        noises = CorrelatedNoise.of(series if known.all() else series.isel(time=known), name)
        error = standard_error(variance, np.isfinite(x), noises, total)
    dims, unit = (*keys, level), unit_of(series, name)
    quantity = "volume mixing ratio" if unit == "1" else name
    variables = {
        f"{name}_x": (dims, mean, {"units": unit, "long_name": f"mean {quantity}"}),
        f"{name}_standard_error": (dims, error, {"units": unit, "long_name": "standard error of the mean"}),
        f"{name}_count": (dims, count.astype("i4"), {"units": "1", "long_name": "number of profiles"}),
        f"{name}_z": (level, mean_altitude_m, {"units": "m", "long_name": "mean altitude"}),
    }
    kept = {key: series.attrs[key] for key in ("instrument", "simulated") if key in series.attrs}
    coordinates = {key: (key, values, _KEY_ATTRS[key]) for key, values in zip(keys, labels)}
    return xarray.Dataset(variables, coordinates | {level: series[level]}, stamp(kind, title) | kept)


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
        gas: the prefix of any retrieved profile. By default a horizontal wind, ozone, CO, or else the first.
    """
    return _means(
        series=series,
        name=choose_profile(series, gas),
        keys={"time": _months(series)},
        kind="monthly-mean",
        title="Monthly means",
    )


def zonal_means(series: "xarray.Dataset", gas: str | None = None, band_deg: float = 10.0) -> "xarray.Dataset":
    """Monthly means [time, lat, level] in bands of latitude, labelled by their middles.

    Args:
        series: from `open_series`.
        gas: the prefix of any retrieved profile. By default a horizontal wind, ozone, CO, or else the first.
        band_deg: the width of a band.
    """
    if not 0 < band_deg <= 180:
        raise InputError("the bands of latitude must be wider than 0° and at most 180° wide. Correct their width.")
    band = np.minimum((series.lat.values + 90) // band_deg, np.ceil(180 / band_deg) - 1)
    keys = {"time": _months(series), "lat": (band + 0.5) * band_deg - 90}
    means = _means(
        series=series, name=choose_profile(series, gas), keys=keys, kind="zonal-mean", title="Monthly zonal means"
    )
    means.lat.attrs["band_deg"] = band_deg
    return means


def diurnal_cycle(
    series: "xarray.Dataset", gas: str | None = None, step_h: float = 1.0, by_month: bool = True
) -> "xarray.Dataset":
    """Means [month, local_time, level] by local solar time.

    Except for a wind, the result also has their ratio to the mean around midnight.

    Args:
        series: from `open_series`.
        gas: the prefix of any retrieved profile. By default a horizontal wind, ozone, CO, or else the first.
        step_h: the width of a bin, which must divide 24 hours.
        by_month: whether each calendar month has its own cycle.
    """
    if not 0 < step_h <= 12 or abs(24 / step_h - round(24 / step_h)) > 1e-9:
        raise InputError("the step of local time must divide 24 hours. For example, give 1, 2 or 0.5.")
    name, times = choose_profile(series, gas), _times(series)
    hour = np.round(local_solar_time_h(times, series.lon.values) / step_h) % round(24 / step_h) * step_h
    month = {"month": (times.astype("datetime64[M]").astype(int) % 12 + 1).astype("i4")} if by_month else {}
    means = _means(
        series=series, name=name, keys={**month, "local_time": hour}, kind="diurnal-cycle", title="The diurnal cycle"
    )
    if unit_of(series, name) == "m s-1":  # a wind passes through zero, so a ratio means nothing
        return means
    if means.local_time[0] != 0:
        raise InputError(
            "no profile lies near local midnight, so a ratio to midnight cannot be computed. Widen the step."
        )
    mean = means[f"{name}_x"]
    error = means[f"{name}_standard_error"]
    midnight, midnight_error = (values.isel(local_time=0, drop=True) for values in (mean, error))
    ratio_error = np.hypot(error / midnight, mean * midnight_error / midnight**2) * (means.local_time != 0)
    means[f"{name}_ratio"] = (mean / midnight).assign_attrs(units="1", long_name="ratio to midnight")
    means[f"{name}_ratio_error"] = ratio_error.assign_attrs(units="1", long_name="standard error of the ratio")
    return means
