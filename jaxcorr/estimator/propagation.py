"""The errors of a stack from its fields' own. It is linear in their shapes."""

import operator
from collections.abc import Sequence
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np

from jaxcorr.estimator.curves import end_to_end
from jaxcorr.estimator.gathering import PerField, gathered
from jaxcorr.estimator.jackknife import with_deviations
from jaxcorr.estimator.origin import Origin, from_field_zero, nearest_shown, sums_of_shapes
from jaxcorr.estimator.response import Response
from jaxcorr.estimator.result import Estimate
from jaxcorr.estimator.scatter import by_pair, error_of, normalised, split_covariance, transformed
from jaxcorr.estimator.solve import shape_from, solver, to_the_field
from jaxcorr.estimator.zeros import with_scatter
from jaxcorr.support.arithmetic import divide, epsilon, matmul
from jaxcorr.support.compiling import compiled
from jaxcorr.support.limits import require_memory
from jaxcorr.support.pytree import replace
from jaxcorr.support.types import Array, Float, Scalar

# The fields' deviations are held about this many times over while they are propagated.
DEVIATION_COPIES = 8

Errors: TypeAlias = Float[Array, "fields entries"]


def propagated(
    result: Estimate,
    parts: Sequence[Estimate],
    shares: Sequence[PerField],
    responses: Sequence[Response],
) -> Estimate:
    """The stack of `parts` with errors, given each pair's shares and responses in every field.

    They are in the field's zero if all the parts know theirs there.
    """
    sizes = None
    if any(part.jackknife_parts is not None for part in parts):
        # A covariance that is exact is that of a jackknife of endlessly many parts.
        sizes = gathered(parts, lambda x: x.jackknife_parts, np.inf)
    result = replace(result, prefers_model=all(part.prefers_model for part in parts))
    if result.bins.solved_in:
        errors = gathered(parts, lambda x: x.field_error)
        return _from_deviations(result, shares, responses, errors, _deviations(parts), sizes)
    is_field = all(part.field_error is not None for part in parts)
    names = ("field_error", "field_coefficients") if is_field else ("error", "coefficients")
    errors, coefficients = gathered(parts, operator.attrgetter(*names))
    return _propagated(result, shares, responses, errors, coefficients, sizes, is_field=is_field)


def _deviations(parts: Sequence[Estimate]) -> Float[Array, "fields rows entries"]:
    """Those of every field, with rows of zeros where one has fewer."""
    rows = max(x.deviations.shape[-2] for x in parts if x.deviations is not None)
    size = DEVIATION_COPIES * rows * sum(x.correlation.nbytes for x in parts)
    require_memory("Propagating these errors", size, "Rebin first, or use errors='jackknife'")

    def padded(part: Estimate) -> Array:
        x = part.deviations
        assert x is not None
        return jnp.pad(x, [(0, 0)] * (x.ndim - 2) + [(0, rows - x.shape[-2]), (0, 0)])

    return gathered(parts, padded)


@compiled(light=True)
def _from_deviations(
    result: Estimate,
    shares: Sequence[PerField],
    responses: Sequence[Response],
    errors: Errors,
    deviations: Float[Array, "fields rows entries"],
    jackknife_sizes: PerField | None,
) -> Estimate:
    """For too many bins to have a matrix. The stack has the rows of all its fields."""
    moved, each = [], by_pair(deviations.swapaxes(0, 1), len(shares))
    for k, (origin, share) in enumerate(zip(result.origins, shares, strict=True)):
        bins, response = origin.bins, origin.equations.response
        sums = sums_of_shapes(each[:, :, k], responses[k], bins) * share[:, None]
        sums = jnp.where(share[:, None] != 0, sums, 0)
        moved.append(shape_from(sums, solver(response, bins), response, bins))
    rows = end_to_end(moved).swapaxes(0, 1)
    used = (jnp.stack(shares, axis=1) != 0).repeat(each.shape[-1], axis=1)
    unknown = jnp.any(jnp.isinf(errors) & used, axis=0)
    result = with_deviations(result, rows.reshape(-1, len(unknown)), ~unknown)
    variances = normalised(error_of(rows), 0)[1] ** 2
    assert jackknife_sizes is not None  # No model gives the covariance of so many bins.
    return result.with_origin(jackknife_parts=_pooled_size(variances, jackknife_sizes))


@compiled(static="is_field", light=True)
def _propagated(
    result: Estimate,
    shares: Sequence[PerField],
    responses: Sequence[Response],
    errors: Errors,
    coefficients: Float[Array, "fields entries entries"],
    jackknife_sizes: PerField | None,
    is_field: bool,
) -> Estimate:
    each = zip(result.origins, shares, responses, strict=True)
    influences = jnp.stack([_influence(*pair, is_field) for pair in each], axis=1)
    used = (jnp.stack(shares, axis=1) != 0).repeat(influences.shape[-1], axis=1)
    # A field's unknown error spoils that bin alone, and a field of no weight spoils nothing.
    unknown = jnp.any(jnp.isinf(errors) & used, axis=0)
    errors = jnp.where(used & ~jnp.isinf(errors), errors, 0)
    errors, coefficients = transformed(influences, errors, coefficients)
    unit, errors = normalised(errors, 0)
    total = jnp.sum(errors[:, :, None] * coefficients * errors[:, None, :], axis=0)
    error, coefficients = split_covariance(total)
    result = with_scatter(result, jnp.where(unknown, jnp.inf, error * unit), coefficients, is_field)
    size = None if jackknife_sizes is None else _pooled_size(errors**2, jackknife_sizes)
    return result.with_origin(jackknife_parts=size)


def _influence(
    stacked: Origin, shares: PerField, fields: Response, is_field: bool
) -> Float[Array, "fields shown shown"]:
    """How one pair's stack follows each field's shape, in the field's zero or the default one."""
    bins, response = stacked.bins, stacked.equations.response
    solved = solver(response, bins)
    if is_field:
        shape = to_the_field(solved, response, bins)
        every_bin = from_field_zero(bins, fields.pair_weight)
    else:
        shape, every_bin = solved.shape, nearest_shown(bins).astype(response.normal.dtype)
    return shares[:, None, None] * matmul(matmul(shape, fields.normal), every_bin)


def _pooled_size(variances: Errors, sizes: PerField) -> Scalar:
    """The size of one jackknife that is as noisy as the sum of these (Satterthwaite's rule)."""
    totals = variances.sum(axis=0)
    shares = divide(variances, totals, totals > 0).sum(axis=1) / jnp.sum(totals > 0)
    noise = divide(shares**2, sizes - 1, sizes > 1).sum()
    return (1 + 1 / jnp.maximum(noise, epsilon(noise))).astype(variances.dtype)
