"""A record's working files: tables of arrays, of which any rows can be read without the rest."""

import contextlib
import dataclasses
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO, TypeVar

import jax
import numpy as np
from jaxtyping import Int

from instruments.files.output.atomic import replace_atomically
from instruments.records.sparse_rows import is_worth_packing, pack, unpack
from rtcore.arrays import select_rows
from rtcore.errors import InputError
from rtcore.support.seals import SEAL_BYTES

Table = dict[str, np.ndarray]  # each with the same number of rows
T = TypeVar("T")
_NO_PATTERN = "no pattern"  # so that the table of patterns is never empty


@dataclasses.dataclass(frozen=True)
class Store:
    stem: Path  # of its files' names

    def _path(self, name: str) -> Path:
        return self.stem.with_name(f"{self.stem.name}-{name}")

    def has(self, name: str) -> bool:
        return self._path(name).exists()

    def remove(self, name: str) -> None:
        self._path(name).unlink(missing_ok=True)

    def save(self, name: str, table: Mapping[str, Any], symmetric: Collection[str] = ()) -> None:
        """The `symmetric` keys hold matrices that are so, but for rounding. A file has the rows, then any patterns."""
        arrays, patterns = {key: np.asarray(values) for key, values in table.items()}, {}
        for key in [key for key, values in arrays.items() if is_worth_packing(values)]:
            arrays[key], pattern = pack(arrays[key], key in symmetric)
            patterns[key] = pattern[None]
        with self._writing(name) as file:
            np.save(file, _as_rows(arrays), allow_pickle=False)
            np.save(file, _as_rows(patterns | {_NO_PATTERN: np.zeros(1)}), allow_pickle=False)

    @contextlib.contextmanager
    def _writing(self, name: str) -> Iterator[BinaryIO]:
        """Every file is sealed, so that a run which resumes can tell whether it is intact."""
        with replace_atomically(self._path(name), is_working_file=True) as scratch, scratch.open("wb") as file:
            yield file

    @contextlib.contextmanager
    def _reading(self, name: str) -> Iterator[Path]:
        try:
            yield self._path(name)
        except (FileNotFoundError, EOFError, ValueError) as error:
            raise InputError(
                f"the working file {self._path(name)} is missing or damaged ({error}). Add --restart to begin again."
            ) from None

    def load(self, name: str, rows: Any = slice(None), keys: Collection[str] | None = None) -> Table:
        with self._reading(name) as path, path.open("rb") as file:
            stored = np.load(path, mmap_mode="r", allow_pickle=False)
            file.seek(stored.offset + stored.nbytes)
            patterns = np.load(file, allow_pickle=False)

        def whole(key: str) -> np.ndarray:
            values = np.asarray(stored[key][rows, ...])
            return unpack(values, patterns[key][0]) if key in patterns.dtype.names else values.copy()

        return {key: whole(key) for key in keys or stored.dtype.names}

    def save_text(self, name: str, text: str) -> None:
        with self._writing(name) as file:
            file.write(text.encode())

    def load_text(self, name: str) -> str:
        with self._reading(name) as path:
            return path.read_bytes()[:-SEAL_BYTES].decode()

    def save_tree(self, name: str, tree: Any) -> None:
        self.save(name, {key: np.asarray(leaf)[None] for key, leaf in _as_table(tree).items()})

    def load_tree(self, name: str, like: T) -> T:
        return _from_table(self.load(name, 0), like)

    def save_chunk(self, name: str, chunk: int, steps: Any, symmetric: Collection[Any] = ()) -> None:
        """Store a tree whose arrays have one row for each step of a chunk. `symmetric` lists some of those arrays."""
        table = _as_table(steps)
        keys = [key for key, values in table.items() if any(values is one for one in symmetric)]
        self.save(f"{name}-{chunk}.npy", table, keys)

    def remove_chunk(self, name: str, chunk: int) -> None:
        self.remove(f"{name}-{chunk}.npy")

    def load_chunk(self, name: str, chunk: int, like: T, rows: Any = slice(None)) -> T:
        return _from_table(self.load(f"{name}-{chunk}.npy", rows), like)

    def load_steps(self, name: str, positions: Int[np.ndarray, " step"], chunk_size: int, like: T) -> list[T]:
        """Load one tree for each of these positions in the record."""
        chunks, rows = np.divmod(positions, chunk_size)
        found: dict[int, T] = {}
        for chunk in np.unique(chunks).tolist():
            indices = np.flatnonzero(chunks == chunk).tolist()
            stacked = self.load_chunk(name, chunk, like, rows[indices])
            found |= {index: select_rows(stacked, row) for row, index in enumerate(indices)}
        return [found[index] for index in range(len(rows))]


def _as_rows(arrays: Table) -> np.ndarray:
    fields = [(key, values.dtype, values.shape[1:]) for key, values in arrays.items()]
    rows = np.empty(len(next(iter(arrays.values()))), np.dtype(fields, align=True))
    for key, values in arrays.items():
        rows[key] = values
    return rows


def _as_table(tree: Any) -> dict[str, Any]:
    return {f"leaf {index}": leaf for index, leaf in enumerate(jax.tree.leaves(tree))}


def _from_table(table: Mapping[str, Any], like: T) -> T:
    return jax.tree.unflatten(jax.tree.structure(like), [table[key] for key in _as_table(like)])
