"""Arithmetic that keeps float32 in range, derivatives finite, and products at full precision."""

import functools
import operator
from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcorr.support.types import Array, Bool, Float, Key, Real, Shaped


def matmul(a: Shaped[Array, "..."], b: Shaped[Array, "..."]) -> jax.Array:
    """Matrix product at full precision: accelerators default to far fewer bits."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def magnitude(x: Float[Array, "..."]) -> Float[jax.Array, ""]:
    """The largest |x|, or 1 if all are zero, as a constant to scale by."""
    largest = jnp.max(jnp.abs(lax.stop_gradient(x)))
    return jnp.where(largest > 0, largest, 1)


def divide(
    top: Real[Array, "*#shape"] | float,
    bottom: Real[Array, "*#shape"],
    where: Bool[Array, "*#shape"],
) -> Float[jax.Array, "*#shape"]:
    """top / bottom where asked and 0 elsewhere, with finite derivatives everywhere."""
    return jnp.where(where, top / jnp.where(where, bottom, 1), 0)


def safe_sqrt(x: Float[Array, "*shape"]) -> Float[jax.Array, "*shape"]:
    """The square root, with value and derivative 0 at and below zero. NaN stays NaN."""
    return jnp.where(x <= 0, 0, jnp.sqrt(jnp.where(x <= 0, 1, x)))


def nan_unless(
    ok: Bool[Array, "*#shape"] | np.bool_ | bool, x: Float[Array, "*#shape"]
) -> Float[jax.Array, "*#shape"]:
    """`x` if `ok`, else NaN. Multiplying, not selecting, spoils the derivatives too."""
    return jnp.where(ok, 1, jnp.nan).astype(x.dtype) * x


def centre(x: Float[Array, "*rows n"], valid: Bool[Array, " n"]) -> Float[jax.Array, "*rows n"]:
    """Subtract the mean over valid entries of the last axis, and zero the others."""
    x = jnp.where(valid, x, 0)
    count = jnp.maximum(jnp.sum(valid, axis=-1, keepdims=True), 1).astype(x.dtype)
    return jnp.where(valid, x - x.sum(axis=-1, keepdims=True) / count, 0)


def added(terms: Iterable[Array]) -> Array:
    """The sum of one or more arrays."""
    return functools.reduce(operator.add, terms)


def epsilon(x: Float[Array, "..."]) -> float:
    """One unit in the last place, relative to a number of this precision."""
    return float(jnp.finfo(x.dtype).eps)


def ceil_div(count: int, size: int) -> int:
    """`count` over `size`, rounded up."""
    return -(-count // size)


def rounded_up(count: int, bits: int) -> int:
    """The next number with so few leading bits. Like sizes then share a compiled program."""
    step = 1 << max(0, count.bit_length() - bits)
    return max(1, ceil_div(count, step) * step)


def factors_of(matrix: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Float[Array, " n"]]:
    """L and D of L D Lᵀ, with ones on L's diagonal. The small matrix may be singular."""
    floor = 8 * len(matrix) * epsilon(matrix) * jnp.diagonal(matrix)
    columns, pivots = [], []
    for k in range(len(matrix)):
        pivot = jnp.where(matrix[k, k] <= floor[k], 0, matrix[k, k])
        column = divide(matrix[k], pivot, pivot != 0) * (np.arange(len(matrix)) > k)
        matrix = matrix - pivot * jnp.outer(column, column)
        columns.append(column.at[k].set(1))
        pivots.append(pivot)
    return jnp.stack(columns, axis=1), jnp.stack(pivots)


def twin_factors(product: Float[Array, "*shape"], floor: float) -> Float[Array, "2 ..."]:
    """Two factors of like size. The first is held still, so derivatives stay finite at zero."""
    first = lax.stop_gradient(jnp.sqrt(jnp.abs(product) + floor))
    return jnp.stack([first, divide(product, first, first > 0)])


def random_signs(key: Key, shape: tuple[int, ...], dtype: np.dtype) -> Float[Array, "..."]:
    """Random signs, 32 to a draw: four times as fast as `jax.random.rademacher`."""
    words = jax.random.bits(key, (*shape[:-1], ceil_div(shape[-1], 32), 1), jnp.uint32)
    bits = (words >> jnp.arange(32, dtype=jnp.uint32)) & 1
    return 2 * bits.reshape(*shape[:-1], -1)[..., : shape[-1]].astype(dtype) - 1
