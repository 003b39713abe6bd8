"""Loops that Numba compiles. Importing this takes half a second, so only a large job does."""

import concurrent.futures
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.core import config

from rtcore.cache import cache_folder
from rtcore.cores import usable_cores

_ARITHMETIC: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}}
_WITHOUT_WRAPPERS: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_PARTS_FOR_EACH_CORE = 4  # rows differ in their cost


def compiled_loop(function: Callable[..., Any]) -> Any:
    """Compiled at its first call, and kept in our cache. It lets other threads run."""
    folder = cache_folder()
    users_folder = config.CACHE_DIR  # type: ignore[attr-defined]
    config.CACHE_DIR = str(folder / "loops") if folder else users_folder  # type: ignore[attr-defined]
    try:
        return numba.njit(function, nogil=True, cache=bool(folder), **_ARITHMETIC)
    finally:
        config.CACHE_DIR = users_folder  # type: ignore[attr-defined]


def loop_part(function: Callable[..., Any]) -> Any:
    """For a function that only compiled loops call. Without a way in from Python, it compiles in half the time."""
    return numba.njit(function, **_ARITHMETIC, **_WITHOUT_WRAPPERS)


def over_rows(loop: Callable[..., None], count: int, *arguments: Any) -> None:
    """`loop(first, stop, *arguments)` on every core.

    Numba's own threads may abort the process when two threads of a program use them at once.
    """
    edges = np.linspace(0, count, _PARTS_FOR_EACH_CORE * usable_cores() + 1).astype(int).tolist()
    with concurrent.futures.ThreadPoolExecutor(usable_cores()) as pool:
        list(pool.map(lambda first, stop: loop(first, stop, *arguments), edges, edges[1:]))
