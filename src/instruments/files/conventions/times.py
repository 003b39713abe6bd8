"""Converting times as people write them to UTC. An ambiguous time is refused."""

import contextlib
import datetime
import re
import warnings

import numpy as np
from jaxtyping import Float

from rtcore.errors import InputError, InputWarning
from rtcore.text.columns import ZONE_NAMES
from rtcore.text.table import TextTable

UNKNOWN_TIME = np.datetime64("NaT", "ms")
_YEAR_FIRST = re.compile(r"(?P<y>\d{4})[/.-](?P<m>\d\d?)[/.-](?P<d>\d\d?)")
_MONTHS = ["JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC"]
_NAMED_MONTH = re.compile(r"(?P<d>\d\d?)[ -](?P<m>[A-Z]{3})[A-Z]*[ -](?P<y>\d{4})")
_DOTTED = re.compile(r"(?P<d>\d\d?)\.(?P<m>\d\d?)\.(?P<y>\d{4})")
_COMPACT = re.compile(r"(?P<y>(19|20)\d\d)(?P<m>\d\d)(?P<d>\d\d)(?=$|\D|\d{4}(\d\d)?Z?$)")
_ISO_WEEK = re.compile(r"\d{4}-?W\d\d(-?\d)?")
_NO_CLOCK = ("", "Z", "UTC")
_CLOCK = re.compile(
    r"(?P<h>\d\d?)((?P<mark>[:.]?)(?P<m>\d\d)((?P=mark)(?P<s>\d\d)([.,](?P<fraction>\d+))?)?)?"
    r" ?(?P<half>[AP]M)? ?(?P<zone>[A-Z+-].*)?"
)
_ZONE = re.compile(r"(UTC?|GMT|Z)? ?((?P<sign>[+-]) ?(?P<h>\d\d?)(:?(?P<m>\d\d)(:00)?)?)?")
_FORMAT_HINT = re.compile(r"(?<![A-Z])(Y{2,4}|MMM?|DD|HH|SS|F{3,}|[T:./_-])+(?![A-Y])|ISO ?(8601)?|[()\[\],]")
_ZONE_IN_TITLE = re.compile(rf"\b(?!local\b(?! time)|lt\b|ist\b|west\b|wet\b|est\b)({ZONE_NAMES})\b", re.IGNORECASE)


def as_time(given: object) -> np.datetime64:
    """A time in UTC, from a date, a datetime or text. None is an unknown time."""
    if isinstance(given, str):
        given = _parse_time(given)
    if isinstance(given, datetime.datetime) and given.tzinfo:
        given = given.astimezone(datetime.UTC).replace(tzinfo=None)
    if given is not None and not isinstance(given, datetime.date | np.datetime64):
        raise InputError(f"{given!r} is not a time. Write it as 2017-01-09T12:00:00.")
    return np.array(given, "datetime64[ms]")[()]  # type: ignore[return-value]


def time_in_zone(text: str, zone: str) -> np.datetime64:
    """Read a time, and convert it to UTC. `zone` is used unless the text states its own."""
    return as_time(_parse_time(text, zone))


def utc_offset(zone: str) -> datetime.timedelta:
    """The offset of a zone such as UTC, Z, UTC+1 or -05:00."""
    found = _ZONE.fullmatch(zone.strip().upper())
    if not found or int(found["h"] or 0) > 14 or int(found["m"] or 0) > 59:
        raise InputError(
            f"'{zone.strip()[:40]}' is not UTC or an offset from it, and the name of a zone does not say whether "
            "summer time applies. Write the offset, such as UTC+1, or convert the times to UTC."
        )
    offset = datetime.timedelta(hours=int(found["h"] or 0), minutes=int(found["m"] or 0))
    return -offset if found["sign"] == "-" else offset


def has_clock_time(given: object) -> bool:
    return _date_and_rest(str(given))[1] not in _NO_CLOCK


def _date_and_rest(original: str) -> tuple[re.Match[str] | None, str]:
    text = original.strip().upper()
    if (named := _NAMED_MONTH.match(text)) and named["m"] in _MONTHS:
        text = f"{named['y']}-{_MONTHS.index(named['m']) + 1}-{named['d']}{text[named.end() :]}"
    if week := _ISO_WEEK.match(text):
        with contextlib.suppress(ValueError):
            text = f"{datetime.date.fromisoformat(week[0])}{text[week.end() :]}"
    date = _YEAR_FIRST.match(text) or _DOTTED.match(text) or _COMPACT.match(text)
    return date, re.sub(r"^[ T_,-]+", "", text[date.end() :]) if date else ""


def _parse_time(original: str, zone: str = "") -> datetime.datetime:
    date, rest = _date_and_rest(original)
    clock = _CLOCK.fullmatch(f"0{rest}" if rest in _NO_CLOCK else rest)
    try:
        if not (date and clock):
            raise ValueError
        hour = int(clock["h"])
        if clock["half"]:
            hour = hour % 12 + 12 * (clock["half"] == "PM") if 1 <= hour <= 12 else -1
        day = datetime.date(int(date["y"]), int(date["m"]), int(date["d"]))
        time = datetime.datetime.combine(day, datetime.time(hour, int(clock["m"] or 0), int(clock["s"] or 0)))
        fraction = datetime.timedelta(seconds=float(f"0.{clock['fraction'] or 0}"))
    except ValueError:
        raise InputError(
            f"'{original[:40]}' is not a time, or its order of day and month is ambiguous. "
            "Write it as 2017-01-09T12:00:00."
        ) from None
    try:
        return time + fraction - utc_offset(clock["zone"] or zone)
    except OverflowError:
        raise InputError(f"'{original[:40]}' lies outside the calendar. Correct it.") from None


def table_times(table: TextTable) -> np.ndarray:
    """The time of each row, from the columns of `names.TIMES`. Without them, every time is unknown."""
    keys: list[str] = [key for key in ("date", "time") if key in table.columns]
    if not keys:
        return np.full(len(table.line_numbers), UNKNOWN_TIME)
    texts = table.columns[keys[-1]]
    if len(keys) == 2:
        is_clock = table.parse_column(texts, _is_clock_alone)
        texts = np.where(is_clock, np.char.add(np.char.add(table.columns["date"], " "), texts), texts)
    header_zone = _zone_in_header(table, keys)
    if "time_zone" in table.columns and not header_zone:
        texts = np.char.add(np.char.add(texts, "\n"), table.columns["time_zone"])
    elif not header_zone and (named := _ZONE_IN_TITLE.search(table.title)):
        warnings.warn(
            f"{table.source}: its title mentions {named[0]}, but times without an offset are read as UTC. "
            "If they are not, put the offset in the header, as in 'time (UTC+1)'.",
            InputWarning,
            stacklevel=2,
        )

    def parse(text: str) -> np.datetime64:
        time, _, zone = text.partition("\n")
        return time_in_zone(time, zone or header_zone)

    return table.parse_column(texts, parse)


def _is_clock_alone(text: str) -> bool:
    if re.fullmatch(r"\d*([.,]\d+)?", text) and not re.fullmatch(r"\d{4}(\d\d)?", text):
        raise InputError(f"the time '{text}' may be in decimal hours or another unit. Write it as 10:30:00.")
    return bool(_CLOCK.fullmatch(text.upper())) and not re.match(r"\d+[-/ ]\w+[-/ ]\d|\d+\.\d+\.\d{4}", text)


def _zone_in_header(table: TextTable, keys: list[str]) -> str:
    zones = set()
    for key in keys:
        unit = table.units[key].upper()
        where = f"{table.source}, column '{table.headers[key]}'"
        if re.search(r"^\W*M+\W*DD\W*YY|YY\W*DD\W*M", unit):
            raise InputError(f"{where}: this order of day and month is not read. Write dates as 2017-01-09.")
        offset = re.search(r"(UTC?|GMT)? ?[+-] ?\d[\d:]*", unit)
        zone = _FORMAT_HINT.sub("", unit.replace(offset[0], "") if offset else unit).strip()
        zone += offset[0] if offset else ""
        try:
            utc_offset(zone)
        except InputError as error:
            raise InputError(f"{where}: {error}") from None
        zones |= {zone} - {""}
    if len(set(map(utc_offset, zones))) > 1:
        raise InputError(f"{table.source}: its date and its time are in differing zones. Give both in one.")
    return zones.pop() if zones else ""


def seconds_since_2000(times: np.ndarray) -> Float[np.ndarray, " time"]:
    """Convert times to seconds since 2000. An unknown time gives NaN."""
    return (np.atleast_1d(times) - np.datetime64("2000-01-01")) / np.timedelta64(1, "s")


def day_of_year(time: np.datetime64) -> float:
    """The day of the year, with its fraction. It is 1 at the start of 1 January."""
    return float(1 + (time - time.astype("datetime64[Y]")) / np.timedelta64(1, "D"))
