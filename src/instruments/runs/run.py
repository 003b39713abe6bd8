"""A run's bookkeeping. It lists the outputs to be made and their jobs, and writes each when its last job ends."""

import contextlib
import dataclasses
import functools
import warnings
from collections.abc import Iterator
from pathlib import Path

from instruments.files.datasets.product import MADE_FROM, Product
from instruments.files.output.atomic import remove_scratch
from instruments.files.output.writer import save
from instruments.pipeline import AnyRetrieval
from instruments.runs.fingerprints import WeatherState, fingerprint
from instruments.runs.jobs import Finished, Job, RunOptions, retrieve_job
from instruments.runs.journal import Journal, summary_of, times_of
from instruments.runs.locks import Busy, lock_output
from instruments.runs.pieces import jobs_of
from instruments.runs.report import Report
from instruments.runs.targets import OutputPlan
from rtcore.errors import InputError, InputWarning
from rtcore.support.cache import digest


@dataclasses.dataclass
class OpenOutput:
    """An output that is locked, and whose parts are being made."""

    target: OutputPlan
    journal: Journal
    lock: contextlib.ExitStack
    pieces_left: int


@dataclasses.dataclass
class Run:
    """The state of one run. Use it in a `with` block, which releases its locks."""

    retrieval: AnyRetrieval
    options: RunOptions
    folder: Path  # of the parts
    per_input: bool
    restart: bool
    report: Report
    done: int = 0  # spectra, in this call
    total: int = 0
    _waiting: list[OutputPlan] = dataclasses.field(default_factory=list)
    _open: dict[Path, OpenOutput] = dataclasses.field(default_factory=dict)  # by the stem of their parts
    _first_sources: dict[str, str] = dataclasses.field(default_factory=dict)
    _repeats: list[str] = dataclasses.field(default_factory=list)

    def __enter__(self) -> "Run":
        return self

    def __exit__(self, *_: object) -> None:
        for output in self._open.values():
            output.lock.close()
        if self._repeats:
            warnings.warn(
                f"{len(self._repeats)} spectra have the time and view of one in another file, such as "
                f"{self._repeats[0]}. Each is retrieved. If they are copies, give only one.",
                InputWarning,
                stacklevel=3,
            )

    @functools.cached_property
    def _weather(self) -> WeatherState:
        return WeatherState(self.retrieval.pipeline.setup)

    @functools.cached_property
    def _fingerprint(self) -> str:
        """The digest that a resumed run must match.

        The dates and the weather change from night to night. So with one output for each input, they are left out here
        and stored with each output.
        """
        shared = [] if self.per_input else [self.options.dates, self._weather.of_all()]
        return fingerprint(self.retrieval, [self.options.outputs, *shared])

    def retrieve_in_one_job(self, target: OutputPlan, job: Job) -> None:
        """Retrieve and write a run of only one job. There is nothing to resume, so it needs no journal."""
        with lock_output(target.path):
            finished, level2 = retrieve_job(self.retrieval, job, self.options)
            self._count(finished)
            if level2 and self.report.attempted:
                remove_scratch(target.path)
                save(Product(level2.variables, level2.attrs | self.unread_attribute(target)), target.path)
                self.report.outputs.append(str(target.path))

    def plan(self, targets: list[OutputPlan]) -> None:
        """Find the outputs that must be made. Any error that stops the run is raised here, before the work starts."""
        self._waiting = [target for target in targets if not self._is_up_to_date(target)]
        self.total = sum(target.count for target in self._waiting)
        for target in self._waiting if self.per_input else ():
            self.journal(target).check(self.restart)

    def open_outputs(self) -> Iterator[OpenOutput]:
        """Lock and yield each output only when its work starts, so that several runs can share a folder."""
        for target in self._waiting:
            try:
                output = self._open_output(target)
            except Busy as error:
                if not self.per_input:
                    raise
                self.report.unread[target.pieces[0].path] = f"{target.pieces[0].path}: {error}"
                output = None
            if output is None:
                self.total -= target.count
            else:
                yield output

    def jobs(self) -> Iterator[Job]:
        """Yield the jobs that are left, for spectra that are retrieved separately."""
        for output in self.open_outputs():
            left = [piece for piece in output.target.pieces if piece.key not in output.journal.done]
            self.total -= output.target.count - sum(piece.count for piece in left)
            output.pieces_left = len(left)
            yield from (Job(pieces, output.journal.stem) for pieces in jobs_of(left))
            if not left:
                self._write_pieces(output)

    def finish(self, finished: Finished) -> None:
        output = self._open[finished.job.stem]
        self._count(finished)
        self.total += finished.report.count - sum(piece.count for piece in finished.job.pieces)
        if finished.part:
            output.journal.add(finished.part, finished.counts)
        output.pieces_left -= len(finished.job.pieces)
        if not output.pieces_left:
            self._write_pieces(output)

    def _count(self, finished: Finished) -> None:
        self.report.add(finished.report)
        self.done += finished.report.count
        for sighting, source in finished.sightings:
            if (first := self._first_sources.setdefault(sighting, source)) != source:
                self._repeats.append(f"{sighting.split()[0]} in {first} and {source}")

    def journal(self, target: OutputPlan) -> Journal:
        return Journal(self.folder, target.path, self._fingerprint)

    def _open_output(self, target: OutputPlan) -> OpenOutput | None:
        """Lock an output and open its journal. Return None if another run has made the output in the meantime."""
        with contextlib.ExitStack() as lock:
            lock.enter_context(lock_output(target.path))
            if self._is_up_to_date(target):
                return None
            self._warn_of_another_source(target)
            journal = self.journal(target)
            journal.open(self.restart)
            if self.per_input and self._weather:  # parts that other weather made are not taken up
                weather = self._weather.of_all()
                pieces = [dataclasses.replace(one, key=f"{one.key} {weather}") for one in target.pieces]
                target = target._replace(pieces=pieces)
            for summary in journal.summaries([piece.key for piece in target.pieces if piece.key in journal.done]):
                self.report.learn(summary)
                self.report.resumed += summary.sizes["time"]
            self._open[journal.stem] = OpenOutput(target, journal, lock.pop_all(), pieces_left=0)
        return self._open[journal.stem]

    def _write_pieces(self, output: OpenOutput) -> None:
        self.write(output, [piece.key for piece in output.target.pieces if piece.key in output.journal.done])

    def write(self, output: OpenOutput, keys: list[str]) -> None:
        """Merge the parts that have these keys into the output, and close it."""
        target, journal = output.target, output.journal
        if keys and (self.per_input or self.report.attempted):
            attrs = self.unread_attribute(target)
            if self.per_input and not attrs:
                attrs[MADE_FROM] = self._made_from(target, journal.summaries(keys) if self._weather else [])
            journal.merge(keys, attrs)
            self.report.outputs.append(str(target.path))
        self.close(output, keep_parts=False)

    def close(self, output: OpenOutput, *, keep_parts: bool) -> None:
        if not keep_parts:
            output.journal.remove()
        self._open.pop(output.journal.stem).lock.close()

    def unread_attribute(self, target: OutputPlan) -> dict[str, str]:
        reasons = [
            reason for path, reason in self.report.unread.items() if not self.per_input or path == target.pieces[0].path
        ]
        return {"unread_files": "\n".join(reasons)} if reasons else {}

    def _made_from(self, target: OutputPlan, summaries: list[Product]) -> str:
        inputs = [piece.key.split()[0] for piece in target.pieces]
        return digest([self._fingerprint, inputs, self._weather.around(times_of(summaries))])

    def _earlier(self, target: OutputPlan) -> Product | None:
        try:
            return summary_of(target.path) if self.per_input and target.path.exists() else None
        except InputError:  # damaged, so it is made again
            return None

    def _is_up_to_date(self, target: OutputPlan) -> bool:
        """Return whether an output is up to date. If it is, add its spectra to the report."""
        earlier = None if self.restart else self._earlier(target)
        if earlier is None or earlier.attrs.get(MADE_FROM) != self._made_from(target, [earlier]):
            return False
        self.report.keep(str(target.path), earlier)
        return True

    def _warn_of_another_source(self, target: OutputPlan) -> None:
        earlier = self._earlier(target)
        if earlier is None or "level1_source" not in earlier.variables or not earlier.sizes["time"]:
            return
        source = Path(earlier["level1_source"][0])
        if source.exists() and not source.samefile(target.pieces[0].path):
            message = f"{target.path} was made from {source}, and is now replaced by that of {target.pieces[0].path}."
            warnings.warn(
                f"{message} If inputs have the same name, give each its own output folder.", InputWarning, stacklevel=2
            )
