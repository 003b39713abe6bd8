"""The finished parts of one output.

Each part is a level-2 file that is written atomically and lists the pieces that it holds. Several outputs, even of
several runs, may keep their parts in one folder. Each output touches only its own parts.
"""

import contextlib
import itertools
import json
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from instruments.files.datasets.joining import Joiner
from instruments.files.datasets.netcdf import open_group
from instruments.files.datasets.product import FORMAT_VERSION, Product
from instruments.files.output.atomic import remove_scratch, replace_atomically, write_text
from instruments.files.output.writer import save_in_pieces, write_netcdf
from rtcore.errors import InputError, InputWarning
from rtcore.support.cache import digest
from rtcore.support.seals import is_intact

_PIECES = "run_pieces"
_OURS = re.compile(r"\..*|part-[0-9a-f-]+\.(nc|json)")
_OF_RELEASE_01 = re.compile(r"run\.json|part-[0-9a-f]{20}\.nc|[0-9a-f]{20}\.done")


class PartRows(NamedTuple):
    part: Path
    start: int
    stop: int


def save_part(level2: Product, counts: dict[str, int], stem: Path) -> Path:
    """Write one part.

    `counts` gives the number of rows from each piece, in order, and `stem` comes from the journal.
    """
    path = stem.with_name(f"{stem.name}-{digest(list(counts))[:20]}.nc")
    with replace_atomically(path, is_working_file=True) as scratch:
        write_netcdf(Product(level2.variables, level2.attrs | {_PIECES: json.dumps(counts)}), scratch)
    return path


class Journal:
    def __init__(self, folder: Path, output: Path, fingerprint: str) -> None:
        self.stem = folder.absolute() / f"part-{digest(output.name)[:12]}"
        self.done: dict[str, PartRows] = {}
        self._folder, self._output, self._fingerprint = folder, output, fingerprint
        self._record = self.stem.with_suffix(".json")

    def check(self, restart: bool) -> None:
        """Refuse a folder that holds other files, and parts that were made with another setup. Nothing is changed."""
        names = self._names()
        has_others = any(not (_OURS.fullmatch(name) or _OF_RELEASE_01.fullmatch(name)) for name in names)
        if has_others and not any(re.fullmatch(r"(run|part-[0-9a-f]+)\.json", name) for name in names):
            raise InputError(
                f"{self._folder} is in the way: a run keeps its parts there. Move it, or name another output."
            )
        is_old = any(_OF_RELEASE_01.fullmatch(name) for name in names if name != "run.json")
        if not restart and (is_old or (self._parts() and self._stored_fingerprint() not in (None, self._fingerprint))):
            raise InputError(
                f"{self._folder} holds part of a run under another setup, version or option, so it cannot be resumed. "
                "Restore the setup to resume, or add --restart to discard that work."
            )

    def open(self, restart: bool) -> None:
        """Load the list of parts from an earlier attempt. The output must be locked."""
        self.check(restart)
        for name in filter(_OF_RELEASE_01.fullmatch, self._names()):
            (self._folder / name).unlink(missing_ok=True)
        if self._record.exists():
            remove_scratch(self._output)
        if restart or self._stored_fingerprint() != self._fingerprint:
            self._remove_files()
            self._write_record()
        self._remove_damaged()
        for part in self._parts():
            with open_group(part) as root:
                self.add(part, json.loads(root.product.attrs[_PIECES]))

    def _remove_damaged(self) -> None:
        """Remove what has changed since it was written. The other files of a record build on each other, so all go."""
        files = [self._folder / name for name in self._names() if name.startswith(f"{self.stem.name}-")]
        damaged = [file for file in files if not is_intact(file)]
        if not damaged:
            return
        warnings.warn(f"{damaged[0]} is damaged or incomplete, so its work is done again.", InputWarning, stacklevel=2)
        of_record = [file for file in files if file.suffix != ".nc"]
        for file in [*(of_record if set(of_record) & set(damaged) else ()), *damaged]:
            file.unlink(missing_ok=True)

    def _names(self) -> list[str]:
        try:
            return [file.name for file in self._folder.iterdir()]
        except FileNotFoundError:
            return []

    def _parts(self) -> list[Path]:
        names = (name for name in sorted(self._names()) if name.startswith(f"{self.stem.name}-"))
        return [self._folder / name for name in names if name.endswith(".nc")]

    def _stored_fingerprint(self) -> str | None:
        try:
            return json.loads(self._record.read_bytes())["fingerprint"]
        except (FileNotFoundError, ValueError, KeyError, TypeError):
            return None

    def _write_record(self) -> None:
        record = {"format_version": FORMAT_VERSION, "output": self._output.name, "fingerprint": self._fingerprint}
        try:
            write_text(self._record, json.dumps(record))
        except (OSError, InputError):  # another run may just have removed the folder, while it was empty
            write_text(self._record, json.dumps(record))

    def add(self, part: Path, counts: dict[str, int]) -> None:
        for (key, count), stop in zip(counts.items(), itertools.accumulate(counts.values())):
            self.done[key] = PartRows(part, stop - count, stop)

    def _runs(self, keys: Sequence[str]) -> list[PartRows]:
        runs: list[PartRows] = []
        for rows in (self.done[key] for key in keys):
            follows = runs and runs[-1].part == rows.part and runs[-1].stop == rows.start
            runs += [runs.pop()._replace(stop=rows.stop) if follows else rows] if rows.stop > rows.start else []
        return runs

    def summaries(self, keys: Sequence[str]) -> list[Product]:
        """Return those variables of these pieces that have one value for each spectrum."""
        return [summary_of(rows.part, slice(rows.start, rows.stop)) for rows in self._runs(keys)]

    def merge(self, keys: Sequence[str], attrs: dict[str, Any]) -> None:
        """Write the pieces to the output, with one part in memory at a time."""
        runs = self._runs(keys)

        def loaded(rows: PartRows, limit: int | None = None) -> Product:
            with open_group(rows.part) as root:
                return root.load({"time": slice(rows.start, rows.start + limit if limit else rows.stop)})

        joiner = Joiner()
        for rows in runs:
            joiner.learn(loaded(rows, 1))
        layout = joiner.layout(sum(rows.stop - rows.start for rows in runs))
        layout.attrs = {key: value for key, value in layout.attrs.items() if key != _PIECES} | attrs
        save_in_pieces(layout, (joiner.align(loaded(rows)) for rows in runs), self._output)

    def _remove_files(self) -> None:
        """Remove the parts, also those that were half written.

        The fingerprint's file is removed last, so that no part is left without it.
        """
        for name in sorted(self._names(), key=lambda name: name == self._record.name):
            if name.lstrip(".").startswith(self.stem.name):
                (self._folder / name).unlink(missing_ok=True)

    def remove(self) -> None:
        self._remove_files()
        with contextlib.suppress(OSError):  # it may hold the parts of other outputs
            self._folder.rmdir()


def summary_of(level2: Path, rows: slice = slice(None)) -> Product:
    """Read the variables that have one value for each spectrum."""
    with open_group(level2, one_of_many=True) as root:
        return root.load({"time": rows}, lambda _, dims: dims == ("time",))


def times_of(summaries: Sequence[Product]) -> np.ndarray:
    dated = [summary["time"] for summary in summaries if "time" in summary.variables]
    return np.concatenate([np.array([], "datetime64[ms]"), *dated])
