"""The iteration over a whole record. After an interruption, it goes on from its last step."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from instruments.records.batch import Batch
from instruments.records.chain import Chain
from instruments.records.error_columns import ErrorColumns
from instruments.records.means import mean_departures
from instruments.records.outliers import find_lone_steps
from instruments.records.relinearisation import Relinearisation, Trial
from instruments.records.summary import linear_name
from instruments.retrieval.estimation.budget import RERUN_SLACK
from oem import Status
from oem.iteration import Options
from oem.sequences.search import RUNNING, Search, advance_search
from oem.sequences.smoother import Point

Perform = Callable[[Mapping[str, Callable[[Batch], None]]], None]  # as `Workers.perform`
_LONE_ROUNDS = 3
_HARMLESS_BIAS_SIGMAS = 0.5


class _Checkpoint(NamedTuple):
    search: Search
    at_means: Bool[np.ndarray, ""]  # whether the parameters' Jacobians are taken there
    linearised_at: Float[np.ndarray, "step whitened"]
    is_due: Bool[np.ndarray, " step"]  # to be linearised again
    is_used: Bool[np.ndarray, " step"]
    versions: Int[np.ndarray, " group"]


@dataclasses.dataclass(frozen=True)
class Searcher:
    """It solves a record. Afterwards, the chain has its last linearisation, and no longer uses any harmful step."""

    chain: Chain
    perform: Perform
    threshold: float  # on the d² of each step
    max_iterations: int
    raised_error: tuple[ErrorColumns, int] | None = None  # in a rerun, the column of the error that is raised

    def search(self) -> tuple[Search, bool]:
        """Give the finished search, and whether it took the parameters' Jacobians at mean profiles."""
        chain, name = self.chain, f"search-{self.chain.label(0)}.npy"
        if chain.store.has(name):
            zeros = np.zeros((len(chain.is_used), chain.whitened_size))
            state = chain.store.load_tree(name, like=self._start_at(Point(zeros, zeros), at_means=False))
            chain.is_used, chain.versions = state.is_used, state.versions
        else:
            start = self._drop_lone_steps()
            at_means = self._is_biased(start.whitened)
            state = self._start_at(start, at_means)
        state = self._iterate(state, lambda state: chain.store.save_tree(name, state))
        return jax.device_get(state.search), bool(state.at_means)

    def rerun(self, solution: Point, at_means: bool, columns: ErrorColumns, column: int) -> Search:
        """Solve the record again, from its solution, with one error raised at all times."""
        chain = self.chain.branch(f"rerun{column}")
        searcher = Searcher(chain, self.perform, RERUN_SLACK * self.threshold, self.max_iterations, (columns, column))
        search = searcher._iterate(searcher._start_at(solution, at_means), lambda state: None).search
        for number, version in enumerate(chain.versions.tolist()):
            chain.remove_linearisation(number, version)
        has_lost_steps = chain.is_used.sum() < self.chain.is_used.sum()
        return jax.device_get(search._replace(status=np.array(Status.NOT_FINITE)) if has_lost_steps else search)

    def _start_at(self, point: Point, at_means: bool) -> _Checkpoint:
        return _Checkpoint(
            search=Search.starting_at(point),
            at_means=np.array(at_means),
            linearised_at=np.zeros(point.whitened.shape),
            is_due=np.ones(len(point.whitened), bool),
            is_used=self.chain.is_used,
            versions=self.chain.versions,
        )

    def _iterate(self, state: _Checkpoint, save: Callable[[_Checkpoint], None]) -> _Checkpoint:
        is_exact = self.chain.roster.summaries[0].has_exact_jacobian and not state.at_means
        options = Options(max_iterations=self.max_iterations, exact_jacobian=is_exact)
        while state.search.status == RUNNING:
            before, state = state.versions, self._advance(state, options)
            save(state)
            for number in np.flatnonzero(before != state.versions).tolist():
                self.chain.remove_linearisation(number, before[number])
        return state

    def _drop_lone_steps(self) -> Point:
        """Solve the record as it was surveyed, and stop using the steps that disagree with all others."""
        point, joining_costs = self.chain.first_solution()
        for _ in range(_LONE_ROUNDS):
            is_lone = find_lone_steps(joining_costs, self.chain.is_used, linked_size=len(self.chain.times_s))
            if not is_lone.any():
                break
            self.chain.is_used = self.chain.is_used & ~is_lone
            point, joining_costs = self.chain.first_solution()
        return point

    def _is_biased(self, whitened: Any) -> bool:
        """Whether the first step ends elsewhere if the parameters' Jacobians are taken at mean profiles.

        If not, the search keeps to the least cost. That needs one Jacobian less, and its steps can be damped.
        """
        if not self.chain.roster.state.parameter_time_s:
            return False
        self._linearise(whitened, self.chain.is_used, iteration=1, at_means=False)
        least_cost = np.asarray(self.chain.proposal(whitened).point.whitened)
        self._linearise(whitened, self.chain.is_used, iteration=1, at_means=True)
        return bool(np.median(self.chain.proposal(least_cost).step_size) > _HARMLESS_BIAS_SIGMAS**2)

    def _advance(self, state: _Checkpoint, options: Options) -> _Checkpoint:
        """Take one step.

        Only groups that have moved are linearised again, so a few hard spectra do not delay the rest.
        """
        chain, search, threshold = self.chain, state.search, self.threshold
        whitened, used_before = np.asarray(search.trial.whitened), chain.is_used.sum()
        iteration = int(search.iterations) + 1
        misfit = self._linearise(whitened, state.is_due, iteration=iteration, at_means=bool(state.at_means))
        if chain.is_used.sum() < used_before:
            search = search._replace(best_cost=np.array(np.inf))  # the cost is now that of other spectra
        is_fresh = chain.versions[chain.roster.group] == _version(iteration, bool(state.at_means))
        linearised_at = np.where((is_fresh | ~chain.is_used)[:, None], whitened, state.linearised_at)
        proposal = chain.proposal(linearised_at)
        # An older linearisation was good to the threshold, so a fresh one may change the cost by as much.
        search = advance_search(search, misfit, proposal, threshold, options, slack=threshold * is_fresh.sum())
        was_halved = not np.array_equal(search.trial.whitened, proposal.point.whitened)
        return state._replace(
            search=search,
            linearised_at=linearised_at,
            is_due=~(np.asarray(proposal.step_size) < threshold) | (is_fresh & was_halved),
            is_used=chain.is_used,
            versions=chain.versions,
        )

    def _linearise(
        self,
        whitened: Float[np.ndarray, "step whitened"],
        is_due: Bool[np.ndarray, " step"],
        *,
        iteration: int,
        at_means: bool,
    ) -> float:
        """Linearise the groups that have a step that is due, unless an earlier attempt did.

        Give χ² of the whole record.
        """
        chain, roster = self.chain, self.chain.roster
        due = np.unique(roster.group[is_due & chain.is_used])
        label, departures = chain.label(_version(iteration, at_means)), chain.departures(whitened)
        means = mean_departures(roster, departures, chain.is_used) if at_means else None
        by_batch: dict[str, dict[int, Trial]] = {}
        for number in due.tolist():
            batch, in_batch, _ = roster.groups[number]
            if not chain.store.has(linear_name(batch, in_batch, label)):
                by_batch.setdefault(batch, {})[in_batch] = self._trial_of_group(number, whitened, means)
        if by_batch:
            self.perform({batch: Relinearisation(label, trials) for batch, trials in by_batch.items()})
        is_new = np.isin(np.arange(len(roster.groups)), due)
        chain.versions = np.where(is_new, _version(iteration, at_means), chain.versions)
        misfits = chain.misfits(departures)
        chain.is_used = chain.is_used & np.isfinite(misfits)
        return float(misfits[chain.is_used].sum())

    def _trial_of_group(
        self, number: int, whitened: Float[np.ndarray, "step whitened"], means: Float[np.ndarray, "step state"] | None
    ) -> Trial:
        """Where one group is linearised. Its rows that are not in the record stay at the a priori."""
        roster = self.chain.roster
        positions, summary = roster.positions_by_group[number], roster.groups[number].summary

        def in_rows(values: np.ndarray) -> np.ndarray:
            rows = np.zeros((len(summary.rows), values.shape[1]))
            rows[roster.row[positions]] = values[positions]
            return rows

        perturbation = None
        if self.raised_error:
            columns, column = self.raised_error
            perturbation = columns.perturbation(column, summary)
        return Trial(in_rows(whitened), None if means is None else in_rows(means), perturbation)


def _version(iteration: int, at_means: bool) -> int:
    """The number of a linearisation. The first iteration may have one of each kind."""
    return 2 * iteration + at_means
