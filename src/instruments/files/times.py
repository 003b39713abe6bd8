"""Times as people write them, turned into UTC. What is ambiguous is refused."""

import datetime
import re

import numpy as np

from rtcore.errors import InputError
from rtcore.text.table import Table

UNKNOWN_TIME = np.datetime64("NaT", "ms")
_YEAR_FIRST = re.compile(r"(?P<y>\d{4})[/.-](?P<m>\d\d?)[/.-](?P<d>\d\d?)")
_MONTHS = ["JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC"]
_NAMED_MONTH = re.compile(r"(?P<d>\d\d?)[ -](?P<m>[A-Z]{3})[A-Z]*[ -](?P<y>\d{4})")
_DOTTED = re.compile(r"(?P<d>\d\d?)\.(?P<m>\d\d?)\.(?P<y>\d{4})")


def as_time(given: object) -> np.datetime64:
    """A time in UTC, from a date, a datetime or text. None is an unknown time."""
    if isinstance(given, str):
        given = _parsed(given)
    if isinstance(given, datetime.datetime) and given.tzinfo:
        given = given.astimezone(datetime.UTC).replace(tzinfo=None)
    if given is not None and not isinstance(given, datetime.date | np.datetime64):
        raise InputError(f"{given!r} is not a time. Write it as 2017-01-09T12:00:00.")
    return np.array(given, "datetime64[ms]")[()]  # type: ignore[return-value]


def _parsed(original: str) -> datetime.datetime:
    text = re.sub(r"\s*UTC$", "", original.strip().upper())
    if (named := _NAMED_MONTH.match(text)) and named["m"] in _MONTHS:
        text = f"{named['y']}-{_MONTHS.index(named['m']) + 1}-{named['d']}{text[named.end() :]}"
    if date := _YEAR_FIRST.match(text) or _DOTTED.match(text):
        clock = re.sub(r"^[ T]+(\d:)", r" 0\1", text[date.end() :])
        text = f"{date['y']}-{date['m']:0>2}-{date['d']:0>2}{clock}"
    try:
        time = datetime.datetime.fromisoformat(text)
        return time.astimezone(datetime.UTC) if time.tzinfo else time
    except (ValueError, OverflowError):
        raise InputError(
            f"'{original[:40]}' is not a time, or its order of day and month is ambiguous. "
            "Write it as 2017-01-09T12:00:00."
        ) from None


def table_times(table: Table) -> np.ndarray:
    """The column `time`, or an unknown time for every row."""
    if "time" not in table.columns:
        return np.full(len(table.line_numbers), UNKNOWN_TIME)
    return table.parsed("time", as_time)


def day_of_year(time: np.datetime64) -> float:
    """1 at the start of 1 January."""
    return float(1 + (time - time.astype("datetime64[Y]")) / np.timedelta64(1, "D"))
