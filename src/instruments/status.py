"""What became of a spectrum: the codes of level 2's `status`, and their reasons. Codes under 10 are the solver's."""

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


STATUS_NAMES = {int(code): code.name.lower() for code in (*Status, *Outcome)}
EXPLANATIONS = {int(code): code.explanation for code in Status} | {
    Status.CONVERGED: "",
    Outcome.OUTSIDE_PLANNED_RANGE: "a shift, stretch, wind or channel width ended beyond the range that the grids were "
    "planned for. Raise its sigma, or set its value.",
    Outcome.POOR_FIT: "the cost is above solver.max_cost. Look at the residual.",
}


class Rejected(InputError):
    """One spectrum cannot be retrieved. In a batch it is flagged, and the rest go on."""

    def __init__(self, status: int, reason: str) -> None:
        super().__init__(reason)
        self.status = int(status)


_NOT_ATTEMPTED = (Status.NO_MEASUREMENT, Outcome.INVALID_SPECTRUM, Outcome.INVALID_GEOMETRY, Outcome.NO_ATMOSPHERE)


def attempted(status: Int[np.ndarray, " time"]) -> Bool[np.ndarray, " time"]:
    """Which spectra reached the solver."""
    return ~np.isin(status, _NOT_ATTEMPTED)
