"""A run whose spectra are one record: each stage's jobs, with their files beside the journal's."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator, Mapping

from instruments.records.batch import summary_name
from instruments.records.driver import solved_record
from instruments.records.relinearisation import Relinearisation
from instruments.records.store import Store
from instruments.records.survey import Survey
from instruments.runs.jobs import Execute, Finished, Job, batch_name
from instruments.runs.journal import Journal
from instruments.runs.locks import locked
from instruments.runs.pieces import Piece, jobs_of
from instruments.runs.run import Run
from instruments.runs.targets import Target
from rtcore.errors import InputError
from rtcore.support.cache import digest

# The shares of the work that are done when the survey and the search end. The search's length is not known.
_SURVEYED, _SEARCHED = 0.4, 0.7


def run_record(run: Run, target: Target, execute: Execute, progress: Callable[[int, int], None]) -> None:
    with locked(target.path):
        journal = run.journal(target)
        journal.open(run.restart)
        progress(0, target.count)
        record = _Record(run, target, journal, execute, progress)
        try:
            keys = record.concluded(record.surveyed())
        except InputError:
            if len(list(jobs_of(target.pieces))) == 1:  # too little work to keep
                journal.remove()
            raise
        if run.report.attempted:
            journal.merge(keys, run.unread_attribute(target))
            run.report.outputs.append(str(target.path))
        journal.remove()
        progress(run.report.count, run.report.count)


@dataclasses.dataclass
class _Record:
    run: Run
    target: Target
    journal: Journal
    execute: Execute
    progress: Callable[[int, int], None]

    def surveyed(self) -> dict[str, list[Piece]]:
        """The batches by name, in the order of the input."""
        store, batches, jobs = Store(self.journal.stem), [], []
        for pieces in jobs_of(self.target.pieces):
            if store.has(summary_name(_name_of(pieces))):
                batches.append(pieces)
                self.run.report.resumed += len(store.load_text(summary_name(_name_of(pieces)))["times"])
            else:
                jobs.append(Job(pieces, self.journal.stem, Survey()))
        for finished in self._outcomes(jobs, 0.0, _SURVEYED):
            self.run.report.add(finished.report)
            if any(finished.counts.values()):
                batches.append([piece for piece in finished.job.pieces if piece.key in finished.counts])
        place = {piece.key: index for index, piece in enumerate(self.target.pieces)}
        return {_name_of(pieces): pieces for pieces in sorted(batches, key=lambda pieces: place[pieces[0].key])}

    def concluded(self, batches: Mapping[str, list[Piece]]) -> list[str]:
        """The keys of all parts. They hold that of the record, since each result depends on all spectra."""
        journal, report = self.journal, self.run.report
        of_record = digest(list(batches))
        keys = {name: f"{name} {of_record}" for name in batches}
        for summary in journal.summaries([key for key in keys.values() if key in journal.done]):
            report.learn(summary)
        # Each iteration is given half of what is left.
        ends = (_SEARCHED - (_SEARCHED - _SURVEYED) / 2**iteration for iteration in itertools.count())
        stretches = itertools.pairwise(ends)

        def perform(tasks: Mapping[str, Relinearisation]) -> None:
            jobs = [Job(batches[name], journal.stem, task) for name, task in tasks.items()]
            for finished in self._outcomes(jobs, *next(stretches)):
                _require_done(finished)

        solver, spectra = self.run.retrieval.setup.solver, self.run.options.spectra
        conclusions = solved_record(Store(journal.stem), list(batches), solver=solver, spectra=spectra, perform=perform)
        left = [name for name in batches if keys[name] not in journal.done]
        jobs = [Job(batches[name], journal.stem, conclusions[name], part_key=keys[name]) for name in left]
        for finished in self._outcomes(jobs, _SEARCHED, 1.0):
            _require_done(finished)
            report.add(finished.report)
            if finished.part:
                journal.add(finished.part, finished.counts)
        return list(keys.values())

    def _outcomes(self, jobs: list[Job], start: float, stop: float) -> Iterator[Finished]:
        """A spectrum is worked on in every stage, so progress counts the share of all work, in spectra."""
        for count, finished in enumerate(self.execute(jobs), 1):
            yield finished
            share = start + (stop - start) * min(count / len(jobs), 1.0)
            self.progress(int(share * self.target.count), self.target.count)


def _name_of(pieces: list[Piece]) -> str:
    return batch_name(piece.key for piece in pieces)


def _require_done(finished: Finished) -> None:
    """A job that killed its workers cannot be left out: the other spectra already depend on it."""
    for reason in finished.report.unread.values():
        raise InputError(f"{reason} The record needs it. Its work so far is kept.")
