"""The errors of a stack from its fields' own. It is linear in their shapes."""

import operator
from collections.abc import Sequence
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np

from jaxcorr.estimator.gathering import PerField, gathered
from jaxcorr.estimator.origin import Origin, from_field_zero, nearest_shown
from jaxcorr.estimator.response import Response
from jaxcorr.estimator.result import Estimate
from jaxcorr.estimator.scatter import normalised, split_covariance, transformed
from jaxcorr.estimator.solve import solver, to_the_field
from jaxcorr.estimator.zeros import with_scatter
from jaxcorr.support.arithmetic import divide, epsilon, matmul
from jaxcorr.support.compiling import compiled
from jaxcorr.support.pytree import replace
from jaxcorr.support.types import Array, Float, Scalar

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
    is_field = all(part.field_error is not None for part in parts)
    names = ("field_error", "field_coefficients") if is_field else ("error", "coefficients")
    errors, coefficients = gathered(parts, operator.attrgetter(*names))
    sizes = None
    if any(part.jackknife_parts is not None for part in parts):
        # A covariance that is exact is that of a jackknife of endlessly many parts.
        sizes = gathered(parts, lambda x: x.jackknife_parts, np.inf)
    result = replace(result, prefers_model=all(part.prefers_model for part in parts))
    return _propagated(result, shares, responses, errors, coefficients, sizes, is_field=is_field)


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
