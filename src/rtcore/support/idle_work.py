"""Work that a thread does while it waits for XLA.

Each task runs on the thread that set it. So a task may use libraries that are not safe in threads, such as netCDF.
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
def while_waiting(*tasks: Callable[[], object]) -> Iterator[None]:
    """Do one of the tasks at each wait inside the block. The rest are done after the block, unless it fails."""
    outer, _WAITING.tasks = _WAITING.tasks, collections.deque(tasks)
    try:
        yield
        while _WAITING.tasks:
            do_waiting_task()
    finally:
        _WAITING.tasks = outer


def call_on_threads(calls: Sequence[Callable[[], Any]], threads: int) -> list[Any]:
    """Make the calls on several threads, and give their results.

    After an error or an interruption, no new call begins.
    """
    if (threads == 1 or len(calls) == 1) and not _WAITING.tasks:
        return [call() for call in calls]
    pool = concurrent.futures.ThreadPoolExecutor(threads)
    try:
        futures = [pool.submit(call) for call in calls]
        do_waiting_task()
        return [future.result() for future in futures]
    finally:
        pool.shutdown(cancel_futures=True)


def do_waiting_task() -> None:
    """Do the next waiting task. Call this once the other threads have their work."""
    if _WAITING.tasks:
        _WAITING.tasks.popleft()()
