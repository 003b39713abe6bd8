"""Loops that Numba compiles. Importing this takes half a second, so only a large job does."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.extending import register_jitable

from rtcore.support.cache import cache_folder
from rtcore.support.processors import map_on_cores, usable_cores

_ARITHMETIC: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}}
_PARTS_FOR_EACH_CORE = 4  # rows differ in their cost


def compiled_loop(function: Callable[..., Any]) -> Any:
    """Compiled at its first call, and kept in Numba's cache unless ours is off. It lets other threads run."""
    try:
        return numba.njit(function, nogil=True, cache=bool(cache_folder()), **_ARITHMETIC)
    except RuntimeError:  # Numba has no folder that it may write to
        return numba.njit(function, nogil=True, **_ARITHMETIC)


loop_part = register_jitable(**_ARITHMETIC)  # for a function that only compiled loops call


def over_rows(loop: Callable[..., None], count: int, *arguments: Any) -> None:
    """`loop(first, stop, *arguments)` on every core.

    Numba's own threads may abort the process when two threads of a program use them at once.
    """
    edges = np.linspace(0, count, _PARTS_FOR_EACH_CORE * usable_cores() + 1).astype(int).tolist()
    map_on_cores(lambda first, stop: loop(first, stop, *arguments), edges, edges[1:])
