"""Making rows orthonormal, and dropping those that repeat others."""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax

from jaxcorr.support.arithmetic import divide, epsilon, magnitude, matmul, safe_sqrt
from jaxcorr.support.types import Array, Float

# A row repeats the ones before it if this many units in the last place are all that is left.
REDUNDANT_ULPS = 32

_Done: TypeAlias = tuple[jax.Array, jax.Array]  # The rows and their mixing, so far.


class Orthonormal(NamedTuple):
    """`rows` = `mixing` @ the given rows. A redundant row is zero in all three."""

    rows: Float[Array, "rows n"]
    mixing: Float[Array, "rows rows"]
    norms: Float[Array, " rows"]  # Of what each given row adds to the ones before it.


def orthonormalise(
    given: Float[Array, "rows n"], weights: Float[Array, " n"] | float = 1.0
) -> Orthonormal:
    """Gram–Schmidt in the product Σ weights · a · b."""
    count = len(given)
    eps = epsilon(given)

    def add(done: _Done, k: Array) -> tuple[_Done, Array]:
        rows, mixing = done
        size = magnitude(given[k])
        row = given[k] / size
        recipe = (jnp.arange(count) == k) / size
        before = jnp.sum(weights * row**2)
        for _ in range(2):  # The second pass removes the first one's round-off.
            overlaps = matmul(rows, weights * row)
            row = row - matmul(overlaps, rows)
            recipe = recipe - matmul(overlaps, mixing)
        after = jnp.sum(weights * row**2)
        kept = ~(after <= (REDUNDANT_ULPS * eps) ** 2 * before)  # NaN is kept, to spoil the rest.
        norm = jnp.where(kept, safe_sqrt(after), 0)
        scale = divide(1, norm, kept)
        return (rows.at[k].set(row * scale), mixing.at[k].set(recipe * scale)), norm * size

    blank = jnp.zeros_like(given), jnp.zeros_like(given, shape=(count, count))
    (rows, mixing), norms = lax.scan(add, blank, jnp.arange(count))
    return Orthonormal(rows, mixing, norms)
