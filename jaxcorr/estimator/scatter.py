"""A covariance kept as errors and correlation coefficients: C⁴ would soon leave float32's range."""

from typing import TypeAlias

import jax.numpy as jnp
from jax import lax

from jaxcorr.support.arithmetic import divide, matmul, nan_unless, safe_sqrt
from jaxcorr.support.compiling import compiled
from jaxcorr.support.types import Array, Bool, Float

Curve: TypeAlias = Float[Array, "*#batch shown"]
CurveMatrix: TypeAlias = Float[Array, "*#batch shown shown"]
Valid: TypeAlias = Bool[Array, "*#batch shown"]


def split_covariance(matrix: CurveMatrix) -> tuple[Curve, CurveMatrix]:
    """Standard errors, and correlation coefficients."""
    error = safe_sqrt(matrix.diagonal(axis1=-2, axis2=-1))
    inverse = divide(1, error, error > 0)
    return error, inverse[..., :, None] * matrix * inverse[..., None, :]


@compiled(light=True)
def checked_split(matrix: CurveMatrix) -> tuple[Curve, CurveMatrix]:
    """The same, with NaN for a negative variance."""
    error, coefficients = split_covariance(matrix)
    return nan_unless(matrix.diagonal(axis1=-2, axis2=-1) >= 0, error), coefficients


@compiled(light=True)
def errors_about(
    error: Curve, coefficients: CurveMatrix, valid: Valid, shares: Curve
) -> tuple[Curve, CurveMatrix]:
    """The errors and coefficients of a shape once its average with these shares is taken off."""
    unknown = jnp.isinf(error)
    error = jnp.where(unknown, 0, error)
    unit = lax.stop_gradient(jnp.max(error, axis=-1, keepdims=True))
    shift = jnp.eye(error.shape[-1], dtype=error.dtype) - shares[..., None, :]
    shift *= (valid & ~unknown)[..., None] * divide(error, unit, unit > 0)[..., None, :]
    error, coefficients = split_covariance(matmul(matmul(shift, coefficients), shift.mT))
    return jnp.where(unknown, jnp.inf, error * unit), coefficients
