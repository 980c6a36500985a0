"""Landy–Szalay's sums and their response to C, for infinitesimal cells.

The randoms are the weights α. Every sum runs over distinct points and is divided by its own
total, so there is no shot noise to remove.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcorr._support.arithmetic import divide, magnitude, matmul
from jaxcorr._support.compiling import compiled
from jaxcorr._support.pytree import replace
from jaxcorr._support.types import Array
from jaxcorr.bins.membership import Bins
from jaxcorr.estimator.equations import Equations, make_equations
from jaxcorr.estimator.expectation import Forward, Stepped
from jaxcorr.estimator.jackknife import with_scatter
from jaxcorr.estimator.response import Response, make_response
from jaxcorr.estimator.result import Estimate, assemble
from jaxcorr.estimator.solve import solver
from jaxcorr.estimator.templates import hidden_degrees, orthonormalise
from jaxcorr.estimator.terms import each_column
from jaxcorr.sums.discs.binned import noise_floor, with_self_bin
from jaxcorr.sums.discs.sums import Discs
from jaxcorr.sums.engine import Steps


class Weighted(NamedTuple):
    """A catalogue's weights, the constant and templates at its points, and each one's patch."""

    weights: Any
    templates: Any  # (1 + T, points)
    patches: Any

    def without(self, patch: Array) -> tuple[Array, Array]:
        """Weights that sum to one, with a patch left out, and the sum that they had."""
        largest = magnitude(self.weights)
        weights = self.weights / largest * (self.patches != patch)
        return weights / weights.sum(), largest * weights.sum()


class Randoms(NamedTuple):
    """One catalogue's randoms, or two catalogues' as one set in which each weights its own."""

    bins: Bins
    discs: Discs
    sides: tuple[Weighted, ...]
    spans: tuple[Array, ...]  # The degrees of polynomial that each side's templates span.
    unit: Array  # The area that one unit of the first side's weight stands for.


class Selection(NamedTuple):
    """What the randoms say of the measurement."""

    mixings: tuple[Array, ...]  # From each side's templates to orthonormal columns.
    products: Array  # N^mn_p
    response: Response


def _distinct(bins: Bins, rings: Array, own: Array) -> Array:
    """Neighbour sums without the self-pairs."""
    return with_self_bin(bins, rings.at[0].add(-own), 0 * own)


def _normal(
    bins: Bins, discs: Discs, alphas: list[Array], columns: list[Array]
) -> tuple[Array, Array]:
    """B and N."""
    pairs = 1 - jnp.sum(alphas[0] * alphas[-1])

    def moments(k: int) -> tuple[Array, Array]:
        a = alphas[k]
        b = alphas[-1 - k]
        rows = b * columns[-1 - k]
        grams, dots = each_column(
            lambda column: discs.moments(
                a * column, b, rows, lambda x, own: _distinct(bins, x, own)
            ),
            columns[k],
        )
        triples = 1 - jnp.sum(a**2 + 2 * a * b - 2 * a**2 * b)
        return grams.sum(axis=0) / triples, dots / pairs

    gram, products = moments(0)
    flat = products.reshape(-1, bins.count)
    normal = matmul(flat.T, flat) - gram - (gram if len(alphas) == 1 else moments(1)[0])
    # H, and the triples of G that repeat a point, are diagonal. So B · 1 = 0 fixes the diagonal.
    return normal - jnp.diag(normal.sum(axis=1)), products


def _select(randoms: Randoms, patch: Array) -> Selection:
    alphas = [side.without(patch)[0] for side in randoms.sides]
    bases = [
        orthonormalise(side.templates, alpha)
        for side, alpha in zip(randoms.sides, alphas, strict=True)
    ]
    normal, products = _normal(randoms.bins, randoms.discs, alphas, [basis.rows for basis in bases])
    n = products[0, 0]
    curved = randoms.bins.radius is not None
    floor = noise_floor(n) + 16 * jnp.finfo(n.dtype).eps * jnp.sum(alphas[0] * alphas[-1])
    hidden = hidden_degrees(randoms.spans[0], randoms.spans[-1], curved)
    return Selection(
        tuple(basis.mixing for basis in bases), products, make_response(normal, n, n, floor, hidden)
    )


@compiled(
    static="patches",
)
def selections(randoms: Randoms, patches: int) -> Selection:
    """The selection of the whole field, and then of the field without each patch."""
    return each_column(lambda patch: _select(randoms, patch), jnp.arange(-1, patches))


class Objects(NamedTuple):
    """One catalogue or two, with the sums between them and from the randoms to each."""

    sides: tuple[Weighted, ...]
    between: Discs  # To the first from the last.
    from_randoms: tuple[Discs, ...]


def _sums(
    randoms: Randoms, objects: Objects, chosen: Selection, patch: Array
) -> tuple[Equations, Array, Any]:
    """The sums, the scale of the randoms' weights, and the templates' amplitudes."""
    bins = randoms.bins
    single = len(objects.sides) == 1
    kept = [side.without(patch) for side in objects.sides]
    theirs = [(0, -1)[k] for k in range(len(kept))]
    areas = [randoms.sides[k].without(patch) for k in theirs]
    weighted = [
        u * matmul(chosen.mixings[k], side.templates)
        for (u, _), side, k in zip(kept, objects.sides, theirs, strict=True)
    ]
    totals = [each.sum(axis=1) for each in weighted]

    def against_randoms(k: int) -> Array:
        """Σ_m Σ_i u_i K^m_pi times the other objects' total of column m."""
        other = k - 1
        u = kept[k][0]
        columns = areas[other][0] * matmul(chosen.mixings[other], randoms.sides[other].templates)
        rows = u * (totals[other][:, None] - (weighted[0] if single else 0))
        dots = each_column(lambda m: objects.from_randoms[k].pair_sums(*m), (columns, rows))
        return dots.sum(axis=0)

    first = kept[0][0]
    last = kept[-1][0]
    own = jnp.sum(first**2) * single
    rings = objects.between.pair_sums(last, first)
    rings -= 2 * against_randoms(0) if single else against_randoms(0) + against_randoms(1)
    inner = jnp.outer(totals[0], totals[-1]) - (matmul(weighted[0], weighted[0].T) if single else 0)
    sums = _distinct(bins, rings, own) + jnp.sum(inner[..., None] * chosen.products, axis=(0, 1))

    unit = randoms.unit * randoms.sides[0].weights.sum()
    scales = [
        total * (unit / randoms.sides[k].weights.sum())
        if len(randoms.sides) > 1
        else total * randoms.unit
        for (_, total), k in zip(areas, theirs, strict=True)
    ]
    densities = [total / scale for (_, total), scale in zip(kept, scales, strict=True)]
    fitted = [
        x * matmul(c, chosen.mixings[k]) for x, c, k in zip(densities, totals, theirs, strict=True)
    ]
    square = densities[0] * densities[-1]
    result = make_equations(chosen.response, sums * square, 0.0, *(each[0] for each in fitted))
    return (
        replace(result, shot=own * square),
        jnp.sqrt(scales[0] * scales[-1]),
        tuple(fitted),
    )


@compiled()
def measure(randoms: Randoms, chosen: Selection, objects: Objects) -> Estimate:
    """The estimate, with jackknife errors if there are patches."""
    patches = jnp.arange(-1, len(chosen.products) - 1)
    each = each_column(lambda x: _sums(randoms, objects, *x), (chosen, patches))
    sums, scale, amplitudes = jax.tree.map(lambda x: x[0], each)
    result = replace(
        assemble(randoms.bins, sums, scale),
        fitted=amplitudes if len(amplitudes[0]) > 1 else (),
    )
    if len(patches) == 1:
        return result
    # The scatter is that of w, in which each patch's share of the mean cancels.
    rests = jax.tree.map(lambda x: x[1:], each[0])
    squares = [x.means[..., 0] * x.means[..., 1] - x.shot for x in (sums, rests)]
    factors = divide(squares[0], squares[1], squares[1] != 0)
    return with_scatter(
        result, replace(rests, corrected=rests.corrected * factors[:, None]), patches[1:] >= 0
    )


@compiled()
def forward(randoms: Randoms, chosen: Selection, steps: Steps) -> Forward:
    """How the whole field's sums respond to a model."""
    chosen = jax.tree.map(lambda x: x[0], chosen)
    kept = [side.without(jnp.asarray(-1)) for side in randoms.sides]
    columns = [
        matmul(mixing, side.templates)
        for mixing, side in zip(chosen.mixings, randoms.sides, strict=True)
    ]
    normal, products = _normal(steps.bins, randoms.discs.refined(), [x for x, _ in kept], columns)
    # The first step is for self-pairs, of which there are none.
    matrix = matmul(steps.fold.astype(normal.dtype), normal)[:, 1:]
    signal = Stepped(matrix, lax.stop_gradient(steps.separations[1:]), products[0, 0, 1:])
    solved = solver(chosen.response, randoms.bins)
    return Forward(
        randoms.bins,
        chosen.response,
        solved,
        kept[0][1] * randoms.unit,
        signal,
        True,
        len(kept) > 1,
    )
