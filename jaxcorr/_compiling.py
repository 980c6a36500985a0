"""How the library's functions are traced."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax

F = TypeVar("F", bound=Callable[..., Any])


def lenient(function: F) -> F:
    """`function` under NumPy's rules of promotion, whichever the caller has chosen.

    Entry points need it, and so do derivative and batching rules, which JAX calls later.
    """

    @functools.wraps(function)
    def wrapped(*args: Any, **options: Any) -> Any:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return function(*args, **options)

    return cast(F, wrapped)
