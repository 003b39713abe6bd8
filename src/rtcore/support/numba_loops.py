"""Loops that Numba compiles. Importing this module takes half a second, so only large jobs import it."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numba
import numpy as np
from numba.extending import register_jitable

from rtcore.support.cache import cache_folder
from rtcore.support.processors import map_on_cores, usable_cores
from rtcore.support.seals import is_intact, seal

_ARITHMETIC: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}}
_PARTS_FOR_EACH_CORE = 4  # rows differ in their cost
_ONE_COMPILATION_AT_A_TIME = threading.Lock()
_KNOWN_TO_XLA: list[Any] = []  # it holds only their addresses


def compile_loop(function: Callable[..., Any]) -> Any:
    """Wrap a loop that Numba compiles at its first call.

    It releases the interpreter's lock, and is cached if we cache.
    """
    try:
        return numba.njit(function, nogil=True, cache=bool(cache_folder()), **_ARITHMETIC)
    except RuntimeError:  # Numba has no folder that it may write to
        return numba.njit(function, nogil=True, **_ARITHMETIC)


loop_part = register_jitable(**_ARITHMETIC)  # for a function that only compiled loops call


@contextlib.contextmanager
def _with_intact_cache(loop: Any) -> Iterator[None]:
    """For a block that compiles or loads a loop. Numba checks nothing in its cache, so only intact files may stay."""

    def doubtful_files() -> list[Path]:
        folder = loop.stats.cache_path
        return (
            [file for file in Path(folder).glob(f"*.{loop.__name__}-*.nb[ci]") if not is_intact(file)] if folder else []
        )

    with contextlib.suppress(OSError):  # another process may be doing the same
        for file in doubtful_files():
            file.unlink()
    yield
    with contextlib.suppress(OSError):
        for file in doubtful_files():
            seal(file)


def register_with_xla(name: str, function: Callable[[int], int]) -> bool:
    """Compile or load a function that reads a call as `xla_calls.py` does. Tell whether XLA has accepted it."""
    loop = compile_loop(function)
    with _ONE_COMPILATION_AT_A_TIME, _with_intact_cache(loop):
        compiled = numba.cfunc("intp(intp)", cache=bool(loop.stats.cache_path), **_ARITHMETIC)(function)
    _KNOWN_TO_XLA.append(compiled)
    try:
        jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(compiled.ctypes), platform="cpu")
    except jax.errors.JaxRuntimeError:  # it no longer serves our version of its interface
        return False
    return True


def run_over_rows(loop: Any, count: int, *arguments: Any) -> None:
    """Call `loop(first, stop, *arguments)` for ranges of rows, on every core.

    Numba's own threads may abort the process when two threads of a program use them at once.
    """
    with _ONE_COMPILATION_AT_A_TIME:
        if not loop.signatures:
            with _with_intact_cache(loop):
                loop(0, 0, *arguments)
    edges = np.linspace(0, count, _PARTS_FOR_EACH_CORE * usable_cores() + 1).astype(int).tolist()
    map_on_cores(lambda first, stop: loop(first, stop, *arguments), edges, edges[1:])
