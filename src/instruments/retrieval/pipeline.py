"""The way from level 1 to level 2, in steps that the workbench, runs and commands can also take one by one.

Its results are `Product`s, so that a command need not import xarray.
"""

import itertools
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any, cast

import numpy as np

from instruments.elements.ripple import RippleEntry
from instruments.elements.setup import Setup
from instruments.files.joining import joined
from instruments.files.level1 import measurements_of
from instruments.files.measurement import Measurement
from instruments.files.product import Product, stamp
from instruments.forward.element import Element
from instruments.planning.planner import Planner
from instruments.retrieval import estimate
from instruments.retrieval.checks.rounds import checked
from instruments.retrieval.level2 import level2_of, level2_without_results
from instruments.retrieval.prepare import Prepared, Unusable, prepare
from instruments.retrieval.programs import Batching
from instruments.retrieval.screening import place_of
from instruments.retrieval.simulation import simulated
from instruments.setups.load import active_periods, as_toml, with_periods
from instruments.status import attempted
from rtcore import Atmosphere
from rtcore.errors import InputError

Atmospheres = Atmosphere | Sequence[Atmosphere] | None
# What to compute for measurements that share a compiled program. It gives one row for each.
GroupWork = Callable[[list[Prepared]], Product]
_AT_ONCE = 256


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
        if not (self.setup.retrieve or self.elements):
            raise InputError("the setup retrieves nothing. Add a [[retrieve]] entry.")
        if not self.elements and all(isinstance(entry, RippleEntry) for entry in self.setup.retrieve):
            raise InputError("the setup retrieves nothing but ripple. Add a [[retrieve]] entry for a gas.")
        pairs = _paired(measurements_of(level1, self.setup), atmospheres)
        found = False
        while chunk := list(itertools.islice(pairs, _AT_ONCE)):
            found = True
            yield [
                prepare(self.planner_for(measurement), measurement, air, uncertainties) for measurement, air in chunk
            ]
        if not found:
            raise InputError("there is no spectrum to retrieve. Check the input.")

    def processed(
        self, chunks: Iterable[list[Prepared | Unusable]], work: GroupWork, *, kind: str, title: str
    ) -> Product:
        """`work` on each group of measurements that share a program, with a row for every measurement, in order."""
        return joined([self._stamped(self._by_group(chunk, work), kind, title) for chunk in chunks])

    def level2(
        self, level1: Any, *, atmospheres: Atmospheres = None, spectra: bool, batching: Batching | None = None
    ) -> Product:
        """What `Retrieval.retrieve` gives, even if no spectrum could be attempted."""
        function = estimate.retrieve_with_fits if spectra else estimate.retrieve_without_fits

        def retrieved(group: list[Prepared]) -> Product:
            return level2_of(checked(function, group, batching or Batching()), spectra)

        chunks = self.prepared(level1, atmospheres=atmospheres)
        return self.processed(chunks, retrieved, kind="level2", title="Profiles retrieved from microwave spectra")

    def simulation(
        self, conditions: Measurement, *, air: Atmosphere | None = None, jacobians: bool, noise_seed: int | None
    ) -> Product:
        """What `Retrieval.simulate` gives, for the time, place and views of `conditions`."""
        product = simulated(
            self.planner_for(conditions), conditions, air=air, jacobians=jacobians, noise_seed=noise_seed
        )
        return self._stamped(product, "simulation", "A simulated microwave spectrum")

    def _by_group(self, chunk: list[Prepared | Unusable], work: GroupWork) -> Product:
        rows_of: dict[Hashable, list[int]] = {}
        for row, member in enumerate(chunk):
            rows_of.setdefault(member.group_key if isinstance(member, Prepared) else None, []).append(row)
        parts = []
        for key, rows in rows_of.items():
            group = [chunk[row] for row in rows]
            parts.append(
                level2_without_results(group, self.setup) if key is None else work(cast(list[Prepared], group))
            )
        if len(parts) == 1:
            return parts[0]
        return joined(parts).rows(np.argsort(np.concatenate(list(rows_of.values()))))

    def _stamped(self, product: Product, kind: str, title: str) -> Product:
        attrs = stamp(kind, title) | {"instrument": self.setup.name, "setup": self.setup_text}
        if self.elements:
            attrs["own_elements"] = ", ".join(f"{element.name} ({type(element).__name__})" for element in self.elements)
        return Product(product.variables, attrs | product.attrs)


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
