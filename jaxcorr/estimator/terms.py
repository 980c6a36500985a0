"""The bias terms, in the paper's algebra.

Weights α are scaled to sum to one, so S drops out of every formula. Terms are kept as sums over
pairs, n_p times the paper's averages, because sums from several fields add. The mean is the first
of the templates: W = A − Σ_m u_m u_mᵀ turns a map into its weighted residual.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcorr._support.arithmetic import divide, magnitude, matmul, nan_unless
from jaxcorr._support.types import Array
from jaxcorr.estimator.templates import Projection, hidden_degrees
from jaxcorr.geometry.base import Geometry
from jaxcorr.sums.engine import Engine


class Response(NamedTuple):
    """How pair sums respond to C. Bins that are not populated are zero throughout."""

    normal: Array  # diag(n) M
    pair_weight: Array  # n
    norm: Array  # The diagonal of H.
    round_off: Array  # The level at which n stops being trusted.
    hidden: Array  # For j from 0: one if C ∝ r^2j gives no response, and otherwise zero.

    @property
    def populated(self) -> Array:
        """The bins that hold pairs."""
        return self.pair_weight > 0

    def average(self, sums: Array | float) -> Array:
        """Sums over pairs as averages over pairs."""
        return divide(sums, self.pair_weight, self.populated)


def make_response(
    normal: Array, pair_weight: Array, norm: Array, round_off: Array, hidden: Array | None = None
) -> Response:
    """A response, less the bins that are lost in round-off. By default it hides the constant."""
    hidden = jnp.ones(1) if hidden is None else hidden
    round_off = lax.stop_gradient(round_off)
    populated = jnp.minimum(pair_weight, norm) > round_off
    vectors = (jnp.where(populated, x, 0) for x in (pair_weight, norm, round_off))
    normal = jnp.where(populated[:, None] & populated, normal, 0)
    return Response(normal, *vectors, hidden.astype(normal.dtype))  # type: ignore[call-arg]


def normalise(geometry: Geometry, weights: Array) -> tuple[Array, Array]:
    """Weights that sum to one, and the sum that they had."""
    largest = magnitude(weights)
    weights = jnp.broadcast_to(weights / largest, (geometry.size,))
    total = nan_unless(geometry.is_sound(), weights.sum())
    return weights / total, largest * total


def each_column(function: Callable[[Any], Any], columns: Any) -> Any:
    """`function` of each template, stacked. Only one template's work is held at a time."""
    if len(jax.tree.leaves(columns)[0]) > 1:
        return lax.map(jax.checkpoint(function), columns)
    return jax.tree.map(lambda x: x[None], function(jax.tree.map(lambda x: x[0], columns)))


class Coupling(NamedTuple):
    """Everything that follows from a geometry, its weights and its templates."""

    engine: Engine
    sides: tuple[Projection, ...]  # One for each map.
    products: Array  # N^mn_p = u_mᵀ d_p u_n, of shape (columns, columns, bins).
    response: Response

    @property
    def weights(self) -> Array:
        """α of the first map."""
        return self.sides[0].weights

    @property
    def scale(self) -> Array:
        """The geometric mean of the maps' summed weights."""
        if len(self.sides) == 1:
            return self.sides[0].scale
        return jnp.sqrt(self.sides[0].scale) * jnp.sqrt(self.sides[1].scale)

    @property
    def self_pairs(self) -> Array:
        """d_ii(p), which is the same for every i."""
        bins = self.engine.bins
        return (jnp.arange(bins.count) == bins.self_bin()).astype(self.weights.dtype)

    def leverage(self) -> Array:
        """Each sample's share of the bins' pairs, with the sparsest bins counting for most."""
        shares = divide(1, self.response.pair_weight**1.25, self.response.populated)
        near = matmul(shares, self.engine.neighbour_sums(self.weights))
        leverage = self.weights * jnp.abs(near)
        return lax.stop_gradient(leverage / leverage.sum())

    def white_noise(self, excess: Array, along: Array | None = None) -> Array:
        """n_p b_p(σ²), what white noise adds to the pair sums, given excess = α²σ².

        `along` is Σ_m Σ_i excess_i F_mi K^m_pi, if that is known already.
        """
        columns = self.sides[0].columns
        if along is None:
            pairs = (excess * columns, self.weights * columns)
            along = each_column(lambda x: self.engine.pair_sums(*x), pairs).sum(axis=0)
        inner = matmul(columns * excess, columns.T)
        return self.self_pairs * excess.sum() - 2 * along + self.contracted(inner)

    def contracted(self, matrix: Array) -> Array:
        """Σ_mn matrix_mn N^mn_p."""
        return jnp.sum(matrix[..., None] * self.products, axis=(0, 1))


def couple(
    engine: Engine, sides: tuple[Projection, ...], excesses: Array | None = None
) -> tuple[Coupling, Array]:
    """The `Coupling`, and `white_noise` for each row of `excesses` from the same neighbour sums.

    diag(n) M = tr(d_p W d_q W) = H − 2 Σ_m G^m + Σ_mn N^mn_p N^mn_q. For two maps, each side's
    neighbour sums meet the other's weights.
    """
    first = sides[0]
    last = sides[-1]
    noises = first.weights[None][:0] if excesses is None else excesses

    def moments(side: Projection, other: Projection) -> tuple[Array, Array, Array]:
        def one(column: Array) -> tuple[Array, Array]:
            rows = jnp.concatenate([other.weighted, noises * column])
            return engine.neighbour_moments(side.weights * column, other.weights, rows)

        grams, dots = each_column(one, side.columns)
        count = len(other.mixing)
        return grams.sum(axis=0), dots[:, :count], dots[:, count:].sum(axis=0)

    gram, products, along = moments(first, last)
    twice_gram = 2 * gram if len(sides) == 1 else gram + moments(last, first)[0]
    pair_weight = products[0, 0]
    flat = products.reshape(-1, products.shape[-1])
    overlap = jnp.diag(pair_weight)
    if engine.bins.basis != "tophat":
        weights: list[Any] = [side.weights for side in sides]
        overlap = engine.overlap(*weights)
    response = make_response(
        overlap - twice_gram + matmul(flat.T, flat),
        pair_weight,
        jnp.diagonal(overlap),
        engine.round_off(*lax.stop_gradient((first.weights, last.weights, pair_weight))),
        hidden_degrees(first.spans, last.spans, engine.bins.radius is not None),
    )
    coupling = Coupling(engine, sides, products, response)
    if excesses is None:
        return coupling, jnp.zeros_like(pair_weight)[None]
    return coupling, jax.vmap(coupling.white_noise)(noises, along)
