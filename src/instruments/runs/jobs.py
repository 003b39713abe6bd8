"""One job of a run: read a few pieces, retrieve them, and store the part."""

import dataclasses
from pathlib import Path
from typing import NamedTuple

from instruments.files.product import Product
from instruments.retrieval.api import Retrieval
from instruments.retrieval.programs import Batching
from instruments.runs.journal import save_part
from instruments.runs.pieces import Dates, Piece
from instruments.runs.report import Report
from rtcore.errors import InputError


@dataclasses.dataclass(frozen=True)
class Options:
    dates: Dates
    spectra: bool
    batching: Batching


class Finished(NamedTuple):
    job: list[Piece]
    report: Report
    counts: dict[str, int]  # of each piece that could be read
    part: Path | None = None


def retrieve_job(retrieval: Retrieval, job: list[Piece], options: Options) -> tuple[Finished, Product | None]:
    measurements, counts, report = [], {}, Report()
    for piece in job:
        try:
            found = piece.read(retrieval.setup, options.dates)
        except InputError as error:
            report.unread[piece.path] = str(error)
        else:
            measurements += found
            counts[piece.key] = len(found)
    if not measurements:
        return Finished(job, report, {}), None
    level2 = retrieval.pipeline.level2(measurements, spectra=options.spectra, batching=options.batching)
    report.learn(level2)
    return Finished(job, report, counts), level2


def run_job(retrieval: Retrieval, job: list[Piece], options: Options, folder: Path) -> Finished:
    finished, level2 = retrieve_job(retrieval, job, options)
    return finished._replace(part=save_part(level2, finished.counts, folder) if level2 else None)
