"""What the randoms say of a measurement: how its sums respond to C, for infinitesimal cells.

The randoms are the weights α. Every sum runs over distinct points and is divided by its own
total, so there is no shot noise to remove.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax

from jaxcorr.bins.membership import Bins
from jaxcorr.bins.steps import Steps
from jaxcorr.estimator.expectation import Forward, Stepped
from jaxcorr.estimator.response import Response, make_response
from jaxcorr.estimator.solve import solver
from jaxcorr.estimator.templates import Spans, hidden_degrees, orthonormalise
from jaxcorr.estimator.terms import each_column
from jaxcorr.sums.discs.binned import noise_floor, with_self_bin
from jaxcorr.sums.discs.sums import Discs
from jaxcorr.support.arithmetic import epsilon, magnitude, matmul
from jaxcorr.support.compiling import compiled
from jaxcorr.support.types import Array, BinMatrix, Float, Index, Int, Scalar

# No point has this label, so leaving it out leaves the whole field.
WHOLE = -1
# Self-pairs are subtracted from the first ring, which leaves this many units in the last place.
SELF_ULPS = 16

PerPoint: TypeAlias = Float[Array, " points"]
Products: TypeAlias = Float[Array, "columns other_columns bins"]


class Weighted(NamedTuple):
    """A catalogue's weights, the constant and templates at its points, and each one's patch."""

    weights: PerPoint
    templates: Float[Array, "columns points"]
    patches: Int[Array, " points"]

    def without(self, patch: Index | int) -> tuple[PerPoint, Scalar]:
        """Weights that sum to one, with a patch left out, and the sum that they had."""
        largest = magnitude(self.weights)
        weights = self.weights / largest * (self.patches != patch)
        return weights / weights.sum(), largest * weights.sum()


class Randoms(NamedTuple):
    """One catalogue's randoms, or two catalogues' as one set in which each weights its own."""

    bins: Bins
    discs: Discs
    sides: tuple[Weighted, ...]
    spans: tuple[Spans, ...]  # Of each side's templates.
    unit: Scalar  # The area that one unit of the first side's weight stands for.


class Selection(NamedTuple):
    """The randoms' terms, for the whole field or with a patch left out."""

    mixings: tuple[Array, ...]  # From each side's templates to orthonormal columns.
    products: Products  # N^mn_p
    response: Response


def distinct(
    bins: Bins, rings: Float[Array, " rings *rest"], own: Float[Array, "*rest"]
) -> Float[Array, " bins *rest"]:
    """Neighbour sums without the self-pairs."""
    return with_self_bin(bins, jnp.asarray(rings).at[0].add(-own), 0 * own)


def _normal(
    bins: Bins, discs: Discs, alphas: Sequence[PerPoint], columns: Sequence[Array]
) -> tuple[BinMatrix, Products]:
    """B and N."""
    pairs = 1 - jnp.sum(alphas[0] * alphas[-1])

    def moments(k: int) -> tuple[Array, Array]:
        a = alphas[k]
        b = alphas[-1 - k]
        rows = b * columns[-1 - k]
        without_self = functools.partial(distinct, bins)
        grams, dots = each_column(lambda x: discs.moments(a * x, b, rows, without_self), columns[k])
        triples = 1 - jnp.sum(a**2 + 2 * a * b - 2 * a**2 * b)
        return grams.sum(axis=0) / triples, dots / pairs

    gram, products = moments(0)
    flat = products.reshape(-1, bins.count)
    normal = matmul(flat.T, flat) - gram - (gram if len(alphas) == 1 else moments(1)[0])
    # H, and the triples of G that repeat a point, are diagonal. So B · 1 = 0 fixes the diagonal.
    return normal - jnp.diag(normal.sum(axis=1)), products


def _select(randoms: Randoms, patch: Index) -> Selection:
    alphas = [side.without(patch)[0] for side in randoms.sides]
    bases = list(map(orthonormalise, [side.templates for side in randoms.sides], alphas))
    normal, products = _normal(randoms.bins, randoms.discs, alphas, [basis.rows for basis in bases])
    n = products[0, 0]
    floor = noise_floor(n) + SELF_ULPS * epsilon(n) * jnp.sum(alphas[0] * alphas[-1])
    hidden = hidden_degrees(randoms.spans[0], randoms.spans[-1], randoms.bins.curved)
    mixings = tuple(basis.mixing for basis in bases)
    return Selection(mixings, products, make_response(normal, n, n, floor, hidden))


@compiled(static="patches")
def selections(randoms: Randoms, patches: int) -> Selection:
    """The selection of the whole field, and then of the field without each patch."""
    return each_column(lambda patch: _select(randoms, patch), jnp.arange(WHOLE, patches))


@compiled()
def catalogue_forward(randoms: Randoms, every: Selection, steps: Steps) -> Forward:
    """How the whole field's sums respond to a model."""
    whole = jax.tree.map(lambda x: x[0], every)
    alphas, totals = zip(*(side.without(WHOLE) for side in randoms.sides), strict=True)
    columns = list(map(matmul, whole.mixings, [side.templates for side in randoms.sides]))
    normal, products = _normal(steps.bins, randoms.discs.refined(), alphas, columns)
    matrix = matmul(steps.fold.astype(normal.dtype), normal)
    return Forward(
        bins=randoms.bins,
        response=whole.response,
        solver=solver(whole.response, randoms.bins),
        scale=totals[0] * randoms.unit,
        signal=Stepped(matrix, lax.stop_gradient(steps), products[0, 0]),
        relative=True,
        signed=len(alphas) > 1,
    )
