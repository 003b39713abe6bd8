"""The diurnal cycle, and the difference between day and night over time (Sauvageat 2023, chapter 6)."""

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from instruments.analysis.intervals import Interval, times_of
from instruments.analysis.kernels import unit_of
from instruments.analysis.layers import LAYER
from instruments.analysis.means import REFERENCE, anomaly_of, chosen_profile, grouped_means, starts_of
from instruments.atmospheres.places import local_solar_time_h
from rtcore.errors import InputError

if TYPE_CHECKING:
    import xarray

_DAY_H, _NIGHT_H = (12, 15), (1, 4)  # of local solar time
_WIND = "m s-1"  # it passes through zero, so a ratio means nothing


def diurnal_cycle(
    series: "xarray.Dataset", gas: str | None = None, step_h: float = 1.0, by_month: bool = True
) -> "xarray.Dataset":
    """Means [month, local_time, level] by local solar time, and the cycle's amplitude from lowest to highest.

    Except for a wind, the result also has their ratio to the mean around midnight, and the amplitude is that ratio's.

    Args:
        series: from `open_series`. A comparison gives the cycle of the smoothed reference too, such as a model's.
        gas: the prefix of any retrieved profile. By default a horizontal wind, ozone, CO, or else the first.
        step_h: the width of a bin, which must divide 24 hours.
        by_month: whether each calendar month has its own cycle.
    """
    if not 0 < step_h <= 12 or abs(24 / step_h - round(24 / step_h)) > 1e-9:
        raise InputError("the step of local time must divide 24 hours. For example, give 1, 2 or 0.5.")
    name, times = chosen_profile(series, gas), times_of(series)
    hour = np.round(_solar_time_h(series) / step_h) % round(24 / step_h) * step_h
    month = {"month": (times.astype("datetime64[M]").astype(int) % 12 + 1).astype("i4")} if by_month else {}
    means = grouped_means(series, name, {**month, "local_time": hour}, "diurnal-cycle", "The diurnal cycle")
    has_ratio = unit_of(series, name) != _WIND
    if has_ratio and means.local_time[0] != 0:
        raise InputError(
            "no profile lies near local midnight, so a ratio to midnight cannot be computed. Widen the step."
        )
    for prefix in _prefixes(means, name):
        cycle, error = means[f"{prefix}_x"], means[f"{prefix}_standard_error"]
        if has_ratio:
            midnight, midnight_error = (values.isel(local_time=0, drop=True) for values in (cycle, error))
            cycle, error = _ratio(cycle, error, midnight, midnight_error, "ratio to midnight")
            means[f"{prefix}_ratio"], means[f"{prefix}_ratio_error"] = cycle, error.where(means.local_time != 0, 0.0)
        highest, lowest = (cycle.reduce(ufunc.reduce, "local_time") for ufunc in (np.fmax, np.fmin))
        meaning = "the cycle's highest value minus its lowest"
        means[f"{prefix}_amplitude"] = (highest - lowest).assign_attrs(units=cycle.attrs["units"], long_name=meaning)
    return means


def day_night_means(series: "xarray.Dataset", gas: str | None = None, interval: str = "5d") -> "xarray.Dataset":
    """Compare the afternoon, from 12 to 15 h of local solar time, with the night, from 1 to 4 h.

    The result has `_day`, `_night`, their `_difference` and `_ratio` with errors, and the difference's `_anomaly`, each
    [time, level]. `_x` is the mean of day and night.

    Args:
        series: from `open_series`, or a comparison.
        gas: the prefix of any retrieved profile. By default a horizontal wind, ozone, CO, or else the first.
        interval: as for `time_means`.
    """
    chosen, name, hour = Interval.of(interval), chosen_profile(series, gas), _solar_time_h(series)
    is_day, is_night = ((hour >= first_h) & (hour < last_h) for first_h, last_h in (_DAY_H, _NIGHT_H))
    if not (is_day.any() and is_night.any()):
        raise InputError(
            f"day and night need profiles both from {_DAY_H[0]} to {_DAY_H[1]} h and from {_NIGHT_H[0]} to "
            f"{_NIGHT_H[1]} h of local solar time. Give a longer series, with its times and places."
        )
    keys = {"time": starts_of(series, chosen), "daylight": np.select([is_day, is_night], [1.0, 0.0], np.nan)}
    means = grouped_means(series, name, keys, "day-night", "Day and night")
    night, day = (means.isel(daylight=row, drop=True) for row in (0, 1))
    result = means.drop_dims("daylight")
    for prefix in _prefixes(means, name):
        x, error = f"{prefix}_x", f"{prefix}_standard_error"
        unit = day[x].attrs["units"]
        for suffix, values, meaning in [
            ("x", (day[x] + night[x]) / 2, "mean of day and night"),
            ("day", day[x], "mean of the afternoon"),
            ("night", night[x], "mean of the night"),
            ("difference", day[x] - night[x], "day minus night"),
            ("difference_error", (day[error] ** 2 + night[error] ** 2) ** 0.5, "standard error of the difference"),
        ]:
            result[f"{prefix}_{suffix}"] = values.assign_attrs(units=unit, long_name=meaning)
        result[f"{prefix}_anomaly"] = anomaly_of(result[f"{prefix}_difference"], chosen)
        if unit != _WIND:
            ratio = _ratio(day[x], day[error], night[x], night[error], "ratio of day to night")
            result[f"{prefix}_ratio"], result[f"{prefix}_ratio_error"] = ratio
    return result.assign_attrs(interval=chosen.name)


def _solar_time_h(series: "xarray.Dataset") -> Float[np.ndarray, " profile"]:
    return local_solar_time_h(times_of(series), series.lon.values)


def _prefixes(means: "xarray.Dataset", name: str) -> list[str]:
    return [prefix for prefix in (name, REFERENCE, LAYER) if f"{prefix}_x" in means]


def _ratio(
    mean: "xarray.DataArray",
    error: "xarray.DataArray",
    base: "xarray.DataArray",
    base_error: "xarray.DataArray",
    meaning: str,
) -> tuple["xarray.DataArray", "xarray.DataArray"]:
    ratio_error = ((error / base) ** 2 + (mean * base_error / base**2) ** 2) ** 0.5
    return (
        (mean / base).assign_attrs(units="1", long_name=meaning),
        ratio_error.assign_attrs(units="1", long_name="standard error of the ratio"),
    )
