"""From one start to the nearest peak of a map's likelihood, by Newton's method."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcorr.fitting.least_squares import Fisher, Point, minimise
from jaxcorr.fitting.maps.restricted import Restricted
from jaxcorr.fitting.parameters import Coordinates
from jaxcorr.fitting.peak import Peak
from jaxcorr.models.entries import Free, entry_names, entry_owners, from_vector, to_vector
from jaxcorr.support.arithmetic import divide, epsilon, matmul, safe_sqrt
from jaxcorr.support.compiling import compiled
from jaxcorr.support.types import Array, PyTree, Scalar

# An amplitude moves in its logarithm down to this share of its start, and from there on to zero.
# In logarithms the ridge of amplitude over length is straight. A nugget, though, is often nil.
FLOOR, NUGGET_FLOOR = 1e-3, 0.1
# The curvature is measured again once a coordinate has moved this far.
STALE = 0.1
# Starts are near a peak, so the first steps are barely damped.
DAMPING = 1e-3
# The search stops at this promised fall in the deviance, or at this many units in the last place
# for each sample.
FINISHED, DEVIANCE_ULPS = 1e-3, 16


@compiled()
def descend(data: Restricted, model: PyTree, free: Free, ease: Scalar | float) -> Peak:
    """Minimise the deviance from this start, to `ease` times the usual tolerance."""
    start = to_vector(model)
    floors = np.where(entry_owners(model) == "nugget", NUGGET_FLOOR, FLOOR)
    floors = (floors * (entry_names(model) == "amplitude")).astype(start.dtype)
    place = Coordinates.about(model, data.extents).bent(floors)

    @jax.value_and_grad
    def deviance(step: Array) -> Array:
        return data.deviance(from_vector(model, place.values(step)))

    # The curvature is a difference of gradients. In float32 only a central one is good enough.
    signs = np.array([1] if start.dtype == jnp.float64 else [1, -1], start.dtype)
    nudge = epsilon(start) ** (1 / 3)
    count = len(start)
    turns = jnp.argsort(~free, stable=True)

    def point_at(x: Array, best: Point) -> Point:
        stale = jnp.isinf(best.chi2) | (jnp.abs(x - best.extra).max() > STALE)

        def wanted(state: tuple[jax.Array, Point]) -> Array:
            k, point = state
            return (k == 0) | stale & (point.chi2 < best.chi2) & (k <= len(signs) * free.sum())

        def probe(state: tuple[jax.Array, Point]) -> tuple[jax.Array, Point]:
            k, point = state
            turn, side = jnp.divmod(k - 1, len(signs))
            axis = (jnp.arange(count) == turns[turn]) * jnp.asarray(signs)[side] * (k > 0)
            value, slope = deviance(x + nudge * axis)
            slope = jnp.where(free, slope / 2, 0)
            change = jnp.outer(axis, slope - point.slope) / (nudge * len(signs))
            # A point whose slope is not finite gets a NaN deviance, and so is never accepted.
            first = point._replace(chi2=value + 0 * slope.sum(), slope=slope)
            later = point._replace(fisher=point.fisher + change)
            return k + 1, jax.tree.map(lambda a, b: jnp.where(k == 0, a, b), first, later)

        point = lax.while_loop(wanted, probe, (jnp.zeros((), int), blank._replace(x=x)))[1]
        return point._replace(
            fisher=jnp.where(stale, _definite(point.fisher), best.fisher),
            extra=jnp.where(stale, x, best.extra),
        )

    zeros = jnp.zeros_like(start)
    blank = Point(zeros, zeros[0], jnp.diag(zeros), zeros, zeros)
    finished = ease * jnp.maximum(FINISHED, DEVIANCE_ULPS * epsilon(start) * data.freedom)
    point, settled = minimise(point_at, blank, place.low, place.high, DAMPING, finished)
    return Peak(
        model=from_vector(model, jnp.where(free, place.settled(point.x), start)),
        deviance=point.chi2,
        fisher=point.fisher,
        sizes=place.slopes(point.x),
        settled=settled,
    )


def _definite(matrix: Fisher) -> Fisher:
    """The symmetric part, with its eigenvalues made positive so that steps go downhill."""
    scale = safe_sqrt(jnp.abs(jnp.diagonal(matrix)))
    inverse = divide(1, scale, scale > 0)
    values, vectors = jnp.linalg.eigh(inverse[:, None] * matrix * inverse)
    vectors *= scale[:, None]
    return matmul(vectors * jnp.abs(values), vectors.T)
