"""JAX's cache of machine code. This module chooses its folder, removes damaged entries, and limits its size."""

import contextlib
import functools
import importlib
import platform
from pathlib import Path

import jax

from rtcore.support.cache import cache_folder, digest, prune

MAX_COMPILED_BYTES = 500_000_000
_ZSTANDARD = bytes.fromhex("28b52ffd")  # how its data begin (RFC 8878)
_CHECKED = "checked"  # an empty file: the entries that are older have been found whole


@functools.cache
def use_compiled_cache() -> None:
    """Let JAX keep machine code in our cache folder, unless the user has given JAX another."""
    folder = cache_folder()
    if folder and not jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        from jax.experimental.compilation_cache import compilation_cache

        compiled = folder / f"compiled-{_processor_digest()[:12]}"
        remove_damaged(compiled)
        keep_to_size()
        jax.config.update("jax_compilation_cache_dir", str(compiled))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.5)
        compilation_cache.reset_cache()  # JAX settles on having no cache at its first compilation


def keep_to_size() -> None:
    if folder := cache_folder():
        prune(folder.glob("compiled-*/*-cache"), MAX_COMPILED_BYTES)


def remove_damaged(folder: Path) -> None:
    """Remove entries that a killed process left incomplete. JAX never replaces them, and would warn each time."""
    mark = folder / _CHECKED
    with contextlib.suppress(OSError):  # another process may be tidying too
        checked_ns = mark.stat().st_mtime_ns if mark.exists() else 0
        new = [entry for entry in folder.glob("*-cache") if entry.stat().st_mtime_ns >= checked_ns]
        for entry in new:
            if not _is_whole(entry):
                entry.unlink(missing_ok=True)
        if new:
            mark.touch()


def _is_whole(entry: Path) -> bool:
    """Whether an entry can be decompressed. JAX writes Zstandard's format where Python has a module for it."""
    content = entry.read_bytes()
    for name in ("compression.zstd", "zstandard") if content.startswith(_ZSTANDARD) else ("zlib",):
        with contextlib.suppress(Exception):  # each module has its own error
            return bool(importlib.import_module(name).decompress(content))
    return False


def _processor_digest() -> str:
    """A digest of the kind of processor. Machine code suits only one kind, but a cluster's nodes may share a folder."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    return digest([platform.machine(), next((line for line in lines if line.startswith(("flags", "Features"))), "")])
