"""Levenberg–Marquardt within a box."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcorr._support.arithmetic import divide, matmul
from jaxcorr._support.types import Array

MAX_STEPS = 200
# No coordinate moves further than this in one step.
STRIDE = 2.0


class Point(NamedTuple):
    """A place in the search."""

    x: Array
    chi2: Array
    fisher: Array
    slope: Array
    extra: Any  # Whatever else the function returned there.


def parameter_covariance(fisher: Array, free: Array) -> Array:
    """The inverse of the free parameters' Fisher matrix, or NaN if it is singular."""
    scale = jnp.where(free, lax.rsqrt(jnp.where(free, jnp.diagonal(fisher), 1)), 0)
    lifted = scale[:, None] * fisher * scale + jnp.diag(~free)
    identity = jnp.eye(len(free), dtype=fisher.dtype)
    inverse = jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(lifted), True), identity)
    return scale[:, None] * inverse * scale


def least_squares(
    function: Callable[[Array], tuple[Array, Any]], low: Array, high: Array
) -> tuple[Point, Array]:
    """From 0, minimise the squares of `function`'s first result; and say whether that settled."""
    eps = jnp.finfo(low.dtype).eps

    @jax.jit  # Traced once, for its shape and for the loop.
    def measure(x: Array) -> Point:
        jacobian, (r, extra) = jax.jacfwd(
            lambda x: ((found := function(x))[0], found), has_aux=True
        )(x)
        return Point(x, jnp.sum(r**2), matmul(jacobian.T, jacobian), matmul(r, jacobian), extra)

    def newton(point: Point, damping: Any) -> Array:
        # A coordinate that is pressed against its limit stays there.
        pressed = jnp.where(point.slope > 0, point.x <= low, point.x >= high)
        curvature = jnp.diagonal(point.fisher)
        scale = divide(1, jnp.sqrt(curvature), (curvature > 0) & ~pressed)
        damped = scale[:, None] * point.fisher * scale + damping * jnp.eye(
            len(low), dtype=low.dtype
        )
        return -scale * jnp.linalg.solve(damped, scale * point.slope)

    def advance(state: Any) -> Any:
        point, damping, count, _ = state
        step = newton(point, damping)
        trial = measure(
            jnp.clip(point.x + jnp.clip(step, -STRIDE, STRIDE * (1 + jnp.abs(point.x))), low, high)
        )
        better = trial.chi2 < point.chi2
        point = jax.tree.map(functools.partial(jnp.where, better), trial, point)
        # The fall in χ² that a full step promises: its length in standard errors, squared.
        gain = -matmul(point.slope, newton(point, 8 * eps))
        return point, jnp.where(better, damping / 5, damping * 8), count + 1, gain

    def unsettled(state: Any) -> Array:
        _, damping, count, gain = state
        return (gain > 1e-10) & (damping < 1e8) & (count < MAX_STEPS)

    # Starting from an infinite χ² lets the loop's first pass measure the start itself.
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(measure, low))
    endless = jnp.asarray(jnp.inf, low.dtype)
    start = blank._replace(chi2=endless), jnp.asarray(0.05, low.dtype), 0, endless
    point, _, _, gain = lax.while_loop(unsettled, advance, start)
    return point, (gain < 1e-2) & jnp.isfinite(point.chi2)
