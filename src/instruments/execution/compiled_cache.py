"""JAX's cache of machine code: where it lies, and keeping it whole and within its size."""

import contextlib
import functools
import platform
import zlib
from pathlib import Path

import jax

from rtcore.support.cache import cache_folder, digest, prune

MAX_COMPILED_BYTES = 500_000_000
_ZSTANDARD = bytes.fromhex("28b52ffd")  # how its data begin (RFC 8878)
_CHECKED = "checked"  # an empty file: the entries that are older have been found whole


@functools.cache
def use_compiled_cache() -> None:
    """Unless the user has given JAX a cache of their own."""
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
    """JAX writes an entry in place and never replaces it, so one that a kill cut short would warn for ever."""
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
    """JAX compresses with zlib, unless Zstandard is installed. Of such an entry, JAX only warns if it is damaged."""
    content = entry.read_bytes()
    try:
        return content.startswith(_ZSTANDARD) or bool(zlib.decompress(content))
    except zlib.error:
        return False


def _processor_digest() -> str:
    """Machine code suits one kind of processor, and the nodes of a cluster may share a home folder."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    return digest([platform.machine(), next((line for line in lines if line.startswith(("flags", "Features"))), "")])
