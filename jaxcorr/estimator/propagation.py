"""The errors of a stack from its fields' own. It is linear in their shapes."""

from collections.abc import Sequence
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np

from jaxcorr.estimator.response import Response
from jaxcorr.estimator.result import AboutField, Estimate
from jaxcorr.estimator.scatter import from_field_zero, nearest_shown, split_covariance
from jaxcorr.estimator.solve import solver, to_the_field
from jaxcorr.support.arithmetic import divide, epsilon, magnitude, matmul
from jaxcorr.support.arrays import module_for
from jaxcorr.support.compiling import compiled
from jaxcorr.support.pytree import replace
from jaxcorr.support.types import Array, Float, Scalar, Shown, ShownMatrix

PerField: TypeAlias = Float[Array, " fields"]
Matrices: TypeAlias = Float[Array, "fields shown shown"]
Scatters: TypeAlias = tuple[Float[Array, "fields shown"], Matrices]  # Errors and coefficients.


def propagated(
    result: Estimate, parts: Sequence[Estimate], shares: PerField, responses: Response
) -> Estimate:
    """The stack of `parts` with errors, given each field's share and response."""
    xp = module_for(parts)
    shown = result.valid.shape[-1]

    def joined(each: Sequence[Estimate | AboutField]) -> Scatters | None:
        if any(x.error is None for x in each):
            return None
        errors = [xp.reshape(x.error, (-1, shown)) for x in each]
        coefficients = [xp.reshape(x.coefficients, (-1, shown, shown)) for x in each]
        return xp.concatenate(errors), xp.concatenate(coefficients)

    sizes = None
    if any(part.jackknife_parts is not None for part in parts):
        sizes = xp.concatenate([xp.ravel(_jackknife_size(part)) for part in parts])
    own = joined(parts)
    assert own is not None
    about_fields = joined([part.about_field for part in parts])
    return _propagated(result, shares, responses, own, about_fields, sizes)


def _jackknife_size(part: Estimate) -> Float[Array, "..."]:
    """The number of parts behind its errors. A covariance that is exact has endlessly many."""
    if part.jackknife_parts is None:
        return np.full(np.shape(part.scale), np.inf, part.scale.dtype)
    return part.jackknife_parts


@compiled(light=True)
def _propagated(
    result: Estimate,
    shares: PerField,
    responses: Response,
    own: Scatters,
    about_fields: Scatters | None,
    jackknife_sizes: PerField | None,
) -> Estimate:
    bins = result.bins
    solved = solver(result.equations.response, bins)
    nearest = nearest_shown(bins).astype(shares.dtype)
    influence = matmul(matmul(solved.shape, responses.normal), nearest)
    error, coefficients, covariances = _summed(influence, shares, *own)
    parts = None if jackknife_sizes is None else _pooled_size(covariances, jackknife_sizes)
    result = replace(result, error=error, coefficients=coefficients, jackknife_parts=parts)
    if about_fields is None:
        return result

    balanced = from_field_zero(bins, responses.pair_weight)
    shape = to_the_field(solved, result.equations.response, bins)
    influence = matmul(matmul(shape, responses.normal), balanced)
    error, coefficients, _ = _summed(influence, shares, *about_fields)
    return replace(
        result, about_field=AboutField(result.about_field.correlation, error, coefficients)
    )


def _summed(
    influence: Matrices, shares: PerField, errors: Float[Array, "fields shown"], own: Matrices
) -> tuple[Shown, ShownMatrix, Matrices]:
    """The errors and coefficients of the sum, and each field's part of its covariance, scaled."""
    unknown = jnp.isinf(errors) & (shares > 0)[:, None]
    errors = jnp.where(jnp.isinf(errors) | (shares == 0)[:, None], 0, errors)
    unit = magnitude(errors)
    influence *= shares[:, None, None] * errors[:, None] / unit
    covariances = matmul(matmul(influence, own), influence.mT)
    error, coefficients = split_covariance(covariances.sum(axis=0))
    return jnp.where(unknown.any(axis=0), jnp.inf, error * unit), coefficients, covariances


def _pooled_size(covariances: Float[Array, "fields shown shown"], sizes: PerField) -> Scalar:
    """The size of one jackknife that is as noisy as the sum of these (Satterthwaite's rule)."""
    variances = covariances.diagonal(axis1=1, axis2=2)
    totals = variances.sum(axis=0)
    shares = divide(variances, totals, totals > 0).sum(axis=1) / jnp.sum(totals > 0)
    noise = divide(shares**2, sizes - 1, sizes > 1).sum()
    return (1 + 1 / jnp.maximum(noise, epsilon(noise))).astype(covariances.dtype)
