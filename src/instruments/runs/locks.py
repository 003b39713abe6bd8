"""Locks that allow one run at a time for each output.

The operating system holds a lock, so it is released even if the process is killed.
"""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from filelock import FileLock, Timeout

from rtcore.errors import InputError


class Busy(InputError):
    """Another run is writing this output."""


@contextlib.contextmanager
def lock_output(output: Path) -> Iterator[None]:
    output = output.resolve()
    path = output.with_name(f".{output.name[:200]}.lock")
    lock = FileLock(path)
    try:
        lock.acquire(blocking=False)
    except Timeout:
        raise Busy(f"another run is writing {output}. Wait for it to end, or name another output.") from None
    try:
        yield
    finally:
        with contextlib.suppress(OSError):  # Windows removes no open file; there, the release does
            path.unlink()
        lock.release()
