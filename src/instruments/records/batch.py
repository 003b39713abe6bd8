"""A batch: some measurements of a record, which are read and prepared only when a task needs them."""

import dataclasses
import functools
import zlib
from collections.abc import Callable, Iterable, Sequence
from typing import Protocol

import numpy as np

from instruments.elements.setup import Setup
from instruments.execution.batches import Batching
from instruments.files.measurement import Measurement
from instruments.forward.model import ForwardModel
from instruments.planning.planned import PlannedModel
from instruments.records.store import Store
from instruments.records.summary import BatchSummary, GroupSummary, summary_name
from instruments.retrieval.inputs.preparation import (
    Prepared,
    Unusable,
)
from instruments.setups.schema import MAIN
from rtcore import Atmosphere
from rtcore.errors import InputError

Pairs = Sequence[tuple[Measurement, Atmosphere | None]]


class Preparer(Protocol):
    """Whoever has the planned models of a record."""

    def prepare_measurement(
        self, measurement: Measurement, air: Atmosphere | None, uncertainties: bool
    ) -> Prepared | Unusable: ...

    def prepare_blank(self, member: Unusable, air: Atmosphere | None, uncertainties: bool) -> Prepared: ...

    def planned_models(self) -> Iterable[PlannedModel]:
        """The models that are in use so far."""


@dataclasses.dataclass(frozen=True)
class Batch:
    name: str
    read: Callable[[], Pairs]
    store: Store
    setup: Setup
    preparer: Preparer
    batching: Batching
    uncertainties: bool  # whether the models vary the uncertain parameters too, as an error budget needs

    @functools.cached_property
    def pairs(self) -> Pairs:
        return self.read()

    def model_of(self, group: GroupSummary) -> ForwardModel:
        """The model of a group. The batch is read only if this process has not planned that model yet."""
        known = self.preparer.planned_models()
        if planned := next((planned for planned in known if planned.identity == group.model_identity), None):
            return planned.model
        self.require_unchanged()
        row = group.rows[0]
        return self.with_model(row, self.prepare(row)).planned.model

    def prepare(self, row: int) -> Prepared | Unusable:
        return self.preparer.prepare_measurement(*self.pairs[row], self.uncertainties)

    @functools.cached_property
    def prepared(self) -> list[Prepared | Unusable]:
        return [self.prepare(row) for row in range(len(self.pairs))]

    def prepare_all(self) -> list[Prepared | Unusable]:
        """Prepare every spectrum of the batch. The survey must have run first."""
        self.require_unchanged()
        return self.prepared

    def with_model(self, row: int, member: Prepared | Unusable) -> Prepared:
        """Give an unusable measurement a model, with the setup's views and blank channels.

        This may raise an `InputError`.
        """
        if isinstance(member, Prepared):
            return member
        return self.preparer.prepare_blank(member, self.pairs[row][1], self.uncertainties)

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
