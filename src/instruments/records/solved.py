"""The measurements of a batch once their record is solved, with all that the later stages need of them."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from instruments.forward.model import ForwardModel
from instruments.records.batch import Batch
from instruments.records.relinearisation import states_of
from instruments.records.store import Table
from instruments.records.summary import GroupSummary, Role, survey_name
from instruments.records.survey import mask_name, weights_name
from instruments.retrieval.checks.refitting import with_found_ripples
from instruments.retrieval.inputs.preparation import Prepared, Unusable
from rtcore.arrays import select_rows


class SolvedSteps(NamedTuple):
    row: Int[np.ndarray, " step"]  # in its group
    position: Int[np.ndarray, " step"]  # in the record
    time_s: Float[np.ndarray, " step"]
    role: Int[np.ndarray, " step"]
    whitened: Float[np.ndarray, "step whitened"]
    status: Int[np.ndarray, " step"]
    rerun_whitened: Float[np.ndarray, "step run _whitened"]  # it has no runs unless a budget is tested


class SolvedGroup(NamedTuple):
    """Measurements of one batch that have the same model and the same role."""

    number: int  # of the group in its batch
    summary: GroupSummary
    rows: list[int]  # in the batch
    members: list[Prepared]  # with their bad channels and ripples as the survey found them
    x: Float[np.ndarray, "step state"]
    steps: SolvedSteps
    survey: Table

    @property
    def model(self) -> ForwardModel:
        return self.members[0].planned.model

    @property
    def places(self) -> Int[np.ndarray, " state"]:
        """For each value of the model's state, its place in the record's order."""
        return np.argsort(self.summary.state.order)


def load_solved_groups(
    batch: Batch, prepared: Sequence[Prepared | Unusable], steps_by_group: Mapping[int, SolvedSteps], role: Role
) -> Iterator[SolvedGroup]:
    for number, all_steps in steps_by_group.items():
        steps, summary = select_rows(all_steps, all_steps.role == role), batch.summary.groups[number]
        if not len(steps.row):
            continue
        survey = batch.store.load(survey_name(batch.name, number), steps.row)
        rows = [summary.rows[row] for row in steps.row]
        members = [
            _restore_from_survey(batch.with_model(row, prepared[row]), survey, index) for index, row in enumerate(rows)
        ]
        yield SolvedGroup(
            number=number,
            summary=summary,
            rows=rows,
            members=members,
            x=states_of(survey, steps.whitened),
            steps=steps,
            survey=survey,
        )


def _restore_from_survey(member: Prepared, survey: Table, row: int) -> Prepared:
    masks = {
        band: np.unpackbits(survey[mask_name(band)][row], axis=-1, count=mask.shape[1]).astype(bool)
        for band, mask in member.left_out.items()
    }
    if bands := member.observation.weights:
        weights = {band: survey[weights_name(band)][row].astype(float) for band in bands}
        member = dataclasses.replace(member, observation=dataclasses.replace(member.observation, weights=weights))
    return with_found_ripples(member.without_channels(masks), survey, row)
