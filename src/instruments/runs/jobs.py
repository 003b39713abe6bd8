"""One job of a run: read a few pieces, retrieve them, and store the part."""

import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np

from instruments.execution.batches import Batching
from instruments.files.conventions.dates import Dates
from instruments.files.datasets.product import Product
from instruments.files.measurement import Measurement
from instruments.pipeline import (
    AnyRetrieval,
    Batch,
    Conclusion,
    Outputs,
    Pairs,
    PreparedChunks,
    Store,
    Survey,
)
from instruments.runs.journal import save_part
from instruments.runs.pieces import Piece
from instruments.runs.report import Report
from rtcore.errors import InputError
from rtcore.support.cache import digest
from rtcore.support.idle_work import while_waiting

RecordTask = Callable[[Batch], None] | Conclusion


@dataclasses.dataclass(frozen=True)
class RunOptions:
    dates: Dates
    outputs: Outputs
    batching: Batching


class Job(NamedTuple):
    pieces: list[Piece]
    stem: Path  # of its part's name
    task: RecordTask | None = None  # if it is one stage of a record's batch
    part_key: str = ""  # under which the journal keeps a conclusion

    @property
    def is_divisible(self) -> bool:
        """Whether the job may be split. The later stages of a record must keep the batches of its survey."""
        return self.task is None or isinstance(self.task, Survey)


def batch_name(piece_keys: Iterable[str]) -> str:
    return digest(list(piece_keys))[:20]


class Finished(NamedTuple):
    job: Job
    report: Report
    counts: dict[str, int]  # of each piece that could be read
    sightings: list[tuple[str, str]]  # each dated spectrum's time and view, and its file
    part: Path | None = None


Finish = Callable[[Finished], None]  # is called with each job as it ends
Execute = Callable[[Iterable[Job], Finish], None]
_Computed = tuple[Finished, Product | None]  # with the level 2 that is still to be stored


class _Reading(NamedTuple):
    measurements: list[Measurement]
    counts: dict[str, int]
    report: Report


def _read(retrieval: AnyRetrieval, job: Job, options: RunOptions) -> _Reading:
    measurements, counts, report = [], {}, Report()
    for piece in job.pieces:
        try:
            found = piece.read(retrieval.pipeline.setup, options.dates)
        except InputError as error:
            report.unread[piece.path] = str(error)
        else:
            measurements += found
            counts[piece.key] = len(found)
    return _Reading(measurements, counts, report)


class _PreparedJob(NamedTuple):
    """A job whose spectra are read and prepared."""

    finished: Finished  # as it will be, once its report has learned of the results
    chunks: PreparedChunks

    @classmethod
    def of(cls, retrieval: AnyRetrieval, job: Job, options: RunOptions) -> "_PreparedJob":
        measurements, counts, report = _read(retrieval, job, options)
        if not measurements:
            return cls(Finished(job, report, {}, []), [])
        sightings = [(_sighting(one), one.source) for one in measurements if not np.isnat(one.time)]
        chunks = retrieval.pipeline.prepare(measurements, uncertainties=options.outputs.budget)
        return cls(Finished(job, report, counts, sightings), list(chunks))

    def retrieve(self, retrieval: AnyRetrieval, options: RunOptions) -> _Computed:
        if not self.chunks:
            return self.finished, None
        level2 = retrieval.pipeline.retrieve_separately(self.chunks, options.outputs, options.batching)
        self.finished.report.learn(level2)
        return self.finished, level2


def retrieve_job(retrieval: AnyRetrieval, job: Job, options: RunOptions) -> _Computed:
    return _PreparedJob.of(retrieval, job, options).retrieve(retrieval, options)


def _sighting(measurement: Measurement) -> str:
    zenith_deg = np.nan if measurement.zenith_deg is None else measurement.zenith_deg[0]
    return f"{np.datetime_as_string(measurement.time, 's')} {zenith_deg:.1f} {measurement.azimuth_deg:.0f}"


@dataclasses.dataclass
class _RecordJob:
    """One task of a record. Its batch consists of the pieces that the survey could read."""

    retrieval: AnyRetrieval
    job: Job
    options: RunOptions

    def __post_init__(self) -> None:
        self._reading = functools.cache(functools.partial(_read, self.retrieval, self.job, self.options))

    @functools.cached_property
    def _batch(self) -> Batch:
        job, options, reading = self.job, self.options, self._reading

        def pairs() -> Pairs:
            return [(measurement, None) for measurement in reading().measurements]

        name = batch_name(reading().counts if isinstance(job.task, Survey) else (piece.key for piece in job.pieces))
        return self.retrieval.pipeline.batch(name, pairs, Store(job.stem), options.batching, options.outputs.budget)

    def prepare(self) -> None:
        """Read and prepare the spectra ahead of a task that needs them all. The task itself reports any error."""
        if isinstance(self.job.task, Survey | Conclusion):
            with contextlib.suppress(InputError):
                _ = self._batch.prepared

    def run(self) -> _Computed:
        job, task, report = self.job, cast(RecordTask, self.job.task), Report()
        if isinstance(task, Survey):
            measurements, counts, report = self._reading()
            if measurements:
                task(self._batch)
            return Finished(job, report, counts, []), None
        if not isinstance(task, Conclusion):
            task(self._batch)
            return Finished(job, report, {}, []), None
        level2 = self.retrieval.pipeline.conclude(task, self._batch)
        report.learn(level2)
        return Finished(job, report, {job.part_key: len(self._batch.pairs)}, []), level2


def _prepare(retrieval: AnyRetrieval, job: Job, options: RunOptions) -> Callable[[], _Computed]:
    """Do what comes before the computation, and give the function that does the rest."""
    if not job.task:
        return functools.partial(_PreparedJob.of(retrieval, job, options).retrieve, retrieval, options)
    of_record = _RecordJob(retrieval, job, options)
    of_record.prepare()
    return of_record.run


def _store_part(finished: Finished, level2: Product | None) -> Finished:
    return finished._replace(part=save_part(level2, finished.counts, finished.job.stem) if level2 else None)


def run_job(retrieval: AnyRetrieval, job: Job, options: RunOptions) -> Finished:
    return _store_part(*_prepare(retrieval, job, options)())


def run_overlapped(retrieval: AnyRetrieval, options: RunOptions, jobs: Iterable[Job], finish: Finish) -> None:
    """Run the jobs in this process.

    While XLA works on one job, Python stores the job before it and prepares the next one.
    """
    coming = (_prepare(retrieval, job, options) for job in jobs)
    ready: list[Callable[[], _Computed]] = []
    unstored: list[_Computed] = []

    def store() -> None:
        if unstored:
            finish(_store_part(*unstored.pop()))

    def store_and_prepare() -> None:
        store()
        ready.extend(itertools.islice(coming, 1))

    store_and_prepare()
    try:
        while ready:
            with while_waiting(store_and_prepare):
                done = [ready.pop()()]
            unstored.append(done.pop())  # so that nothing holds it once it is stored
    finally:
        store()
