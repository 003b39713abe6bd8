"""Building times from numbers: counted from an origin, kept in parts, or a clock beside a date.

Every reader uses these. A fill value gives an unknown time, with a warning. `what` names the numbers in a message.
"""

import re
import warnings
from collections.abc import Mapping
from typing import Any

import netCDF4
import numpy as np
from jaxtyping import Bool, Float

from instruments.files.conventions.times import DAY, UNKNOWN_TIME, zone_offset
from rtcore.errors import InputError, InputWarning
from rtcore.text.columns import looks_like_fill
from rtcore.text.units import normal_unit

# Each with the number that it has at the origin.
NAMED_COUNTS = {
    "unix": ("seconds since 1970-01-01", 0.0),
    "mjd": ("days since 1858-11-17", 0.0),
    "mjd2k": ("days since 2000-01-01", 0.0),
    "jd": ("days since 1858-11-17", 2_400_000.5),
    "matlab": ("days since 1970-01-01", 719_529.0),
}
PARTS = ("year", "month", "day", "hour", "minute", "second")
DAY_OF_YEAR = "day_of_year"
HALF_DAY = DAY // 2
_MINUTE_MS, _HOUR_MS, _DAY_MS = 60e3, 3600e3, 86_400e3
# The least value of each part, and the one that it stays under. Some stations count the hours on past midnight.
_RANGES = {
    "year": (1900, 2300),
    "month": (1, 13),
    "day": (1, 32),
    DAY_OF_YEAR: (1, 367),
    "hour": (0, 48),
    "minute": (0, 61),
    "second": (0, 62),
}
_PART_MS = {"day": _DAY_MS, DAY_OF_YEAR: _DAY_MS, "hour": _HOUR_MS, "minute": _MINUTE_MS, "second": 1e3}
_COUNTED = re.compile(r"(\w+ since +[\d-]+(?:[ T]+\d[\d:.]*)?) *(.*)", re.IGNORECASE)  # and then its zone
_WITHOUT_LEAP_DAYS = ("noleap", "365_day")
_MOST_MS = 1e14  # three thousand years
_YEARS_OF_NAMED_COUNTS = np.array(["1970-01-03", "2200"], "datetime64[ms]")
_LAST_ORIGIN_OF_NO_DATA = np.datetime64("1970-01-01", "ms")
_LEAST_FROM_THE_ORIGIN = 3650  # ten years, if it counts days
_HARMLESS_STEP_MS, _USELESS_STEP_MS = 10e3, 30 * _MINUTE_MS
_LEAST_TO_SHOW_PRECISION = 8


def is_count(unit: str) -> bool:
    return " since " in unit.lower() or normal_unit(unit) in NAMED_COUNTS


def from_counts(
    counts: np.ndarray, unit: str, what: str, *, zone: str = "", calendar: str = "standard", is_single: bool = False
) -> np.ndarray:
    """Convert numbers in a unit such as "days since 2000-01-01" or "mjd" to UTC.

    `zone` holds unless the unit states its own. `is_single` says that the file stores them in single precision.
    """
    named = NAMED_COUNTS.get(normal_unit(unit))
    since, at_origin = named or (unit, 0.0)
    if counted := _COUNTED.fullmatch(since.strip()):
        since, zone = counted[1], counted[2] or zone
    offset, counts = zone_offset(zone, what), np.asarray(counts, float)
    if calendar in _WITHOUT_LEAP_DAYS:
        return _without_leap_days(counts, since, what) - offset
    try:
        origin, after_one = np.array(netCDF4.num2date([0, 1], since, calendar, False, True), "datetime64[us]")
    except (ValueError, TypeError, OverflowError):
        raise InputError(
            f"{what} has the units '{unit}' in the calendar '{calendar}'. "
            "Give units such as 'days since 2000-01-01', in the standard calendar."
        ) from None
    unit_ms = (after_one - origin) / np.timedelta64(1, "ms")
    elapsed_ms = (counts - at_origin) * unit_ms
    is_fill = _stray_fills(counts, with_zero=bool(origin <= _LAST_ORIGIN_OF_NO_DATA)) | (abs(elapsed_ms) >= _MOST_MS)
    if named and origin <= _LAST_ORIGIN_OF_NO_DATA:
        is_fill |= counts <= 0
    elapsed_ms = without_fills(elapsed_ms, is_fill, counts, what)
    times = origin.astype("datetime64[ms]") + _duration(elapsed_ms)
    _check_precision(counts, times, unit_ms, what, is_single=is_single)
    if named and (is_odd := (times < _YEARS_OF_NAMED_COUNTS[0]) | (times > _YEARS_OF_NAMED_COUNTS[1])).any():
        raise InputError(
            f"{what} holds {counts[is_odd][0]:.12g}, which in the unit {unit} is {times[is_odd][0].astype('M8[D]')}. "
            "Check the unit. If it is a time of day, give its date too."
        )
    return times - offset


def _duration(milliseconds: np.ndarray) -> np.ndarray:
    return np.asarray(np.round(milliseconds)).astype("timedelta64[ms]")


def without_fills(values: np.ndarray, is_fill: np.ndarray, stated: np.ndarray, what: str) -> np.ndarray:
    """Put NaN where a file has a fill value for a time, and warn of it."""
    if not np.any(is_fill):
        return values
    warnings.warn(
        f"{what} holds {np.asarray(stated)[is_fill][0]:g}, which is taken for a fill value, so those rows have no "
        "time. Put the true time there, or remove them.",
        InputWarning,
        stacklevel=2,
    )
    return np.where(is_fill, np.nan, values)


def _stray_fills(counts: Float[np.ndarray, "*shape"], *, with_zero: bool) -> Bool[np.ndarray, "*shape"]:
    """A mask of counts such as −999. Any count can be a time, so it is a fill value only far from all the others."""
    is_suspect = looks_like_fill(counts) | (with_zero & ((counts == 0) | (counts == -1)))
    if not is_suspect.any():
        return np.asarray(is_suspect)
    others = np.unique(counts[np.isfinite(counts) & ~is_suspect])
    if not others.size:
        return np.asarray(is_suspect & (counts < 0))
    usual_step = np.median(np.diff(others)) if others.size > 1 else 0.0
    fills = []
    for value in np.unique(counts[is_suspect]):
        distance = abs(others - value).min()
        if value > 0:
            is_far = value >= 999 and value > 2 * abs(others).max()
        elif value >= -1:  # the origin itself
            is_far = distance > max(np.ptp(others), _LEAST_FROM_THE_ORIGIN)
        else:
            is_far = distance > max(abs(value) / 10, 2 * usual_step)
        fills += [value] * bool(is_far)
    return np.asarray(np.isin(counts, fills))


def _check_precision(counts: np.ndarray, times: np.ndarray, unit_ms: float, what: str, *, is_single: bool) -> None:
    """Warn of times that single precision has rounded, or refuse them if they are of no use."""
    is_known = ~np.isnat(times)
    known, known_ms = counts[is_known], np.asarray(times)[is_known].astype("i8")
    if not is_single:  # they may have been widened since
        is_widened = known.size >= _LEAST_TO_SHOW_PRECISION and np.array_equal(known.astype("f4"), known)
        is_single = bool(is_widened and np.any(known_ms % _MINUTE_MS) and np.ptp(known) > 0)
    if not (is_single and known.size):
        return
    step_ms = float(np.spacing(np.float32(abs(known).max()))) * unit_ms
    # Whole hours or days are stored exactly, and rounding would seldom give them.
    is_exact = any(8 * step_ms <= whole_ms and not np.any(known_ms % whole_ms) for whole_ms in (_HOUR_MS, _DAY_MS))
    if step_ms <= _HARMLESS_STEP_MS or is_exact:
        return
    message = (
        f"{what} has single precision, so its times are rounded to steps of {step_ms / 1e3:.0f} s. "
        "Store them in double precision, or count them from a later origin."
    )
    if step_ms > _USELESS_STEP_MS:
        raise InputError(message)
    warnings.warn(message, InputWarning, stacklevel=2)


def _without_leap_days(counts: np.ndarray, since: str, what: str) -> np.ndarray:
    """Read times in a calendar without leap days. Each of its dates is also a real date."""
    counts = without_fills(counts, _stray_fills(counts, with_zero=False), counts, what)
    times, is_known = np.full(counts.shape, UNKNOWN_TIME), np.isfinite(counts)
    try:
        dates: Any = netCDF4.num2date(counts[is_known], since, "noleap")
        times[is_known] = [date.isoformat() for date in dates]
    except (ValueError, TypeError, OverflowError, AttributeError):
        raise InputError(f"{what} holds no valid times in '{since}'. Correct it.") from None
    return times


def from_parts(parts: Mapping[str, np.ndarray], what: str, dates: np.ndarray | None = None) -> np.ndarray:
    """Build times from some of `PARTS`, in that order, with `DAY_OF_YEAR` in place of the month and day if need be.

    With `dates`, the parts begin at the hour. The arrays broadcast together.
    """
    valid = {name: _valid_part(name, np.asarray(values, float), what) for name, values in parts.items()}
    valid = dict(zip(valid, np.broadcast_arrays(*valid.values())))
    is_known = np.all([np.isfinite(values) for values in valid.values()], axis=0)
    valid = {name: np.where(is_known, values, _RANGES[name][0]) for name, values in valid.items()}
    elapsed_ms = _elapsed_ms({name: values for name, values in valid.items() if name in _PART_MS}, what)
    return (_first_days(valid, what) if dates is None else dates) + _duration(np.where(is_known, elapsed_ms, np.nan))


def _valid_part(name: str, values: np.ndarray, what: str) -> np.ndarray:
    low, high = _RANGES[name]
    is_outside = (values < low) | (values >= high)
    is_fill = is_outside & ((values <= 0) | looks_like_fill(values))
    if name == "year":
        is_fill &= values != 99  # more likely 1999
    is_wrong = (is_outside & ~is_fill) | ((values % 1 > 0) if name in ("year", "month") else False)
    if is_wrong.any():
        cure = "Give it four digits, without a fraction" if name == "year" else "Correct it"
        raise InputError(
            f"{what}: {values[is_wrong][0]:g} is no {name.replace('_', ' ')}. {cure}, or check the order of the parts."
        )
    return without_fills(values, is_fill, values, f"{what}: the {name.replace('_', ' ')}")


def _first_days(parts: Mapping[str, np.ndarray], what: str) -> np.ndarray:
    """The start of each month, or of each year if the day is that of the year."""
    months = (12 * (parts["year"] - 1970) + parts.get("month", 1) - 1).astype("i8").astype("datetime64[M]")
    name, length = ("day", 1) if "day" in parts else (DAY_OF_YEAR, 12)
    days = ((months + np.timedelta64(length, "M")).astype("datetime64[D]") - months) / DAY
    if (is_beyond := np.floor(parts[name]) > days).any():
        period = months[is_beyond][0].astype("datetime64[M]" if name == "day" else "datetime64[Y]")
        raise InputError(f"{what}: {period} has no day {parts[name][is_beyond][0]:g}. Check the order of the parts.")
    return np.asarray(months.astype("datetime64[ms]"))


def _elapsed_ms(parts: Mapping[str, np.ndarray], what: str) -> np.ndarray:
    """Add up the parts from the day down. A fraction counts once, even if the finer parts state it again."""
    finer_ms, finest_ms = np.zeros(()), min(_PART_MS[name] for name in parts)
    for name, values in reversed(list(parts.items())):
        fraction_ms = values % 1 * _PART_MS[name]
        is_twice = (fraction_ms > 0) & (finer_ms > 0)
        if (is_wrong := is_twice & (abs(fraction_ms - finer_ms) > max(finest_ms, _PART_MS[name] / 100))).any():
            raise InputError(
                f"{what}: the {name.replace('_', ' ')} {values[is_wrong][0]:g} has a fraction, which the finer parts "
                "contradict. Keep the fraction or those parts."
            )
        finer_ms = finer_ms + (np.where(is_twice, np.floor(values), values) - _RANGES[name][0]) * _PART_MS[name]
    return finer_ms


def since_midnight(values: np.ndarray, unit_s: float, what: str) -> np.ndarray:
    """Convert times of day, which count units of `unit_s` seconds, to durations."""
    values = np.asarray(values, float)
    hours = values * unit_s / 3600
    is_fill = (hours < 0) | ((hours >= _RANGES["hour"][1]) & looks_like_fill(values))
    if (is_wrong := (hours >= _RANGES["hour"][1]) & ~is_fill).any():
        raise InputError(f"{what} holds {values[is_wrong][0]:g}, which is no time of day in its unit. Check the unit.")
    return _duration(without_fills(hours, is_fill, values, what) * _HOUR_MS)


def midnights_passed(clocks: np.ndarray) -> np.ndarray:
    """How often a clock has started again before each of its readings. It is 0 unless they are otherwise in order."""
    known = np.flatnonzero(~np.isnat(clocks))
    steps, passed = np.diff(clocks[known]), np.zeros(len(clocks), int)
    starts_again = steps < -HALF_DAY
    if np.all(starts_again | (steps >= np.timedelta64(0, "ms"))):
        passed[known[1:]] = starts_again
    return np.cumsum(passed)
