"""The weighted Gram matrix of neighbour sums."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxcorr._support.arithmetic import magnitude, matmul
from jaxcorr._support.compiling import lenient
from jaxcorr._support.types import Array

# G is summed over this many samples at a time, which spares a second copy of K.
GRAM_BLOCK = 2**13


@jax.custom_jvp
@lenient
def gram(neighbours: Array, weights: Array) -> Array:
    """G_pq = Σ_i α_i K_ip K_iq."""

    def part(start: Array | int, length: int) -> Array:
        block = lax.dynamic_slice_in_dim(neighbours, start, length, axis=1).astype(weights.dtype)
        return matmul(block * lax.dynamic_slice_in_dim(weights, start, length), block.T)

    blocks, rest = divmod(len(weights), GRAM_BLOCK)
    total = part(blocks * GRAM_BLOCK, rest)
    if blocks:
        starts = jnp.arange(blocks) * GRAM_BLOCK
        total, _ = lax.scan(lambda total, k: (total + part(k, GRAM_BLOCK), None), total, starts)
    return total


@gram.defjvp
@lenient
def _gram_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # In reverse mode, each block of the loop above would pass over all of K.
    neighbours, weights = primals
    half = matmul(tangents[0] * weights + neighbours * (tangents[1] / 2), neighbours.T)
    return gram(neighbours, weights), half + half.T


def moments_of(near: Array, weights: Array, rows: Array) -> tuple[Array, Array]:
    """G, and rows · K_p, for the neighbour sums K."""
    if len(rows) < 4:  # A product with a vector needs no copy of K.
        return gram(near, weights), jnp.stack([matmul(near, row) for row in rows])
    return gram(near, weights), matmul(near, rows.T).T


@jax.custom_jvp
@lenient
def packed_moments(grid: Any, a: Array, weights: Array, rows: Array) -> tuple[Array, Array]:
    """A grid's `neighbour_moments`, holding K as 32-bit integers. That moves G by under 1e-9."""
    neighbours = grid.neighbours_in_bin(a)

    def one_bin(p: Array) -> tuple[Array, ...]:
        near = neighbours(p)
        step = magnitude(near) / (2**31 - 2)
        return jnp.round(near / step).astype(jnp.int32), step, matmul(rows, near)

    packed, steps, dots = lax.map(one_bin, jnp.arange(grid.bins.count))
    return gram(packed, weights) * steps * steps[:, None], dots.T


@packed_moments.defjvp
@lenient
def _packed_jvp(primals: Any, tangents: Any) -> Any:
    def unpacked(grid: Any, a: Array, weights: Array, rows: Array) -> tuple[Array, Array]:
        return moments_of(grid.neighbour_sums(a), weights, rows)

    return jax.jvp(unpacked, primals, tangents)
