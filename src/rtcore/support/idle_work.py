"""Work for a thread that would else only wait for XLA.

The tasks run on the thread that set them, so they need not be safe in threads, as netCDF is not.
"""

import collections
import concurrent.futures
import contextlib
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any


class _Waiting(threading.local):
    def __init__(self) -> None:
        self.tasks: collections.deque[Callable[[], object]] = collections.deque()


_WAITING = _Waiting()


@contextlib.contextmanager
def meanwhile(*tasks: Callable[[], object]) -> Iterator[None]:
    """Each wait inside the block does one task. Those that are left follow it, unless it fails."""
    outer, _WAITING.tasks = _WAITING.tasks, collections.deque(tasks)
    try:
        yield
        while _WAITING.tasks:
            use_the_wait()
    finally:
        _WAITING.tasks = outer


def on_threads(calls: Sequence[Callable[[], Any]], threads: int) -> list[Any]:
    """Their results. After an error or an interruption, no further call begins."""
    if (threads == 1 or len(calls) == 1) and not _WAITING.tasks:
        return [call() for call in calls]
    pool = concurrent.futures.ThreadPoolExecutor(threads)
    try:
        futures = [pool.submit(call) for call in calls]
        use_the_wait()
        return [future.result() for future in futures]
    finally:
        pool.shutdown(cancel_futures=True)


def use_the_wait() -> None:
    """To be called once other threads have their work."""
    if _WAITING.tasks:
        _WAITING.tasks.popleft()()
