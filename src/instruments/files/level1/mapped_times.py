"""The times of a station's own file: counted from an origin, written as text, or kept in parts."""

import datetime
from collections.abc import Callable

import numpy as np

from instruments.files.conventions.times import UNKNOWN_TIME, as_time, time_in_zone, utc_offset
from instruments.files.datasets.netcdf import Group
from instruments.files.datasets.product import Product, Variable
from instruments.files.level1.mapped_axes import TIME, VIEW, Layout
from instruments.setups.level1 import Level1
from rtcore.errors import InputError
from rtcore.text.units import UNITS, normal_unit

# Each with the number that it has at the origin.
_NAMED_COUNTS = {
    "unix": ("seconds since 1970-01-01", 0.0),
    "mjd": ("days since 1858-11-17", 0.0),
    "mjd2k": ("days since 2000-01-01", 0.0),
    "matlab": ("days since 1970-01-01", 719529.0),
}
# Our name of each, and how those of a spectrum's views become one.
_OUR_TIMES: dict[str, tuple[str, Callable[..., np.ndarray]]] = {
    "time": ("time", np.mean),
    "start_time": ("first_sky_time", np.min),
    "end_time": ("last_sky_time", np.max),
}
_STRPTIME_DAY = np.datetime64("1900-01-01", "ms")  # of a clock time that has no date
_SECONDS = UNITS["duration"] | {"hour": 3600.0, "hours": 3600.0, "ms": 1e-3}


def map_times(layout: Layout, table: Level1) -> dict[str, Variable]:
    """The times of each spectrum, under GROMORA's names. A missing time is midway between the start and the end."""
    times = {}
    try:
        for key in layout.paths.keys() & {"time", "start_time", "end_time"}:
            times[key] = _moments(layout, table, key)
        if table.time_parts:
            times["time"] = _from_parts(layout, table) - np.timedelta64(utc_offset(table.time_zone or ""), "ms")
        elif table.date and not times:
            times["time"] = _moments(layout, table, "date")
    except InputError as error:
        source = layout.stored.source
        raise InputError(str(error) if str(error).startswith(source) else f"{source}: {error}") from None
    if times and "time" not in times:
        ends = list(times.values())  # either may be alone
        first, last = ends[0], ends[-1]
        times["time"] = first + (last - first) / 2
    return {name: _over_views(times[key], reduce) for key, (name, reduce) in _OUR_TIMES.items() if key in times}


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


def _moments(layout: Layout, table: Level1, key: str) -> np.ndarray:
    """Read one of the times, in UTC. If the table has `date`, the other keys give only the time of day."""
    where, path, values = table.variables[key], layout.paths[key], _values(layout, key)
    unit = where.unit or layout.stored.unit(path)
    offset = np.timedelta64(utc_offset(table.time_zone or ""), "ms")
    if table.date and key != "date":
        midnight = (_moments(layout, table, "date") + offset).astype("datetime64[D]") - offset
        return midnight + _since_midnight(values, where.format, unit, key)
    if where.format:
        return _by_format(values, where.format, key, offset)
    origin = 0.0
    if values.dtype.kind in "fiu" and " since " not in unit:
        if normal_unit(unit) not in _NAMED_COUNTS:
            raise InputError(
                f"{path} holds numbers, and level1.{key} does not say what they count. Give it a unit, such as "
                f'"seconds since 1970-01-01" or one of {", ".join(_NAMED_COUNTS)}; or a format, such as "%Y%m%d".'
            )
        unit, origin = _NAMED_COUNTS[normal_unit(unit)]
    attrs = {"timezone": table.time_zone} if table.time_zone else {}
    attrs = layout.stored.attrs(path) | attrs | {"units": unit}
    counted = Variable((TIME, VIEW), values - origin if origin else values, attrs)
    try:
        return Group(Product({path: counted}, {}), layout.stored.source).times(path)
    except InputError as error:
        raise InputError(f'{error} Or give level1.{key} a format, such as "%d/%m/%Y %H-%M".') from None


def _by_format(values: np.ndarray, form: str, key: str, offset: np.timedelta64) -> np.ndarray:
    """Parse times by a format. A whole number is read as its digits, with the leading zeros that the format needs."""
    width = len(datetime.datetime(2000, 10, 10, 10, 10, 10).strftime(form))

    def parsed(value: object) -> np.datetime64:
        if value == "" or value != value:
            return UNKNOWN_TIME
        text = f"{value:0{width}.0f}" if isinstance(value, int | float) else str(value).strip()
        try:
            time = datetime.datetime.strptime(text, form)
        except ValueError:
            raise InputError(f"'{text[:40]}' does not have the format {form} of level1.{key}. Correct that.") from None
        return as_time(time) if time.tzinfo else as_time(time) - offset

    return np.array([parsed(value) for value in values.ravel().tolist()], "datetime64[ms]").reshape(values.shape)


def _since_midnight(values: np.ndarray, form: str | None, unit: str, key: str) -> np.ndarray:
    if form:
        times = _by_format(values, form, key, np.timedelta64(0, "ms"))
        return times - times.astype("datetime64[D]")
    if values.dtype.kind in "fiu":
        if normal_unit(unit) not in _SECONDS:
            raise InputError(f'level1.{key} is a time of day in numbers. Give it the unit "h" or "s", or a format.')
        return np.round(1e3 * _SECONDS[normal_unit(unit)] * values).astype("timedelta64[ms]")
    texts = [str(value).strip() for value in values.ravel().tolist()]
    if odd := next((text for text in texts if ":" not in text), None):
        raise InputError(
            f"'{odd[:40]}' is not a clock time such as 10:30:00. Give level1.{key} a format, such as \"%H-%M\"."
        )
    times = np.array([time_in_zone(f"1900-01-01 {text}", "") if text else UNKNOWN_TIME for text in texts])
    return (times - _STRPTIME_DAY).reshape(values.shape)


def _from_parts(layout: Layout, table: Level1) -> np.ndarray:
    """Build times from year, month, day, hour, minute and second. These are variables, or the last axis of one."""
    keys = [key for key in table.variables if key.startswith("time_parts")]
    if len(keys) == 1:
        parts = list(np.moveaxis(np.atleast_3d(_values(layout, keys[0], spare_axes=1)), -1, 0))
    else:
        parts = list(np.broadcast_arrays(*(_values(layout, key) for key in keys)))
    if not 3 <= len(parts) <= 6 or any(part.dtype.kind not in "fiu" for part in parts):
        raise InputError("level1.time_parts needs 3 to 6 numbers for each spectrum, from the year to the second.")

    def moment(
        year: float, month: float, day: float, hour: float = 0, minute: float = 0, second: float = 0
    ) -> np.datetime64:
        if np.isnan(year + month + day + hour + minute + second):
            return UNKNOWN_TIME
        try:
            if year < 1900:
                raise ValueError("the year needs four digits")
            return as_time(
                datetime.datetime(int(year), int(month), int(day))
                + datetime.timedelta(hours=hour, minutes=minute, seconds=second)
            )
        except (ValueError, OverflowError) as error:
            raise InputError(
                f"level1.time_parts give {year:g}-{month:g}-{day:g} ({error}). Check their order."
            ) from None

    rows = zip(*(part.ravel().tolist() for part in parts))
    return np.array([moment(*row) for row in rows], "datetime64[ms]").reshape(parts[0].shape)
