"""The way from level 1 to level 2, in steps that the workbench, runs and commands can also take one by one.

Its results are `Product`s, so that a command need not import xarray.
"""

import functools
import itertools
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from instruments.elements.ripple import RippleEntry
from instruments.elements.setup import Setup
from instruments.execution.batches import Batching
from instruments.files.datasets.joining import joined
from instruments.files.datasets.product import Product, stamp
from instruments.files.level1.sources import measurements_of
from instruments.files.measurement import Measurement
from instruments.forward.element import Element
from instruments.planning.planner import Planner
from instruments.records.batch import Batch, Pairs
from instruments.records.conclusion import Conclusion
from instruments.records.driver import solved_record
from instruments.records.store import Store
from instruments.records.survey import Survey
from instruments.retrieval.checks.rounds import checked
from instruments.retrieval.estimation import diagnostics
from instruments.retrieval.inputs.preparation import Prepared, Unusable, prepare
from instruments.retrieval.inputs.screening import place_of
from instruments.retrieval.level2.variables import GroupWork, by_group, level2_of
from instruments.retrieval.simulation import simulated
from instruments.setups.load import active_periods, as_toml, with_periods
from instruments.status import attempted
from rtcore import Atmosphere
from rtcore.errors import InputError

Atmospheres = Atmosphere | Sequence[Atmosphere] | None
_AT_ONCE, _IN_A_BATCH = 256, 64
_LEVEL2_TITLE = "Profiles retrieved from microwave spectra"


class Pipeline:
    def __init__(self, setup: Setup, elements: Sequence[Element], like: "Pipeline | None") -> None:
        self.setup = setup
        self.setup_text = as_toml(setup)
        self.elements = elements
        self.planners: dict[tuple[int, ...], Planner] = {}  # by the periods that hold
        self._like = like

    def planner_for(self, measurement: Measurement) -> Planner:
        """That of the setup as it stands on the measurement's date."""
        periods = active_periods(self.setup, place_of(measurement, self.setup).time)
        if periods not in self.planners:
            like = self._like.planners.get(periods) if self._like else None
            self.planners[periods] = Planner(with_periods(self.setup, periods), self.elements, like)
        return self.planners[periods]

    def prepared(
        self, level1: Any, *, atmospheres: Atmospheres = None, uncertainties: bool = False
    ) -> Iterator[list[Prepared | Unusable]]:
        """Every measurement, ready to run, a few hundred at a time. With `uncertainties`, the models vary those too."""
        for chunk in self._chunks(level1, atmospheres, _AT_ONCE):
            yield [
                prepare(self.planner_for(measurement), measurement, air, uncertainties) for measurement, air in chunk
            ]

    def one_prepared(self, level1: Any, index: int, air: Atmosphere | None = None) -> Prepared:
        """For work on a single spectrum, whose failure is then a refusal."""
        wanted = list(itertools.islice(measurements_of(level1, self.setup), index, index + 1)) if index >= 0 else []
        if index and not wanted:
            raise InputError(f"there is no spectrum {index}. Give an index from 0, under the number of spectra.")
        (member,) = next(self.prepared(wanted, atmospheres=air))
        if not isinstance(member, Prepared) or member.rejection:
            raise InputError(f"{member.measurement.source}: {member.rejection}")
        return member

    def _chunks(self, level1: Any, atmospheres: Atmospheres, size: int) -> Iterator[Pairs]:
        if not (self.setup.retrieve or self.elements):
            raise InputError("the setup retrieves nothing. Add a [[retrieve]] entry.")
        if not self.elements and all(isinstance(entry, RippleEntry) for entry in self.setup.retrieve):
            raise InputError("the setup retrieves nothing but ripple. Add a [[retrieve]] entry for a gas.")
        pairs = _paired(measurements_of(level1, self.setup), atmospheres)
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

    def require_separate(self, what: str) -> None:
        if self.is_linked:
            raise InputError(
                f"{what} does not suit a setup that links all spectra into one record. Do without it, or set the keys "
                "time_correlation_s and shared to false."
            )

    def batch(self, name: str, read: Callable[[], Pairs], store: Store, batching: Batching) -> Batch:
        return Batch(
            name=name,
            read=read,
            store=store,
            setup=self.setup,
            planner_for=self.planner_for,
            planners=self.planners.values(),
            batching=batching,
        )

    def record(
        self, level1: Any, atmospheres: Atmospheres, *, survey: Survey, spectra: bool, batching: Batching
    ) -> Iterator[tuple[Conclusion, Batch]]:
        """Each batch of the solved record. Level 1 is read twice, and the rest is kept on disk."""
        with tempfile.TemporaryDirectory(prefix="mesoline-") as folder:
            store = Store(Path(folder, "record"))

            def chunks() -> Iterator[Pairs]:
                return self._chunks(level1, atmospheres, _IN_A_BATCH)

            def batches() -> Iterator[Batch]:
                for number, pairs in enumerate(chunks()):
                    yield self.batch(str(number), functools.partial(list, pairs), store, batching)

            def read_alone(name: str) -> Pairs:
                return next(itertools.islice(chunks(), int(name), None))

            def perform(tasks: Mapping[str, Callable[[Batch], None]]) -> None:
                for name, task in tasks.items():
                    task(self.batch(name, functools.partial(read_alone, name), store, batching))

            names = []
            for batch in batches():
                survey(batch)
                names.append(batch.name)
            conclusions = solved_record(store, names, solver=self.setup.solver, spectra=spectra, perform=perform)
            for batch in batches():
                yield conclusions[batch.name], batch

    def concluded(self, conclusion: Conclusion, batch: Batch) -> Product:
        return self.stamped(conclusion(batch), "level2", _LEVEL2_TITLE)

    def processed(
        self, chunks: Iterable[list[Prepared | Unusable]], work: GroupWork, *, kind: str, title: str
    ) -> Product:
        return joined([self.stamped(by_group(chunk, work, self.setup), kind, title) for chunk in chunks])

    def level2(
        self, level1: Any, *, atmospheres: Atmospheres = None, spectra: bool, batching: Batching | None = None
    ) -> Product:
        """What `Retrieval.retrieve` gives, even if no spectrum could be attempted."""
        batching = batching or Batching()
        if self.is_linked:
            record = self.record(level1, atmospheres, survey=Survey(), spectra=spectra, batching=batching)
            return joined([self.concluded(conclusion, batch) for conclusion, batch in record])
        return self.retrieved(self.prepared(level1, atmospheres=atmospheres), spectra=spectra, batching=batching)

    def retrieved(self, chunks: Iterable[list[Prepared | Unusable]], *, spectra: bool, batching: Batching) -> Product:
        """Level 2 of prepared measurements, each by itself."""
        function = diagnostics.retrieve_with_fits if spectra else diagnostics.retrieve_without_fits

        def of_group(group: list[Prepared]) -> Product:
            return level2_of(checked(function, group, batching), spectra)

        return self.processed(chunks, of_group, kind="level2", title=_LEVEL2_TITLE)

    def simulation(
        self, conditions: Measurement, *, air: Atmosphere | None = None, jacobians: bool, noise_seed: int | None
    ) -> Product:
        """What `Retrieval.simulate` gives, for the time, place and views of `conditions`."""
        product = simulated(
            self.planner_for(conditions), conditions, air=air, jacobians=jacobians, noise_seed=noise_seed
        )
        return self.stamped(product, "simulation", "A simulated microwave spectrum")

    def stamped(self, product: Product, kind: str, title: str) -> Product:
        attrs = stamp(kind, title) | {"instrument": self.setup.name, "setup": self.setup_text}
        if self.elements:
            attrs["own_elements"] = ", ".join(f"{element.name} ({type(element).__name__})" for element in self.elements)
        return Product(product.variables, attrs | product.attrs)


def _names_a_link(changes: Any) -> bool:
    if isinstance(changes, dict):
        return bool(changes.get("time_correlation_s") or changes.get("shared")) or _names_a_link(list(changes.values()))
    return isinstance(changes, list) and any(map(_names_a_link, changes))


def _paired(
    measurements: Iterable[Measurement], atmospheres: Atmospheres
) -> Iterator[tuple[Measurement, Atmosphere | None]]:
    if atmospheres is None or isinstance(atmospheres, Atmosphere):
        yield from zip(measurements, itertools.repeat(atmospheres))
        return
    for measurement, air in itertools.zip_longest(measurements, atmospheres):
        if measurement is None or air is None:
            raise InputError(
                f"there are {len(atmospheres)} atmospheres, but not as many spectra. Give one, or one for each."
            )
        yield measurement, air


def require_attempt(level2: Product) -> Product:
    """A result in which no spectrum even reached the solver is a refusal of the input."""
    if not attempted(level2["status"]).any():
        raise InputError(f"{level2['level1_source'][0]}: {level2['reason'][0]}")
    return level2
