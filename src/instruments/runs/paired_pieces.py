"""The pieces of a joint run. Each holds pairs of spectra, and reads them from the files of their instruments."""

import dataclasses
import functools
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from instruments.analysis.partners import pair_by_time
from instruments.elements.setup import Setup
from instruments.files.conventions.dates import Dates
from instruments.files.measurement import Measurement
from instruments.files.output.atomic import check_output
from instruments.pipeline import JointPipeline, Paired
from instruments.runs.pieces import Piece
from instruments.runs.report import Report
from instruments.runs.targets import OutputPlan, plan_outputs
from rtcore.errors import InputError
from rtcore.support.cache import digest

_MOST_LOAD_OF_A_SPECTRUM = 1 / 32


class _Stored(NamedTuple):
    """Where one spectrum lies."""

    piece: Piece
    row: int  # among the measurements that the piece gives
    time: np.datetime64


@dataclasses.dataclass(frozen=True)
class PairedPiece(Piece):
    sets: list[dict[str, _Stored]]
    setups: Mapping[str, Setup]

    def read(self, setup: Setup, dates: Dates) -> list[Measurement]:
        @functools.cache
        def measurements_in(piece: Piece, name: str) -> list[Measurement]:
            return piece.read(self.setups[name], dates)

        return [
            Paired.of({name: (measurements_in(stored.piece, name)[stored.row], None) for name, stored in one.items()})
            for one in self.sets
        ]


def _find_spectra(
    pipeline: JointPipeline, name: str, plans: Sequence[OutputPlan], dates: Dates, report: Report
) -> Iterator[_Stored]:
    """Read an instrument's pieces for their times. Only a reader knows those of a table."""
    for piece in (piece for plan in plans for piece in plan.pieces):
        try:
            measurements = piece.read(pipeline.parts[name].setup, dates)
        except InputError as error:
            report.unread[piece.path] = str(error)
        else:
            yield from (_Stored(piece, row, pipeline.time_of(name, one)) for row, one in enumerate(measurements))


def plan_joint_output(
    pipeline: JointPipeline, paths: Mapping[str, Sequence[Path]], output: Path, dates: Dates, report: Report
) -> OutputPlan:
    """Pair the spectra in the files of all instruments, and cut the pairs into pieces."""
    check_output(output, pipeline.input_files)
    setups, found = {name: part.setup for name, part in pipeline.parts.items()}, {}
    for name, setup in setups.items():
        earlier = set(report.unread)
        plans = plan_outputs(paths[name], output, per_input=False, dates=dates, setup=setup, report=report)
        found[name] = list(_find_spectra(pipeline, name, plans, dates, report))
        if not found[name]:
            reasons = (reason for path, reason in report.unread.items() if path not in earlier)
            raise InputError(f"{name}: {next(reasons, 'no spectrum is in the input or the range of dates.')}")
    times = {name: np.array([stored.time for stored in own]) for name, own in found.items()}
    pieces: list[Piece] = []
    sets, load = [], 0.0
    partners = pair_by_time(times, pipeline.table.max_time_s)
    for number, indices in enumerate(partners, 1):
        sets.append({name: found[name][index] for name, index in indices.items()})
        load += sum(min(one.piece.load / one.piece.count, _MOST_LOAD_OF_A_SPECTRUM) for one in sets[-1].values())
        if load >= 1 or number == len(partners):
            key = digest([[(name, one.piece.key, one.row) for name, one in members.items()] for members in sets])
            path = next(iter(sets[0].values())).piece.path
            pieces.append(PairedPiece(path, None, len(sets), 1.0, key, sets=sets, setups=setups))
            sets, load = [], 0.0
    return OutputPlan(output, pieces)
