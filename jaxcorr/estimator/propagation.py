"""The errors of a stack from its fields' own. It is linear in their shapes."""

from collections.abc import Sequence
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np

from jaxcorr.estimator.joint_result import JointEstimate, transformed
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
    influence, about_field = _influences(result, responses)
    error, coefficients, covariances = _summed(influence, shares, *own)
    parts = None if jackknife_sizes is None else _pooled_size(covariances, jackknife_sizes)
    result = replace(result, error=error, coefficients=coefficients, jackknife_parts=parts)
    if about_fields is None:
        return result

    error, coefficients, _ = _summed(about_field, shares, *about_fields)
    return replace(
        result, about_field=AboutField(result.about_field.correlation, error, coefficients)
    )


def _influences(result: Estimate, responses: Response) -> tuple[Matrices, Matrices]:
    """How the stack follows each field's shape: in the default zero, and in the field's."""
    bins, response = result.bins, result.equations.response
    solved = solver(response, bins)
    nearest = nearest_shown(bins).astype(response.normal.dtype)
    balanced = from_field_zero(bins, responses.pair_weight)
    return (
        matmul(matmul(solved.shape, responses.normal), nearest),
        matmul(matmul(to_the_field(solved, response, bins), responses.normal), balanced),
    )


@compiled(light=True)
def propagated_jointly(
    result: JointEstimate,
    parts: Sequence[JointEstimate],
    shares: Sequence[PerField],
    responses: Sequence[Response],
) -> JointEstimate:
    """The joint covariance of a stack whose pairs are `propagated`, with each pair's arguments."""
    both = list(map(_influences, result.estimates, responses))
    entries = result.valid.shape[-1]

    def in_zero(zero: int, errors: list[Array | None], own: list[Array | None]) -> Array | None:
        if any(x is None for x in errors + own):
            return None
        each = [x[zero] * share[:, None, None] for x, share in zip(both, shares, strict=True)]
        return transformed(
            jnp.stack(each, axis=1),
            jnp.concatenate([jnp.reshape(x, (-1, entries)) for x in errors]),  # type: ignore[arg-type]
            jnp.concatenate([jnp.reshape(x, (-1, entries, entries)) for x in own]),  # type: ignore[arg-type]
        )

    return replace(
        result,
        coefficients=in_zero(0, [x.error for x in parts], [x.coefficients for x in parts]),
        field_coefficients=in_zero(
            1, [x.field_error for x in parts], [x.field_coefficients for x in parts]
        ),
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
