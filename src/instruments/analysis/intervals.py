"""Equal intervals of the calendar, in UTC: some hours or days, a week, a month or a year."""

import re
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from instruments.files.conventions.times import UNKNOWN_TIME
from rtcore.errors import InputError, choose

_FIRST_MONDAY_H = 96  # after the start of 1970
_MOST_HOURS = 24 * 366


class Interval(NamedTuple):
    name: str
    length: int
    unit: str  # NumPy's: "h" or "M"
    offset: int = 0

    @classmethod
    def of(cls, text: str, other_choices: tuple[str, ...] = ()) -> "Interval":
        """Read "daily", "weekly", "3h", "5d" and so on. The `other_choices` are only named in an error."""
        found = re.fullmatch(r"(\d{1,6}) ?([hd])", text.strip().lower())
        if not found:
            return _NAMED[choose(text, [*_NAMED, "3h", "5d", *other_choices], "mean")]
        hours = int(found[1]) * (24 if found[2] == "d" else 1)
        if not 0 < hours <= _MOST_HOURS:
            raise InputError(f"a mean over {text} is not possible. Give from 1h to 366d.")
        return cls(f"{int(found[1])}{found[2]}", hours, "h")

    def numbers(self, times: np.ndarray) -> Int[np.ndarray, " time"]:
        """Number the intervals in which these known times lie."""
        return (times.astype(f"datetime64[{self.unit}]").astype("i8") - self.offset) // self.length

    def starts(self, numbers: Int[np.ndarray, " time"]) -> np.ndarray:
        return (numbers * self.length + self.offset).astype(f"datetime64[{self.unit}]").astype("datetime64[ms]")

    def floor(self, times: np.ndarray) -> np.ndarray:
        """The start of each time's interval. An unknown time stays unknown."""
        is_known = ~np.isnat(times)
        starts = times.astype("datetime64[ms]")
        starts[is_known] = self.starts(self.numbers(times[is_known]))
        return starts

    @property
    def longest(self) -> np.timedelta64:
        return np.timedelta64(self.length * (31 * 24 if self.unit == "M" else 1), "h")


DAILY = Interval("daily", 24, "h")
WEEKLY = Interval("weekly", 7 * 24, "h", _FIRST_MONDAY_H)
MONTHLY = Interval("monthly", 1, "M")
_NAMED = {one.name: one for one in (Interval("hourly", 1, "h"), DAILY, WEEKLY, MONTHLY, Interval("yearly", 12, "M"))}


def times_of(profiles: Any) -> np.ndarray:
    """The times in a dataset or a product. If it states none, they are unknown."""
    return (
        np.asarray(profiles["time"]) if "time" in profiles.variables else np.full(profiles.sizes["time"], UNKNOWN_TIME)
    )
