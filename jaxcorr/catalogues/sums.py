"""Landy–Szalay's sums over the objects, and the estimate from them."""

import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcorr.catalogues.selection import WHOLE, Randoms, Selection, Weighted, distinct
from jaxcorr.estimator.equations import Equations, make_equations
from jaxcorr.estimator.jackknife import with_scatter
from jaxcorr.estimator.result import Estimate, assemble
from jaxcorr.estimator.terms import each_column
from jaxcorr.sums.discs.sums import Discs
from jaxcorr.support.arithmetic import divide, matmul
from jaxcorr.support.compiling import compiled
from jaxcorr.support.pytree import replace
from jaxcorr.support.types import Array, Index, Scalar


class Objects(NamedTuple):
    """One catalogue or two, with the sums between them and from the randoms to each."""

    sides: tuple[Weighted, ...]
    between: Discs  # To the first from the last.
    from_randoms: tuple[Discs, ...]


def _equations(
    randoms: Randoms, objects: Objects, selection: Selection, patch: Index
) -> tuple[Equations, Scalar, tuple[Array, ...]]:
    """Without one patch: the equations, the scale of the randoms' weights, and the amplitudes."""
    single = len(objects.sides) == 1
    # Two catalogues may share their randoms.
    sides = [randoms.sides[0], randoms.sides[-1]][: len(objects.sides)]
    mixings = [selection.mixings[0], selection.mixings[-1]][: len(objects.sides)]
    u, counts = zip(*(side.without(patch) for side in objects.sides), strict=True)
    alphas, areas = zip(*(side.without(patch) for side in sides), strict=True)
    weighted = [u[k] * matmul(mixings[k], side.templates) for k, side in enumerate(objects.sides)]
    totals = [rows.sum(axis=1) for rows in weighted]

    def against_randoms(k: int) -> Array:
        """Σ_m Σ_i u_i K^m_pi times the other objects' total of column m."""
        other = k - 1
        columns = alphas[other] * matmul(mixings[other], sides[other].templates)
        rows = u[k] * (totals[other][:, None] - (weighted[0] if single else 0))
        discs = objects.from_randoms[k]
        return each_column(lambda x: discs.pair_sums(*x), (columns, rows)).sum(axis=0)

    rings = objects.between.pair_sums(u[-1], u[0])
    rings -= 2 * against_randoms(0) if single else against_randoms(0) + against_randoms(1)
    own = jnp.sum(u[0] ** 2) * single
    inner = jnp.outer(totals[0], totals[-1]) - (matmul(weighted[0], weighted[0].T) if single else 0)
    sums = distinct(randoms.bins, rings, own)
    sums += jnp.sum(inner[..., None] * selection.products, axis=(0, 1))

    # Both sets of randoms stand for one area, however many each has.
    units = [randoms.unit * (sides[0].weights.sum() / side.weights.sum()) for side in sides]
    scales = list(map(operator.mul, areas, units))
    densities = list(map(operator.truediv, counts, scales))
    fitted = tuple(x * matmul(totals[k], mixings[k]) for k, x in enumerate(densities))
    square = densities[0] * densities[-1]
    equations = make_equations(selection.response, sums * square, 0.0, *(x[0] for x in fitted))
    return replace(equations, shot=own * square), jnp.sqrt(scales[0] * scales[-1]), fitted


@compiled()
def measure_objects(randoms: Randoms, every: Selection, objects: Objects) -> Estimate:
    """The estimate, with jackknife errors if there are patches."""
    patches = jnp.arange(WHOLE, len(every.products) - 1)
    found = each_column(lambda x: _equations(randoms, objects, *x), (every, patches))
    equations, scale, fitted = jax.tree.map(lambda x: x[0], found)
    result = assemble(randoms.bins, equations, scale)
    if any(len(amplitudes) > 1 for amplitudes in fitted):
        result = replace(result, fitted=fitted)
    if len(patches) == 1:
        return result
    # The scatter is that of w, in which each patch's share of the mean cancels.
    left_out = jax.tree.map(lambda x: x[1:], found[0])
    whole, partial = (x.means[..., 0] * x.means[..., 1] - x.shot for x in (equations, left_out))
    corrected = left_out.corrected * divide(whole, partial, partial != 0)[:, None]
    return with_scatter(result, replace(left_out, corrected=corrected), patches[1:] >= 0)
