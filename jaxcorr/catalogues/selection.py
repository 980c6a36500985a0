"""What the randoms say of a measurement: how its sums respond to C, for infinitesimal cells.

The randoms are the weights α. Every sum runs over distinct points and is divided by its own
total, so there is no shot noise to remove.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import lax

from jaxcorr.bins.membership import Bins, Quadrature
from jaxcorr.bins.steps import Steps
from jaxcorr.estimator.expectation import Averaged, Forward, Stepped
from jaxcorr.estimator.response import Response, make_response, normal_matrix
from jaxcorr.estimator.solve import Solver, solver
from jaxcorr.estimator.templates import Spans, hidden_degrees, orthonormalise
from jaxcorr.estimator.terms import each_column
from jaxcorr.sums.engine import Engine
from jaxcorr.support.arithmetic import magnitude, matmul
from jaxcorr.support.compiling import compiled
from jaxcorr.support.types import Array, BinMatrix, Float, Scalar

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


class Selection(NamedTuple):
    """The randoms' terms."""

    mixings: tuple[Array, ...]  # From each side's templates to orthonormal columns.
    products: Products  # N^mn_p, by patch.
    response: Response
    solver: Solver


def distinct_pairs(alphas: Sequence[PerPoint]) -> Scalar:
    """The weight of all pairs of distinct randoms."""
    return 1 - jnp.sum(alphas[0] * alphas[-1])


def _normal(
    engine: Engine, alphas: Sequence[PerPoint], columns: Sequence[Array]
) -> tuple[BinMatrix, Products]:
    """B and N."""

    def moments(k: int) -> tuple[Array, Array]:
        a = alphas[k]
        b = alphas[-1 - k]

        def one(column: PerPoint) -> tuple[Array, Array]:
            sources = a if len(columns[k]) == 1 else a * column
            return engine.patch_moments(sources, b, b * columns[-1 - k])

        grams, dots = each_column(one, columns[k])
        triples = 1 - jnp.sum(a**2 + 2 * a * b - 2 * a**2 * b)
        return grams.sum(axis=0) / triples, dots / distinct_pairs(alphas)

    grams, products = zip(*map(moments, range(len(alphas))), strict=True)
    return normal_matrix(None, grams, products[0].sum(axis=(2, 3))), products[0]


_compiled_normal = compiled()(_normal)


def select(randoms: Randoms, engine: Engine) -> Selection:
    """The randoms' terms, from their engine."""
    # Sums over pairs are compiled with more care than the rest, and so apart from it.
    mixings, alphas, columns = _columns(randoms)
    normal, products = _compiled_normal(engine, alphas, columns)
    return Selection(mixings, products, *_solved(randoms.bins, randoms.spans, normal, products))


@compiled(light=True)
def _columns(randoms: Randoms) -> tuple[tuple[Array, ...], list[Array], list[Array]]:
    """For each side: the mixing of its templates, its weights, and its orthonormal columns."""
    alphas = [side.normalised()[0] for side in randoms.sides]
    bases = list(map(orthonormalise, [side.templates for side in randoms.sides], alphas))
    return tuple(basis.mixing for basis in bases), alphas, [basis.rows for basis in bases]


@compiled(light=True)
def _solved(
    bins: Bins, spans: tuple[Spans, ...], normal: BinMatrix, products: Products
) -> tuple[Response, Solver]:
    n = products[0, 0].sum(axis=(0, 1))
    response = make_response(normal, n, n, 0 * n, hidden_degrees(spans[0], spans[-1], bins.curved))
    return response, solver(response, bins)


@compiled()
def catalogue_forward(
    randoms: Randoms, selection: Selection, fine: Engine, steps: Steps
) -> Forward:
    """How the sums respond to a model, from an engine that sorts the randoms' pairs into steps."""
    alphas, totals = zip(*(side.normalised() for side in randoms.sides), strict=True)
    columns = list(map(matmul, selection.mixings, [side.templates for side in randoms.sides]))
    normal, products = _normal(fine, alphas, columns)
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
    zero = jnp.zeros_like(randoms.unit)
    return Forward(
        bins=randoms.bins,
        response=response,
        solver=selection.solver,
        scale=randoms.sides[0].normalised()[1] * randoms.unit,
        signal=Averaged(response.normal, response.pair_weight, quadrature, zero, randoms.bins),
        relative=True,
        signed=len(randoms.sides) > 1,
    )
