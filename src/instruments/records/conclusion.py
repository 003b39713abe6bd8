"""The last stage of a record: level 2 for each batch."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
from jaxtyping import Bool, Float, Int

from instruments.elements.profile import profiles_among
from instruments.execution.batches import run
from instruments.files.datasets.product import Product, Variable, variable
from instruments.files.profiles.level2 import NOISE_DRAWS
from instruments.forward.element import Element
from instruments.forward.links import Links
from instruments.records import functions
from instruments.records.batch import Batch, Role, survey_name
from instruments.records.chain import SURROUNDINGS, surroundings_name
from instruments.records.functions import Settled, Surroundings, condensed_in
from instruments.records.relinearisation import states_of
from instruments.records.store import Table, from_table, row_of
from instruments.records.survey import mask_name
from instruments.retrieval.checks.rounds import Checked, Judgement, checked, with_found_ripples
from instruments.retrieval.estimation.diagnostics import retrieve_with_fits
from instruments.retrieval.inputs.preparation import Prepared, Unusable
from instruments.retrieval.level2.variables import by_group, element_variables, in_order, level2_of
from instruments.status import Doubt
from oem.quadratic import Quadratic
from oem.sequences.diagnostics import Probe, Trace, Traced
from oem.sequences.smoother import Message, Step


class Steps(NamedTuple):
    """Measurements of one group in their solved record."""

    row: Int[np.ndarray, " step"]  # in the group
    position: Int[np.ndarray, " step"]  # in the record
    time_s: Float[np.ndarray, " step"]
    role: Int[np.ndarray, " step"]
    white: Float[np.ndarray, "step white"]
    status: Int[np.ndarray, " step"]


class Members(NamedTuple):
    """Measurements of one group and role."""

    rows: list[int]  # in the batch
    group: list[Prepared]  # with their bad channels and ripples as the survey found them
    x: Float[np.ndarray, "step state"]
    steps: Steps
    survey: Table
    places: Int[np.ndarray, " state"]


@dataclasses.dataclass(frozen=True)
class Conclusion:
    spectra: bool
    steps: Mapping[int, Steps] = dataclasses.field(default_factory=dict)  # by group
    iterations: int = 0
    chunk_size: int = 1
    is_shared: Bool[np.ndarray, " white"] = dataclasses.field(default_factory=lambda: np.zeros(0, bool))
    shared: Mapping[str, Variable] = dataclasses.field(default_factory=dict)
    attrs: Mapping[str, str] = dataclasses.field(default_factory=dict)
    is_record: bool = False  # False if no spectrum of the whole run could be linked

    def __call__(self, batch: Batch) -> Product:
        prepared = batch.all_prepared()
        parts, rows = [], []
        for members in self.members(batch, prepared, Role.LINKED):
            parts.append(self._linked(batch, members))
            rows += members.rows
        for members in self.members(batch, prepared, Role.BY_NEIGHBOURS):
            separate = self._separately(batch, [prepared[row] for row in members.rows])
            parts.append(self._with_neighbours(batch, members, separate))
            rows += members.rows
        if rest := sorted(set(range(len(prepared))) - set(rows)):
            parts.append(self._alone(batch, [prepared[row] for row in rest]))
            rows += rest
        level2 = in_order(parts, rows)
        return Product(level2.variables | dict(self.shared), level2.attrs | dict(self.attrs))

    def members(self, batch: Batch, prepared: Sequence[Prepared | Unusable], role: Role) -> Iterator[Members]:
        described = batch.summary["groups"]
        for number, of_group in self.steps.items():
            steps = row_of(of_group, of_group.role == role)
            if not len(steps.row):
                continue
            survey = batch.store.load(survey_name(batch.name, number), steps.row)
            rows = [described[number]["rows"][row] for row in steps.row]
            group = [
                _as_surveyed(batch.with_model(row, prepared[row]), survey, index) for index, row in enumerate(rows)
            ]
            yield Members(
                rows=rows,
                group=group,
                x=states_of(survey, steps.white),
                steps=steps,
                survey=survey,
                places=np.argsort(described[number]["order"]),
            )

    def _results(self, batch: Batch, members: Members) -> dict[str, np.ndarray]:
        model = members.group[0].planned.model
        condensed = condensed_in(members.survey, model)
        inputs = [
            Settled(
                observation=member.observation,
                condensed=row_of(condensed, index),
                x=members.x[index],
                status=np.asarray(members.steps.status[index]),
                iterations=np.asarray(members.survey["iterations"][index] + self.iterations, "i4"),
                surroundings=surroundings,
                places=members.places,
                is_shared=self.is_shared,
            )
            for index, (member, surroundings) in enumerate(zip(members.group, self._surroundings(batch, members.steps)))
        ]
        function = functions.concluded_with_fits if self.spectra else functions.concluded_without_fits
        results = run(function, model, inputs, batch.batching)
        return {
            name: values for name, values in results.items() if np.any(self.is_shared) or not name.endswith("_e_shared")
        }

    def _surroundings(self, batch: Batch, steps: Steps) -> list[Surroundings]:
        chunks, rows = np.divmod(steps.position, self.chunk_size)
        found: dict[int, Surroundings] = {}
        for chunk in np.unique(chunks).tolist():
            indices = np.flatnonzero(chunks == chunk)
            table = batch.store.load(surroundings_name(chunk), rows[indices])
            stacked = from_table(table, SURROUNDINGS, like=_SURROUNDINGS_LAYOUT)
            found |= {index: row_of(stacked, row) for row, index in enumerate(indices.tolist())}
        return [found[index] for index in range(len(rows))]

    def _linked(self, batch: Batch, members: Members) -> Product:
        results = self._results(batch, members)
        doubts = results["doubts"] | members.survey["doubts"]
        judgements = [Judgement("", Doubt(bits)) for bits in doubts.tolist()]
        level2 = level2_of(Checked(members.group, results, judgements), self.spectra)
        retrieved = members.group[0].planned.model.retrieved
        return Product(level2.variables | _record_variables(retrieved, results), level2.attrs)

    def _with_neighbours(self, batch: Batch, members: Members, separate: Product) -> Product:
        """The rest of a failed fit stays, to show what went wrong."""
        results, first = self._results(batch, members), members.group[0]
        model = first.planned.model
        linked = [model.retrieved[index] for index in cast(Links, model.links).elements]
        variables = separate.variables | _record_variables(linked, results)
        for element in linked:
            variables |= element_variables(element, results, first)
        separate["quality"][:] |= int(Doubt.NEIGHBOURS_ONLY)
        return Product(variables, separate.attrs)

    def _alone(self, batch: Batch, prepared: list[Prepared | Unusable]) -> Product:
        """On dates for which the setup links nothing, that is no fault, unless others of the run are linked."""
        level2 = self._separately(batch, prepared)
        has_links = np.array([isinstance(member, Prepared) and bool(member.planned.link_layout) for member in prepared])
        level2["quality"][(level2["status"] == 0) & (has_links | self.is_record)] |= int(Doubt.NOT_LINKED)
        return level2

    def _separately(self, batch: Batch, prepared: list[Prepared | Unusable]) -> Product:
        def retrieved(group: list[Prepared]) -> Product:
            function = functions.surveyed if group[0].planned.model.links else retrieve_with_fits  # the same program
            return level2_of(checked(function, group, batch.batching), self.spectra)

        return by_group(prepared, retrieved, batch.setup)


def _blank(fields: Any) -> Any:
    return fields._make([0] * len(fields._fields))


_SURROUNDINGS_LAYOUT = Surroundings(
    Step._make([0, Quadratic(np.zeros(()), np.zeros(0), np.zeros((0, 0)))]),
    _blank(Probe),
    Traced(_blank(Message), _blank(Trace)),
)


def _as_surveyed(member: Prepared, survey: Table, row: int) -> Prepared:
    masks = {
        band: np.unpackbits(survey[mask_name(band)][row], axis=-1, count=mask.shape[1]).astype(bool)
        for band, mask in member.left_out.items()
    }
    return with_found_ripples(member.leaving_out(masks), survey, row)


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
