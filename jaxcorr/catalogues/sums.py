"""Landy–Szalay's sums over the objects, and the estimate from them."""

import operator
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxcorr.bins.membership import Bins
from jaxcorr.catalogues.selection import Randoms, Selection, Weighted, distinct_pairs
from jaxcorr.estimator.equations import Tally, make_equations
from jaxcorr.estimator.jackknife import with_patch_errors
from jaxcorr.estimator.result import Estimate, assemble
from jaxcorr.sums.joined import Joined
from jaxcorr.support.arithmetic import divide, matmul
from jaxcorr.support.compiling import compiled
from jaxcorr.support.pytree import pytree, replace, static
from jaxcorr.support.types import Array, ByPatch, Float, Int, Scalar

Channels: TypeAlias = Float[Array, "channels points"]


@pytree
class Objects:
    """One catalogue or two, as one set in which each weights its own. They may share some."""

    sides: tuple[Weighted, ...]
    sums: Joined  # Of the randoms, and then the objects.
    labels: Int[Array, " points"] | None  # Their patches.
    is_uneven: bool = static()  # Whether exact sums of one catalogue have weights and no templates.


class _Fitted(NamedTuple):
    """What an estimate needs of the objects besides their pairs. They weigh one in all."""

    random_sums: ByPatch  # The part of the sums that is between two randoms.
    amplitudes: tuple[Array, ...]  # Each catalogue's density, and then its templates'.
    square: Scalar  # The product of the densities.
    shot: Scalar
    tally: Tally
    scale: Scalar
    sparseness: Float[Array, " patches"] | None  # The product over that without each patch.


def measure_objects(randoms: Randoms, selection: Selection, objects: Objects) -> Estimate:
    """The estimate, with jackknife errors if there are patches."""
    patches = selection.products.shape[2]
    channels, fitted = _fit(randoms, selection, objects.sides, objects.labels, patches)
    sums = _patch_sums(objects.sums, *channels, fitted.random_sums)
    usual = None
    if objects.is_uneven:
        maps = _towards_the_usual(randoms.sides[0], objects.sides[0])
        usual = _patch_sums(objects.sums, *maps, np.zeros(sums.shape, sums.dtype))
    return _estimate(randoms.bins, selection, sums, usual, fitted)


_patch_sums = compiled()(Joined.patch_sums)


@compiled(light=True)
def _towards_the_usual(randoms: Weighted, objects: Weighted) -> tuple[Channels, Channels]:
    """The maps whose pairs make the naive sums Landy–Szalay's as others compute them.

    There DR weights each object by u, and here by u(1 − u), which has no bias.
    """
    alpha, u = randoms.normalised()[0], objects.normalised()[0]
    change = 2 * u * (jnp.sum(u**2) - u)
    return jnp.pad(alpha, (0, len(u)))[None], jnp.pad(change, (len(alpha), 0))[None]


@compiled(static="patches", light=True)
def _fit(
    randoms: Randoms,
    selection: Selection,
    objects: tuple[Weighted, ...],
    labels: Int[Array, " points"] | None,
    patches: int,
) -> tuple[tuple[Channels, Channels], _Fitted]:
    """The maps on all the points whose pairs give Landy–Szalay's sums, and the mean's fit."""
    single = len(objects) == 1
    # Two catalogues may share their randoms.
    sides = [randoms.sides[0], randoms.sides[-1]][: len(objects)]
    mixings = (selection.mixings[0], selection.mixings[-1])[: len(objects)]
    u, counts = zip(*(side.normalised() for side in objects), strict=True)
    alphas, areas = zip(*(side.normalised() for side in sides), strict=True)
    at_objects = [u[k] * matmul(mixings[k], x.templates) for k, x in enumerate(objects)]
    at_randoms = [alphas[k] * matmul(mixings[k], x.templates) for k, x in enumerate(sides)]
    totals = [rows.sum(axis=1) for rows in at_objects]
    # No object is its own neighbour, even if it is in both catalogues.
    inner = jnp.outer(totals[0], totals[-1]) - matmul(at_objects[0], at_objects[-1].T)
    others = [total[:, None] - rows for total, rows in zip(totals, at_objects, strict=True)]

    def of_randoms(rows: Array) -> Array:
        return jnp.pad(rows, ((0, 0), (0, len(u[0]))))

    def of_objects(rows: Array) -> Array:
        return jnp.pad(rows, ((0, 0), (len(alphas[0]), 0)))

    # One channel gives DD, and one for each column −2 DR + RR.
    smooth = matmul(inner.T, at_randoms[0]) / distinct_pairs(alphas)
    against = 2 * others[0] if single else others[1]
    firsts = [of_objects(u[0][None]), of_randoms(at_randoms[-1])]
    seconds = [of_objects(u[-1][None]), of_randoms(smooth) - of_objects(u[0] * against)]
    if not single:
        firsts.append(of_randoms(at_randoms[0]))
        seconds.append(-of_objects(u[1] * others[0]))

    # Both sets of randoms stand for one area, however many each has.
    units = [randoms.unit * (sides[0].weights.sum() / side.weights.sum()) for side in sides]
    scales = list(map(operator.mul, areas, units))
    densities = list(map(operator.truediv, counts, scales))
    sparseness = None
    if labels is not None:
        first, last = (_sparseness(alphas[k], u[k], labels, patches) for k in (0, -1))
        sparseness = first * last
    fitted = _Fitted(
        random_sums=jnp.sum(inner[..., None, None, None] * selection.products, axis=(0, 1)),
        amplitudes=tuple(x * matmul(totals[k], mixings[k]) for k, x in enumerate(densities)),
        square=densities[0] * densities[-1],
        shot=jnp.sum(u[0] * u[-1]),
        tally=tally_of(u, densities),
        scale=jnp.sqrt(scales[0] * scales[-1]),
        sparseness=sparseness,
    )
    return (jnp.vstack(firsts), jnp.vstack(seconds)), fitted


def tally_of(u: Sequence[Float[Array, " objects"]], densities: Sequence[Scalar]) -> Tally:
    """That of one catalogue or two, with weights that sum to one."""
    return Tally.of(jnp.stack([jnp.sum(u[k] ** 2) * densities[k] ** 2 for k in (0, -1)]))


def _sparseness(
    alpha: Float[Array, " randoms"],
    u: Float[Array, " objects"],
    labels: Int[Array, " points"],
    patches: int,
) -> Float[jax.Array, " patches"]:
    """The whole field's density over that without each patch."""
    of_randoms = jax.ops.segment_sum(alpha, labels[: len(alpha)], patches)
    of_objects = jax.ops.segment_sum(u, labels[len(alpha) :], patches)
    return divide(1 - of_randoms, 1 - of_objects, of_objects < 1)


@compiled(light=True)
def _estimate(
    bins: Bins,
    selection: Selection,
    sums: ByPatch,
    usual: ByPatch | None,
    fitted: _Fitted,
) -> Estimate:
    sums *= fitted.square
    means = (each[0] for each in fitted.amplitudes)
    equations = make_equations(selection.response, sums.sum(axis=(0, 1)), 0.0, *means)
    naive = equations.naive
    if usual is not None:
        naive += usual.sum(axis=(0, 1)) * fitted.square * selection.response.populated
    equations = replace(
        equations, naive=naive, shot=fitted.shot * fitted.square, tally=fitted.tally
    )
    result = assemble(bins, equations, fitted.scale, selection.solver)
    if any(len(each) > 1 for each in fitted.amplitudes):
        result = replace(result, fitted=fitted.amplitudes)
    if fitted.sparseness is None:
        return result
    # The scatter is that of w, so each sum is divided by the densities without its patch.
    pairs = selection.products[0, 0]
    result = with_patch_errors(result, selection.solver, sums, pairs, fitted.sparseness)
    return replace(result, prefers_model=len(fitted.amplitudes) == 1)
