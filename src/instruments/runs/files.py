"""Retrieving any number of files, in bounded memory, in a way that can be resumed."""

import contextlib
import functools
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from instruments.execution.batches import Batching, batching_for_run
from instruments.files.conventions.dates import Dates
from instruments.files.unread import note_unread
from instruments.pipeline import AnyRetrieval, JointRetrieval, Outputs, Retrieval
from instruments.runs.cluster import connect_to_cluster
from instruments.runs.jobs import Execute, Finished, Job, RunOptions, run_overlapped
from instruments.runs.paired_pieces import plan_joint_output
from instruments.runs.pieces import jobs_of
from instruments.runs.record import retrieve_records
from instruments.runs.report import Report
from instruments.runs.run import Run
from instruments.runs.targets import plan_outputs
from rtcore.errors import InputError
from rtcore.text.decode import PathLike

Inputs = PathLike | Sequence[PathLike]


def retrieve_files(
    retrieval: AnyRetrieval,
    inputs: Inputs | Mapping[str, Inputs],
    output: PathLike,
    *,
    start: Any = None,
    end: Any = None,
    per_input: bool = False,
    spectra: bool = True,
    budget: bool = False,
    restart: bool = False,
    batching: Batching | None = None,
    scheduler: str | None = None,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> Report:
    """What `mesoline retrieve` does. Called again after an interruption, it resumes.

    Args:
        retrieval: the setup, as a `Retrieval` or a `JointRetrieval`.
        inputs: level-1 files, or folders of them. For a joint retrieval, those of each instrument by its name.
        output: the level-2 file; with `per_input`, a folder.
        start: the first date or time, in UTC.
        end: the last date, or the time to stop before.
        per_input: write `NAME_level2.nc` for each input, unless it is there and up to date. If the setup links
            spectra, each input is a record of its own.
        spectra: whether to keep the measurement and its fit.
        budget: whether to add the variables of `error_budget`. The spectra are still retrieved only once.
        restart: discard an interrupted run, and make even the outputs that are up to date.
        batching: how spectra are split over calls and devices.
        scheduler: the address of a Dask cluster to run on.
        progress: is called with the spectra done and to do in this call.
    """
    dates, batching, report = Dates.of(start, end), batching or Batching(), Report()
    output = Path(output)
    if isinstance(retrieval, JointRetrieval):
        if per_input or scheduler:
            raise InputError(
                "a joint retrieval makes one output, on one machine. Leave out --per-input and --scheduler."
            )
        of_each = {name: _paths_of(own) for name, own in retrieval.pipeline.for_each_instrument(inputs).items()}
        targets = [plan_joint_output(retrieval.pipeline, of_each, output, dates, report)]
    elif isinstance(inputs, Mapping):
        raise InputError("only a joint retrieval takes inputs by their instruments. Give a list of files.")
    else:
        paths, setup = _paths_of(inputs), retrieval.setup
        targets = plan_outputs(paths, output, per_input=per_input, dates=dates, setup=setup, report=report)
    if not targets:
        if per_input and output.is_dir():
            note_unread(output, report.unread, read=())
        raise _refusal(report)
    if not scheduler:  # whose workers may have other devices
        batching = batching_for_run(sum(target.count for target in targets), batching)
    options, folder = (
        RunOptions(dates, Outputs(spectra, budget, stays_level2=True), batching),
        parts_folder(output, per_input),
    )
    with contextlib.ExitStack() as stack:
        run = stack.enter_context(
            Run(retrieval, options, folder=folder, per_input=per_input, restart=restart, report=report)
        )

        def finish(finished: Finished) -> None:
            run.finish(finished)
            progress(run.done, run.total)

        execute: Execute = functools.partial(run_overlapped, retrieval, options)
        if scheduler and isinstance(retrieval, Retrieval):
            execute = stack.enter_context(connect_to_cluster(scheduler, retrieval, options))
        first, *others = jobs_of(targets[0].pieces)
        if retrieval.pipeline.is_linked:
            run.plan(targets)
            retrieve_records(run, execute, progress)
        elif not (per_input or others or scheduler or folder.exists()):
            progress(0, targets[0].count)
            run.retrieve_in_one_job(targets[0], Job(first, folder))
            progress(run.done, run.done)
        else:
            run.plan(targets)
            progress(run.done, run.total)
            execute(run.jobs(), finish)
    if per_input and output.is_dir():
        note_unread(output, report.unread, read={piece.path for target in targets for piece in target.pieces})
    if not report.attempted:
        raise _refusal(report)
    return report


def _paths_of(inputs: Inputs) -> list[Path]:
    return [Path(path) for path in ([inputs] if isinstance(inputs, str | os.PathLike) else inputs)]


def parts_folder(output: Path, per_input: bool) -> Path:
    return output / "run.parts" if per_input else output.with_name(f"{output.name}.parts")


def _refusal(report: Report) -> InputError:
    """Return the error for a run in which no spectrum reached the solver."""
    first, *others = [*report.unread.values(), *report.failures] or [
        "no spectrum is in the input or the range of dates."
    ]
    return InputError(f"{first} Nor could any of the other {len(others)} be used." if others else first)
