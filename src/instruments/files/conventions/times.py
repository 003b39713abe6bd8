"""Converting times as people write them in text to UTC. An ambiguous time is refused."""

import contextlib
import datetime
import math
import re
import warnings

import numpy as np
from jaxtyping import Float

from rtcore.errors import InputError, InputWarning
from rtcore.text.numbers import MISSING

UNKNOWN_TIME = np.datetime64("NaT", "ms")
DAY = np.timedelta64(86_400_000, "ms")
DATELESS_DAY = np.datetime64("1900-01-01", "ms")  # where `strptime` puts a clock time
_SECONDS_OF_CODES = {"%d": 86_400, "%j": 86_400, "%H": 3600, "%M": 60, "%S": 1}
_FILL = re.compile(
    r"nat|-1(\.0*)?|-9+([.,]\d*)?|9{3,}([.,][90]*)?|99:99(:99)?|0000\D?00\D?00([ t][0:.]*z?)?|9999\D[\d\W]*"
)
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


def times_in_zone(texts: np.ndarray, zone: str, what: str) -> np.ndarray:
    """Read an array of times, in which some may be missing. `what` names it in a message."""
    cells = [str(text) for text in texts.ravel().tolist()]
    try:
        utc_offset(zone)
        times = [UNKNOWN_TIME if is_no_time(cell) else time_in_zone(cell, zone) for cell in cells]
    except InputError as error:
        raise InputError(f"{what}: {error}") from None
    if any(cell and is_no_time(cell) for cell in cells):
        warn_of_no_time(what)
    return np.array(times, "datetime64[ms]").reshape(texts.shape)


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


def zone_offset(zone: str, what: str) -> np.timedelta64:
    """The offset of the zone of some times. `what` names them in an error."""
    try:
        return np.timedelta64(utc_offset(zone), "ms")
    except InputError as error:
        raise InputError(f"{what}: {error}") from None


def is_no_time(text: str) -> bool:
    """Whether the text is empty, or a fill value such as −999, NaN or 0000-00-00."""
    plain = text.strip().lower()
    return plain in MISSING or bool(_FILL.fullmatch(plain))


def warn_of_no_time(what: str) -> None:
    message = "a time is missing or a fill value, so those rows have no time. Put the true time there, or remove them."
    warnings.warn(f"{what}: {message}", InputWarning, stacklevel=3)


def is_clock_alone(text: str) -> bool:
    return bool(_CLOCK.fullmatch(text.strip().upper())) and not re.match(r"\d+[-/ ]\w+[-/ ]\d|\d+\.\d+\.\d{4}", text)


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
    if not date and ":" in original and is_clock_alone(original):
        raise InputError(f"'{original[:40]}' is a clock time without a date. Give its date too.")
    clock = _CLOCK.fullmatch(f"0{rest}" if rest in _NO_CLOCK else rest)
    try:
        if not (date and clock):
            raise ValueError
        hour = int(clock["h"])
        if clock["half"]:
            hour = hour % 12 + 12 * (clock["half"] == "PM") if 1 <= hour <= 12 else -1
        minute, second = int(clock["m"] or 0), float(f"{clock['s'] or 0}.{clock['fraction'] or 0}")
        is_end_of_day = (hour, minute, second) == (24, 0, 0)
        if not (is_end_of_day or (0 <= hour < 24 and minute < 60 and second < 61)):  # with a leap second
            raise ValueError
        day = datetime.datetime(int(date["y"]), int(date["m"]), int(date["d"]))
    except ValueError:
        raise InputError(
            f"'{original[:40]}' is not a time, or its order of day and month is ambiguous. "
            "Write it as 2017-01-09T12:00:00."
        ) from None
    try:
        since_midnight = datetime.timedelta(hours=hour, minutes=minute, seconds=second)
        return day + since_midnight - utc_offset(clock["zone"] or zone)
    except OverflowError:
        raise InputError(f"'{original[:40]}' lies outside the calendar. Correct it.") from None


def time_by_format(value: str | float, form: str, zone: str, what: str) -> np.datetime64:
    """Read a time by a format in the codes of `strptime`. Without a date in the format, it is on `DATELESS_DAY`.

    A number is read as its digits, with the leading zeros that the format needs. Its fraction is one of the last part.
    """
    sample = datetime.datetime(2000, 10, 10, 10, 10, 10).strftime(form)
    fraction_s = 0.0
    if isinstance(value, str):
        text = value.strip()
    elif "." in sample:
        text = f"{value:0{len(sample)}.{len(sample.rpartition('.')[2])}f}"
    else:
        text = f"{value // 1:.0f}"
        if value % 1:
            fraction_s = value % 1 * _SECONDS_OF_CODES.get(form[-2:], math.inf)
    if text.isdigit() and sample.isdigit():
        text = text.zfill(len(sample))
    try:
        time = _strptime(text, form, is_digits=sample.isdigit()) + datetime.timedelta(seconds=fraction_s)
    except (ValueError, OverflowError, re.error):
        raise InputError(f"'{str(value)[:40]}' does not have the format {form} of {what}. Correct that.") from None
    return as_time(time if time.tzinfo else time - utc_offset(zone))


def _strptime(text: str, form: str, *, is_digits: bool) -> datetime.datetime:
    """Do what `strptime` does, and read 24:00 too."""
    with contextlib.suppress(ValueError):
        time = datetime.datetime.strptime(text, form)
        if not is_digits or time.strftime(form) == text:  # it would read 2400 as 2:40 and 0 seconds
            return time
    time = datetime.datetime.strptime(text, form.replace("%H", "24"))
    if "%H" not in form or time.time() != datetime.time():
        raise ValueError
    return time + datetime.timedelta(days=1)


def seconds_since_2000(times: np.ndarray) -> Float[np.ndarray, " time"]:
    """Convert times to seconds since 2000. An unknown time gives NaN."""
    return (np.atleast_1d(times) - np.datetime64("2000-01-01")) / np.timedelta64(1, "s")


def day_of_year(time: np.datetime64) -> float:
    """The day of the year, with its fraction. It is 1 at the start of 1 January."""
    return float(1 + (time - time.astype("datetime64[Y]")) / np.timedelta64(1, "D"))
