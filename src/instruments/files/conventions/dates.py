"""A range of dates, as `--start` and `--end` give it."""

import dataclasses
import warnings
from typing import Any

import numpy as np

from instruments.files.conventions.times import as_time, has_clock_time
from rtcore.errors import InputError, InputWarning


@dataclasses.dataclass(frozen=True)
class Dates:
    """The times from `start` up to, but not including, `end`. They are text, so that a cluster gets plain values."""

    start: str | None = None
    end: str | None = None

    @classmethod
    def of(cls, start: Any, end: Any) -> "Dates":
        """Check and convert a range. An end that is a date without a time includes that whole day."""
        whole_day = end is not None and not has_clock_time(end)
        first = as_time(start)
        last = as_time(end) + np.timedelta64(int(whole_day), "D")
        if first >= last:
            raise InputError(f"the range from {start} to {end} is empty. Give the earlier time first.")
        return cls(*(None if np.isnat(time) else str(time) for time in (first, last)))

    def meet(self, first: np.datetime64, last: np.datetime64) -> bool:
        """Whether they share any time with the span from `first` up to `last`."""
        return not (last <= as_time(self.start) or first >= as_time(self.end))

    def contain(self, times: np.ndarray, source: object) -> np.ndarray:
        if not (self.start or self.end):
            return np.ones(len(times), bool)
        if np.isnat(times).all():
            raise InputError(f"{source} states no time, so a range of dates cannot apply to it. Add its time.")
        if np.isnat(times).any():
            message = f"{source}: spectra without a time lie in no range of dates, and are left out. Add their times."
            warnings.warn(message, InputWarning, stacklevel=2)
        return ~(np.isnat(times) | (times < as_time(self.start)) | (times >= as_time(self.end)))
