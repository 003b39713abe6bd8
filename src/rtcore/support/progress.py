"""Saying what is going on, once the user has waited for two seconds."""

import contextlib
import logging
import math
import sys
import threading
import time
from collections.abc import Iterator

PATIENCE_S = 2.0
_PAUSE_S = 1.0  # steps that follow each other within this time are one wait


class _ToStandardError(logging.Handler):
    """As it is now: a progress bar or a notebook may have replaced it."""

    def emit(self, record: logging.LogRecord) -> None:
        print(record.getMessage(), file=sys.stderr, flush=True)


_LOG = logging.getLogger("mesoline.progress")
_LOG.addHandler(_ToStandardError())
_LOG.propagate = False
if _LOG.level == logging.NOTSET:
    _LOG.setLevel(logging.INFO)
_wait = {"began_s": -math.inf, "ended_s": -math.inf}


@contextlib.contextmanager
def announced(activity: str) -> Iterator[None]:
    """A step that ends within a blink is never named, however long the wait before it."""
    now_s = time.monotonic()
    if now_s - _wait["ended_s"] > _PAUSE_S:
        _wait["began_s"] = now_s
    delay_s = max(_wait["began_s"] + PATIENCE_S - now_s, PATIENCE_S / 10)
    timer = threading.Timer(delay_s, _LOG.info, [f"{activity} ..."])
    timer.daemon = True
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        _wait["ended_s"] = time.monotonic()
