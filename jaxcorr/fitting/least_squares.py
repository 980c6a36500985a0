"""Levenberg–Marquardt within a box."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax

from jaxcorr.models.entries import Free, Vector
from jaxcorr.support.arithmetic import divide, epsilon, matmul
from jaxcorr.support.types import Array, Flag, Float, Index, PyTree, Scalar

MAX_STEPS = 200
# No coordinate moves further than this in one step.
STRIDE = 2.0
# The factors by which the damping falls after a success and rises after a failure, and the level
# at which the search gives up.
EASING, STIFFENING, STUCK = 5, 8, 1e8
# A search has settled if a full step promises less than this fall in χ².
SETTLED = 1e-2

Fisher: TypeAlias = Float[Array, "parameters parameters"]


class Point(NamedTuple):
    """A place in the search."""

    x: Vector
    chi2: Scalar
    fisher: Fisher  # Half its curvature.
    slope: Vector  # Half its gradient.
    extra: PyTree = None  # Whatever else the function keeps.


class _State(NamedTuple):
    best: Point
    damping: Scalar
    steps: Index | int
    promise: Scalar  # The fall in χ² from a full step: its length in standard errors, squared.


def parameter_covariance(fisher: Fisher, free: Free) -> Fisher:
    """The inverse of the free parameters' Fisher matrix, or NaN if it is singular.

    A parameter that has no effect at all has an infinite variance.
    """
    idle = free & (jnp.diagonal(fisher) == 0)
    free = free & ~idle
    scale = jnp.where(free, lax.rsqrt(jnp.where(free, jnp.diagonal(fisher), 1)), 0)
    lifted = scale[:, None] * fisher * scale + jnp.diag(~free)
    identity = jnp.eye(len(free), dtype=fisher.dtype)
    inverse = jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(lifted), True), identity)
    return jnp.where(jnp.diag(idle), jnp.inf, scale[:, None] * inverse * scale)


def least_squares(
    function: Callable[[Array], Array],
    low: Vector,
    high: Vector,
    damping: Scalar | float,
    finished: Scalar | float,
) -> tuple[Point, Flag]:
    """From 0, minimise the squares of `function`; and say whether that settled.

    The search starts with this `damping`, and stops once it promises a fall of under `finished`.
    """

    @jax.jit  # Traced once, for its shape and for the loop.
    def point_at(x: Array) -> Point:
        jacobian, r = jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True)(x)
        return Point(x, jnp.sum(r**2), matmul(jacobian.T, jacobian), matmul(r, jacobian))

    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(point_at, low))
    return minimise(lambda x, _: point_at(x), blank, low, high, damping, finished)


def minimise(
    point_at: Callable[[Vector, Point], Point],
    blank: Point,
    low: Vector,
    high: Vector,
    damping: Scalar | float,
    finished: Scalar | float,
) -> tuple[Point, Flag]:
    """Minimise any function, which is also told the best point so far: at first, `blank`."""

    def newton(point: Point, damping: Array | float) -> Array:
        # A coordinate that is pressed against its limit stays there.
        pressed = jnp.where(point.slope > 0, point.x <= low, point.x >= high)
        curvature = jnp.diagonal(point.fisher)
        scale = divide(1, jnp.sqrt(curvature), (curvature > 0) & ~pressed)
        damped = scale[:, None] * point.fisher * scale
        damped += damping * jnp.eye(len(low), dtype=low.dtype)
        return -scale * jnp.linalg.solve(damped, scale * point.slope)

    def advance(search: _State) -> _State:
        best = search.best
        step = jnp.clip(newton(best, search.damping), -STRIDE, STRIDE * (1 + jnp.abs(best.x)))
        trial = point_at(jnp.clip(best.x + step, low, high), best)
        better = trial.chi2 < best.chi2
        best = jax.tree.map(functools.partial(jnp.where, better), trial, best)
        damping = jnp.where(better, search.damping / EASING, search.damping * STIFFENING)
        promise = -matmul(best.slope, newton(best, 8 * epsilon(low)))
        return _State(best, damping, search.steps + 1, promise)

    def unsettled(search: _State) -> Array:
        return (search.promise > finished) & (search.damping < STUCK) & (search.steps < MAX_STEPS)

    # Starting from an infinite χ² lets the loop's first pass measure the start itself.
    endless = jnp.asarray(jnp.inf, low.dtype)
    start = _State(blank._replace(chi2=endless), jnp.asarray(damping, low.dtype), 0, endless)
    end = lax.while_loop(unsettled, advance, start)
    settled = end.promise <= jnp.maximum(SETTLED, finished)
    return end.best, settled & jnp.isfinite(end.best.chi2)
