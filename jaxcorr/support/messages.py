"""Warnings that point at the user's own line."""

import inspect
import warnings

# Their frames stand between a user's call and our code.
PASSED_OVER = ("jaxcorr", "jax", "jaxtyping", "functools", "contextlib")


def warn(message: str) -> None:
    """Warn from the nearest caller outside the library."""
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in PASSED_OVER:
        frame = frame.f_back
        level += 1
    warnings.warn(message, stacklevel=level)
