"""The time of each row of a table, from whichever columns of `names.TIMES` it has."""

import re
import warnings

import numpy as np

from instruments.files.conventions import names
from instruments.files.conventions.time_numbers import (
    DAY_OF_YEAR,
    NAMED_COUNTS,
    from_counts,
    from_parts,
    is_count,
    midnights_passed,
)
from instruments.files.conventions.times import (
    UNKNOWN_TIME,
    is_clock_alone,
    is_no_time,
    time_in_zone,
    utc_offset,
    warn_of_no_time,
    zone_offset,
)
from rtcore.errors import InputError, InputWarning
from rtcore.text.columns import ZONE_NAMES, warn_of_unread
from rtcore.text.numbers import parse_columns
from rtcore.text.table import TextTable

_FORMAT_HINT = re.compile(r"(?<![A-Z])(Y{2,4}|MMM?|DD|HH|SS|F{3,}|[T:./_-])+(?![A-Y])|ISO ?(8601)?|[()\[\],]")
_UNIT_HINT = re.compile(r"\b(D|DAYS?|H|HOURS?|MIN|S|SEC|DECIMAL)\b")
_ZONE_IN_TITLE = re.compile(rf"\b(?!local\b(?! time)|lt\b|ist\b|west\b|wet\b|est\b)({ZONE_NAMES})\b", re.IGNORECASE)
_OF_THE_CLOCK = ("hour", "minute", "second")


def has_times(table: TextTable) -> bool:
    return bool(_time_keys(table))


def _time_keys(table: TextTable) -> list[str]:
    """The columns that make the time. Text comes before a count, and that before parts."""
    present = table.columns.keys()
    day = next(
        (keys for keys in (["date"], ["year", "month", "day"], ["year", DAY_OF_YEAR]) if present >= set(keys)), []
    )
    count = [key for key in NAMED_COUNTS if key in present][:1]
    if "time" in present:
        is_clock = is_clock_alone(str(table.columns["time"][0]))
        return count if count and is_clock and not day else [*day, "time"]
    clock = [key for place, key in enumerate(_OF_THE_CLOCK) if present >= set(_OF_THE_CLOCK[: place + 1])]
    return [*day, *clock] if day and (clock or not count) else count


def table_times(table: TextTable, *, with_gaps: bool = False) -> np.ndarray:
    """The time of each row, in UTC. It is unknown at a fill value, and at an empty cell if `with_gaps` allows those."""
    keys = _time_keys(table)
    if not keys or keys[-1] in ("date", "day", DAY_OF_YEAR):
        unused = [
            table.headers[column.key] for column in names.TIME_NUMBERS if column.key in table.columns.keys() - keys
        ]
        warn_of_unread(table.source, unused, [names.TIME], ())
    if not keys:
        return np.full(len(table.line_numbers), UNKNOWN_TIME)
    for key in () if with_gaps else keys:
        table.require(table.columns[key] != "", f"{table.headers[key]} is empty. Fill it in or remove the row.")
    unit = table.units[keys[-1]]
    if keys[-1] in NAMED_COUNTS or is_count(unit):
        what = f"{table.source}: the column '{table.headers[keys[-1]]}'"
        zones = _zones(table, [] if is_count(unit) else keys)
        times = from_counts(_numbers(table, keys[-1]), unit if is_count(unit) else keys[-1], what)
        return times - _offsets(table, zones)
    zones = _zones(table, keys)
    parts = {key: _numbers(table, key) for key in keys if key not in ("date", "time")}
    if "time" in keys:
        dates = (
            table.columns.get("date") if len(keys) < 3 else np.datetime_as_string(from_parts(parts, table.source), "D")
        )
        return _from_text(table, table.columns["time"], dates, zones)
    if not parts:
        return _from_text(table, table.columns["date"], None, zones)
    days = None
    if "date" in keys:
        days = _from_text(table, table.columns["date"], None, np.full(len(zones), "")).astype("datetime64[D]")
    return from_parts(parts, table.source, days) - _offsets(table, zones)


def _numbers(table: TextTable, key: str) -> np.ndarray:
    spellings, first, index = np.unique(table.columns[key], return_index=True, return_inverse=True)

    def place(_: str, row: int) -> str:
        return f"{table.source}, line {table.line_numbers[first[row]]}, {table.headers[key]}"

    return parse_columns({key: spellings.tolist()}, ";", place)[key][index]


def _offsets(table: TextTable, zones: np.ndarray) -> np.ndarray:
    return table.parse_column(zones, lambda zone: np.timedelta64(utc_offset(zone), "ms"))


def _from_text(table: TextTable, texts: np.ndarray, dates: np.ndarray | None, zones: np.ndarray) -> np.ndarray:
    """Read times as text. Those that are only a clock time are on their `dates`."""
    is_missing = table.parse_column(texts, is_no_time)
    if dates is not None:
        is_clock = table.parse_column(np.where(is_missing, "0:00", texts), _is_sure_clock)
        is_missing |= is_clock & table.parse_column(dates, is_no_time)
        texts = np.where(is_clock, np.char.add(np.char.add(dates, " "), texts), texts)
    if is_missing.any():
        warn_of_no_time(f"{table.source}, first on line {table.line_numbers[int(is_missing.argmax())]}")

    def parse(text: str) -> np.datetime64:
        return time_in_zone(*text.split("\n", 1)) if text else UNKNOWN_TIME

    times = table.parse_column(np.where(is_missing, "", np.char.add(np.char.add(texts, "\n"), zones)), parse)
    if dates is not None and np.all(dates == dates[0]):
        _warn_of_midnight(table, times)
    return times


def _warn_of_midnight(table: TextTable, times: np.ndarray) -> None:
    passed = midnights_passed(times - times.astype("datetime64[D]")[:1])
    if passed[-1] == 1 and len(np.unique(times)) > 2 and times[-1] < times[0]:
        warnings.warn(
            f"{table.source}: on line {table.line_numbers[int(passed.argmax())]} the clock starts again, but the date "
            "stays, and is used as it stands. If the rows go on past midnight, give them the next date.",
            InputWarning,
            stacklevel=2,
        )


def _is_sure_clock(text: str) -> bool:
    if re.fullmatch(r"\d*([.,]\d+)?", text) and not re.fullmatch(r"\d{4}(\d\d)?", text):
        raise InputError(
            f"the time '{text}' may be in decimal hours or another unit. Write it as 10:30:00, or call the column hour."
        )
    return is_clock_alone(text)


def _zones(table: TextTable, keys: list[str]) -> np.ndarray:
    """The zone of each row, from the headers of these columns or from a column of its own."""
    header_zone = _zone_in_header(table, keys)
    if "time_zone" in table.columns and not header_zone:
        return table.columns["time_zone"]
    if not header_zone and (named := _ZONE_IN_TITLE.search(table.title)):
        warnings.warn(
            f"{table.source}: its title mentions {named[0]}, but times without an offset are read as UTC. "
            "If they are not, put the offset in the header, as in 'time (UTC+1)'.",
            InputWarning,
            stacklevel=2,
        )
    return np.full(len(table.line_numbers), header_zone)


def _zone_in_header(table: TextTable, keys: list[str]) -> str:
    zones = set()
    for key in keys:
        unit = table.units[key].upper()
        where = f"{table.source}, column '{table.headers[key]}'"
        if re.search(r"^\W*M+\W*DD\W*YY|YY\W*DD\W*M", unit):
            raise InputError(f"{where}: this order of day and month is not read. Write dates as 2017-01-09.")
        unit = unit if key in ("date", "time") else _UNIT_HINT.sub("", unit)
        offset = re.search(r"(UTC?|GMT)? ?[+-] ?\d[\d:]*", unit)
        zone = _FORMAT_HINT.sub("", unit.replace(offset[0], "") if offset else unit).strip()
        zone += offset[0] if offset else ""
        zone_offset(zone, where)
        zones |= {zone} - {""}
    if len(set(map(utc_offset, zones))) > 1:
        raise InputError(f"{table.source}: its date and its time are in differing zones. Give both in one.")
    return zones.pop() if zones else ""
