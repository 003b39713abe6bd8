"""Cutting a run's input into pieces, and grouping those into jobs that fit in memory."""

import dataclasses
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from instruments.elements.setup import Setup
from instruments.files.conventions.dates import Dates
from instruments.files.datasets.containers import is_container
from instruments.files.level1.mapping import open_level1
from instruments.files.level1.sources import pieces_of, read_level1_text, read_piece
from instruments.files.level1.variables import main_spectra
from instruments.files.measurement import Measurement
from instruments.runs.fingerprints import file_identity
from rtcore.support.cache import digest

_TABLES_PER_JOB = 32
_TABLE_BYTES_PER_JOB = 40e6


@dataclasses.dataclass(frozen=True)
class Piece:
    """Spectra of one file that are read together."""

    path: str
    rows: tuple[int, int] | None  # None for a table, which is read whole
    count: int  # for a table, a guess
    load: float  # its share of what one job may hold
    key: str  # changes with the file, and with the spectra that are wanted of it

    def read(self, setup: Setup, dates: Dates) -> list[Measurement]:
        found = read_piece(self.path, slice(*self.rows), setup) if self.rows else read_level1_text(self.path, setup)
        wanted = dates.contain(np.array([measurement.time for measurement in found]), self.path)
        return [measurement for measurement, keep in zip(found, wanted) if keep]


def pieces_of_file(path: Path, setup: Setup, dates: Dates) -> list[Piece]:
    absolute, identity = str(path.absolute()), file_identity(path)
    if not is_container(path):
        return [
            Piece(
                path=absolute,
                rows=None,
                count=1,
                load=max(1 / _TABLES_PER_JOB, path.stat().st_size / _TABLE_BYTES_PER_JOB),
                key=digest([identity, dates.start, dates.end]),
            )
        ]
    with open_level1(path, setup.level1) as root:
        main = main_spectra(root)
        wanted = dates.contain(main.times, path)
        most = pieces_of(1 << 10, main.values_each)[0].stop
        return [
            Piece(
                path=absolute,
                rows=(rows.start, rows.stop),
                count=count,
                load=count / most,
                key=digest([identity, rows.start, wanted[rows]]),
            )
            for rows in pieces_of(main.count, main.values_each)
            if (count := int(wanted[rows].sum()))
        ]


def jobs_of(pieces: Iterable[Piece]) -> Iterator[list[Piece]]:
    job: list[Piece] = []
    for piece in pieces:
        if job and sum(member.load for member in job) + piece.load > 1.001:
            yield job
            job = []
        job.append(piece)
    if job:
        yield job
