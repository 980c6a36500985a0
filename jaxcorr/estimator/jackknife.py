"""Errors from the scatter of the solutions that each leave one part out."""

import math

import jax
import jax.numpy as jnp

from jaxcorr.estimator.equations import Equations
from jaxcorr.estimator.result import Estimate
from jaxcorr.estimator.scatter import Curve, Scatter, by_pair, flat, scatter_of
from jaxcorr.estimator.solve import Solver, solver, to_the_field
from jaxcorr.estimator.split_groups import SmoothPatches, shrinkage
from jaxcorr.support.arithmetic import centre, divide, epsilon, matmul, nan_unless
from jaxcorr.support.pytree import replace
from jaxcorr.support.types import Array, Bool, ByPatch, Float, Scalar


def with_jackknife_of(
    result: Estimate, left_out: Equations, used: Bool[Array, " parts"]
) -> Estimate:
    """The result with jackknife errors, from its equations without each part that is `used`."""

    def solve(equations: Equations) -> tuple[Array, Array]:
        solved = solver(equations.response, result.bins)
        shape = to_the_field(solved, equations.response, result.bins)
        return matmul(shape, equations.corrected), solved.valid

    shapes, valid = jax.vmap(solve)(left_out)
    changes = shapes - result.field_correlation
    return _with_replicas(result, changes, jnp.all(valid, axis=0), used)


def removed(sums: Float[Array, "patches 2 *bins"], count: Scalar) -> Float[Array, " patches *bins"]:
    """What leaves with each of so many patches, from the sums within it and across its border.

    A pair that crosses a border leaves with either of its patches, which would count its variance
    twice; so only the share of Mohammad and Percival (2022) is removed.
    """
    return sums[:, 0] + 2 * count / (2 + math.sqrt(2) * (count - 1)) * sums[:, 1]


def with_patch_errors(
    result: Estimate,
    solved: Solver,
    sums: ByPatch,
    pairs: ByPatch,
    smooth: SmoothPatches | None,
    factors: Float[Array, " patches"] | float = 1.0,
) -> Estimate:
    """The result with jackknife errors, from its sums and pair weights by patch.

    Each bin's average is taken without each patch in turn, times that patch's factor, and solved
    as the whole field's is. With a `smooth` correction the sums are in its fine bins.
    """
    used = pairs.sum(axis=(1, 2)) > 0
    count = used.sum().astype(sums.dtype)
    factors = jnp.reshape(factors, (-1, 1))

    def changes_of(sums: ByPatch, pairs: ByPatch, n: Array) -> tuple[Array, Array]:
        total = pairs.sum(axis=(0, 1))
        gone = removed(pairs, count)
        left = total - gone
        # A bin whose pairs are all in one patch has no scatter to show.
        shared = left > epsilon(left) ** 0.5 * total
        average = divide(sums.sum(axis=(0, 1)), total, total > 0)
        change = divide(average * gone - removed(sums, count), left, shared)
        changes = factors * change + (factors - 1) * average
        # As the whole field's do, the averages must have zero mean over the pairs.
        return (changes - matmul(changes, n)[:, None] / n.sum()) * n, jnp.all(shared, axis=0)

    response = result.equations.response
    if smooth is None:
        changes, known = changes_of(sums, pairs, response.pair_weight)
    else:
        smoothing, fold = smooth.smoothing, smooth.smoothing.fold.T
        changes, known = changes_of(matmul(sums, fold), matmul(pairs, fold), response.pair_weight)
        fine, _ = changes_of(sums, pairs, pairs.sum(axis=(0, 1)))
        matrix = matmul(shrinkage(smooth, pairs[:, 0]), smoothing.matrix)
        changes = jnp.where(smoothing.is_used, matmul(fine, matrix.T), changes)
    shapes = matmul(changes, to_the_field(solved, response, result.bins).T)
    return _with_replicas(result, shapes, known[result.bins.visible], used)


def _with_replicas(
    result: Estimate,
    changes: Float[Array, "parts shown"],
    known: Bool[Array, " shown"],
    used: Bool[Array, " parts"],
) -> Estimate:
    """For the changes of the shape in the field's zero. A part that is not `used` makes none."""
    count = used.sum().astype(changes.dtype)
    result = with_spread(result, changes * jnp.sqrt((count - 1) / count), known, used)
    changes = jnp.where(used[:, None] & known & result.valid, changes, 0)
    return replace(result, field_replicas=result.field_correlation + changes)


def with_spread(
    result: Estimate,
    shapes: Float[Array, "parts entries"],
    known: Bool[Array, " entries"],
    used: Bool[Array, " parts"],
) -> Estimate:
    """The result with errors that sum the squared deviations of shapes in the field's zero."""
    known &= result.valid

    def checked(error: Curve) -> Curve:
        error = jnp.where(result.valid & ~known, jnp.inf, error)
        return nan_unless(jnp.isfinite(result.correlation), error)

    pairs = len(result.origins)
    own, field = scatters_of(centre(shapes.T, used).T, by_pair(known, pairs))
    return replace(
        result.with_origin(jackknife_parts=used.sum().astype(shapes.dtype)),
        error=checked(own[0]),
        coefficients=own[1],
        field_error=checked(field[0]),
        field_coefficients=field[1],
    )


def scatters_of(
    deviations: Float[Array, "parts entries"], known: Bool[Array, "pairs _shown"]
) -> tuple[Scatter, Scatter]:
    """Those in the default zero and in the field's, from deviations in the field's.

    Moving the deviations, and not their covariance, keeps the rank of a small jackknife exact.
    """
    deviations = jnp.where(flat(known), deviations, 0)
    centred = jax.vmap(centre, (1, 0), 1)(by_pair(deviations, len(known)), known)
    return scatter_of(flat(centred)), scatter_of(deviations)
