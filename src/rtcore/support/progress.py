"""Telling the user what is going on, after a wait of two seconds."""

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
    """It looks up standard error for each message, because a progress bar or a notebook may have replaced it."""

    def emit(self, record: logging.LogRecord) -> None:
        print(record.getMessage(), file=sys.stderr, flush=True)


_LOG = logging.getLogger("mesoline.progress")
_LOG.addHandler(_ToStandardError())
_LOG.propagate = False
if _LOG.level == logging.NOTSET:
    _LOG.setLevel(logging.INFO)
_wait = {"began_s": -math.inf, "ended_s": -math.inf}


@contextlib.contextmanager
def announce(activity: str) -> Iterator[None]:
    """Show the activity if the user has to wait for it. A very short step is never shown."""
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
