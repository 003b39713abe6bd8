"""Matching the rows of a netCDF group, which has its own clock, to those of the main spectra."""

import numpy as np
from jaxtyping import Float, Int

from instruments.files.conventions.times import seconds_since_2000
from instruments.files.datasets.netcdf import Group
from instruments.files.level1.variables import Spectra
from rtcore.errors import InputError

_SAME_S = 1.0
_NEAR_S = 1800.0
_LONGEST_WEATHER_GAP_S = 3 * 3600.0


def _own_seconds(group: Group, count: int, main: Spectra) -> Float[np.ndarray, " row"] | None:
    """The times of a group's rows, in seconds. The result is None if they are the rows of the main spectra."""
    name = group.time_name()
    if name is None:
        if count != main.count:
            raise InputError(f"{group.source} has a group of {count} rows without times, for {main.count} spectra.")
        return None
    own_s, main_s = seconds_since_2000(group.times(name)), seconds_since_2000(main.times)
    if len(own_s) != len(main_s):
        return own_s
    # One may give the start of each cycle, and the other its middle.
    reach_s = np.nanmin(abs(np.diff(main_s)) / 2, initial=_NEAR_S)
    is_same = (abs(own_s - main_s) <= max(reach_s, _SAME_S)) | (np.isnan(own_s) & np.isnan(main_s))
    return None if is_same.all() else own_s


def matching_rows(group: Group, count: int, main: Spectra, rows: slice) -> Int[np.ndarray, " time"]:
    """The group's row for each of these rows of the main spectra. It is −1 where the group has none."""
    own_s = _own_seconds(group, count, main)
    if own_s is None:
        is_one_for_all = count != main.count
        return (np.zeros(main.count, int) if is_one_for_all else np.arange(main.count))[rows]
    wanted_s = seconds_since_2000(main.times[rows])
    order = np.argsort(own_s)[: np.isfinite(own_s).sum()]
    if not order.size:
        return np.full(len(wanted_s), -1)
    nearest = order[np.searchsorted((own_s[order][1:] + own_s[order][:-1]) / 2, wanted_s)]
    return np.where(abs(own_s[nearest] - wanted_s) <= _SAME_S, nearest, -1)


def values_at_main_times(group: Group, values: np.ndarray, main: Spectra, rows: slice) -> np.ndarray:
    """A group's values at the times of these rows of the main spectra. They are NaN where the group has none."""
    values = np.atleast_1d(values)
    index = matching_rows(group, len(values), main, rows)
    return np.concatenate([values, np.full((1, *values.shape[1:]), np.nan)])[index]


def weather_at(group: Group, values: np.ndarray, main: Spectra, rows: slice) -> Float[np.ndarray, " time"]:
    """A weather station's values at the times of these rows.

    They are interpolated across gaps of up to three hours. At a longer gap, the nearest value holds for half an hour.
    """
    values = np.atleast_1d(values)
    own_s = _own_seconds(group, len(values), main)
    if own_s is None or own_s.shape != values.shape:
        return values_at_main_times(group, values, main, rows)
    wanted_s = seconds_since_2000(main.times[rows])
    known = np.flatnonzero(np.isfinite(own_s) & np.isfinite(values))
    if not known.size:
        return np.full(len(wanted_s), np.nan)
    known = known[np.argsort(own_s[known])]
    padded_s, padded = np.r_[-np.inf, own_s[known], np.inf], np.r_[np.nan, values[known], np.nan]
    after = np.searchsorted(own_s[known], wanted_s) + 1
    since_s, until_s = wanted_s - padded_s[after - 1], padded_s[after] - wanted_s
    held = np.where(np.minimum(since_s, until_s) <= _NEAR_S, padded[after - (since_s < until_s)], np.nan)
    return np.where(since_s + until_s <= _LONGEST_WEATHER_GAP_S, np.interp(wanted_s, own_s[known], values[known]), held)
