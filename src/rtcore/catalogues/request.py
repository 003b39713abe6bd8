"""What a caller wants from a line file. It decides whether a record that cannot be used is an error."""

import collections
import dataclasses
import warnings
from collections.abc import Collection

from rtcore.errors import InputError, InputWarning
from rtcore.lines.cross_sections import LineShape
from rtcore.lines.isotopologues import IsotopologueTable

FAR_HZ = 750e9  # the usual cut-off of a line's wing
_NEAR_HZ = 1e9  # beyond this, the line of an isotopologue too rare for HAPI adds next to nothing


class NoData(InputError):
    """A record is valid, but its molecule or isotopologue has no partition sum here."""


@dataclasses.dataclass(frozen=True)
class Request:
    species: Collection[str] | None = None  # None for all
    isotopologues: IsotopologueTable | None = None
    band_hz: tuple[float, float] | None = None  # the lowest and highest frequency that will be computed
    shape: LineShape | None = None  # with which they will be

    def wants(self, gas: str) -> bool:
        return self.species is None or gas.strip().lower() in map(str.lower, self.species)

    def needs(self, frequency_hz: float | None, *, is_sound: bool) -> bool:
        """Whether a record of a wanted gas is too important to leave out. Its frequency is None if it is unreadable."""
        if is_sound and self.species is None:
            return False
        if self.band_hz is None:
            return True
        reach_hz = _NEAR_HZ if is_sound else FAR_HZ
        low_hz, high_hz = self.band_hz
        return frequency_hz is None or not (frequency_hz < low_hz - reach_hz or frequency_hz > high_hz + reach_hz)


class Remarks:
    """The contents of a file that we do not use. Each kind is counted, and one warning names them all."""

    def __init__(self, source: str) -> None:
        self.source = source
        self.left_out: list[str] = []  # the cause, for each record
        self._unused: collections.Counter[str] = collections.Counter()

    def note_unused(self, what: str, lines: int = 1) -> None:
        self._unused[what] += lines

    def warn(self) -> None:
        if self._unused:
            listing = "; ".join(f"{what} ({_lines(count)})" for what, count in self._unused.items())
            message = f"{self.source}: not used: {listing}. So the spectrum may differ from that of other programs."
            warnings.warn(message, InputWarning, stacklevel=2)
        if self.left_out:
            message = f"{self.source}: left out: {_lines(len(self.left_out))} that cannot be used. The first is on"
            warnings.warn(f"{message} {self.left_out[0]}", InputWarning, stacklevel=2)


def _lines(count: int) -> str:
    return "1 line" if count == 1 else f"{count} lines"
