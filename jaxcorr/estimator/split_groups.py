"""What a jackknife overstates if its patches split the groups or templates.

A patch's sums leave the groups' offsets in the far end of each pair, since those cancel only over a
whole group. That adds scatter which the estimate does not have, and the smooth correction magnifies
it. Under white noise the patches' sums have the covariance B + f (G − Σ N N) in place of the normal
matrix B, where f is the share of the columns that the patches split. Each patch's own level adds a
little more.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcorr.estimator.smoothing import Smoothing
from jaxcorr.estimator.templates import Projection
from jaxcorr.support.arithmetic import added, divide, matmul, safe_sqrt
from jaxcorr.support.types import Array, BinMatrix, Float, Int, Scalar

# The iteration for a square root converges in so many steps for eigenvalues up to a million.
ROOT_STEPS = 16
# Pairs within a patch count for 1 and those across its border for √2, so its own level adds this
# share of its square.
WITHIN = (2**0.5 - 1) ** 2


class SmoothPatches(NamedTuple):
    """A measurement's smooth correction, what it removes from each map, and each sample's patch."""

    smoothing: Smoothing
    sides: Sequence[Projection]
    patches: Int[Array, " samples"] | None


def _split_share(side: Projection, patches: Int[Array, " samples"], count: int) -> Scalar:
    """f = 1 − Σ_P |Fᵀ A_P F|² / |Fᵀ A F|², where A_P has the weights within one patch."""
    dense, groups = side.dense, side.groups

    def with_dense(column: Array) -> Array:
        return jnp.sum(jax.ops.segment_sum((side.weights * column * dense).T, patches, count) ** 2)

    whole = jnp.sum(matmul(dense**2, side.weights))
    kept = lax.map(with_dense, dense).sum() if len(dense) else 0
    if groups is not None and side.heights is not None:
        own = groups.spread(side.heights)
        products = side.weights * own * jnp.concatenate([own[None], 2**0.5 * dense])
        cells = patches * groups.count + groups.labels
        kept += jnp.sum(jax.ops.segment_sum(products.T, cells, count * groups.count) ** 2)
        whole += matmul(own**2, side.weights)
    return 1 - kept / whole


def shrinkage(smooth: SmoothPatches, within: Float[Array, "patches fine"]) -> BinMatrix:
    """The matrix that gives the patches' right-hand sides the covariance of the field's.

    Each patch has this weight of pairs `within` it.
    """
    smoothing, sides, patches = smooth
    assert patches is not None
    count = len(within)
    share = added([_split_share(side, patches, count) for side in sides]) / len(sides)
    # Scaled by the bins' norms, the matrix is nearly symmetric.
    norm = lax.stop_gradient(smoothing.response.norm)
    roots = jnp.sqrt(jnp.where(norm > 0, norm, 1))
    one = jnp.eye(len(norm), dtype=norm.dtype)
    first, last = (jax.ops.segment_sum(sides[k].weights, patches, count) for k in (0, -1))
    sizes = safe_sqrt(first * last)[:, None]
    levels = matmul(divide(within, sizes, sizes > 0), smoothing.matrix.T) * smoothing.is_used
    excess = share * smoothing.unprojected + WITHIN * share**2 * matmul(levels.T, levels)
    excess = matmul(excess, smoothing.solver.inverse) * roots / roots[:, None]

    def step(_: int, both: Array) -> Array:  # That of Denman and Beavers.
        return (both + jnp.stack([jnp.linalg.inv(x) for x in both[::-1]])) / 2

    inverse_root = lax.fori_loop(0, ROOT_STEPS, step, jnp.stack([one + excess, one]))[1]
    return roots[:, None] * inverse_root / roots
