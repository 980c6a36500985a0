"""Refusing a job that would not fit in memory, before anything large is allocated."""

import os

MEMORY_VARIABLE = "JAXCORR_MEMORY_GIB"
DEFAULT_GIB = 16.0


def require_memory(job: str, size: float, mend: str) -> None:
    """Raise ValueError if `size` bytes is over the limit."""
    setting = os.environ.get(MEMORY_VARIABLE, str(DEFAULT_GIB))
    try:
        limit = float(setting)
    except ValueError:
        limit = 0.0
    if not limit > 0:
        raise ValueError(f"{MEMORY_VARIABLE} must be a positive number, but is {setting!r}.")
    if size > limit * 2**30:
        raise ValueError(
            f"{job} is too large: it needs about {size / 2**30:,.1f} GiB of memory, and the "
            f"limit is {limit:g} GiB. {mend}, or raise the limit with {MEMORY_VARIABLE}."
        )
