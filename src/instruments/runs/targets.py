"""The outputs of a run, each with the pieces of input that go into it."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from instruments.elements.setup import Setup
from instruments.files.conventions.dates import Dates
from instruments.files.inputs import files_of_setup, level1_files
from instruments.files.output.atomic import check_output
from instruments.runs.pieces import Piece, pieces_of_file
from instruments.runs.report import Report
from rtcore.errors import InputError


class OutputPlan(NamedTuple):
    path: Path
    pieces: list[Piece]

    @property
    def count(self) -> int:  # type: ignore[override]
        return sum(piece.count for piece in self.pieces)


def plan_outputs(
    paths: Sequence[Path], output: Path, *, per_input: bool, dates: Dates, setup: Setup, report: Report
) -> list[OutputPlan]:
    """List the outputs of a run.

    An output may not replace an input or a file of the setup. Files that cannot be read are added to the report.
    """
    files, protected = level1_files(paths, setup), files_of_setup(setup)
    if per_input and output.is_file():
        raise InputError(f"with one output for each input, {output} must be a folder. Name one.")
    if not per_input:
        check_output(output, [*paths, *protected], ["level2"])
    inputs = {_device_and_inode(file) for file in (*files, *protected)}
    targets: dict[Path, list[Piece]] = {}
    for file in files:
        try:
            pieces = pieces_of_file(file, setup, dates)
        except InputError as error:
            report.unread[str(file.absolute())] = str(error)
            continue
        if not pieces:
            continue
        target = check_output(output / f"{file.stem}_level2.nc") if per_input else output
        if per_input and target in targets:
            raise InputError(f"two inputs are called {file.stem}, and would share the output {target}. Rename one.")
        if target.exists() and _device_and_inode(target) in inputs:
            raise InputError(f"the output {target} is also an input. Choose another name.")
        targets.setdefault(target, []).extend(pieces)
    return [OutputPlan(*entry) for entry in targets.items()]


def _device_and_inode(path: Path) -> tuple[int, int]:
    """Return the device and the inode of a file, which are the same for every link to it."""
    status = os.stat(path)
    return status.st_dev, status.st_ino
