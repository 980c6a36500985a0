"""The bias terms, in the paper's algebra.

Weights α are scaled to sum to one, so S drops out of every formula. Terms are kept as sums over
pairs, n_p times the paper's averages, because sums from several fields add. The mean is the first
of the templates: W = A − Σ_m u_m u_mᵀ turns a map into its weighted residual.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from jaxcorr.estimator.response import Response, make_response, normal_matrix
from jaxcorr.estimator.solve import Solver, solver
from jaxcorr.estimator.templates import Projection, hidden_degrees
from jaxcorr.sums.engine import Engine
from jaxcorr.support.arithmetic import matmul
from jaxcorr.support.pytree import pytree, replace
from jaxcorr.support.types import Array, Float, Map, PerBin, PyTree, Scalar


def each_column(function: Callable[[PyTree], PyTree], columns: PyTree) -> PyTree:
    """`function` of each template, stacked. Only one template's work is held at a time."""
    if len(jax.tree.leaves(columns)[0]) > 1:
        return lax.map(jax.checkpoint(function), columns)
    return jax.tree.map(lambda x: x[None], function(jax.tree.map(lambda x: x[0], columns)))


@pytree
class Coupling:
    """All of an estimate that needs no map: M, its inverse, and the noise terms."""

    engine: Engine
    sides: tuple[Projection, ...]  # One for each map.
    products: Float[Array, "columns other_columns bins"]  # N^mn_p = u_mᵀ d_p u_n
    response: Response
    solver: Solver
    noise: Float[Array, "noises bins"]  # `white_noise` of each known excess, or one row of zeros.

    @property
    def weights(self) -> Map:
        """α of the first map."""
        return self.sides[0].weights

    @property
    def scale(self) -> Scalar:
        """The geometric mean of the maps' summed weights."""
        if len(self.sides) == 1:
            return self.sides[0].scale
        return jnp.sqrt(self.sides[0].scale) * jnp.sqrt(self.sides[1].scale)

    def white_noise(self, excess: Map, along: PerBin | None = None) -> PerBin:
        """n_p b_p(σ²), what white noise adds to the pair sums, given excess = α²σ².

        `along` is Σ_m Σ_i excess_i F_mi K^m_pi, if that is known already.
        """
        columns = self.sides[0].columns
        if along is None:
            pairs = (excess * columns, self.weights * columns)
            along = each_column(lambda x: self.engine.pair_sums(*x), pairs).sum(axis=0)
        own = self.engine.bins.self_pairs(excess.dtype) * excess.sum()
        return own - 2 * along + self.contracted(matmul(columns * excess, columns.T))

    def contracted(self, matrix: Float[Array, "columns other_columns"]) -> PerBin:
        """Σ_mn matrix_mn N^mn_p."""
        return jnp.sum(matrix[..., None] * self.products, axis=(0, 1))


def couple(
    engine: Engine,
    sides: tuple[Projection, ...],
    excesses: Float[Array, "noises samples"] | None = None,
) -> Coupling:
    """The `Coupling`. The noise of each row of `excesses` comes from the same neighbour sums.

    diag(n) M = tr(d_p W d_q W), in which G adds up over the templates. For two maps, each side's
    neighbour sums meet the other's weights.
    """
    bins = engine.bins
    first = sides[0]
    last = sides[-1]
    noises = first.weights[None][:0] if excesses is None else excesses

    def moments(side: Projection, other: Projection) -> tuple[Array, Array, Array]:
        def one(column: Array) -> tuple[Array, Array]:
            rows = jnp.concatenate([other.weighted, noises * column])
            sources = side.weights if side.count == 1 else side.weights * column
            return engine.neighbour_moments(sources, other.weights, rows)

        grams, dots = each_column(one, side.columns)
        return grams.sum(axis=0), dots[:, : other.count], dots[:, other.count :].sum(axis=0)

    gram, products, along = moments(first, last)
    grams = [gram] if len(sides) == 1 else [gram, moments(last, first)[0]]
    pair_weight = products[0, 0]
    overlap: Array = jnp.diag(pair_weight)
    if bins.basis != "tophat":
        overlap = engine.overlap(*(side.weights for side in sides))
    response = make_response(
        normal_matrix(overlap, grams, products),
        pair_weight,
        jnp.diagonal(overlap),
        engine.round_off(*lax.stop_gradient((first.weights, last.weights, pair_weight))),
        hidden_degrees(first.spans, last.spans, bins.curved),
    )
    quiet = jnp.zeros_like(pair_weight)[None]
    coupling = Coupling(engine, sides, products, response, solver(response, bins), quiet)
    if excesses is None:
        return coupling
    return replace(coupling, noise=jax.vmap(coupling.white_noise)(excesses, along))
