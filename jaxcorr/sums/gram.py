"""The weighted Gram matrix of neighbour sums."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxcorr.support.arithmetic import matmul
from jaxcorr.support.compiling import numpy_promotion
from jaxcorr.support.types import Array, BinMatrix, Map, Neighbours, Real

# G is summed over this many samples at a time, which spares a second copy of K.
GRAM_BLOCK = 2**13


@jax.custom_jvp
@numpy_promotion
def gram(neighbours: Real[Array, "bins samples"], weights: Map) -> BinMatrix:
    """G_pq = Σ_i α_i K_ip K_iq."""

    def part(start: Array | int, length: int) -> Array:
        block = lax.dynamic_slice_in_dim(neighbours, start, length, axis=1).astype(weights.dtype)
        return matmul(block * lax.dynamic_slice_in_dim(weights, start, length), block.T)

    blocks, leftover = divmod(len(weights), GRAM_BLOCK)
    total = part(blocks * GRAM_BLOCK, leftover)
    if blocks:
        starts = jnp.arange(blocks) * GRAM_BLOCK
        total, _ = lax.scan(lambda total, k: (total + part(k, GRAM_BLOCK), None), total, starts)
    return total


@gram.defjvp
@numpy_promotion
def _gram_jvp(
    primals: tuple[Neighbours, Map], tangents: tuple[Neighbours, Map]
) -> tuple[BinMatrix, BinMatrix]:
    # In reverse mode, each block of the loop above would pass over all of K.
    neighbours, weights = primals
    half = matmul(tangents[0] * weights + neighbours * (tangents[1] / 2), neighbours.T)
    return gram(neighbours, weights), half + half.T
