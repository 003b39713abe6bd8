"""The error budget of a record. An uncertain parameter has the same error at all times.

Each error changes the gradient of every measurement's χ². The smoother turns those changes into a change of each state.
"""

import dataclasses
import warnings
from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from instruments.execution.batches import run_for_each
from instruments.execution.programs import Results
from instruments.forward.model import ForwardModel, Observation
from instruments.records.batch import Batch
from instruments.records.chain import Chain
from instruments.records.error_columns import ErrorColumns
from instruments.records.means import fit_at_means, mean_departures
from instruments.records.search import Perform, Searcher
from instruments.records.solved import SolvedSteps, load_solved_groups
from instruments.records.summary import Role
from instruments.retrieval.estimation.budget import apriori_raises, jacobian_products, ripple_gradients
from instruments.retrieval.estimation.joint import problem_of
from oem import Status
from oem.quadratic import Quadratic
from oem.sequences.responses import Disturbance, DisturbedMessage, step_response, sweep_disturbances
from oem.sequences.smoother import Point, Step
from rtcore.arrays import Array, select_rows
from rtcore.errors import InputWarning

RESPONSES = "responses"
RESPONSE_LAYOUT = Disturbance._make([0, 0])  # the store needs only its structure, to load a chunk
_MOST_FEEDBACK_ROUNDS, _FEEDBACK_TOLERANCE = 100, 1e-6  # the second is a share of each error's largest effect

_sweep_disturbances = jax.jit(sweep_disturbances)


@jax.jit
def _step_responses(*by_step: object) -> Disturbance:
    return jax.lax.map(lambda of_one: step_response(*of_one), by_step)


def _sensitivity_name(batch: str, group: int) -> str:
    return f"{batch}-{group}-sensitivity.npy"


def gradient_changes(
    model: ForwardModel, inputs: tuple[Observation, Float[Array, " state"], Float[Array, " state"] | None]
) -> Results:
    """How each error changes the gradient of one measurement's χ², at its state in the solved record.

    The information matrix is given too. The smoother must use this one: the two nearly cancel, so both have to come
    from the same Jacobian.
    """
    observation, x, mean_x = inputs
    problem = problem_of(model, observation)
    of_solver = problem.fit_at(x) if mean_x is None else fit_at_means(problem, x, mean_x)
    products = jacobian_products(problem, of_solver, problem.fit_at(x, with_parameters=True, exact=True))
    by_ripple = ripple_gradients(problem, of_solver)
    return {
        "information": products.information,
        "feedback": products.feedback,
        "by_parameters": -products.with_parameters,
        "by_apriori": -products.information @ apriori_raises(problem),
        "ripple_covariance": by_ripple @ by_ripple.T,
    }


@dataclasses.dataclass(frozen=True)
class SensitivityTask:
    """The task that stores `gradient_changes` for the linked measurements of a batch."""

    steps: Mapping[int, SolvedSteps]  # by group
    mean_departures: Mapping[int, Float[np.ndarray, "step state"]] | None  # by group, if the search used them

    def __call__(self, batch: Batch) -> None:
        for group in load_solved_groups(batch, batch.prepare_all(), self.steps, Role.LINKED):
            means = [None] * len(group.x)
            if self.mean_departures:
                departures = self.mean_departures[group.number][self.steps[group.number].role == Role.LINKED]
                means = list(group.survey["apriori"] + departures[:, : group.x.shape[1]])
            inputs = [(member.observation, x, mean_x) for member, x, mean_x in zip(group.members, group.x, means)]
            table = {}
            for name, values in run_for_each(gradient_changes, group.model, inputs, batch.batching).items():
                table[name] = np.zeros((len(group.summary.rows), *values.shape[1:]))
                table[name][group.steps.row] = values
            batch.store.save(_sensitivity_name(batch.name, group.number), table)


def follow_errors(chain: Chain, perform: Perform, steps: SolvedSteps, at_means: bool) -> ErrorColumns:
    """Store how each step's state responds to each error, under the name `RESPONSES`."""
    roster = chain.roster
    means = mean_departures(roster, chain.departures(steps.whitened), chain.is_used) if at_means else None
    means_by_batch = {} if means is None else roster.split_by_batch(lambda positions: means[positions])
    steps_by_batch = roster.split_by_batch(lambda positions: select_rows(steps, positions))
    perform({batch: SensitivityTask(own, means_by_batch.get(batch)) for batch, own in steps_by_batch.items()})

    responses = _Responses(chain, ErrorColumns.of(roster.summaries))
    responses.save(with_feedback=False)
    if at_means or not all(summary.has_exact_jacobian for summary in roster.summaries):
        # The solver's Jacobian is not exact. A change of the state then changes the gradient again.
        changes = (responses.save(with_feedback=True) for _ in range(_MOST_FEEDBACK_ROUNDS))
        if not any(change < _FEEDBACK_TOLERANCE for change in changes):
            message = (
                "the errors from the uncertain parameters did not converge in this record. Test them with --rerun."
            )
            warnings.warn(message, InputWarning, stacklevel=2)
    return responses.columns


class _Responses(NamedTuple):
    chain: Chain
    columns: ErrorColumns

    def save(self, *, with_feedback: bool) -> float:
        """Compute and store the responses.

        Give their largest change, as a share of the largest effect of that error.
        """
        silent = DisturbedMessage.silent(len(self.chain.times_s), self.columns.size)
        chunks = self.chain.sweep_both_ways(_sweep_disturbances, silent, lambda chunk: self._load(chunk, with_feedback))
        largest, largest_change = np.zeros((2, self.columns.size))
        for chunk, (steps, disturbances), before, after in chunks:
            responses = jax.device_get(_step_responses(steps, disturbances, before, after))
            if with_feedback:
                sigmas = np.linalg.norm(steps.root, axis=2, keepdims=True)
                in_sigmas = np.divide(1.0, sigmas, out=np.zeros_like(sigmas), where=sigmas > 0)
                change = responses.systematic - self._load_stored(chunk)
                largest = np.maximum(largest, abs(in_sigmas * responses.systematic).max(axis=(0, 1)))
                largest_change = np.maximum(largest_change, abs(in_sigmas * change).max(axis=(0, 1)))
            self.chain.store.save_chunk(RESPONSES, chunk, responses)
        return float((largest_change / np.where(largest > 0, largest, 1.0)).max(initial=0.0))

    def _load_stored(self, chunk: int) -> Float[np.ndarray, "step state column"]:
        return np.asarray(self.chain.store.load_chunk(RESPONSES, chunk, like=RESPONSE_LAYOUT).systematic)

    def _load(self, chunk: int, with_feedback: bool) -> tuple[Step, Disturbance]:
        """Load the steps of a chunk with their disturbances. Each state is in the record's order."""
        chain, columns = self.chain, self.columns
        stack = chain.chunk_size, chain.state_size
        information, feedback, random = np.zeros((3, *stack, chain.state_size))
        systematic = np.zeros((*stack, columns.size))
        for number, places, rows in chain.members(chunk, chain.is_used):
            batch, in_batch, summary = chain.roster.groups[number]
            table, order = chain.store.load(_sensitivity_name(batch, in_batch), rows), summary.state.order
            for name, matrices in {
                "information": information,
                "feedback": feedback,
                "ripple_covariance": random,
            }.items():
                matrices[places, : len(order), : len(order)] = table[name].take(order, 1).take(order, 2)
            own_columns = np.concatenate([columns.of_patterns(summary), columns.of_gases(summary)])
            changes = np.concatenate([table["by_parameters"], table["by_apriori"]], axis=2)
            systematic[np.ix_(places, np.arange(len(order)), own_columns)] = changes[:, order]
        if with_feedback:  # as for a single spectrum, the a priori's error has none
            of_parameters = np.s_[..., : columns.pattern_count]
            systematic[of_parameters] -= feedback @ self._load_stored(chunk)[of_parameters]
        chi2 = Quadratic(np.zeros(chain.chunk_size), np.zeros(stack), information)
        return Step(chain.roots(chunk), chi2), Disturbance(systematic, random)


def rerun_record(searcher: Searcher, solution: Point, at_means: bool) -> Float[np.ndarray, "step run whitened"]:
    """Solve the record again without a change, and then once for each error column. A run that fails gives NaN."""
    columns, runs = ErrorColumns.of(searcher.chain.roster.summaries), []
    for column in range(-1, columns.size):  # no error has the column −1
        search = searcher.rerun(solution, at_means, columns, column)
        runs.append(np.where(search.status == Status.CONVERGED, search.trial.whitened, np.nan))
    return np.stack(runs, axis=1)
