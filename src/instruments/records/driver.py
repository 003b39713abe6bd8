"""The stages of a record, in order. They are the same in memory, in a run over files, and on a cluster.

1. The survey retrieves each spectrum by itself.
2. The search smooths the record and linearises the batches again, in turns, until no state moves.
3. If an error budget is wanted, each error is followed through the whole record.
4. The conclusion gives level 2 for each batch.
"""

from collections.abc import Callable, Mapping
from typing import Protocol, TypeVar

import numpy as np

from instruments.execution.batches import one_blas_thread
from instruments.execution.compiled_cache import use_compiled_cache
from instruments.records.batch import Batch
from instruments.records.budget import follow_errors, rerun_record
from instruments.records.chain import Chain
from instruments.records.conclusion import Conclusion
from instruments.records.roster import roster_of
from instruments.records.search import Searcher
from instruments.records.shared import shared_variables
from instruments.records.solved import SolvedSteps
from instruments.records.store import Store
from instruments.records.summary import Role, spectra_name, survey_name
from instruments.records.survey import Survey
from instruments.retrieval.groups import Outputs
from instruments.setups.schema import Solver
from oem import Status
from rtcore.arrays import select_rows
from rtcore.support.cache import digest

Result_co = TypeVar("Result_co", covariant=True)
Result = TypeVar("Result")


class Workers(Protocol[Result_co]):
    """Whoever reads the batches and does the tasks on them: this process, or the jobs of a run."""

    @property
    def store(self) -> Store: ...

    def survey(self, task: Survey) -> list[str]:
        """Do the task on every batch. Give the names of the batches, in the order of the input."""

    def perform(self, tasks: Mapping[str, Callable[[Batch], None]]) -> None:
        """Do each task on the batch of that name, and return when all are done."""

    def conclude(self, conclusions: Mapping[str, Conclusion]) -> Result_co:
        """Make the result from the conclusion of each batch."""


def run_record(workers: Workers[Result], solver: Solver, outputs: Outputs, *, links_poor_fits: bool = False) -> Result:
    return workers.conclude(_solve(workers, Survey(links_poor_fits), solver, outputs))


def _solve(workers: Workers[Result], survey: Survey, solver: Solver, outputs: Outputs) -> dict[str, Conclusion]:
    batches = workers.survey(survey)
    roster = roster_of(workers.store, batches)
    if not len(roster.role):
        return {batch: Conclusion(outputs) for batch in batches}

    def with_reduced_spectra(tasks: Mapping[str, Callable[[Batch], None]]) -> None:
        """A resumed run lacks them if it was stopped after its search, and must now search again."""
        needed = [group for group in roster.groups if group.batch in tasks]
        if lacking := [one.batch for one in needed if not workers.store.has(spectra_name(one.batch, one.number))]:
            workers.perform(dict.fromkeys(lacking, survey.repeat))
        workers.perform(tasks)

    use_compiled_cache()
    chain = Chain(workers.store, roster, key=digest([list(batches), roster.checksum])[:12])
    searcher = Searcher(chain, with_reduced_spectra, solver.tolerance * chain.state_size, solver.max_iterations)
    with one_blas_thread():
        search, at_means = searcher.search()
        # A shared component is the same at all steps, but for rounding.
        whitened = np.where(chain.is_shared, search.trial.whitened[0], search.trial.whitened)
        reruns = rerun_record(searcher, search.trial, at_means) if outputs.reruns else np.zeros((len(whitened), 0, 0))
        for group in roster.groups:  # which frees the disk for the neighbourhoods
            workers.store.remove(spectra_name(group.batch, group.number))
        first_neighbourhood = chain.save_neighbourhoods()
        steps = SolvedSteps(
            row=roster.row,
            position=np.arange(len(whitened)),
            time_s=roster.times_s,
            role=np.where((roster.role == Role.LINKED) & ~chain.is_used, Role.ALONE, roster.role),
            whitened=whitened,
            status=np.where(search.step_size < searcher.threshold, Status.CONVERGED, search.status).astype("i4"),
            rerun_whitened=reruns,
        )
        columns = follow_errors(chain, workers.perform, steps, at_means) if outputs.budget else None

    first = roster.groups[roster.group[0]]
    apriori = workers.store.load(survey_name(first.batch, first.number), roster.row[0], ["apriori"])["apriori"]
    shared = shared_variables(roster.state.shared_values, first_neighbourhood, apriori[roster.state.order], whitened[0])
    steps_by_batch = roster.split_by_batch(lambda positions: select_rows(steps, positions))
    return {
        batch: Conclusion(
            outputs,
            steps=steps_by_batch.get(batch, {}),
            iterations=int(search.iterations),
            chunk_size=chain.chunk_size,
            is_shared=chain.is_shared,
            shared=shared,
            attrs={"parameter_jacobians": "at mean profiles"} if at_means else {},
            is_record=True,
            error_columns=columns,
        )
        for batch in batches
    }
