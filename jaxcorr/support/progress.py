"""Telling a listener how far a long sum is. Without one, compiled programs hold no callback."""

import contextlib
import os
import sys
import time
from collections.abc import Callable, Iterator

from jaxcorr.support.types import Scalar

PROGRESS_VARIABLE = "JAXCORR_PROGRESS"
# A pass that takes over so many seconds is shown unasked, unless that variable is 0.
LONG_PASS = 10.0

# Programs report from their own threads, so this cannot be a context variable.
_listeners: list[Callable[[float], None]] = []
# The share that was last reported, and when.
_latest = [1.0, 0.0]


@contextlib.contextmanager
def listening(listener: Callable[[float], None]) -> Iterator[None]:
    """Meanwhile, call `listener` with the share of the current pass that is done."""
    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.remove(listener)


def is_wanted() -> bool:
    """Whether anyone listens, or the environment asks for progress on standard error."""
    return bool(_listeners) or os.environ.get(PROGRESS_VARIABLE, "0") not in ("", "0")


def _is_long(done: float) -> bool:
    """Whether the pass is a long one, at the pace since its last report."""
    share, then = _latest
    _latest[:] = done, time.monotonic()
    return done > share and _latest[1] - then > LONG_PASS * (done - share)


def report(done: Scalar | float) -> None:
    """Pass on the share that is done."""
    if _listeners:
        _listeners[-1](float(done))
    elif is_wanted() or PROGRESS_VARIABLE not in os.environ and _is_long(float(done)):
        print(f"jaxcorr: {float(done):.0%} of a pass over the pairs", file=sys.stderr, flush=True)
