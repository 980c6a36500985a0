"""How the library's functions are traced."""

import functools
import os
import weakref
from collections.abc import Callable, Sequence
from typing import ParamSpec, TypeVar

import jax
from jax.extend.core import get_opaque_trace_state

from jaxcorr.support.arrays import is_traced

P = ParamSpec("P")
R = TypeVar("R")
Owner = TypeVar("Owner")


def numpy_promotion(function: Callable[P, R]) -> Callable[P, R]:
    """`function` under NumPy's rules of promotion, whichever the caller has chosen.

    Entry points need it, and so do derivative and batching rules, which JAX calls later.
    """

    @functools.wraps(function)
    def wrapped(*args: P.args, **keywords: P.kwargs) -> R:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return function(*args, **keywords)

    return wrapped


# On a CPU these halve the time to compile, and the code is as fast.
QUICK: dict[str, bool | int] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    "xla_cpu_parallel_codegen_split_count": min(os.cpu_count() or 1, 32),
    "xla_cpu_prefer_vector_width": 512,
}
# For arrays this small, optimising takes longer than thousands of calls would save.
SMALL = 2**17
QUICKEST = {"xla_backend_optimization_level": 0}
# Scatters alone are three times as fast from the newer emitters.
SCATTERING = {"xla_cpu_use_fusion_emitters": True}


@functools.cache
def _accepted(*names: str) -> tuple[str, ...]:
    """Those of the `QUICK` options that this release of XLA has."""
    options = {name: QUICK[name] for name in names}
    try:
        jax.jit(lambda: None).lower().compile(options)  # type: ignore[arg-type]
    except (RuntimeError, ValueError):
        return () if len(names) < 2 else sum(map(_accepted, names), ())
    return names


def compiled(
    static: str | Sequence[str] = (), *, light: bool = False
) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """`jax.jit`, which compiles faster when it is the outermost program and runs on a CPU.

    `static` names the static arguments. A `light` function does little enough with small
    arguments to be left unoptimised.
    """

    def decorate(function: Callable[P, R]) -> Callable[P, R]:
        nested = jax.jit(function, static_argnames=static)

        @functools.cache
        def outermost(**wanted: bool | int) -> Callable[P, R]:
            options = {name: wanted[name] for name in _accepted(*QUICK)}
            return jax.jit(function, static_argnames=static, compiler_options=options)

        @functools.wraps(function)
        def call(*args: P.args, **keywords: P.kwargs) -> R:
            # JAX allows options on the outermost program alone.
            if not _at_top_level() or jax.default_backend() != "cpu":
                return nested(*args, **keywords)
            return outermost(**QUICK | _changes_for(args, light))(*args, **keywords)

        return call

    return decorate


def _changes_for(arguments: object, light: bool) -> dict[str, bool] | dict[str, int]:
    """The changes to `QUICK` that suit these arguments. This runs at every call."""
    parts = jax.tree.leaves(arguments, is_leaf=_sums_pairs)
    engines = list(filter(_sums_pairs, parts))
    if _any_says("scatters", engines):
        return SCATTERING
    is_small = light and all(getattr(x, "size", 1) <= SMALL for x in parts) and _is_small(engines)
    return QUICKEST if is_small or _any_says("delegates", engines) else {}


def _sums_pairs(part: object) -> bool:
    return hasattr(type(part), "work") or hasattr(type(part), "delegates")


def _is_small(engines: object) -> bool:
    """An engine counts by its `work`, and an array by its size."""
    leaves = jax.tree.leaves(engines, is_leaf=lambda x: hasattr(x, "work"))
    return all(getattr(x, "work", getattr(x, "size", 1)) <= SMALL for x in leaves)


def _any_says(flag: str, arguments: object) -> bool:
    """Whether any argument says that it `scatters`, or that it `delegates` to the kernel."""
    leaves = jax.tree.leaves(arguments, is_leaf=lambda x: hasattr(x, flag))
    return any(getattr(x, flag, False) for x in leaves)


def _at_top_level() -> bool:
    now = get_opaque_trace_state()
    with jax.core.eval_context():
        return bool(now == get_opaque_trace_state())


def kept(method: Callable[[Owner], R]) -> Callable[[Owner], R]:
    """A method whose result is kept as long as its object lives. No tracer outlives its trace."""
    results: weakref.WeakKeyDictionary[Owner, R] = weakref.WeakKeyDictionary()

    @functools.wraps(method)
    def call(owner: Owner) -> R:
        found = results[owner] if owner in results else method(owner)
        if not is_traced(found):
            results[owner] = found
        return found

    return call


def without_derivative(tree: R, reason: str) -> R:
    """The tree, which raises TypeError for this reason if it is differentiated."""

    def refuse(*_: object) -> tuple[R, R]:
        raise TypeError(reason)

    guard = jax.custom_jvp(lambda x: x)
    guard.defjvp(refuse)
    return guard(tree) if is_traced(tree) else tree
