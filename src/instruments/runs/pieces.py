"""Cutting a run's input into pieces, and grouping those into jobs that fit in memory."""

import dataclasses
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from instruments.elements.setup import Setup
from instruments.files.conventions.times import as_time, has_clock_time
from instruments.files.datasets.containers import is_container
from instruments.files.level1.mapping import open_level1
from instruments.files.level1.sources import pieces_of, read_level1_text, read_piece
from instruments.files.level1.variables import main_spectra
from instruments.files.measurement import Measurement
from instruments.runs.fingerprints import file_identity
from rtcore.errors import InputError, InputWarning
from rtcore.support.cache import digest

_TABLES_PER_JOB = 32
_TABLE_BYTES_PER_JOB = 40e6


@dataclasses.dataclass(frozen=True)
class Dates:
    """The times from `start` up to, but not including, `end`. They are text, so that a cluster gets plain values."""

    start: str | None = None
    end: str | None = None

    @classmethod
    def of(cls, start: Any, end: Any) -> "Dates":
        """Check and convert a range. An end that is a date without a time includes that whole day."""
        whole_day = end is not None and not has_clock_time(end)
        first = as_time(start)
        last = as_time(end) + np.timedelta64(int(whole_day), "D")
        if first >= last:
            raise InputError(f"the range from {start} to {end} is empty. Give the earlier time first.")
        return cls(*(None if np.isnat(time) else str(time) for time in (first, last)))

    def contain(self, times: np.ndarray, source: object) -> np.ndarray:
        if not (self.start or self.end):
            return np.ones(len(times), bool)
        if np.isnat(times).all():
            raise InputError(f"{source} states no time, so a range of dates cannot apply to it. Add its time.")
        if np.isnat(times).any():
            message = f"{source}: spectra without a time lie in no range of dates, and are left out. Add their times."
            warnings.warn(message, InputWarning, stacklevel=2)
        return ~(np.isnat(times) | (times < as_time(self.start)) | (times >= as_time(self.end)))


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
