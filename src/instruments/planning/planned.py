"""A planned model: the forward model, with what is needed to feed it and to label its results."""

import dataclasses
import functools

import numpy as np
from jaxtyping import Float

from instruments.elements.setup import PlacedEntry, Setup
from instruments.forward.model import Model
from instruments.planning.reference import on_levels, with_needed_fields
from instruments.planning.spectroscopy import Spectroscopy
from rtcore import Absorber, Atmosphere


@dataclasses.dataclass(frozen=True, eq=False)
class PlannedModel:
    """One serves many spectra: all with the same channels and setup, and with similar views and atmospheres."""

    setup: Setup  # with the changes of its periods
    model: Model
    spectroscopy: Spectroscopy
    planned_for: Absorber  # whose grids it has, which may be those of a similar setup
    entries: list[PlacedEntry]  # those that act
    levels_pa: Float[np.ndarray, " level"]
    view_count: int

    def levels(self, air: Atmosphere) -> Atmosphere:
        """An atmosphere as the model takes it."""
        return on_levels(with_needed_fields(air, self.entries), self.levels_pa)

    @property
    def uncertainty_labels(self) -> list[str]:
        """One for each of `model.uncertain`."""
        return [placed.label for placed in self.entries if placed.role == "uncertainty"]

    @functools.cached_property
    def drift_reach_hz(self) -> float:
        """The largest drift that its grids serve. It is small only if a line's centre lies at the edge of a band."""
        return self.model.plan.spline.reach_hz()

    @functools.cached_property
    def line_checksum(self) -> str:
        return self.spectroscopy.lines.checksum()
