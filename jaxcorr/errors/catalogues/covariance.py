"""The covariance for catalogues of so many objects, from the arguments that a user gives."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag

from jaxcorr.bins.kernels import Kernel
from jaxcorr.catalogues.groups import PointSet
from jaxcorr.catalogues.objects import checked_weights
from jaxcorr.catalogues.selection import Weighted
from jaxcorr.catalogues.tracers import RandomSet, Tracers
from jaxcorr.errors.catalogues.blocks import pairs_covariance
from jaxcorr.errors.catalogues.tables import SetOnCells, Tables, spread
from jaxcorr.errors.cells import PerCell
from jaxcorr.estimator.result import is_field
from jaxcorr.models.checks import traceable
from jaxcorr.models.coregional import Coregional
from jaxcorr.support.arithmetic import divide, matmul, nan_unless
from jaxcorr.support.arrays import is_false, module_for, real_array
from jaxcorr.support.compiling import compiled
from jaxcorr.support.types import Array, ArrayLike, Float, Scalar, ShownMatrix


class Weighting(NamedTuple):
    """What their weights do to a catalogue's objects."""

    noise: PerCell  # Their shot noise, over that of as many objects with no weights.
    mean: Scalar  # Their mean weight.


class Expected(NamedTuple):
    """The catalogues that a user expects, checked."""

    tracers: Tracers
    tables: Tables
    kernels: Sequence[Kernel]  # The model of each two.
    counts: Float[Array, "tracers tracers"]  # The objects that each two have in common.
    weights: Sequence[ArrayLike]  # Those of each one's objects, as they were given.


def expecting(
    tracers: Tracers,
    tables: Tables,
    model: Kernel,
    count: ArrayLike,
    weights: ArrayLike,
    model_a: Kernel | None,
    model_b: Kernel | None,
) -> Expected:
    """From the arguments of `Plan.covariance`. Several pairs have `weights` for each catalogue."""
    if not jax.tree.leaves(count):
        raise TypeError("A catalogue's covariance needs count, the number of its objects.")
    own = {"model_a": model_a, "model_b": model_b}
    given = sum(x is not None for x in own.values())
    if len(tracers.pairs) == 1:
        is_crossed = np.ndim(count) > 0
        if given != 2 * is_crossed * (not isinstance(model, Coregional)):
            raise ValueError(
                "A cross-correlation needs a pair of counts, and either model_a and model_b or a "
                "models.Coregional."
            )
        if len(tracers.owners) > 1 and not is_crossed:
            raise ValueError("This plan has two sets of randoms, so count must be a pair.")
        tracers, tables = (tracers.crossed(), tables.crossed()) if is_crossed else (tracers, tables)
        weights = [weights] * len(tracers.owners)
    elif given:
        raise ValueError("A joint plan takes a models.Coregional, and no model_a or model_b.")
    if model_a is not None and model_b is not None:
        named = ("model_a", model_a), ("model", model), ("model_b", model_b)
        kernels = [traceable(tracers.domain, x, name) for name, x in named]
    else:
        kernels = tracers.kernels(model)
    counts = _checked_counts(count, len(tracers.owners), tables.forwards[0].scale.dtype)
    return Expected(tracers, tables, kernels, counts, weights or [None] * len(counts))


def catalogue_covariance(
    expected: Expected, lognormal: bool, reference: str | None, relative: bool
) -> ShownMatrix:
    """That of the pairs' `correlation` end to end or, if it is `relative`, of their `w`."""
    tracers, tables, kernels, counts, weights = expected
    dtype, sets = counts.dtype, tracers.sets
    each = [
        _weighting(sets[k] if sets else None, tables.sets[k], x, dtype)
        for k, x in zip(tracers.owners, weights, strict=True)
    ]
    sizes = counts.diagonal()
    objects = spread(counts / sizes / sizes[:, None], [x.noise for x in each])
    matrix = pairs_covariance(tables, kernels, objects, lognormal)
    if relative and is_field(reference):
        return matrix
    means = None if relative else [x.mean for x in each]
    return in_form(matrix, tables, counts, means, is_field(reference))


@compiled(static="in_field_zero", light=True)
def in_form(
    matrix: ShownMatrix,
    tables: Tables,
    counts: Float[Array, "tracers tracers"],
    means: Sequence[Scalar] | None,
    in_field_zero: bool,
) -> ShownMatrix:
    """From `field_w` to the zero of the bins and, given the mean weights, to `correlation`."""
    maps = []
    for (a, b), forward in zip(tables.pairs, tables.forwards, strict=True):
        valid = jnp.asarray(forward.solver.valid, matrix.dtype)
        each = jnp.diag(valid) - (not in_field_zero) * jnp.outer(valid, valid) / valid.sum()
        if means is not None:
            distinct = counts[a, a] * counts[b, b] - counts[a, b]
            each *= distinct * (means[a] / forward.scale) * (means[b] / forward.scale)
        maps.append(each)
    whole = block_diag(*maps)
    return matmul(matmul(whole, matrix), whole)


def _checked_counts(count: ArrayLike, tracers: int, dtype: np.dtype) -> Array:
    """The number of objects that each two catalogues have in common."""
    counts = real_array("count", count).astype(dtype)
    xp = module_for(counts)
    if counts.shape in ((), (tracers,)):
        counts = xp.diag(xp.broadcast_to(counts, tracers))
    ok = counts.shape == (tracers, tracers)
    if ok:
        own = xp.diagonal(counts)
        ok = ((own >= 2) & (own < np.inf) & (counts >= 0) & (counts <= own)).all()
        ok &= (counts == counts.T).all()
    if is_false(ok):
        several = (
            f" There may be one for each of the {tracers} catalogues, or a symmetric matrix of the "
            "numbers that each two have in common."
        )
        raise ValueError(
            f"count must be a number of objects from 2 up, not {count}.{several * (tracers > 1)}"
        )
    return counts if xp is np else nan_unless(ok, counts)


def _weighting(
    randoms: RandomSet | None, cells: SetOnCells, weights: ArrayLike, dtype: np.dtype
) -> Weighting:
    """For objects with a user's weights or, by default, with those of their randoms."""
    if randoms is None:  # In a box they are a sample of the weights.
        given = PointSet("objects", "", None, weights, None)
        sample = checked_weights(given, np.size(weights) if np.ndim(weights) else 2, dtype)
        return Weighting(((sample / sample.mean()) ** 2).mean()[None], sample.mean())
    return _among_randoms(randoms.side, object_weights(randoms, weights), cells)


def object_weights(randoms: RandomSet, weights: ArrayLike) -> Float[Array, " points"]:
    """The weight that an object would have at each of a survey's points."""
    own = randoms.side.weights
    given = PointSet("objects", "", None, weights, None)
    return own if weights is None else checked_weights(given, len(own), own.dtype)


@compiled(light=True)
def _among_randoms(side: Weighted, each: Float[Array, " points"], cells: SetOnCells) -> Weighting:
    # The randoms' weights follow the weighted objects, so over `each` they follow the objects.
    alpha = side.normalised()[0]
    mean = 1 / divide(alpha, each, each > 0).sum()
    return Weighting(matmul(alpha, each) / mean * cells.pattern(each[cells.members.rows]), mean)
