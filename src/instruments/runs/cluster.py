"""Running jobs on a Dask cluster whose workers share the file system."""

import contextlib
import dataclasses
import functools
import itertools
import queue
import secrets
import threading
import time
import tomllib
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from instruments.elements.setup import load_setup_quietly
from instruments.files.datasets.product import code_stamp
from instruments.pipeline import Retrieval
from instruments.runs.fingerprints import own_code_digest
from instruments.runs.jobs import Execute, Finish, Finished, Job, RunOptions, run_job
from instruments.runs.references import Reference, import_physics, references_to
from instruments.runs.report import Report
from instruments.setups.load import as_toml
from rtcore.errors import InputError, InputWarning, collect_input_warnings

_ONE_JOB_AT_A_TIME = threading.Lock()  # netCDF is not safe in threads, and a job uses every core by itself
_JOBS_PER_WORKER = 2  # one at work, and one ready
_LOOK_FOR_WORKERS_S = 1.0
_WARN_OF_NO_WORKERS_S = 60.0  # longer than the restart of a worker takes


@dataclasses.dataclass(frozen=True)
class _SentRetrieval:
    """What a worker builds the retrieval from."""

    setup_text: str
    references: tuple[Reference, ...]
    own_code: str  # a digest
    run: str


@contextlib.contextmanager
def connect_to_cluster(address: str, retrieval: Retrieval, options: RunOptions) -> Iterator[Execute]:
    """Run jobs on the Dask cluster at `address`.

    Dask gives the jobs of a worker that dies to another worker. It gives up on a job after several deaths, but it
    cannot tell which job caused them. So at the end, each file of such jobs runs alone. Only a file that still kills
    its workers is reported as unread.
    """
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask. Install it with: pip install 'mesoline[cluster]'.") from None
    if retrieval.elements:
        raise InputError(
            "state elements of your own cannot be sent to a cluster. Offer them as a kind of an installed package, or "
            "run without a scheduler."
        )
    sent = _SentRetrieval(
        setup_text=as_toml(retrieval.setup),
        references=references_to(retrieval.setup.absorption.given_physics),
        own_code=own_code_digest(retrieval.setup),
        run=secrets.token_hex(8),
    )
    try:
        client = Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address} ({error}). Check the address.") from None
    shared = sent, code_stamp(), options
    order = itertools.count()
    count_workers = _make_worker_counter(client, address)

    def submit(job: Job) -> Any:
        return client.submit(_run_on_worker, job, *shared, pure=False, priority=-next(order))

    def execute(jobs: Iterable[Job], finish: Finish) -> None:
        suspects = []
        for job, finished in _submit_and_wait(submit, jobs, count_workers):
            if finished:
                finish(finished)
            elif not job.is_divisible:
                suspects.append(job)
            else:
                by_file = itertools.groupby(job.pieces, lambda piece: piece.path)
                suspects += [job._replace(pieces=list(pieces)) for _, pieces in by_file]
        for job, finished in _submit_and_wait(submit, suspects, count_workers, one_at_a_time=True):
            path = job.pieces[0].path
            reason = f"{path}: every worker that took it died. Run it without --scheduler to see why."
            finish(finished or Finished(job, Report(unread={path: reason}), {}, []))

    with client:
        yield execute


def _make_worker_counter(client: Any, address: str) -> Callable[[], int]:
    """Return a function that counts the cluster's workers, and warns each time that they stay away for long.

    Having none is no error, because a batch system may start them hours later.
    """
    last_seen_s, has_warned = time.monotonic(), False

    def count_workers() -> int:
        nonlocal last_seen_s, has_warned
        count = len(client.nthreads())
        if count:
            last_seen_s, has_warned = time.monotonic(), False
        elif not has_warned and time.monotonic() - last_seen_s > _WARN_OF_NO_WORKERS_S:
            has_warned = True
            warnings.warn(
                f"the cluster at {address} has no workers, so the run is waiting. Start a worker, or stop the run "
                "and resume it later.",
                InputWarning,
                stacklevel=2,
            )
        return count

    return count_workers


def _submit_and_wait(
    submit: Callable[[Job], Any], jobs: Iterable[Job], count_workers: Callable[[], int], one_at_a_time: bool = False
) -> Iterator[tuple[Job, Finished | None]]:
    """Yield each job with its result as it ends. The result is None if Dask gave up on the job."""
    from distributed import KilledWorker

    waiting = iter(jobs)
    running: dict[Any, Job] = {}
    ended: queue.SimpleQueue[Any] = queue.SimpleQueue()
    while True:
        workers = count_workers()
        most_at_once = 1 if one_at_a_time else _JOBS_PER_WORKER * max(1, workers)
        for job in itertools.islice(waiting, max(0, most_at_once - len(running))):
            future = submit(job)
            running[future] = job
            future.add_done_callback(ended.put)
        if not running:
            return
        try:
            future = ended.get(timeout=_LOOK_FOR_WORKERS_S)
        except queue.Empty:
            continue
        try:
            finished, messages = future.result()
        except KilledWorker:
            finished, messages = None, []
        job = running.pop(future)
        future.release()  # or the loss of its worker would have it computed again
        for message in messages:
            warnings.warn(message, InputWarning, stacklevel=2)
        yield job, finished


def _run_on_worker(job: Job, sent: _SentRetrieval, version: str, options: RunOptions) -> tuple[Finished, list[str]]:
    """Run a job on a worker. Its warnings are returned, because no one would read them there."""
    if version != code_stamp():
        raise InputError(f"a worker has mesoline {code_stamp()}, not {version}. Install the same code everywhere.")
    if not job.stem.parent.is_dir():
        raise InputError(f"a worker cannot see {job.stem.parent}. Put input and output on a shared file system.")
    with _ONE_JOB_AT_A_TIME:
        finished, messages = collect_input_warnings(lambda: run_job(_retrieval_of_run(sent), job, options))
    return finished, list(dict.fromkeys(messages))


@functools.lru_cache(2)
def _retrieval_of_run(sent: _SentRetrieval) -> Retrieval:
    """Build the retrieval once for each run, because the files that a setup names may change between runs."""
    retrieval = Retrieval(load_setup_quietly(tomllib.loads(sent.setup_text), given=import_physics(sent.references)))
    if own_code_digest(retrieval.setup) != sent.own_code:
        raise InputError(
            "a worker has another version of your own absorbers, line shape or kinds, or of JAX. Install the same "
            "everywhere, and start the workers again."
        )
    return retrieval
