"""Minimising a function of many numbers with an optax optimiser, inside a compiled program."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxcorr._support.types import Array


def descend(
    function: Callable[[Array], Array], start: Array, optimizer: Any, steps: int
) -> tuple[Array, Array]:
    """The best point visited, and the value at each step over its size at the start."""
    import optax  # Slow to import, and needed only here.

    optimizer = optax.with_extra_args_support(optax.lbfgs() if optimizer is None else optimizer)
    both = jax.jit(jax.value_and_grad(function))
    first, slope = both(start)
    unit = jnp.where(first != 0, jnp.abs(first), 1)

    @jax.custom_vjp  # So that the line search compiles the same program, and not its own.
    def loss(theta: Array) -> Array:
        return both(theta)[0] / unit

    loss.defvjp(lambda theta: tuple(x / unit for x in both(theta)), lambda grad, g: (g * grad,))
    state = optimizer.init(start)
    # A line search has already evaluated the next point.
    remembers = all(optax.tree.get(state, name) is not None for name in ("value", "grad"))

    def step(carry: Any) -> Any:
        count, theta, value, grad, state, best, history = carry
        best = jnp.where(value < jnp.nanmin(history, initial=jnp.inf), theta, best)
        history = jnp.where(jnp.arange(steps + 1) >= count, value, history)
        change, state = optimizer.update(grad, state, theta, value=value, grad=grad, value_fn=loss)
        theta = optax.apply_updates(theta, change)
        found = (
            [optax.tree.get(state, x) for x in ("value", "grad")]
            if remembers
            else jax.value_and_grad(loss)(theta)
        )
        return count + 1, theta, found[0].astype(value.dtype), found[1], state, best, history

    def moving(carry: Any) -> Array:
        count = carry[0]
        history = carry[-1]
        recent = lax.dynamic_slice_in_dim(history, jnp.maximum(count - 4, 0), min(4, steps))
        return (count <= steps) & ((count < 8) | (jnp.ptp(recent) > 1e-4 * jnp.abs(recent[-1])))

    history = jnp.full(steps + 1, jnp.nan, start.dtype)
    carry = 0, start, (first / unit).astype(start.dtype), slope / unit, state, start, history
    return lax.while_loop(moving, step, carry)[-2:]
