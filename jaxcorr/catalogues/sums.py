"""Landy–Szalay's sums over the objects, and the estimate from them.

DD, DR and RR are summed in one pass over a tree of objects and randoms together. With a slop
their bins are then ragged alike, and what the footprint gives to each of them cancels.
"""

import operator

import jax
import jax.numpy as jnp

from jaxcorr.catalogues.selection import Randoms, Selection, Weighted, distinct_pairs
from jaxcorr.estimator.equations import make_equations
from jaxcorr.estimator.jackknife import with_patch_errors
from jaxcorr.estimator.result import Estimate, assemble
from jaxcorr.sums.tree.passes import Tree
from jaxcorr.support.arithmetic import divide, matmul
from jaxcorr.support.compiling import compiled
from jaxcorr.support.pytree import pytree, replace, static
from jaxcorr.support.types import Array, Float


@pytree
class Objects:
    """One catalogue or two, end to end as one set in which each weights its own."""

    sides: tuple[Weighted, ...]
    tree: Tree  # Of the randoms, and then the objects.
    has_random_pairs: bool = static()  # Exact ones are known from the plan, and so are skipped.


@compiled()
def measure_objects(randoms: Randoms, selection: Selection, objects: Objects) -> Estimate:
    """The estimate, with jackknife errors if there are patches."""
    single = len(objects.sides) == 1
    # Two catalogues may share their randoms.
    sides = [randoms.sides[0], randoms.sides[-1]][: len(objects.sides)]
    mixings = [selection.mixings[0], selection.mixings[-1]][: len(objects.sides)]
    u, counts = zip(*(side.normalised() for side in objects.sides), strict=True)
    alphas, areas = zip(*(side.normalised() for side in sides), strict=True)
    at_objects = [u[k] * matmul(mixings[k], x.templates) for k, x in enumerate(objects.sides)]
    at_randoms = [alphas[k] * matmul(mixings[k], x.templates) for k, x in enumerate(sides)]
    totals = [rows.sum(axis=1) for rows in at_objects]
    inner = jnp.outer(totals[0], totals[-1])
    if single:
        inner -= matmul(at_objects[0], at_objects[0].T)

    # A channel pairs two maps on the tree's points: one gives DD, and one for each column the rest.
    def of_randoms(rows: Array) -> Array:
        return jnp.pad(rows, ((0, 0), (0, len(u[0]))))

    def of_objects(rows: Array) -> Array:
        return jnp.pad(rows, ((0, 0), (len(alphas[0]), 0)))

    fit = matmul(inner.T, at_randoms[0]) / distinct_pairs(alphas)
    against = 2 * (totals[0][:, None] - at_objects[0]) if single else totals[1][:, None]
    firsts = [of_objects(u[0][None]), of_randoms(at_randoms[-1])]
    seconds = [of_objects(u[-1][None]), of_randoms(fit) - of_objects(u[0] * against)]
    if not single:
        firsts.append(of_randoms(at_randoms[0]))
        seconds.append(-of_objects(u[1] * totals[0][:, None]))
    sums = objects.tree.pair_sums(jnp.vstack(firsts), jnp.vstack(seconds))
    if not objects.has_random_pairs:
        sums += jnp.sum(inner[..., None, None, None] * selection.products, axis=(0, 1))

    # Both sets of randoms stand for one area, however many each has.
    units = [randoms.unit * (sides[0].weights.sum() / side.weights.sum()) for side in sides]
    scales = list(map(operator.mul, areas, units))
    densities = list(map(operator.truediv, counts, scales))
    fitted = tuple(x * matmul(totals[k], mixings[k]) for k, x in enumerate(densities))
    square = densities[0] * densities[-1]
    means = (amplitudes[0] for amplitudes in fitted)
    equations = make_equations(selection.response, sums.sum(axis=(0, 1)) * square, 0.0, *means)
    equations = replace(equations, shot=jnp.sum(u[0] * u[-1]) * square)
    result = assemble(randoms.bins, equations, jnp.sqrt(scales[0] * scales[-1]), selection.solver)
    if any(len(amplitudes) > 1 for amplitudes in fitted):
        result = replace(result, fitted=fitted)
    if not objects.tree.patch_count:
        return result
    # The scatter is that of w, so each sum is divided by the densities without its patch.
    factors = [_sparseness(objects.tree, alphas[k], u[k]) for k in (0, -1)]
    pairs = selection.products[0, 0]
    return with_patch_errors(
        result, selection.solver, sums * square, pairs, factors[0] * factors[1]
    )


def _sparseness(
    tree: Tree, alpha: Float[Array, " randoms"], u: Float[Array, " objects"]
) -> Float[jax.Array, " patches"]:
    """The whole field's density over that without each patch."""
    labels = tree.labels
    of_randoms = jax.ops.segment_sum(alpha, labels[: len(alpha)], tree.patch_count)
    of_objects = jax.ops.segment_sum(u, labels[len(alpha) :], tree.patch_count)
    return divide(1 - of_randoms, 1 - of_objects, of_objects < 1)
