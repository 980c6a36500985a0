"""Telling a listener how far a long sum is. Without one, compiled programs hold no callback."""

import contextlib
import os
import sys
from collections.abc import Callable, Iterator

from jaxcorr.support.types import Scalar

PROGRESS_VARIABLE = "JAXCORR_PROGRESS"

# Programs report from their own threads, so this cannot be a context variable.
_listeners: list[Callable[[float], None]] = []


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


def report(done: Scalar | float) -> None:
    """Pass on the share that is done."""
    if _listeners:
        _listeners[-1](float(done))
    elif is_wanted():
        print(f"jaxcorr: {float(done):.0%} of a pass over the pairs", file=sys.stderr, flush=True)
