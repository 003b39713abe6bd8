"""Running jobs on a Dask cluster whose workers share the file system."""

import functools
import threading
import tomllib
from collections.abc import Iterator
from pathlib import Path

from instruments.retrieval.api import Retrieval
from instruments.runs.jobs import Finished, Options, run_job
from instruments.runs.pieces import Piece
from instruments.runs.report import Report
from instruments.setups.load import as_toml
from rtcore.cache import installed_version
from rtcore.errors import InputError

_ONE_JOB_AT_A_TIME = threading.Lock()  # netCDF is not safe in threads, and a job uses every core by itself


def run_on_cluster(
    address: str, retrieval: Retrieval, jobs: list[list[Piece]], options: Options, folder: Path
) -> Iterator[Finished]:
    """Dask gives the job of a worker that dies to another. A job that kills several is reported as unread."""
    try:
        from distributed import Client, KilledWorker, as_completed
    except ImportError:
        raise InputError("--scheduler needs Dask. Install it with: pip install 'mesoline[cluster]'.") from None
    if retrieval.elements:
        raise InputError("state elements of your own cannot be sent to a cluster. Run without a scheduler.")
    try:
        client = Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address} ({error}). Check the address.") from None
    shared = as_toml(retrieval.setup), installed_version("mesoline"), options, folder.absolute()
    with client:
        futures = {client.submit(_on_worker, job, *shared, pure=False, priority=-k): job for k, job in enumerate(jobs)}
        for future in as_completed(futures, loop=client.loop):
            try:
                yield future.result()
            except KilledWorker:
                reasons = {piece.path: f"{piece.path}: every worker that took it died." for piece in futures[future]}
                yield Finished(futures[future], Report(unread=reasons), {})
            future.release()  # or the loss of its worker would have it computed again


def _on_worker(job: list[Piece], setup_text: str, version: str, options: Options, folder: Path) -> Finished:
    if version != installed_version("mesoline"):
        raise InputError(f"a worker has mesoline {installed_version('mesoline')}, not {version}. Install the same.")
    if not folder.is_dir():
        raise InputError(f"a worker cannot see {folder}. Put input and output on a file system that all share.")
    with _ONE_JOB_AT_A_TIME:
        return run_job(_retrieval(setup_text, str(folder), (folder / "run.json").read_text()), job, options, folder)


@functools.lru_cache(2)
def _retrieval(setup_text: str, *_run: str) -> Retrieval:
    """A worker outlives a run, and the files that a setup names may change between runs."""
    return Retrieval(tomllib.loads(setup_text))
