"""From the surveys of all batches to what each needs for its level 2."""

from collections.abc import Sequence

import numpy as np

from instruments.execution.batches import one_blas_thread
from instruments.execution.compiled_cache import use_compiled_cache
from instruments.records.batch import Role, survey_name
from instruments.records.chain import Chain
from instruments.records.conclusion import Conclusion, Steps
from instruments.records.roster import roster_of
from instruments.records.search import Perform, Searcher
from instruments.records.shared import shared_variables
from instruments.records.store import Store, row_of
from instruments.setups.schema import Solver
from oem import Status
from rtcore.support.cache import digest


def solved_record(
    store: Store, batches: Sequence[str], *, solver: Solver, spectra: bool, perform: Perform
) -> dict[str, Conclusion]:
    roster = roster_of(store, batches)
    if not len(roster.role):
        return {batch: Conclusion(spectra) for batch in batches}
    use_compiled_cache()
    chain = Chain(store, roster, key=digest([list(batches), roster.checksum])[:12])
    threshold = solver.tolerance * chain.state_size
    with one_blas_thread():
        search, at_means = Searcher(store, roster, chain, perform).search(threshold, solver.max_iterations)
        first = chain.save_surroundings()

    is_shared = np.isinf(np.pad(chain.times_s, (0, chain.white_size - len(chain.times_s))))
    white = np.where(is_shared, search.trial.white[0], search.trial.white)  # to the last digit
    steps = Steps(
        row=roster.row,
        position=np.arange(len(white)),
        time_s=roster.times_s,
        role=np.where((roster.role == Role.LINKED) & ~chain.is_used, Role.ALONE, roster.role),
        white=white,
        status=np.where(search.step_size < threshold, Status.CONVERGED, search.status).astype("i4"),
    )
    group = roster.groups[roster.group[0]]
    apriori = store.load(survey_name(group.batch, group.number), roster.row[0], ["apriori"])["apriori"]
    shared = shared_variables(group.described["shared"], first, apriori[group.described["order"]], white[0])
    by_batch: dict[str, dict[int, Steps]] = {batch: {} for batch in batches}
    for number, positions in roster.positions_by_group.items():
        by_batch[roster.groups[number].batch][roster.groups[number].number] = row_of(steps, positions)
    return {
        batch: Conclusion(
            spectra,
            steps=by_group,
            iterations=int(search.iterations),
            chunk_size=chain.chunk_size,
            is_shared=is_shared,
            shared=shared,
            attrs={"parameter_jacobians": "at mean profiles"} if at_means else {},
            is_record=True,
        )
        for batch, by_group in by_batch.items()
    }
