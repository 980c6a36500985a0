"""The pseudo-inverse, and the solution of the normal equations built on it."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxcorr.bins.membership import Bins
from jaxcorr.estimator.response import Response
from jaxcorr.support.arithmetic import centre, divide, epsilon, matmul, safe_sqrt
from jaxcorr.support.compiling import compiled, lenient
from jaxcorr.support.orthonormal import orthonormalise
from jaxcorr.support.pytree import pytree
from jaxcorr.support.types import (
    Array,
    BinMatrix,
    Bool,
    Float,
    Index,
    PerBin,
    PyTree,
    Shown,
    ShownMatrix,
)

# A singular value within this many units in the last place of the largest is zero.
NULL_ULPS = 256
# A bin's round-off floor has a wide margin, of which the solver need not allow for this factor.
SPARE_MARGIN = 16
# Two bins are tied if no more than this many units in the last place lie along a null mode.
TIED_ULPS = 8


@jax.custom_jvp
@lenient
def pseudo_inverse(matrix: BinMatrix, rank: Index, noise: PerBin) -> tuple[BinMatrix, BinMatrix]:
    """M⁺ and the projector onto M's null space.

    At most `rank` modes are kept; fewer if some are lost in `noise`, each column's error.
    """
    u, s, vt = jnp.linalg.svd(matrix)
    floor = NULL_ULPS * epsilon(s) * s[0] + matmul(vt**2, noise)
    keep = (jnp.arange(len(s)) < rank) & (s > floor)
    return matmul(vt.T * divide(1, s, keep), u.T), matmul(vt.T * ~keep, vt)


@pseudo_inverse.defjvp
@lenient
def _pseudo_inverse_jvp(
    primals: PyTree, tangents: PyTree
) -> tuple[tuple[BinMatrix, BinMatrix], tuple[BinMatrix, BinMatrix]]:
    # The derivative at constant rank. The SVD's own divides by gaps between singular values,
    # and many of M's coincide.
    matrix = primals[0]
    change = tangents[0]
    inverse, null = pseudo_inverse(*primals)
    left_null = jnp.eye(len(matrix), dtype=matrix.dtype) - matmul(matrix, inverse)
    step = matmul(inverse, change)
    turn = matmul(step, null)
    tangent = matmul(matmul(inverse, matmul(change, inverse).T), left_null)
    tangent += matmul(turn.T, inverse) - matmul(step, inverse)
    return (inverse, null), (tangent, -turn - turn.T)


@pytree
class Solver:
    """The linear map from pair sums to C."""

    inverse: BinMatrix  # To every bin, with an arbitrary constant.
    shape: Float[Array, "shown bins"]  # To the bins asked for, with zero mean over the valid ones.
    valid: Bool[Array, " shown"]


def hidden_modes(response: Response, bins: Bins) -> Float[Array, "modes bins"]:
    """The shapes besides the constant that give no response. Some may be zero."""
    flags = lax.stop_gradient(response.hidden[1:]) > 0
    rows = [flag * mode for j, flag in enumerate(flags, 1) for mode in bins.trend_modes(j)]
    return jnp.stack(rows).astype(response.normal.dtype) if rows else response.normal[:0]


@compiled(light=True)
def solver(response: Response, bins: Bins) -> Solver:
    """Invert a response. A bin is valid if it is fixed up to the modes that all bins share."""
    populated = response.populated
    dtype = response.normal.dtype
    modes = hidden_modes(response, bins)
    # The scaling cancels, unless it decides how much of a hidden mode the solution holds.
    norm = response.norm if len(modes) else lax.stop_gradient(response.norm)
    # Scaled so that the singular values lie between 0 and 1 whatever the bins' pair weights.
    scaling = divide(1, safe_sqrt(norm), populated)
    known: Array = safe_sqrt(divide(norm, norm.sum(), populated))[None]
    scaled = scaling[:, None] * response.normal * scaling
    if len(modes):
        # Binning leaves these modes only nearly null, and inverting them would magnify its bias.
        known = orthonormalise(jnp.concatenate([known, known * modes])).rows
        others = jnp.eye(bins.count, dtype=dtype) - matmul(known.T, known)
        scaled = matmul(matmul(others, scaled), others)
    # The null modes known in advance and the empty bins are lifted to 1, so no threshold has to
    # find them.
    lifted = scaled + matmul(known.T, known) + jnp.diag((~populated).astype(dtype))
    noise = divide(response.round_off, SPARE_MARGIN * norm, populated)
    inverse, null = pseudo_inverse(lifted, jnp.asarray(bins.count), noise)
    inverse = scaling[:, None] * (matmul(inverse, others) if len(modes) else inverse) * scaling

    shown = bins.visible
    valid = _determined(lax.stop_gradient(null)[shown][:, shown], scaling[shown])
    lost = jnp.any(known[1:] != 0, axis=1).sum()
    valid &= (lost == 0) | (valid.sum() > lost + 1)
    return Solver(inverse, centre(inverse[shown].T, valid).T, valid)


def to_the_field(solved: Solver, response: Response, bins: Bins) -> Float[Array, "shown bins"]:
    """As `Solver.shape`, but with zero mean over all the field's pairs, hidden bins included."""
    n = response.pair_weight
    mean = matmul(divide(n, n.sum(), n > 0), solved.inverse)
    return (solved.inverse[bins.visible] - mean) * solved.valid[:, None]


def _determined(null: ShownMatrix, scaling: Shown) -> Bool[Array, " shown"]:
    """The largest set of bins whose differences have no part along any further null mode."""
    populated = scaling > 0
    null = scaling[:, None] * null * scaling
    along_null = jnp.diagonal(null)[:, None] + jnp.diagonal(null) - 2 * null
    length = scaling[:, None] ** 2 + scaling**2
    tied = (along_null <= TIED_ULPS * epsilon(null) * length) & populated[:, None] & populated
    best = tied[jnp.argmax(tied.sum(axis=1))]
    return best & ((best.sum() > 1) | (populated.sum() == 1))
