"""Doing the tasks of a record as the jobs of a run. Their files lie beside those of the journal."""

import dataclasses
import itertools
from collections.abc import Callable, Mapping

from instruments.pipeline import Batch, Conclusion, NeighbourhoodUses, Store, Survey, count_surveyed, run_record
from instruments.runs.jobs import Execute, Finish, Finished, Job, batch_name
from instruments.runs.pieces import Piece, jobs_of
from instruments.runs.run import OpenOutput, Run
from rtcore.errors import InputError
from rtcore.support.cache import digest

# The shares of the work that are done when the survey and the search end. The length of the search is not known.
_SURVEYED, _SEARCHED = 0.4, 0.7


def retrieve_records(run: Run, execute: Execute, progress: Callable[[int, int], None]) -> None:
    """Retrieve each output of the run as one record."""
    progress(run.done, run.total)
    for output in run.open_outputs():
        workers = _JobWorkers(run, output, execute, progress)
        try:
            keys = run_record(workers, run.retrieval.pipeline.setup.solver, run.options.outputs)
        except InputError as error:
            run.close(output, keep_parts=len(list(jobs_of(output.target.pieces))) > 1)  # one job is too little to keep
            if not run.per_input:
                raise
            run.report.unread[output.target.pieces[0].path] = str(error)
        else:
            run.write(output, keys)
        run.done += output.target.count
    new_count = run.report.count - run.report.earlier_statuses.total()
    progress(new_count, new_count)


@dataclasses.dataclass
class _JobWorkers:
    run: Run
    output: OpenOutput
    execute: Execute
    progress: Callable[[int, int], None]
    _batches: dict[str, list[Piece]] = dataclasses.field(default_factory=dict)  # by name, in the order of the input
    _searched_share: float = _SURVEYED

    @property
    def store(self) -> Store:
        return Store(self.output.journal.stem)

    def survey(self, task: Survey) -> list[str]:
        batches, jobs = [], []
        for pieces in jobs_of(self.output.target.pieces):
            if count := count_surveyed(self.store, _name_of(pieces)):
                batches.append(pieces)
                self.run.report.resumed += count
            else:
                jobs.append(Job(pieces, self.store.stem, task))

        def finish(finished: Finished) -> None:
            self.run.report.add(finished.report)
            if any(finished.counts.values()):
                batches.append([piece for piece in finished.job.pieces if piece.key in finished.counts])

        self._execute_with_progress(jobs, finish, 0.0, _SURVEYED)
        place = {piece.key: index for index, piece in enumerate(self.output.target.pieces)}
        in_order = sorted(batches, key=lambda pieces: place[pieces[0].key])
        self._batches = {_name_of(pieces): pieces for pieces in in_order}
        return list(self._batches)

    def perform(self, tasks: Mapping[str, Callable[[Batch], None]]) -> None:
        """Run the tasks of one stage. The progress bar shows each stage as half of the search that is left."""
        start, self._searched_share = self._searched_share, (self._searched_share + _SEARCHED) / 2
        jobs = [Job(self._batches[name], self.store.stem, task) for name, task in tasks.items()]
        self._execute_with_progress(jobs, _require_done, start, self._searched_share)

    def conclude(self, conclusions: Mapping[str, Conclusion]) -> list[str]:
        """Store the final results, and return the keys of all parts.

        Each key holds a digest of the whole record, because each result depends on all spectra.
        """
        journal, report = self.output.journal, self.run.report
        of_record = digest(list(conclusions))
        keys = {name: f"{name} {of_record}" for name in conclusions}
        for summary in journal.summaries([key for key in keys.values() if key in journal.done]):
            report.learn(summary)
        left = [name for name in conclusions if keys[name] not in journal.done]
        jobs = [Job(self._batches[name], journal.stem, conclusions[name], part_key=keys[name]) for name in left]
        uses = NeighbourhoodUses(self.store, {name: conclusions[name] for name in left})

        def finish(finished: Finished) -> None:
            _require_done(finished)
            uses.end(_name_of(finished.job.pieces))
            report.add(finished.report)
            if finished.part:
                journal.add(finished.part, finished.counts)

        self._execute_with_progress(jobs, finish, _SEARCHED, 1.0)
        return list(keys.values())

    def _execute_with_progress(self, jobs: list[Job], finish: Finish, start: float, stop: float) -> None:
        """Run the jobs. Every stage works on all spectra, so the progress is the share of all work, in spectra."""
        ended = itertools.count(1)

        def finish_and_tell(finished: Finished) -> None:
            finish(finished)
            share = start + (stop - start) * min(next(ended) / len(jobs), 1.0)
            self.progress(self.run.done + int(share * self.output.target.count), self.run.total)

        self.execute(jobs, finish_and_tell)


def _name_of(pieces: list[Piece]) -> str:
    return batch_name(piece.key for piece in pieces)


def _require_done(finished: Finished) -> None:
    """Stop if a job killed its workers. It cannot be left out, because the other spectra already depend on it."""
    for reason in finished.report.unread.values():
        raise InputError(f"{reason} The record cannot be finished without this file. The work so far is kept.")
