"""The last stage of a record: level 2 for each batch."""

import collections
import dataclasses
import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import cast

import numpy as np
from jaxtyping import Bool

from instruments.elements.profile import profiles_among
from instruments.execution.batches import batching_for_few, run_for_each
from instruments.files.datasets.product import Product, Variable, variable
from instruments.files.profiles.level2 import NOISE_DRAWS
from instruments.forward.element import Element
from instruments.forward.links import Links
from instruments.records.batch import Batch
from instruments.records.budget import RESPONSE_LAYOUT, RESPONSES
from instruments.records.chain import NEIGHBOURHOOD_LAYOUT, NEIGHBOURHOODS, Neighbourhood
from instruments.records.diagnostics import SolvedMeasurement, StepBudget, diagnose_with_fits, diagnose_without_fits
from instruments.records.error_columns import ErrorColumns
from instruments.records.relinearisation import states_of
from instruments.records.solved import SolvedGroup, SolvedSteps, load_solved_groups
from instruments.records.store import Store
from instruments.records.summary import Role
from instruments.retrieval.checks.refitting import CheckedGroup, Judgement
from instruments.retrieval.estimation.budget import ErrorEffects
from instruments.retrieval.groups import Outputs, retrieve_group
from instruments.retrieval.inputs.preparation import Prepared, Unusable
from instruments.retrieval.level2.budget import budget_variables
from instruments.retrieval.level2.variables import element_variables, join_in_order, level2_of, process_by_group
from instruments.status import Doubt
from rtcore.arrays import select_rows


@dataclasses.dataclass(frozen=True)
class Conclusion:
    """The task that gives a batch's level 2. It holds that batch's part of the solved record."""

    outputs: Outputs
    steps: Mapping[int, SolvedSteps] = dataclasses.field(default_factory=dict)  # by group
    iterations: int = 0
    chunk_size: int = 1
    is_shared: Bool[np.ndarray, " whitened"] = dataclasses.field(default_factory=lambda: np.zeros(0, bool))
    shared: Mapping[str, Variable] = dataclasses.field(default_factory=dict)
    attrs: Mapping[str, str] = dataclasses.field(default_factory=dict)
    is_record: bool = False  # False if no spectrum of the whole run could be linked
    error_columns: ErrorColumns | None = None  # if a budget is wanted

    def __call__(self, batch: Batch) -> Product:
        prepared = batch.prepare_all()
        parts, rows = [], []
        for group in load_solved_groups(batch, prepared, self.steps, Role.LINKED):
            parts.append(self._linked_level2(batch, group))
            rows += group.rows
        for group in load_solved_groups(batch, prepared, self.steps, Role.BY_NEIGHBOURS):
            separate = self._retrieve_separately(batch, [prepared[row] for row in group.rows], budget=False)
            parts.append(self._fill_from_neighbours(batch, group, separate))
            rows += group.rows
        if rest := sorted(set(range(len(prepared))) - set(rows)):
            parts.append(self._unlinked_level2(batch, [prepared[row] for row in rest]))
            rows += rest
        level2 = join_in_order(parts, rows)
        return Product(level2.variables | dict(self.shared), level2.attrs | dict(self.attrs))

    def linked_groups(self, batch: Batch) -> Iterator[SolvedGroup]:
        return load_solved_groups(batch, batch.prepare_all(), self.steps, Role.LINKED)

    def neighbourhoods(self, batch: Batch, steps: SolvedSteps) -> list[Neighbourhood]:
        return batch.store.load_steps(NEIGHBOURHOODS, steps.position, self.chunk_size, like=NEIGHBOURHOOD_LAYOUT)

    def _diagnose(self, batch: Batch, group: SolvedGroup) -> dict[str, np.ndarray]:
        budgets = self._budgets(batch, group)
        inputs = [
            SolvedMeasurement(
                observation=group.members[index].observation,
                x=group.x[index],
                status=np.asarray(group.steps.status[index]),
                iterations=np.asarray(group.survey["iterations"][index] + self.iterations, "i4"),
                neighbourhood=neighbourhood,
                places=group.places,
                is_shared=self.is_shared,
                budget=budgets[index] if budgets else None,
            )
            for index, neighbourhood in enumerate(self.neighbourhoods(batch, group.steps))
        ]
        diagnose = diagnose_with_fits if self.outputs.spectra else diagnose_without_fits
        results = run_for_each(diagnose, group.model, inputs, batch.batching)
        has_shared = np.any(self.is_shared)
        return {name: values for name, values in results.items() if has_shared or not name.endswith("_e_shared")}

    def _budgets(self, batch: Batch, group: SolvedGroup) -> list[StepBudget]:
        """The budget of each step. It has all error patterns of the record, but only the group's own gases."""
        if (columns := self.error_columns) is None:
            return []
        places, of_gases = group.places, columns.of_gases(group.summary)
        reruns = None
        if self.outputs.reruns:
            runs = np.concatenate([np.arange(1 + columns.pattern_count), 1 + of_gases])
            reruns = states_of(group.survey, group.steps.rerun_whitened[:, runs])
        budgets = []
        responses = batch.store.load_steps(RESPONSES, group.steps.position, self.chunk_size, like=RESPONSE_LAYOUT)
        for index, (systematic, random) in enumerate(responses):
            effects = ErrorEffects(
                of_parameters=systematic[places, : columns.pattern_count],
                of_apriori=systematic[np.ix_(places, of_gases)],
                ripple_covariance=random[np.ix_(places, places)],
            )
            budgets.append(StepBudget(effects, select_rows(reruns, index)))
        return budgets

    def _budget_variables(self, group: SolvedGroup, results: Mapping[str, np.ndarray]) -> dict[str, Variable]:
        columns = self.error_columns
        return budget_variables(group.model.retrieved, results, columns.pattern_counts) if columns else {}

    def _linked_level2(self, batch: Batch, group: SolvedGroup) -> Product:
        results = self._diagnose(batch, group)
        judgements = [Judgement("", Doubt(bits)) for bits in (results["doubts"] | group.survey["doubts"]).tolist()]
        level2 = level2_of(CheckedGroup(group.members, results, judgements), self.outputs.spectra)
        of_record = _record_variables(group.model.retrieved, results) | self._budget_variables(group, results)
        return Product(level2.variables | of_record, level2.attrs)

    def _fill_from_neighbours(self, batch: Batch, group: SolvedGroup, separate: Product) -> Product:
        """Replace the linked elements of a failed fit. The rest of it stays, to show what went wrong."""
        results = self._diagnose(batch, group)
        linked = [group.model.retrieved[index] for index in cast(Links, group.model.links).elements]
        variables = separate.variables | _record_variables(linked, results)
        for element in linked:
            variables |= element_variables(element, results, group.members[0])
        names = [profile.single().name for profile in profiles_among(linked)]
        of_linked = ("source", *(f"{name}_{term}" for name in names for term in ("error", "nonlinearity")))
        budget = self._budget_variables(group, results)
        variables |= {name: values for name, values in budget.items() if name.startswith(of_linked)}
        separate["quality"][:] |= int(Doubt.NEIGHBOURS_ONLY)
        return Product(variables, separate.attrs)

    def _unlinked_level2(self, batch: Batch, prepared: list[Prepared | Unusable]) -> Product:
        """Retrieve the spectra that are not in the record.

        They get a doubt if the setup links them or any other spectrum.
        """
        level2 = self._retrieve_separately(batch, prepared, budget=self.outputs.budget)
        has_links = np.array([isinstance(member, Prepared) and bool(member.planned.link_layout) for member in prepared])
        level2["quality"][(level2["status"] == 0) & (has_links | self.is_record)] |= int(Doubt.NOT_LINKED)
        return level2

    def _retrieve_separately(self, batch: Batch, prepared: list[Prepared | Unusable], *, budget: bool) -> Product:
        """Beside a record, these are few. So they do not repay a program that is compiled whole."""
        batching = batching_for_few(batch.batching) if self.is_record else batch.batching
        retrieve = functools.partial(retrieve_group, outputs=self.outputs._replace(budget=budget), batching=batching)
        return process_by_group(prepared, retrieve, batch.setup)


class NeighbourhoodUses:
    """It removes each chunk of neighbourhoods once all batches that need it are concluded. They fill the most disk."""

    def __init__(self, store: Store, conclusions: Mapping[str, Conclusion]) -> None:
        self._store = store
        self._chunks = {
            name: {chunk for steps in one.steps.values() for chunk in (steps.position // one.chunk_size).tolist()}
            for name, one in conclusions.items()
        }
        self._uses = collections.Counter(chunk for chunks in self._chunks.values() for chunk in chunks)

    def end(self, batch: str) -> None:
        for chunk in self._chunks.pop(batch, ()):
            self._uses[chunk] -= 1
            if not self._uses[chunk]:
                self._store.remove_chunk(NEIGHBOURHOODS, chunk)


def _record_variables(elements: Sequence[Element], results: Mapping[str, np.ndarray]) -> dict[str, Variable]:
    variables = {}
    for single in (profile.single() for profile in profiles_among(elements)):
        name, axis, unit = single.name, single.output_axis(), single.unit_name()
        labels: dict[str, tuple[str, str, str, dict[str, str]]] = {
            "time_resolution": (axis, "s", "width in time of the response to a change of the whole profile", {}),
            "avkm_own": (
                f"{axis} {axis}_avk",
                "1",
                "averaging kernels for a change at this time alone",
                {"state_unit": single.state_unit},
            ),
            "e_shared": (axis, unit, "error from that of the shared values, one sigma; the same at all times", {}),
            NOISE_DRAWS: (f"draw {axis}", unit, "draws of the noise error, each correlated over the whole record", {}),
        }
        for suffix, (dims, units, meaning, attrs) in labels.items():
            if (key := f"{name}_{suffix}") in results:
                values = results[key].astype("f4") if suffix == NOISE_DRAWS else results[key]
                variables[key] = variable(f"time {dims}", values, units, f"{name}: {meaning}", **attrs)
    return variables
