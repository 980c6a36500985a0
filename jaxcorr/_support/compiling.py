"""How the library's functions are traced."""

import functools
import os
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
from jax.extend.core import get_opaque_trace_state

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


# On a CPU these halve the time to compile, and the code is as fast.
QUICK: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    "xla_cpu_parallel_codegen_split_count": min(os.cpu_count() or 1, 32),
    "xla_cpu_prefer_vector_width": 512,
}
# For arrays this small, optimising takes longer than thousands of calls would save.
SMALL = 2**17
QUICKEST = {"xla_backend_optimization_level": 0}


@functools.cache
def _accepted(*names: str) -> tuple[str, ...]:
    """Those of the `QUICK` options that this release of XLA has."""
    try:
        jax.jit(lambda: None).lower().compile({name: QUICK[name] for name in names})
    except (RuntimeError, ValueError):
        return () if len(names) < 2 else sum(map(_accepted, names), ())
    return names


def compiled(function: Any = None, *, static_argnames: Any = None, light: bool = False) -> Any:
    """`jax.jit`, which compiles faster when it is the outermost program and runs on a CPU.

    A `light` function does little enough with small arguments to be left unoptimised.
    """
    if function is None:
        return functools.partial(compiled, static_argnames=static_argnames, light=light)
    nested = jax.jit(function, static_argnames=static_argnames)

    @functools.cache
    def outermost(small: bool) -> Any:
        wanted = QUICK | (QUICKEST if small else {})
        options = {name: wanted[name] for name in _accepted(*QUICK)}
        return jax.jit(function, static_argnames=static_argnames, compiler_options=options)

    @functools.wraps(function)
    def call(*args: Any, **options: Any) -> Any:
        # JAX allows options on the outermost program alone.
        if not _at_top_level() or jax.default_backend() != "cpu":
            return nested(*args, **options)
        leaves = jax.tree.leaves(args, is_leaf=lambda x: hasattr(x, "work")) if light else []
        small = light and all(getattr(x, "work", getattr(x, "size", 1)) <= SMALL for x in leaves)
        return outermost(small)(*args, **options)

    return call


def _at_top_level() -> bool:
    now = get_opaque_trace_state()
    with jax.core.eval_context():
        return bool(now == get_opaque_trace_state())
