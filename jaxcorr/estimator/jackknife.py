"""Errors from the scatter of the solutions that each leave one part out."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxcorr.estimator.equations import Equations
from jaxcorr.estimator.origin import LeftOut
from jaxcorr.estimator.scatter import Curve, CurveMatrix, by_pair, error_of, flat, scatter_of
from jaxcorr.estimator.solve import Solver, shape_from, solver, valid_of
from jaxcorr.estimator.split_groups import SmoothPatches, shrinkage
from jaxcorr.estimator.zeros import Shaping
from jaxcorr.support.arithmetic import centre, divide, epsilon, matmul, nan_unless
from jaxcorr.support.compiling import compiled
from jaxcorr.support.pytree import replace
from jaxcorr.support.types import Array, Bool, ByPatch, Flag, Float, PerBin, Scalar


def with_jackknife_of(result: Shaping, left_out: Equations, used: Bool[Array, " parts"]) -> Shaping:
    """The result with jackknife errors, from its equations without each part that is `used`."""

    def solve(equations: Equations) -> tuple[Array, Array]:
        given = solver(equations.response, result.bins), equations.response, result.bins
        return shape_from(equations.corrected, *given), valid_of(*given)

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
    result: Shaping,
    solved: Solver,
    sums: ByPatch,
    pairs: ByPatch,
    smooth: SmoothPatches | None,
    factors: Float[Array, " patches"] | float = 1.0,
) -> Shaping:
    """The result with jackknife errors, from its sums and pair weights by patch.

    Each bin's average is taken without each patch in turn, times that patch's factor, and solved
    as the whole field's is. With a `smooth` correction the sums are in its fine bins.
    """
    count = jnp.sum(pairs.sum(axis=(1, 2)) > 0).astype(sums.dtype)
    left_out = LeftOut(
        whole=jnp.stack([x.sum(axis=(0, 1)) for x in (sums, pairs)]),
        removed=jnp.stack([removed(x, count) for x in (sums, pairs)]),
        factors=jnp.broadcast_to(factors, len(sums)).astype(sums.dtype),
    )
    if smooth is None:
        return with_left_out(result.with_origin(left_out=left_out), solved, left_out)
    smoothing = smooth.smoothing
    matrix = matmul(shrinkage(smooth, pairs[:, 0]), smoothing.matrix)
    smoothed = matmul(_changes(left_out, left_out.whole[1])[0], matrix.T)
    folded = left_out.mapped(lambda x: matmul(x, smoothing.fold.T))
    return with_left_out(result, solved, folded, (smoothing.is_used, smoothed))


def with_left_out(
    result: Shaping, solved: Solver, left_out: LeftOut, smoothed: tuple[Flag, Array] | None = None
) -> Shaping:
    """The result with the errors of its patches. A smooth correction may give their changes."""
    response, bins = result.equations.response, result.bins
    changes, known = _changes(left_out, response.pair_weight)
    changes = changes if smoothed is None else jnp.where(*smoothed, changes)
    used = left_out.removed[1].sum(axis=1) > 0
    shapes = shape_from(changes, solved, response, bins)
    return _with_replicas(result, shapes, known[bins.visible], used)


def _changes(left_out: LeftOut, n: PerBin) -> tuple[Array, Bool[Array, " bins"]]:
    """What leaving out each patch does to the sums, and the bins in which that is known."""
    (sums, total), (sums_gone, gone) = left_out.whole, left_out.removed
    left, factors = total - gone, left_out.factors[:, None]
    # A bin whose pairs are all in one patch has no scatter to show.
    shared = left > epsilon(left) ** 0.5 * total
    average = divide(sums, total, total > 0)
    changes = factors * divide(average * gone - sums_gone, left, shared) + (factors - 1) * average
    # As the whole field's do, the averages must have zero mean over the pairs.
    return (changes - matmul(changes, n)[:, None] / n.sum()) * n, jnp.all(shared, axis=0)


def _with_replicas(
    result: Shaping,
    changes: Float[Array, "parts shown"],
    known: Bool[Array, " shown"],
    used: Bool[Array, " parts"],
) -> Shaping:
    """For the changes of the shape in the field's zero. A part that is not `used` makes none."""
    count = used.sum().astype(changes.dtype)
    result = with_spread(result, changes * jnp.sqrt((count - 1) / count), known, used)
    changes = jnp.where(used[:, None] & known & result.valid, changes, 0)
    return replace(result, field_replicas=result.field_correlation + changes)


def with_spread(
    result: Shaping,
    shapes: Float[Array, "parts entries"],
    known: Bool[Array, " entries"],
    used: Bool[Array, " parts"],
) -> Shaping:
    """The result with errors that sum the squared deviations of shapes in the field's zero."""
    result = result.with_origin(jackknife_parts=used.sum().astype(shapes.dtype))
    return with_deviations(result, centre(shapes.T, used).T, known)


def with_deviations(
    result: Shaping, deviations: Float[Array, "rows entries"], known: Bool[Array, " entries"]
) -> Shaping:
    """The result whose covariance in the field's zero is the sum of these rows' squares."""
    known &= result.valid

    def checked(error: Curve) -> Curve:
        error = jnp.where(result.valid & ~known, jnp.inf, error)
        return nan_unless(jnp.isfinite(result.correlation), error)

    both = in_both_zeros(deviations, by_pair(known, len(result.origins)))
    if result.bins.solved_in:
        error, field_error = (checked(error_of(x)) for x in both)
        return replace(result, error=error, field_error=field_error, deviations=both[1])
    own, field = map(scatter_of, both)
    return replace(
        result,
        error=checked(own[0]),
        coefficients=own[1],
        field_error=checked(field[0]),
        field_coefficients=field[1],
    )


def in_both_zeros(
    deviations: Float[Array, "parts entries"], known: Bool[Array, "pairs _shown"]
) -> tuple[Float[Array, "parts entries"], Float[Array, "parts entries"]]:
    """Deviations in the default zero and in the field's, from those in the field's.

    Moving the deviations, and not their covariance, keeps the rank of a small jackknife exact.
    """
    deviations = jnp.where(flat(known), deviations, 0)
    return flat(jax.vmap(centre, (1, 0), 1)(by_pair(deviations, len(known)), known)), deviations


def with_joint_jackknife(found: Shaping) -> Shaping:
    """Several pairs that have replicas, with the correlations between all their errors."""
    assert found.field_replicas is not None
    if found.deviations is not None:  # Those of the pairs lie side by side already.
        return found
    known = by_pair(found.valid & (found.error != np.inf), len(found.origins))
    own, field = _coefficients(found.field_replicas, found.field_correlation, known)
    return replace(found, coefficients=own, field_coefficients=field)


@compiled(light=True)
def _coefficients(
    replicas: Float[Array, "parts entries"], shape: Curve, known: Bool[Array, "pairs _shown"]
) -> tuple[CurveMatrix, CurveMatrix]:
    """Those of a jackknife in the default zero, and in the field's."""
    changes = jnp.moveaxis(by_pair(replicas - shape, len(known)), 0, -1)
    # A part that a pair has no share in changes nothing.
    deviations = jax.vmap(centre)(changes, jnp.any(changes != 0, axis=1))
    own, field = map(scatter_of, in_both_zeros(deviations.reshape(-1, len(replicas)).T, known))
    return own[1], field[1]
