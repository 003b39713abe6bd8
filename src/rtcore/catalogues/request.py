"""What is wanted of a line file, which decides whether a record that cannot be used refuses it."""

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
    """A sound record, of a molecule or isotopologue that has no partition sum here."""


@dataclasses.dataclass(frozen=True)
class Request:
    species: Collection[str] | None = None  # None for all
    isotopologues: IsotopologueTable | None = None
    band_hz: tuple[float, float] | None = None  # the lowest and highest frequency that will be computed
    shape: LineShape | None = None  # with which they will be

    def wants(self, gas: str) -> bool:
        return self.species is None or gas.strip().lower() in map(str.lower, self.species)

    def needs(self, frequency_hz: float | None, *, is_sound: bool) -> bool:
        """Whether a record of a wanted gas may not be left out. Its frequency is None if that cannot be read."""
        if is_sound and self.species is None:
            return False
        if self.band_hz is None:
            return True
        reach_hz = _NEAR_HZ if is_sound else FAR_HZ
        low_hz, high_hz = self.band_hz
        return frequency_hz is None or not (frequency_hz < low_hz - reach_hz or frequency_hz > high_hz + reach_hz)


class Remarks:
    """What a file holds and we do not use. Each kind is counted, and they are named in one warning."""

    def __init__(self, source: str) -> None:
        self.source = source
        self.left_out: list[str] = []  # the cause, for each record
        self._unused: collections.Counter[str] = collections.Counter()

    def unused(self, what: str, lines: int = 1) -> None:
        self._unused[what] += lines

    def warn(self) -> None:
        if self._unused:
            listing = "; ".join(f"{what} ({_lines(count)})" for what, count in self._unused.items())
            message = f"{self.source}: not used: {listing}. The spectrum may so differ from that of other programs."
            warnings.warn(message, InputWarning, stacklevel=2)
        if self.left_out:
            message = f"{self.source}: left out: {_lines(len(self.left_out))} that cannot be used. The first is on"
            warnings.warn(f"{message} {self.left_out[0]}", InputWarning, stacklevel=2)


def _lines(count: int) -> str:
    return "1 line" if count == 1 else f"{count} lines"
