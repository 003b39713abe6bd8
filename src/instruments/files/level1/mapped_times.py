"""The times of a station's own file: counted from an origin, written as text, or kept in parts."""

import re
import warnings
from collections.abc import Callable

import numpy as np

from instruments.files.conventions import time_numbers
from instruments.files.conventions.time_numbers import HALF_DAY, NAMED_COUNTS, PARTS
from instruments.files.conventions.times import (
    DATELESS_DAY,
    DAY,
    UNKNOWN_TIME,
    is_no_time,
    time_by_format,
    times_in_zone,
    warn_of_no_time,
    zone_offset,
)
from instruments.files.datasets.netcdf import Group
from instruments.files.datasets.product import Product, Variable
from instruments.files.level1.mapped_axes import TIME, VIEW, Layout
from instruments.setups.level1 import Level1
from rtcore.errors import InputError, InputWarning
from rtcore.text.units import UNITS, normal_unit

# Our name of each, and how those of a spectrum's views become one. A date belongs to the first that a file has.
_OUR_TIMES: dict[str, tuple[str, Callable[..., np.ndarray]]] = {
    "time": ("time", np.mean),
    "start_time": ("first_sky_time", np.min),
    "end_time": ("last_sky_time", np.max),
}
_SECONDS = UNITS["duration"] | {"hour": 3600.0, "hours": 3600.0, "ms": 1e-3}
_YEAR_CODE = re.compile("%[YyGcx]")
_MOST_SINGLE_DIGITS = 2**24  # single precision holds every whole number up to this


def map_times(layout: Layout, table: Level1) -> dict[str, Variable]:
    """The times of each spectrum, under GROMORA's names. A missing time is midway between the start and the end."""
    source = layout.stored.source
    try:
        times = _stated_times(layout, table)
    except InputError as error:
        raise InputError(str(error) if str(error).startswith(source) else f"{source}: {error}") from None
    if times and "time" not in times:
        ends = list(times.values())  # either may be alone
        first, last = ends[0], ends[-1]
        if (is_backward := last < first).any():
            message = "some spectra end before they start, so they have no time. Correct their start or end."
            warnings.warn(f"{source}: {message}", InputWarning, stacklevel=2)
        times["time"] = np.where(is_backward, UNKNOWN_TIME, first + (last - first) / 2)
    return {name: _over_views(times[key], reduce) for key, (name, reduce) in _OUR_TIMES.items() if key in times}


def _stated_times(layout: Layout, table: Level1) -> dict[str, np.ndarray]:
    """The times that the file states, as [time, view] and in UTC."""
    keys = [key for key in _OUR_TIMES if key in layout.paths]
    offset = zone_offset(table.time_zone or "", "level1.time_zone")
    if table.date and keys:
        midnights = (_moments(layout, table, "date") + offset).astype("datetime64[D]") - offset
        return _on_dates(midnights, {key: _clocks(layout, table, key) for key in keys})
    times = {key: _moments(layout, table, key) for key in keys}
    if table.time_parts:
        times["time"] = _from_parts(layout, table) - offset
    elif table.date:
        times["time"] = _moments(layout, table, "date")
    return times


def _on_dates(midnights: np.ndarray, clocks: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Put times of day on their dates. A scan, a span or a file with one date may go on past midnight."""
    main_key, *other_keys = clocks
    main = clocks[main_key]
    if np.all(midnights == midnights[:, :1], where=~np.isnat(midnights)):  # a scan has the date of its start
        main = main + DAY * (np.fmax.reduce(main, axis=1, keepdims=True) - main > HALF_DAY)
    if len(midnights) == 1:
        main = main + DAY * time_numbers.midnights_passed(np.fmin.reduce(main, axis=1))[:, None]
    times = {main_key: midnights + main}
    for key in other_keys:
        sign = -1 if key == "start_time" else 1
        # The time itself may lie a little outside its span.
        slack = HALF_DAY - np.timedelta64(1, "ms") if main_key == "time" else np.timedelta64(0, "ms")
        beyond = sign * (clocks[key] - clocks[main_key])
        times[key] = times[main_key] + sign * (beyond + DAY * (beyond < -slack))
    return times


def _over_views(times: np.ndarray, reduce: Callable[..., np.ndarray]) -> Variable:
    known_ms = np.ma.masked_array(times.astype("i8"), np.isnat(times))
    reduced_ms = np.ma.filled(reduce(known_ms, axis=1).astype("i8"), UNKNOWN_TIME.astype("i8"))
    values = reduced_ms.astype("datetime64[ms]")
    return Variable((TIME,), values, {}) if len(values) > 1 else Variable((), values.reshape(()), {})


def _values(layout: Layout, key: str, spare_axes: int = 0) -> np.ndarray:
    """Read a variable as [time, view]. An axis that the variable lacks has length 1."""
    stored = layout.arrange(key, (TIME, VIEW), spare_axes=spare_axes)
    order = [stored.dims.index(dim) for dim in (TIME, VIEW, "part") if dim in stored.dims]
    lacking = [place for place, dim in enumerate((TIME, VIEW)) if dim not in stored.dims]
    return np.expand_dims(stored[...].transpose(order), lacking)


def _is_single(layout: Layout, key: str) -> bool:
    return bool(layout.stored.product.variables[layout.paths[key]].values.dtype == np.float32)


def _moments(layout: Layout, table: Level1, key: str) -> np.ndarray:
    """Read whole times, or dates, in UTC."""
    where, path, values = table.variables[key], layout.paths[key], _values(layout, key)
    unit = where.unit or layout.stored.unit(path)
    if where.format:
        if not _YEAR_CODE.search(where.format):
            raise InputError(
                f"the format {where.format} of level1.{key} has no year, so the date is not known. "
                + ("Give the whole date." if key == "date" else "Name the variable with the date in level1.date.")
            )
        return _by_format(layout, table, key, table.time_zone or "")
    if values.dtype.kind in "fiu" and not time_numbers.is_count(unit):
        raise InputError(
            f"{path} holds numbers, and level1.{key} does not say what they count. Give it a unit, such as "
            f'"seconds since 1970-01-01" or one of {", ".join(NAMED_COUNTS)}; or a format, such as "%Y%m%d". '
            "A time of day needs level1.date too."
        )
    attrs = {"timezone": table.time_zone} if table.time_zone else {}
    attrs = layout.stored.attrs(path) | attrs | {"units": unit}
    counted = Variable((TIME, VIEW), values.astype("f4") if _is_single(layout, key) else values, attrs)
    try:
        return Group(Product({path: counted}, {}), layout.stored.source).times(path)
    except InputError as error:
        if values.dtype.kind in "fiu":
            raise
        raise InputError(f'{error} Or give level1.{key} a format, such as "%d/%m/%Y %H-%M".') from None


def _by_format(layout: Layout, table: Level1, key: str, zone: str) -> np.ndarray:
    values, form = _values(layout, key), str(table.variables[key].format)
    cells = values.ravel().tolist()
    is_missing = [is_no_time(f"{cell:.12g}" if isinstance(cell, float) else str(cell)) for cell in cells]
    if _YEAR_CODE.search(form):
        is_missing = [missing or cell == 0 for missing, cell in zip(is_missing, cells)]
    if any(missing and cell == cell and cell != "" for missing, cell in zip(is_missing, cells)):
        warn_of_no_time(f"{layout.stored.source}: {layout.paths[key]}")
    if _is_single(layout, key) and np.any(values.ravel()[~np.array(is_missing)] > _MOST_SINGLE_DIGITS):
        raise InputError(
            f"{layout.paths[key]} has single precision, which has lost the last digits of its format, {form}. "
            "Store it as whole numbers, or in double precision."
        )
    times = [
        UNKNOWN_TIME if missing else time_by_format(cell, form, zone, f"level1.{key}")
        for missing, cell in zip(is_missing, cells)
    ]
    return np.array(times, "datetime64[ms]").reshape(values.shape)


def _clocks(layout: Layout, table: Level1, key: str) -> np.ndarray:
    """Read times of day, as durations since midnight."""
    where, path, values = table.variables[key], layout.paths[key], _values(layout, key)
    what = f"{layout.stored.source}: {path}"
    if where.format:
        times = _by_format(layout, table, key, "")
        return times - (times.astype("datetime64[D]") if re.search("%[YyGcxmdj]", where.format) else DATELESS_DAY)
    if values.dtype.kind in "fiu":
        unit = normal_unit(where.unit or layout.stored.unit(path))
        if unit not in _SECONDS:
            raise InputError(f'level1.{key} is a time of day in numbers. Give it the unit "h" or "s", or a format.')
        return time_numbers.since_midnight(values, _SECONDS[unit], what)
    texts = [str(value).strip() for value in values.ravel().tolist()]
    if odd := next((text for text in texts if ":" not in text and not is_no_time(text)), None):
        raise InputError(
            f"'{odd[:40]}' is not a clock time such as 10:30:00. Give level1.{key} a format, such as \"%H-%M\"."
        )
    dated = [text if is_no_time(text) else f"{DATELESS_DAY.astype('datetime64[D]')} {text}" for text in texts]
    return times_in_zone(np.reshape(dated, values.shape), "", what) - DATELESS_DAY


def _from_parts(layout: Layout, table: Level1) -> np.ndarray:
    """Build times from year, month, day, hour, minute and second. These are variables, or the last axis of one."""
    keys = [key for key in table.variables if key.startswith("time_parts")]
    if len(keys) == 1:
        parts = list(np.moveaxis(np.atleast_3d(_values(layout, keys[0], spare_axes=1)), -1, 0))
    else:
        parts = [_values(layout, key) for key in keys]
    if not 3 <= len(parts) <= 6 or any(part.dtype.kind not in "fiu" for part in parts):
        raise InputError("level1.time_parts needs 3 to 6 numbers for each spectrum, from the year to the second.")
    return time_numbers.from_parts(dict(zip(PARTS, parts)), f"{layout.stored.source}: level1.time_parts")
