"""How pair sums respond to C."""

from collections.abc import Sequence
from typing import TypeAlias

import jax.numpy as jnp
from jax import lax

from jaxcorr.support.arithmetic import divide, matmul
from jaxcorr.support.pytree import pytree
from jaxcorr.support.types import Array, BinMatrix, Bool, Float, PerBin

# For j from 0: one if C ∝ r^2j gives no response, and otherwise zero.
Hidden: TypeAlias = Float[Array, " powers"]


@pytree
class Response:
    """Bins that are not populated are zero throughout."""

    normal: BinMatrix  # diag(n) M
    pair_weight: PerBin  # n
    norm: PerBin  # The diagonal of H.
    round_off: PerBin  # The level at which n stops being trusted.
    hidden: Hidden
    layers: Float[Array, " 2"] | None = None  # As `Grouping.layers`.

    @property
    def populated(self) -> Bool[Array, " bins"]:
        """The bins that hold pairs."""
        return self.pair_weight > 0

    def average(self, sums: Float[Array, "... bins"] | float) -> Float[Array, "... bins"]:
        """Sums over pairs as averages over pairs."""
        return divide(sums, self.pair_weight, self.populated)


def normal_matrix(
    overlap: BinMatrix | None,
    grams: Sequence[BinMatrix],
    products: Float[Array, "... bins"],
    distinct: bool = False,
) -> BinMatrix:
    """diag(n) M = H − G − G′ + Σ_mn N^mn_p N^mn_q, with one G for a map or one for each of two.

    For sums over `distinct` points, the diagonal is set so that a constant goes to zero. Top-hat
    bins then need no H, since it and the triples of G that repeat a point are diagonal.
    """
    flat = products.reshape(-1, products.shape[-1])
    normal = matmul(flat.T, flat) - grams[0] - grams[-1]
    normal += 0 if overlap is None else overlap
    return normal - jnp.diag(normal.sum(axis=1)) if distinct or overlap is None else normal


def make_response(
    normal: BinMatrix,
    pair_weight: PerBin,
    norm: PerBin,
    round_off: PerBin,
    hidden: Bool[Array, " powers"] | None = None,
    layers: Float[Array, " 2"] | None = None,
) -> Response:
    """A response, less the bins that are lost in round-off. By default it hides the constant."""
    round_off = lax.stop_gradient(round_off)
    populated = jnp.minimum(pair_weight, norm) > round_off
    return Response(
        normal=jnp.where(populated[:, None] & populated, normal, 0),
        pair_weight=jnp.where(populated, pair_weight, 0),
        norm=jnp.where(populated, norm, 0),
        round_off=jnp.where(populated, round_off, 0),
        hidden=jnp.ones(1, normal.dtype) if hidden is None else hidden.astype(normal.dtype),
        layers=None if layers is None else jnp.asarray(layers, normal.dtype),
    )
