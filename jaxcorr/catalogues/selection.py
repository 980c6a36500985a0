"""What the randoms say of a measurement: how its sums respond to C, for infinitesimal cells.

The randoms are the weights α. Every sum runs over distinct points and is divided by its own
total, so there is no shot noise to remove.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcorr.bins.membership import Bins, Quadrature
from jaxcorr.bins.steps import Steps
from jaxcorr.estimator.expectation import Averaged, Forward, Stepped
from jaxcorr.estimator.response import Response, make_response, normal_matrix
from jaxcorr.estimator.solve import Solver, solver
from jaxcorr.estimator.templates import Spans, hidden_degrees
from jaxcorr.estimator.terms import each_column
from jaxcorr.sums.counter import Counter
from jaxcorr.sums.engine import Engine
from jaxcorr.support.arithmetic import divide, magnitude, matmul, safe_sqrt
from jaxcorr.support.compiling import compiled
from jaxcorr.support.orthonormal import orthonormalise
from jaxcorr.support.types import Array, BinMatrix, Float, Int, PerBin, Scalar

PerPoint: TypeAlias = Float[Array, " points"]
Products: TypeAlias = Float[Array, "columns other_columns patches sides bins"]


class Weighted(NamedTuple):
    """A catalogue's weights, and the constant and templates at its points."""

    weights: PerPoint
    templates: Float[Array, "columns points"]

    def normalised(self) -> tuple[PerPoint, Scalar]:
        """Weights that sum to one, and the sum that they had."""
        largest = magnitude(self.weights)
        weights = self.weights / largest
        return weights / weights.sum(), largest * weights.sum()


class Randoms(NamedTuple):
    """One catalogue's randoms, or two catalogues' as one set in which each weights its own."""

    bins: Bins
    sides: tuple[Weighted, ...]
    spans: tuple[Spans, ...]  # Of each side's templates.
    unit: Scalar  # The area that one unit of the first side's weight stands for.
    labels: Int[Array, " points"] | None  # Their patches.


class Selection(NamedTuple):
    """The randoms' terms."""

    mixings: tuple[Array, ...]  # From each side's templates to orthonormal columns.
    products: Products  # N^mn_p, by patch.
    ragged: Products  # The same with far pairs binned as the objects' are.
    overlap: BinMatrix | None  # H, on the linear basis.
    response: Response
    solver: Solver


class RandomPairs(NamedTuple):
    """What takes the time in a plan, and so what a saved one keeps."""

    normal: BinMatrix  # B
    products: Products  # N
    overlap: BinMatrix | None


def gains(true: PerBin, ragged: PerBin) -> PerBin:
    """What takes sums over ragged bins to the true bins, from the randoms' pairs in both."""
    return divide(true, ragged, ragged > 0)


def distinct_pairs(alphas: Sequence[PerPoint]) -> Scalar:
    """The weight of all pairs of distinct points, for weights that sum to one."""
    return 1 - jnp.sum(alphas[0] * alphas[-1])


def _normal(engine: Engine, alphas: Sequence[PerPoint], columns: Sequence[Array]) -> RandomPairs:
    is_linear = engine.bins.basis != "tophat"

    def moments(k: int) -> tuple[Array, Array]:
        a = alphas[k]
        b = alphas[-1 - k]

        def one(column: PerPoint) -> tuple[Array, Array]:
            sources = a if len(columns[k]) == 1 else a * column
            return engine.patch_moments(sources, b, b * columns[-1 - k])

        grams, dots = each_column(one, columns[k])
        triples = 1 - jnp.sum(a**2 + 2 * a * b - 2 * a**2 * b)
        gram = grams.sum(axis=0)
        if is_linear:  # The triples that repeat a point are not all on the diagonal.
            gram -= engine.overlap(b, jnp.sum((a * columns[k]) ** 2, axis=0))
        return gram / triples, dots / distinct_pairs(alphas)

    grams, products = zip(*map(moments, range(len(alphas))), strict=True)
    overlap = engine.overlap(*alphas) / distinct_pairs(alphas) if is_linear else None
    normal = normal_matrix(overlap, grams, products[0].sum(axis=(2, 3)), distinct=True)
    return RandomPairs(normal, products[0], overlap)


def _ragged(
    counter: Counter, alphas: Sequence[PerPoint], columns: Sequence[Array], products: Products
) -> Products:
    if counter.far is None:
        return products
    pairs, (first, last) = distinct_pairs(alphas), (alphas[k] * columns[k] for k in (0, -1))
    if products.shape[:2] == (1, 1):
        other = last[0] if len(alphas) > 1 else None
        return counter.among_randoms(first[0], other, products[0, 0] * pairs)[None, None] / pairs

    def one(index: Array) -> Array:
        m, n = jnp.divmod(index, len(last))
        # The products take a template to be even within a block, which narrow bins would show.
        known = jnp.asarray(products)[m, n] * pairs if counter.is_exact_where_shown else None
        return counter.among_randoms(first[m], last[n], known) / pairs

    return lax.map(one, np.arange(len(first) * len(last))).reshape(products.shape)


@compiled()
def _summed(
    counter: Counter,
    alphas: Sequence[PerPoint],
    columns: Sequence[Array],
    known: RandomPairs | None,
) -> tuple[RandomPairs, Products]:
    known = _normal(counter.engine, alphas, columns) if known is None else known
    return known, _ragged(counter, alphas, columns, known.products)


def select(randoms: Randoms, counter: Counter, known: RandomPairs | None = None) -> Selection:
    """The randoms' terms. Their pairs are counted unless they are `known`."""
    # Sums over pairs are compiled with more care than the rest, and so apart from it.
    mixings, alphas, columns = _columns(randoms)
    pairs, ragged = _summed(counter, alphas, columns, known)
    solved = _solved(randoms.bins, randoms.spans, pairs)
    return Selection(mixings, pairs.products, ragged, pairs.overlap, *solved)


@compiled(light=True)
def _columns(randoms: Randoms) -> tuple[tuple[Array, ...], list[Array], list[Array]]:
    """For each side: the mixing of its templates, its weights, and its orthonormal columns."""
    alphas = [side.normalised()[0] for side in randoms.sides]
    bases = list(map(orthonormalise, [side.templates for side in randoms.sides], alphas))
    return tuple(basis.mixing for basis in bases), alphas, [basis.rows for basis in bases]


@compiled(light=True)
def _solved(bins: Bins, spans: tuple[Spans, ...], pairs: RandomPairs) -> tuple[Response, Solver]:
    n = pairs.products[0, 0].sum(axis=(0, 1))
    norm = n if pairs.overlap is None else jnp.diagonal(pairs.overlap)
    hidden = hidden_degrees(spans[0], spans[-1], bins.curved)
    response = make_response(pairs.normal, n, norm, 0 * n, hidden)
    return response, solver(response, bins)


@compiled()
def catalogue_forward(
    randoms: Randoms, selection: Selection, fine: Engine, steps: Steps
) -> Forward:
    """How the sums respond to a model, from an engine that sorts the randoms' pairs into steps."""
    alphas, totals = zip(*(side.normalised() for side in randoms.sides), strict=True)
    columns = list(map(matmul, selection.mixings, [side.templates for side in randoms.sides]))
    normal, products, _ = _normal(fine, alphas, columns)
    matrix = matmul(steps.fold.astype(normal.dtype), normal)
    return Forward(
        bins=randoms.bins,
        response=selection.response,
        solver=selection.solver,
        scale=totals[0] * randoms.unit,
        signal=Stepped(matrix, lax.stop_gradient(steps), products[0, 0].sum(axis=(0, 1))),
        relative=True,
        signed=len(alphas) > 1,
    )


@compiled(light=True)
def averaged_forward(randoms: Randoms, selection: Selection, quadrature: Quadrature) -> Forward:
    """The same from the model's average over each bin, for bins too many to cut into steps."""
    response = selection.response
    zero, normal = jnp.zeros_like(randoms.unit), response.normal
    if selection.overlap is not None:  # From the averages about the nodes to the values at them.
        scaling = divide(1, safe_sqrt(response.norm), response.populated)
        scaled = scaling[:, None] * selection.overlap * scaling
        inverse = scaling[:, None] * jnp.linalg.pinv(scaled, hermitian=True) * scaling
        normal = matmul(normal, inverse * response.pair_weight)
    return Forward(
        bins=randoms.bins,
        response=response,
        solver=selection.solver,
        scale=randoms.sides[0].normalised()[1] * randoms.unit,
        signal=Averaged(normal, response.pair_weight, quadrature, zero, randoms.bins),
        relative=True,
        signed=len(randoms.sides) > 1,
    )
