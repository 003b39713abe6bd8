"""The codes of level 2's `status`, and their explanations. Codes below 10 come from the solver.

Doubts about a result with status 0 are stored as the bits of `quality`.
"""

import collections
import enum

import numpy as np
from jaxtyping import Bool, Int

from oem import Status
from rtcore.errors import InputError


class Outcome(enum.IntEnum):
    OUTSIDE_PLANNED_RANGE = 10
    POOR_FIT = 11
    INVALID_SPECTRUM = 12
    INVALID_GEOMETRY = 13
    NO_ATMOSPHERE = 14
    NO_LINE_FOUND = 15
    WRONG_LINE_ONLY = 16


class Doubt(enum.IntFlag):
    """The bits of level 2's `quality`."""

    FAR_FROM_PRIOR = 1
    NEGATIVE_GAS = 2
    MANY_CHANNELS_LEFT_OUT = 4
    CALIBRATION_FLAG = 8
    NO_LINE = 16
    NOISE_UNDERSTATED = 32
    LINE_CENTRE_LEFT_OUT = 64
    WIND_NOT_OPPOSED = 128
    NEIGHBOURS_ONLY = 256
    NOT_LINKED = 512
    UNLIKE_NEIGHBOURS = 1024
    OPAQUE_SKY = 2048


class FromSetup(enum.IntFlag):
    """The bits of level 2's `from_setup`. Each marks a value that the level-1 file did not state."""

    ANGLE = 1
    TIME = 2
    PLACE = 4


DOUBT_MEANINGS: dict[int, str] = {
    Doubt.FAR_FROM_PRIOR: "An element is much further from its a priori than its prior allows.",
    Doubt.NEGATIVE_GAS: "A level is far below zero.",
    Doubt.MANY_CHANNELS_LEFT_OUT: "Many channels were found bad, or are missing.",
    Doubt.CALIBRATION_FLAG: "A flag of level 1 has failed.",
    Doubt.NO_LINE: "The first gas's line is absent, or lost in the noise.",
    Doubt.NOISE_UNDERSTATED: "The residual is clearly larger than the noise.",
    Doubt.LINE_CENTRE_LEFT_OUT: "A channel at the very top of the line was found bad.",
    Doubt.WIND_NOT_OPPOSED: "A wind lacks good views to both sides, so a frequency error is mistaken for wind.",
    Doubt.NEIGHBOURS_ONLY: "The spectrum failed. Its linked elements come from the other spectra alone.",
    Doubt.NOT_LINKED: "The spectrum was left out of its record, and retrieved by itself.",
    Doubt.UNLIKE_NEIGHBOURS: "The spectrum differs from the others of its record by more than the prior allows.",
    Doubt.OPAQUE_SKY: "The troposphere hides most of the line, as in rain. The errors are then too small.",
}
FROM_SETUP_NAMES = {int(bit): name.lower() for name, bit in FromSetup.__members__.items()}
DOUBT_NAMES = {int(bit): name.lower() for name, bit in Doubt.__members__.items()}
STATUS_NAMES = {int(code): code.name.lower() for code in (*Status, *Outcome)}
_EXPLANATIONS: dict[int, str] = {
    Outcome.OUTSIDE_PLANNED_RANGE: "a shift, stretch, wind, channel width, field strength or coefficient ended beyond "
    "the range that the grids were planned for. Raise its sigma, or set its value.",
    Outcome.POOR_FIT: "the cost is above solver.max_cost. Look at the residual.",
}


class Rejected(InputError):
    """One spectrum cannot be retrieved. In a batch it is flagged, and the other spectra are still retrieved."""

    def __init__(self, status: int, reason: str) -> None:
        super().__init__(reason)
        self.status = int(status)


_NOT_ATTEMPTED = (Status.NO_MEASUREMENT, Outcome.INVALID_SPECTRUM, Outcome.INVALID_GEOMETRY, Outcome.NO_ATMOSPHERE)


def doubt_counts(quality: Int[np.ndarray, " time"]) -> collections.Counter[str]:
    """Count the results that have each doubt."""
    return _bit_counts(quality, DOUBT_NAMES)


def unstated_counts(from_setup: Int[np.ndarray, " time"]) -> collections.Counter[str]:
    return _bit_counts(from_setup, FROM_SETUP_NAMES)


def _bit_counts(values: Int[np.ndarray, " time"], names: dict[int, str]) -> collections.Counter[str]:
    return collections.Counter(
        name for bits in values.tolist() for bit, name in names.items() if bits > 0 and bits & bit
    )


def explanation(status: int, method: str) -> str:
    """Explain a status that is not 0, with a cure that suits the solver's method."""
    if status in list(Status):
        return "" if status == Status.CONVERGED else Status(status).explanation_for(method)
    return _EXPLANATIONS[status]


def in_words(counts: collections.Counter[str]) -> str:
    """Write counts as text, such as "3 converged, 1 poor fit"."""
    return ", ".join(f"{count} {name.replace('_', ' ')}" for name, count in counts.most_common())


def reached_solver(status: Int[np.ndarray, " time"]) -> Bool[np.ndarray, " time"]:
    """Return the mask of the spectra that reached the solver."""
    return ~np.isin(status, _NOT_ATTEMPTED)
