"""A covariance kept as errors and correlation coefficients: C⁴ would soon leave float32's range."""

from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcorr.bins.membership import Bins
from jaxcorr.support.arithmetic import divide, matmul, nan_unless, safe_sqrt
from jaxcorr.support.compiling import compiled, numpy_promotion
from jaxcorr.support.types import Array, Bool, Float

Curve: TypeAlias = Float[Array, "*#batch shown"]
CurveMatrix: TypeAlias = Float[Array, "*#batch shown shown"]
Valid: TypeAlias = Bool[Array, "*#batch shown"]


def split_covariance(matrix: CurveMatrix) -> tuple[Curve, CurveMatrix]:
    """Standard errors, and correlation coefficients."""
    error = safe_sqrt(matrix.diagonal(axis1=-2, axis2=-1))
    inverse = divide(1, error, error > 0)
    return error, inverse[..., :, None] * matrix * inverse[..., None, :]


@numpy_promotion
def scaled(coefficients: Array | None, error: Array | None) -> Array | None:
    """The covariance that these make, if both are known. Bins of unknown error hold 0."""
    if coefficients is None or error is None:
        return None
    error = jnp.where(jnp.isinf(error), 0, error)
    return error[..., :, None] * coefficients * error[..., None, :]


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


def nearest_shown(bins: Bins) -> Float[np.ndarray, "bins shown"]:
    """A hidden bin has no covariance of its own, and is taken to move with the nearest shown."""
    rings, angles = bins.rings()
    distance = np.abs(rings[:, None] - rings[bins.visible])
    distance += bins.count * (angles[:, None] != angles[bins.visible])
    nearest = distance == distance.min(axis=1, keepdims=True)
    return nearest / nearest.sum(axis=1, keepdims=True)


def from_field_zero(
    bins: Bins, n: Float[Array, "*batch bins"]
) -> Float[Array, "*batch bins shown"]:
    """The same in a field's own zero, where the bins beyond those shown balance all the others."""
    nearest = nearest_shown(bins).astype(n.dtype)
    rings = bins.rings()[0]
    far = rings > rings[bins.visible].max()
    weight = jnp.sum(n * far, axis=-1, keepdims=True)
    return nearest - far[:, None] * divide(matmul(n, nearest), weight, weight > 0)[..., None, :]
