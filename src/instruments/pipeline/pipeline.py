"""The way from level 1 to level 2, for separate spectra and for records.

The results are `Product`s, so that a command does not have to import xarray.
"""

import functools
import itertools
import tempfile
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeVar

from instruments.atmospheres.stand_ins import stand_in_notes
from instruments.elements.ripple import RippleEntry
from instruments.elements.setup import Setup
from instruments.execution.batches import Batching
from instruments.files.datasets.joining import join_along_time
from instruments.files.datasets.product import Product, stamp
from instruments.files.level1.sources import measurements_of
from instruments.files.measurement import Measurement
from instruments.forward.element import Element
from instruments.forward.scene import Scene
from instruments.pipeline.overridden import warn_of_overridden
from instruments.planning.planned import PlannedModel
from instruments.planning.planner import Planner
from instruments.records.batch import Batch, Pairs
from instruments.records.conclusion import Conclusion
from instruments.records.driver import run_record
from instruments.records.local_workers import LocalWorkers
from instruments.records.store import Store
from instruments.retrieval.blank import prepare_blank
from instruments.retrieval.checks.refitting import retrieve_and_check
from instruments.retrieval.estimation.diagnostics import retrieve_with_fits
from instruments.retrieval.groups import Outputs, retrieve_group
from instruments.retrieval.inputs.preparation import Prepared, Unusable, prepare
from instruments.retrieval.inputs.screening import place_of
from instruments.retrieval.inputs.simulated import for_simulated_spectra, prepare_simulated
from instruments.retrieval.level2.variables import process_by_group
from instruments.retrieval.simulation import setup_scene, simulate_measurement
from instruments.setups.load import active_periods, as_toml, with_periods
from instruments.status import reached_solver
from rtcore import Atmosphere
from rtcore.arrays import require_double_precision
from rtcore.errors import InputError

Atmospheres = Atmosphere | Sequence[Atmosphere] | None
PreparedChunks = Iterable[list[Prepared | Unusable]]
T = TypeVar("T")
SPECTRA_IN_A_BATCH = 64  # of a record
_SPECTRA_PREPARED_AT_ONCE = 256


class Pipeline:
    def __init__(
        self,
        setup: Setup,
        elements: Sequence[Element],
        like: "Pipeline | None",
        changed_keys: Collection[str] = (),
        *,
        simulates: bool = False,
    ) -> None:
        """If it `simulates`, a measurement gives only the conditions, and its spectrum is that of the a priori."""
        self.setup = setup
        self.setup_text = as_toml(setup)
        self._stand_ins = " ".join(stand_in_notes(setup))
        self.elements = elements
        self.planners: dict[tuple[int, ...], Planner] = {}  # by the periods that hold
        self._like, self._changed_keys, self._simulates = like, changed_keys, simulates

    @functools.cached_property
    def simulating(self) -> "Pipeline":
        self.require_one_instrument()
        return Pipeline(self.setup, self.elements, self._like and self._like.simulating, simulates=True)

    def for_level1(self, level1: Any) -> tuple["Pipeline", Any]:
        """This pipeline and level 1; or, without level 1, those that stand for the setup's simulated spectrum."""
        return (self.simulating, [Measurement({})]) if level1 is None else (self, level1)

    def planner_for(self, measurement: Measurement) -> Planner:
        """The planner of the setup, with the changes of the periods that hold on the measurement's date."""
        require_double_precision()
        periods = active_periods(self.setup, place_of(measurement, self.setup).time)
        if periods not in self.planners:
            like = self._like.planners.get(periods) if self._like else None
            setup = with_periods(self.setup, periods)
            self.planners[periods] = Planner(
                for_simulated_spectra(setup) if self._simulates else setup, self.elements, like
            )
        if self._changed_keys:
            warn_of_overridden(self._changed_keys, self.planners[periods].setup, measurement)
        return self.planners[periods]

    def prepare(
        self, level1: Any, *, atmospheres: Atmospheres = None, uncertainties: bool = False
    ) -> Iterator[list[Prepared | Unusable]]:
        """Prepare every measurement, a few hundred at a time.

        With `uncertainties`, the models vary those parameters too.
        """
        for chunk in self._chunks(level1, atmospheres, _SPECTRA_PREPARED_AT_ONCE):
            yield [self.prepare_measurement(one, air, uncertainties) for one, air in chunk]

    def prepare_measurement(
        self, measurement: Measurement, air: Atmosphere | None, uncertainties: bool
    ) -> Prepared | Unusable:
        prepare_with = prepare_simulated if self._simulates else prepare
        return prepare_with(self.planner_for(measurement), measurement, air, uncertainties)

    def prepare_blank(self, member: Unusable, air: Atmosphere | None, uncertainties: bool) -> Prepared:
        return prepare_blank(self.planner_for(member.measurement), member, air, uncertainties)

    def planned_models(self) -> Iterable[PlannedModel]:
        return (planned for planner in self.planners.values() for planned in planner.planned.values())

    def require_one_instrument(self) -> None:
        """Refuse a study that a joint retrieval cannot do."""

    def prepare_one(self, level1: Any, index: int, air: Atmosphere | None = None) -> Prepared:
        """Prepare the spectrum with this index. If it cannot be used, that is an error."""
        self.require_one_instrument()
        wanted = list(itertools.islice(measurements_of(level1, self.setup), index, index + 1)) if index >= 0 else []
        if index and not wanted:
            raise InputError(f"there is no spectrum {index}. Give an index from 0, under the number of spectra.")
        (member,) = next(self.prepare(wanted, atmospheres=air))
        if not isinstance(member, Prepared) or member.rejection:
            raise InputError(f"{member.measurement.source}: {member.rejection}")
        return member

    def prepare_and_check_one(self, level1: Any, air: Atmosphere | None) -> Prepared:
        """Prepare the first spectrum, with its bad channels, ripple and weights as a retrieval finds them."""
        member = self.prepare_one(level1, 0, air)
        setup = member.planned.setup
        if self._simulates or not (
            setup.checks.bad_channels or setup.solver.robust_loss or member.planned.model.ripples
        ):
            return member
        return retrieve_and_check(retrieve_with_fits, [member], Batching()).with_ripples_held(0)

    def read(self, level1: Any, atmospheres: Atmospheres) -> Iterator[tuple[Measurement, Atmosphere | None]]:
        """Each measurement, with any atmosphere that is given for it."""
        if not (self.setup.retrieve or self.elements):
            raise InputError("the setup retrieves nothing. Add a [[retrieve]] entry.")
        if not self.elements and all(isinstance(entry, RippleEntry) for entry in self.setup.retrieve):
            raise InputError("the setup retrieves nothing but ripple. Add a [[retrieve]] entry for a gas.")
        return _pair_with_atmospheres(measurements_of(level1, self.setup), atmospheres)

    def _chunks(self, level1: Any, atmospheres: Atmospheres, size: int) -> Iterator[Pairs]:
        pairs = self.read(level1, atmospheres)
        found = False
        while chunk := list(itertools.islice(pairs, size)):
            found = True
            yield chunk
        if not found:
            raise InputError("there is no spectrum to retrieve. Check the input.")

    @functools.cached_property
    def is_linked(self) -> bool:
        """Whether the prior links measurements, on any date. They are then retrieved as one record."""
        of_periods = [period.changes.get("retrieve") for period in self.setup.period]
        return (
            any(entry.is_linked for entry in self.setup.retrieve)
            or any(element.time_correlation_s() for element in self.elements)
            or _names_a_link(of_periods)
        )

    def retrieve(
        self, level1: Any, outputs: Outputs, *, atmospheres: Atmospheres = None, batching: Batching | None = None
    ) -> Product:
        """Give level 2 or an error budget, even if no spectrum reached the solver."""
        if self.is_linked and not self._simulates:
            return join_along_time(
                self.retrieve_record(level1, outputs, self.conclude, atmospheres=atmospheres, batching=batching)
            )
        chunks = self.prepare(level1, atmospheres=atmospheres, uncertainties=outputs.budget)
        return self.retrieve_separately(chunks, outputs, batching or Batching())

    def retrieve_separately(self, chunks: PreparedChunks, outputs: Outputs, batching: Batching) -> Product:
        work = functools.partial(retrieve_group, outputs=outputs, batching=batching)
        return join_along_time(
            [self._stamp_result(process_by_group(chunk, work, self.setup), outputs) for chunk in chunks]
        )

    def retrieve_record(
        self,
        level1: Any,
        outputs: Outputs,
        finish: Callable[[Conclusion, Batch], T],
        *,
        atmospheres: Atmospheres = None,
        batching: Batching | None = None,
        links_poor_fits: bool = False,
    ) -> list[T]:
        """Solve a record in this process, with its working files in a temporary folder. Then `finish` each batch."""
        with tempfile.TemporaryDirectory(prefix="mesoline-") as folder:
            workers = LocalWorkers(
                store=Store(Path(folder, "record")),
                read_chunks=lambda: self._chunks(level1, atmospheres, SPECTRA_IN_A_BATCH),
                make_batch=functools.partial(self.batch, batching=batching or Batching(), uncertainties=outputs.budget),
                finish=finish,
            )
            return run_record(workers, self.setup.solver, outputs, links_poor_fits=links_poor_fits)

    def batch(
        self, name: str, read: Callable[[], Pairs], store: Store, batching: Batching, uncertainties: bool = False
    ) -> Batch:
        return Batch(
            name=name,
            read=read,
            store=store,
            setup=self.setup,
            preparer=self,
            batching=batching,
            uncertainties=uncertainties,
        )

    def conclude(self, conclusion: Conclusion, batch: Batch) -> Product:
        return self._stamp_result(conclusion(batch), conclusion.outputs)

    def simulate(
        self,
        conditions: Measurement,
        *,
        air: Atmosphere | None = None,
        jacobians: bool,
        noise_seed: int | None,
        is_retrieved: bool = False,
    ) -> Product:
        """Simulate a measurement at the time, the place and the views of `conditions`."""
        product = simulate_measurement(
            self.planner_for(conditions),
            conditions,
            air=air,
            jacobians=jacobians,
            noise_seed=noise_seed,
            is_retrieved=is_retrieved,
        )
        return self.stamp(product, "simulation", "A simulated microwave spectrum")

    def setup_scene(self) -> Scene:
        """The scene of the setup's own views and a priori atmosphere."""
        return setup_scene(self.planner_for(Measurement({})))

    def stamp(self, product: Product, kind: str, title: str) -> Product:
        """Add the attributes that tell what a result is, and which setup made it."""
        attrs = stamp(kind, title) | {"instrument": self.setup.name, "setup": self.setup_text}
        origins = product["atmosphere"] if "atmosphere" in product.variables else [product.attrs.get("atmosphere")]
        if self._stand_ins and set(origins) != {"given"}:
            attrs["apriori_note"] = self._stand_ins
        if self.elements:
            attrs["own_elements"] = ", ".join(f"{element.name} ({type(element).__name__})" for element in self.elements)
        if functions := [own for one in self.planners.values() for own in one.setup.absorption.own_physics.functions]:
            named = (f"{own.name} ({own.role} {own.cache_key[:12]})" for own in functions)
            attrs["own_physics"] = ", ".join(dict.fromkeys(named))
        return Product(product.variables, attrs | product.attrs)

    def _stamp_result(self, product: Product, outputs: Outputs) -> Product:
        if outputs.budget and not outputs.stays_level2:
            return self.stamp(product, "errors", "An error budget")
        return self.stamp(product, "level2", "Profiles retrieved from microwave spectra")


def _names_a_link(changes: Any) -> bool:
    if isinstance(changes, dict):
        return bool(changes.get("time_correlation_s") or changes.get("shared")) or _names_a_link(list(changes.values()))
    return isinstance(changes, list) and any(map(_names_a_link, changes))


def _pair_with_atmospheres(
    measurements: Iterable[Measurement], atmospheres: Atmospheres
) -> Iterator[tuple[Measurement, Atmosphere | None]]:
    if atmospheres is None or isinstance(atmospheres, Atmosphere):
        yield from zip(measurements, itertools.repeat(atmospheres))
        return
    for measurement, air in itertools.zip_longest(measurements, atmospheres):
        if measurement is None or air is None:
            raise InputError(
                f"there are {len(atmospheres)} atmospheres, but not as many spectra. "
                "Give one atmosphere, or one for each spectrum."
            )
        yield measurement, air


def require_attempt(level2: Product) -> Product:
    """Raise an error if no spectrum even reached the solver."""
    if not reached_solver(level2["status"]).any():
        raise InputError(f"{level2['level1_source'][0]}: {level2['reason'][0]}")
    return level2
