"""The pseudo-inverse, and the solution of the normal equations built on it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcorr._arrays import centre, divide, matmul
from jaxcorr.estimator.terms import Response
from jaxcorr.geometry.bins import Bins

# A singular value within this many units in the last place of the largest is zero.
NULL_ULPS = 256


@jax.custom_jvp
def pseudo_inverse(matrix: Array, rank: Array, noise: Array) -> tuple[Array, Array]:
    """M⁺ and the projector onto M's null space.

    At most `rank` modes are kept; fewer if some are lost in `noise`, each column's error.
    """
    u, s, vt = jnp.linalg.svd(matrix)
    floor = NULL_ULPS * jnp.finfo(s.dtype).eps * s[0] + matmul(vt**2, noise)
    keep = (jnp.arange(len(s)) < rank) & (s > floor)
    return matmul(vt.T * divide(1, s, keep), u.T), matmul(vt.T * ~keep, vt)


@pseudo_inverse.defjvp
def _pseudo_inverse_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    # The derivative at constant rank. The SVD's own divides by gaps between singular values,
    # and many of M's coincide.
    matrix, change = primals[0], tangents[0]
    inverse, null = pseudo_inverse(*primals)
    left_null = jnp.eye(len(matrix), dtype=matrix.dtype) - matmul(matrix, inverse)
    step = matmul(inverse, change)
    turn = matmul(step, null)
    tangent = matmul(matmul(inverse, matmul(change, inverse).T), left_null)
    tangent += matmul(turn.T, inverse) - matmul(step, inverse)
    return (inverse, null), (tangent, -turn - turn.T)


class Solver(NamedTuple):
    """The linear map from pair sums to C."""

    inverse: Array  # To every bin, with an arbitrary constant.
    shape: Array  # To the bins asked for, with zero mean over the valid ones.
    valid: Array


def solver(response: Response, bins: Bins) -> Solver:
    """Invert a response. A bin is valid if it is fixed up to the one constant shared by all."""
    populated, dtype = response.populated, response.normal.dtype
    norm = lax.stop_gradient(response.norm)
    # Scaled so that the singular values lie between 0 and 1 whatever the bins' pair weights.
    scaling = divide(1, jnp.sqrt(norm), populated)
    constant = jnp.sqrt(divide(norm, norm.sum(), populated))
    # The null modes known in advance, the constant and the empty bins, are lifted to 1, so no
    # threshold has to find them. The sums have no part along them.
    lifted = scaling[:, None] * response.normal * scaling
    lifted += jnp.outer(constant, constant) + jnp.diag((~populated).astype(dtype))
    noise = divide(response.round_off, 16 * norm, populated)
    inverse, null = pseudo_inverse(lifted, jnp.asarray(bins.count), noise)
    inverse = scaling[:, None] * inverse * scaling

    shown = bins.visible
    valid = _determined(lax.stop_gradient(null)[shown, shown], scaling[shown])
    return Solver(inverse, centre(inverse[shown].T, valid).T, valid)


def _determined(null: Array, scaling: Array) -> Array:
    """The largest set of bins whose differences have no part along any further null mode."""
    populated = scaling > 0
    null = scaling[:, None] * null * scaling
    along_null = jnp.diagonal(null)[:, None] + jnp.diagonal(null) - 2 * null
    length = scaling[:, None] ** 2 + scaling**2
    tied = (along_null <= 8 * jnp.finfo(null.dtype).eps * length) & populated[:, None] & populated
    best = tied[jnp.argmax(tied.sum(axis=1))]
    return best & ((best.sum() > 1) | (populated.sum() == 1))
