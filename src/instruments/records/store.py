"""A record's working files: tables of arrays, of which any rows can be read without the rest."""

import dataclasses
import json
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np

from instruments.files.output.atomic import replacing, write_text

Table = dict[str, np.ndarray]  # each with the same number of rows
T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Store:
    stem: Path  # of its files' names

    def _path(self, name: str) -> Path:
        return self.stem.with_name(f"{self.stem.name}-{name}")

    def has(self, name: str) -> bool:
        return self._path(name).exists()

    def remove(self, name: str) -> None:
        self._path(name).unlink(missing_ok=True)

    def save(self, name: str, table: Mapping[str, Any]) -> None:
        arrays = {key: np.asarray(values) for key, values in table.items()}
        fields = [(key, values.dtype, values.shape[1:]) for key, values in arrays.items()]
        rows = np.empty(len(next(iter(arrays.values()))), np.dtype(fields, align=True))
        for key, values in arrays.items():
            rows[key] = values
        with replacing(self._path(name)) as scratch, scratch.open("wb") as file:
            np.save(file, rows, allow_pickle=False)

    def load(self, name: str, rows: Any = slice(None), keys: Collection[str] | None = None) -> Table:
        stored = np.load(self._path(name), mmap_mode="r", allow_pickle=False)
        return {key: np.array(stored[key][rows, ...]) for key in keys or stored.dtype.names}

    def save_text(self, name: str, content: Any) -> None:
        write_text(self._path(name), json.dumps(content))

    def load_text(self, name: str) -> Any:
        return json.loads(self._path(name).read_bytes())

    def save_tree(self, name: str, tree: Any) -> None:
        self.save(name, {key: np.asarray(leaf)[None] for key, leaf in as_table(tree, "leaf").items()})

    def load_tree(self, name: str, like: T) -> T:
        return from_table(self.load(name, 0), "leaf", like)


def as_table(tree: Any, prefix: str) -> dict[str, Any]:
    return {f"{prefix} {index}": leaf for index, leaf in enumerate(jax.tree.leaves(tree))}


def from_table(table: Mapping[str, Any], prefix: str, like: T) -> T:
    return jax.tree.unflatten(jax.tree.structure(like), [table[key] for key in as_table(like, prefix)])


def row_of(tree: T, row: Any) -> T:
    return jax.tree.map(lambda rows: rows[row, ...], tree)
