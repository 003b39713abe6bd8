"""A planned model: the forward model, with what is needed to feed it and to label its results."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Bool, Float

from instruments.elements.entry import BuildContext
from instruments.elements.setup import PlacedEntry, Setup
from instruments.forward.model import ForwardModel
from instruments.planning.magnetic import FieldRange
from instruments.planning.reference import on_levels, with_needed_fields
from instruments.planning.spectroscopy import Spectroscopy
from instruments.planning.views import PlannedViews
from instruments.setups.sensor import Band
from instruments.status import Outcome, Rejected
from rtcore import Absorber, Atmosphere
from rtcore.atmosphere import interpolate_in_log_pressure
from rtcore.errors import InputWarning
from rtcore.lines.table import LineTable
from rtcore.planning.plan import SkyPlan
from rtcore.support.cache import digest

_TOLERANCES_MISSING = 4
_STRATOPAUSE_PA = 99.0


class Varied(NamedTuple):
    """What `as_function` varies, as far as the planning must know of it."""

    places: frozenset[str] = frozenset()  # of the entries whose value it varies
    lines: Bool[np.ndarray, " line"] | bool = False  # which then stay out of the table


@dataclasses.dataclass(frozen=True, eq=False)
class PlannedModel:
    """A model for many spectra. They have the same channels and setup, and similar views and atmospheres."""

    setup: Setup  # with the changes of its periods
    model: ForwardModel
    plain_plan: SkyPlan  # the model's, without its table of lines
    spectroscopy: Spectroscopy
    planned_for: Absorber  # whose grids it has, which may be those of a similar setup
    entries: list[PlacedEntry]  # those that act
    levels_pa: Float[np.ndarray, " level"]
    view_count: int
    missing_above_k: float  # what the air above the atmosphere's top would add to a channel
    field_range: FieldRange | None  # the strengths of the magnetic field that it serves, before any element acts
    split_cores: dict[str, Bool[np.ndarray, " _channel"]]  # by band: the channels on a split line's components
    link_layout: dict[str, str]  # by linked element: what must be the same in all measurements of a record
    views: PlannedViews
    context: BuildContext  # that its elements were built from
    plan_again: "Callable[..., PlannedModel]"  # `plan_model`, with the arguments that made this model as its defaults

    def check_top(self, *, retrieving: bool) -> None:
        """Warn if the atmosphere ends too low.

        A retrieval would put the missing emission into its highest levels. So it is refused if the top is in the
        stratosphere, unless the setup itself asks for that top.
        """
        if self.missing_above_k < _TOLERANCES_MISSING * self.setup.tolerance_k:
            return
        top_pa = self.levels_pa[-1]
        message = (
            f"the atmosphere ends at {top_pa:g} Pa, and the air above would add about {self.missing_above_k:.2g} K at "
            "the centre of a line. Extend it; to continue a file, name an atmosphere.climatology and set "
            "atmosphere.top_pa = 0.005."
        )
        if retrieving and top_pa >= _STRATOPAUSE_PA and not self.setup.atmosphere.given("top_pa", "pressure_pa"):
            raise Rejected(Outcome.NO_ATMOSPHERE, message)
        warnings.warn(message, InputWarning, stacklevel=2)

    @functools.cached_property
    def line_by_line(self) -> "PlannedModel":
        """The same model without its table of lines. It suits any temperature and any change of the lines."""
        if self.model.plan.grid.table is None:
            return self
        return dataclasses.replace(self, model=dataclasses.replace(self.model, plan=self.plain_plan))

    def for_air(self, air: Atmosphere) -> "PlannedModel":
        """This model, or the one without the table if the air is too cold or too warm for the table."""
        if self.model.plan.grid.table is None:
            return self
        nodes_pa, coldest_k, warmest_k = self._served_temperatures
        kelvin = interpolate_in_log_pressure(nodes_pa, air.pressure_pa, air.temperature_k)
        return self if np.all((kelvin > coldest_k) & (kelvin < warmest_k)) else self.line_by_line

    @functools.cached_property
    def _served_temperatures(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The pressure of each node, and the range of a priori temperatures there."""
        table = cast(LineTable, self.model.plan.grid.table)
        nodes_pa = np.exp(np.interp(self.plain_plan.positions, np.arange(len(self.levels_pa)), np.log(self.levels_pa)))
        return nodes_pa, np.asarray(table.coldest_k), np.asarray(table.warmest_k)

    def levels(self, air: Atmosphere) -> Atmosphere:
        """An atmosphere as the model takes it."""
        return on_levels(with_needed_fields(air, self.entries), self.levels_pa)

    @property
    def band_tables(self) -> dict[str, tuple[Band, Setup]]:
        """For each band of the model, its table and the setup that has it."""
        return {band.name: (band, self.setup) for band in self.setup.bands}

    @property
    def uncertainty_labels(self) -> list[str]:
        """The label of each element in `model.uncertain`."""
        return [placed.label for placed in self.entries if placed.role == "uncertainty"]

    @functools.cached_property
    def drift_reach_hz(self) -> float:
        """The largest drift in frequency that the grids allow. It is small only if a line is at the edge of a band."""
        return self.model.plan.spline.reach_hz()

    @functools.cached_property
    def identity(self) -> str:
        """A digest of the model, which is the same in every process."""
        return digest(self.model)

    @functools.cached_property
    def line_checksum(self) -> str:
        return self.spectroscopy.lines.checksum()
