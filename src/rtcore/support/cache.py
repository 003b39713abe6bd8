"""A disk cache of plans. It holds arrays and JSON, never code, and may be deleted at any time."""

import contextlib
import dataclasses
import functools
import hashlib
import importlib.util
import io
import json
import os
import tempfile
import warnings
import zipfile
from collections.abc import Callable, Iterable
from importlib import metadata
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import platformdirs

from rtcore.arrays import RECORDS
from rtcore.errors import InputWarning, collect_input_warnings
from rtcore.support.built_in_data import data_path
from rtcore.support.progress import announce

T = TypeVar("T")
_SOURCE_SUFFIXES = (".py", ".toml", ".csv", ".gz")
MAX_CACHE_BYTES = 500_000_000


def cache_folder() -> Path | None:
    """The folder in MESOLINE_CACHE, or else the user's cache folder. It is None if caching is off or impossible."""
    chosen = os.environ.get("MESOLINE_CACHE") or platformdirs.user_cache_dir("mesoline")
    if chosen.lower() == "off":
        return None
    with contextlib.suppress(OSError):
        Path(chosen).mkdir(parents=True, exist_ok=True, mode=0o700)
    return Path(chosen) if os.access(chosen, os.W_OK) else None


@functools.cache
def code_digest(package: str) -> str:
    """A digest of a package's source and data files. With it, no stored result outlives the code that made it."""
    spec = importlib.util.find_spec(package)
    assert spec and spec.origin
    folders = {Path(spec.origin).parent, *([data_path("lines.csv.gz").parent] if package == "rtcore" else [])}
    files = {path for folder in folders for path in folder.rglob("*") if path.suffix in _SOURCE_SUFFIXES}
    # Sorting the digests makes the result the same in a checkout and in an installed copy.
    return digest(sorted(hashlib.sha256(path.read_bytes()).hexdigest() for path in files))


@functools.cache
def installed_version(distribution: str) -> str:
    return metadata.version(distribution)


def digest(tree: Any) -> str:
    """SHA-256 of nested records, containers, arrays and plain values."""
    arrays: list[np.ndarray] = []
    total = hashlib.sha256(json.dumps(_encode(tree, arrays)).encode())
    for array in arrays:
        total.update(f"{array.dtype}{array.shape}".encode() + array.tobytes())
    return total.hexdigest()


def load_or_build(name: str, key: Any, build: Callable[[], T], activity: str | None = None) -> T:
    """Load the result of `build()` from the disk, or build and store it.

    The `key` must hold everything that the result depends on. The `activity` is shown if the user has to wait.
    """
    build = announce(activity)(build) if activity else build
    folder = cache_folder()
    if folder is None:
        return build()
    path = folder / f"{name}-{digest([key, code_digest('rtcore')])[:40]}.npz"
    with contextlib.suppress(Exception):  # a missing or damaged entry raises many kinds
        return _load(path)
    result = build()
    layout, arrays = flatten_tree(result)
    buffer = io.BytesIO()
    np.savez(buffer, layout=json.dumps(layout), allow_pickle=False, **arrays)
    with contextlib.suppress(OSError):  # a full or read-only cache only costs time
        _store(path, buffer.getvalue())
    return result


def load_or_build_with_warnings(name: str, key: Any, build: Callable[[], T], activity: str | None = None) -> T:
    """Do what `load_or_build` does, and store the warnings about input too. They are shown again at each use."""
    result, messages = load_or_build(name, key, lambda: collect_input_warnings(build), activity)
    for message in messages:
        warnings.warn(message, InputWarning, stacklevel=2)
    return result


def _load(path: Path) -> Any:
    with zipfile.ZipFile(path) as archive:  # it tests the checksum of each member that is read whole
        stored = {
            name.removesuffix(".npy"): np.load(io.BytesIO(archive.read(name)), allow_pickle=False)
            for name in archive.namelist()
        }
    return rebuild_tree(json.loads(stored["layout"].item()), stored)


def _store(path: Path, content: bytes) -> None:
    with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
        Path(scratch, "entry").write_bytes(content)
        Path(scratch, "entry").replace(path)
    prune(path.parent.glob("*-" + "[0-9a-f]" * 40 + ".npz"), MAX_CACHE_BYTES)


def prune(entries: Iterable[Path], max_bytes: float) -> None:
    """Remove the files that were used longest ago, until the rest fit."""
    with contextlib.suppress(OSError):  # another process may be doing the same
        statuses = {entry: entry.stat() for entry in entries}
        total_bytes = 0
        for entry, status in sorted(statuses.items(), key=lambda item: -max(item[1].st_atime, item[1].st_mtime)):
            total_bytes += status.st_size
            if total_bytes > max_bytes:
                entry.unlink(missing_ok=True)


def flatten_tree(tree: Any) -> tuple[Any, dict[str, np.ndarray]]:
    """Split nested records and containers into a layout that JSON can hold, and their arrays by name."""
    arrays: list[np.ndarray] = []
    layout = _encode(tree, arrays)
    return layout, {f"arr_{index}": array for index, array in enumerate(arrays)}


def _encode(node: Any, arrays: list[np.ndarray]) -> Any:
    if node is None or type(node) in (bool, int, float, str):
        return node
    if hasattr(node, "cache_key"):  # a user's function, which may be a part of a key, but is never stored
        return node.cache_key
    if dataclasses.is_dataclass(node):
        fields = {field.name: _encode(getattr(node, field.name), arrays) for field in dataclasses.fields(node)}
        return ["record", f"{type(node).__module__}.{type(node).__qualname__}", fields]
    if isinstance(node, dict):
        return ["dict", {key: _encode(value, arrays) for key, value in node.items()}]
    if isinstance(node, list | tuple):
        return ["tuple", [_encode(item, arrays) for item in node]]
    arrays.append(np.frombuffer(node, np.uint8) if isinstance(node, bytes) else np.asarray(node))
    return ["bytes" if isinstance(node, bytes) else "array", len(arrays) - 1]


def rebuild_tree(node: Any, stored: Any) -> Any:
    """Rebuild what `flatten_tree` has split."""
    match node:
        case ["record", name, fields]:
            return RECORDS[name](**{key: rebuild_tree(value, stored) for key, value in fields.items()})
        case ["dict", items]:
            return {key: rebuild_tree(value, stored) for key, value in items.items()}
        case ["tuple", items]:
            return tuple(rebuild_tree(item, stored) for item in items)
        case ["bytes", index]:
            return stored[f"arr_{index}"].tobytes()
        case ["array", index]:
            return stored[f"arr_{index}"]
    return node
