"""Errors from the scatter of the solutions that each leave one part out."""

import math

import jax
import jax.numpy as jnp

from jaxcorr.estimator.equations import Equations
from jaxcorr.estimator.result import AboutField, Estimate
from jaxcorr.estimator.scatter import split_covariance
from jaxcorr.estimator.solve import Solver, solver, to_the_field
from jaxcorr.estimator.split_groups import SmoothPatches, shrinkage
from jaxcorr.support.arithmetic import centre, divide, epsilon, magnitude, matmul, nan_unless
from jaxcorr.support.pytree import replace
from jaxcorr.support.types import Array, Bool, ByPatch, Float, Scalar


def with_scatter(result: Estimate, left_out: Equations, used: Bool[Array, " parts"]) -> Estimate:
    """The result with jackknife errors, from its equations without each part that is `used`."""

    def solve(equations: Equations) -> tuple[Array, Array]:
        solved = solver(equations.response, result.bins)
        shape = to_the_field(solved, equations.response, result.bins)
        return matmul(shape, equations.corrected), solved.valid

    shapes, valid = jax.vmap(solve)(left_out)
    changes = shapes - result.field_correlation
    return _with_replicas(result, changes, jnp.all(valid, axis=0), used)


def with_spread_of(
    result: Estimate, fields: Estimate, used: Bool[Array, " parts"]
) -> tuple[Estimate, Float[Array, "parts shown"]]:
    """The result with the errors of one of its `fields`, and the shapes that they come from."""
    shapes = fields.field_correlation
    if result.is_catalogue:  # Each divides by its own density.
        shapes = fields.field_w * result.equations.squared_mean
    count = used.sum().astype(shapes.dtype)
    known = jnp.all(fields.valid | ~used[:, None], axis=0)
    return _with_spread(result, shapes * jnp.sqrt(count) / (count - 1), known, used), shapes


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
    result = _with_spread(result, changes, known, used)
    replicas = result.field_correlation + jnp.where(
        used[:, None] & known & result.valid, changes, 0
    )
    return replace(result, about_field=replace(result.about_field, replicas=replicas))


def _with_spread(
    result: Estimate,
    shapes: Float[Array, "parts shown"],
    known: Bool[Array, " shown"],
    used: Bool[Array, " parts"],
) -> Estimate:
    """For shapes in the field's zero."""
    known &= result.valid
    count = used.sum().astype(result.correlation.dtype)

    def spread(shapes: Array) -> tuple[Array, Array]:
        deviations = centre(shapes.T, used)
        unit = magnitude(deviations)
        scatter = matmul(deviations / unit, deviations.T / unit) * (count - 1) / count
        error, coefficients = split_covariance(scatter)
        error = jnp.where(result.valid & ~known, jnp.inf, error * unit)
        return nan_unless(jnp.isfinite(result.correlation), error), coefficients

    error, coefficients = spread(centre(shapes, known))
    about_field = AboutField(result.about_field.correlation, *spread(jnp.where(known, shapes, 0)))
    return replace(
        result,
        error=error,
        coefficients=coefficients,
        about_field=about_field,
        jackknife_parts=count,
    )
