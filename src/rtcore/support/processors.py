"""The number of cores that this process may use, and running NumPy's work on all of them."""

import concurrent.futures
import os
from collections.abc import Callable, Iterable
from typing import Any


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def map_on_cores(function: Callable[..., Any], *arguments: Iterable[Any]) -> list[Any]:
    """Do what `map` does, in threads. That is faster only if the function spends its time in large arrays."""
    with concurrent.futures.ThreadPoolExecutor(usable_cores()) as pool:
        return list(pool.map(function, *arguments))
