"""Minimising a function of many numbers with an optax optimiser, inside a compiled program."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax

from jaxcorr.support.types import Array, Float, Index, PyTree, Scalar

# The search stops once the last few values lie this close together, but not before LEAST_STEPS.
RECENT, STILL = 4, 1e-4
LEAST_STEPS = 8

Optimizer: TypeAlias = tuple[Callable[..., PyTree], ...]  # optax's, which is slow to import.
Place: TypeAlias = Float[Array, " numbers"]
History: TypeAlias = Float[Array, " steps"]


class _Descent(NamedTuple):
    steps: Index | int
    theta: Place
    value: Scalar
    slope: Place
    state: PyTree  # The optimiser's.
    best: Place
    history: History


def descend(
    function: Callable[[Array], Array], start: Place, optimizer: Optimizer | None, steps: int
) -> tuple[Place, History]:
    """The best point visited, and the value at each step over its size at the start."""
    import optax

    rule = optax.with_extra_args_support(optax.lbfgs() if optimizer is None else optimizer)
    both = jax.jit(jax.value_and_grad(function))
    first, first_slope = both(start)
    unit = jnp.where(first != 0, jnp.abs(first), 1)

    @jax.custom_vjp  # So that the line search compiles the same program, and not its own.
    def loss(theta: Array) -> Array:
        return both(theta)[0] / unit

    loss.defvjp(lambda theta: tuple(x / unit for x in both(theta)), lambda grad, g: (g * grad,))
    initial = rule.init(start)
    # A line search has already evaluated the next point.
    remembers = all(optax.tree.get(initial, name) is not None for name in ("value", "grad"))

    def step(now: _Descent) -> _Descent:
        improved = now.value < jnp.nanmin(now.history, initial=jnp.inf)
        best = jnp.where(improved, now.theta, now.best)
        history = jnp.where(jnp.arange(steps + 1) >= now.steps, now.value, now.history)
        change, state = rule.update(
            now.slope, now.state, now.theta, value=now.value, grad=now.slope, value_fn=loss
        )
        theta = optax.apply_updates(now.theta, change)
        if remembers:
            value, slope = (optax.tree.get(state, name) for name in ("value", "grad"))
        else:
            value, slope = jax.value_and_grad(loss)(theta)
        return _Descent(
            now.steps + 1, theta, value.astype(start.dtype), slope, state, best, history
        )

    def moving(now: _Descent) -> Array:
        recent = lax.dynamic_slice_in_dim(
            now.history, jnp.maximum(now.steps - RECENT, 0), min(RECENT, steps)
        )
        changing = jnp.ptp(recent) > STILL * jnp.abs(recent[-1])
        return (now.steps <= steps) & ((now.steps < LEAST_STEPS) | changing)

    history = jnp.full(steps + 1, jnp.nan, start.dtype)
    value = (first / unit).astype(start.dtype)
    end = lax.while_loop(
        moving, step, _Descent(0, start, value, first_slope / unit, initial, start, history)
    )
    return end.best, end.history
