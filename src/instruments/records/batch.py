"""A batch: some measurements of a record, which are read and prepared only when a task needs them."""

import dataclasses
import functools
import zlib
from collections.abc import Callable, Collection, Sequence

import numpy as np

from instruments.elements.setup import Setup
from instruments.execution.batches import Batching
from instruments.files.measurement import Measurement
from instruments.forward.model import ForwardModel
from instruments.planning.planner import Planner
from instruments.records.store import Store
from instruments.records.summary import BatchSummary, GroupSummary, summary_name
from instruments.retrieval.inputs.preparation import (
    Prepared,
    Unusable,
    atmosphere_for,
    model_for,
    observation_of,
    prepare,
)
from instruments.retrieval.inputs.screening import Screened
from instruments.retrieval.inputs.spectra import Spectrum
from instruments.retrieval.inputs.wind import with_usable_wind
from instruments.retrieval.simulation import every_view
from instruments.setups.schema import MAIN
from rtcore import Atmosphere
from rtcore.errors import InputError

Pairs = Sequence[tuple[Measurement, Atmosphere | None]]


@dataclasses.dataclass(frozen=True)
class Batch:
    name: str
    read: Callable[[], Pairs]
    store: Store
    setup: Setup
    planner_for: Callable[[Measurement], Planner]
    planners: Collection[Planner]  # those in use so far
    batching: Batching
    uncertainties: bool  # whether the models vary the uncertain parameters too, as an error budget needs

    @functools.cached_property
    def pairs(self) -> Pairs:
        return self.read()

    def model_of(self, group: GroupSummary) -> ForwardModel:
        """The model of a group. The batch is read only if this process has not planned that model yet."""
        known = (planned for planner in self.planners for planned in planner.planned.values())
        if planned := next((planned for planned in known if planned.identity == group.model_identity), None):
            return planned.model
        self.require_unchanged()
        row = group.rows[0]
        return self.with_model(row, self.prepare(row)).planned.model

    def prepare(self, row: int) -> Prepared | Unusable:
        measurement, air = self.pairs[row]
        return prepare(self.planner_for(measurement), measurement, air, self.uncertainties)

    def prepare_all(self) -> list[Prepared | Unusable]:
        """Prepare every spectrum of the batch. The survey must have run first."""
        self.require_unchanged()
        return [self.prepare(row) for row in range(len(self.pairs))]

    def with_model(self, row: int, member: Prepared | Unusable) -> Prepared:
        """Give an unusable measurement a model, with the setup's views and blank channels.

        This may raise an `InputError`.
        """
        if isinstance(member, Prepared):
            return member
        planner = self.planner_for(member.measurement)
        geometry = every_view(Measurement({}), planner.setup)
        spectra = {
            band.name: Spectrum.blank(
                planner.axes[band.name].of_setup.used, geometry.view_count if band.follows_views else 1
            )
            for band in planner.setup.bands
        }
        screened = Screened(geometry, spectra, member.place)
        air, origin = atmosphere_for(planner, member.measurement, member.place, self.pairs[row][1])
        air = with_usable_wind(air, planner.setup, screened.geometry, self.uncertainties)
        planned = model_for(planner, screened, air, self.uncertainties)
        masks = {band: np.zeros(spectrum.y_k.shape, bool) for band, spectrum in spectra.items()}
        return Prepared(
            measurement=member.measurement,
            place=member.place,
            geometry=screened.geometry,
            spectra=spectra,
            atmosphere_origin=origin,
            planned=planned,
            observation=observation_of(screened, planned, air),
            suspects=masks,
            left_out=masks,
            recovered_shift_hz=None,
            rejection=member.rejection,
        )

    def checksums(self) -> list[int]:
        bands = (measurement.bands.get(MAIN) for measurement, _ in self.pairs)
        return [zlib.crc32(np.ascontiguousarray(band.y_k).data) if band else 0 for band in bands]

    @functools.cached_property
    def summary(self) -> BatchSummary:
        return BatchSummary.load(self.store, self.name)

    def require_unchanged(self) -> None:
        if self.summary.checksums != self.checksums():
            self.store.remove(summary_name(self.name))
            raise InputError(
                f"{self.summary.sources[0]}, or a file read with it, changed or became unreadable during the run. "
                "Run the command again."
            )
