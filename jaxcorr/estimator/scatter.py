"""A covariance kept as errors and correlation coefficients: C⁴ would soon leave float32's range.

The curves of several pairs of maps lie end to end. Each other form of an estimate comes from one
matrix for each pair, by which errors are `transformed`.
"""

from typing import TypeAlias

import jax.numpy as jnp
from jax import lax

from jaxcorr.support.arithmetic import divide, matmul, safe_sqrt
from jaxcorr.support.compiling import numpy_promotion
from jaxcorr.support.types import Array, Bool, Float, Shaped

Curve: TypeAlias = Float[Array, "*#batch shown"]
CurveMatrix: TypeAlias = Float[Array, "*#batch shown shown"]
Valid: TypeAlias = Bool[Array, "*#batch shown"]
# Standard errors, which are infinite where they are unknown, and their correlation coefficients.
Scatter: TypeAlias = tuple[Curve, CurveMatrix]
PairMatrices: TypeAlias = Float[Array, "... pairs _rows _shown"]


def by_pair(curve: Shaped[Array, "..."], pairs: int) -> Shaped[Array, "..."]:
    """Flat entries with an axis for the pairs, before that of their bins."""
    return curve.reshape(*curve.shape[:-1], pairs, -1)


def flat(curves: Shaped[Array, "..."]) -> Shaped[Array, "..."]:
    """The inverse of `by_pair`."""
    return curves.reshape(*curves.shape[:-2], -1)


def split_covariance(matrix: CurveMatrix) -> Scatter:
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


def normalised(x: Array, axis: int) -> tuple[Array, Array]:
    """The largest |x| along an axis, as a constant to scale by, and x in that unit."""
    unit = lax.stop_gradient(jnp.abs(x).max(axis=axis, keepdims=True))
    return unit.squeeze(axis), divide(x, unit, unit > 0)


def scatter_of(deviations: Float[Array, "... parts entries"]) -> Scatter:
    """That of a covariance which is the sum of these deviations' squares."""
    unit, deviations = normalised(deviations, -2)
    error, coefficients = split_covariance(matmul(deviations.mT, deviations))
    return error * unit, coefficients


def error_of(deviations: Float[Array, "... parts entries"]) -> Curve:
    """The errors of `scatter_of`, with no matrix."""
    unit, deviations = normalised(deviations, -2)
    return safe_sqrt(jnp.sum(deviations**2, axis=-2)) * unit


def transformed(
    matrices: PairMatrices, error: Curve, coefficients: CurveMatrix
) -> tuple[Float[Array, "... rows"], Float[Array, "... rows rows"]]:
    """The scatter of each pair's matrix times its part of a curve.

    Whatever takes in an unknown error has one too.
    """
    pairs, rows, shown = matrices.shape[-3:]
    error = by_pair(error, pairs)[..., None, :]
    lost = jnp.any((matrices != 0) & jnp.isinf(error), axis=-1, keepdims=True)
    unit, weighted = normalised(matrices * jnp.where(lost | jnp.isinf(error), 0, error), -1)
    blocks = coefficients.reshape(*coefficients.shape[:-2], pairs, shown, pairs, shown)
    total = jnp.einsum(
        "...aip,...apbq,...bjq->...aibj", weighted, blocks, weighted, precision="highest"
    )
    error, coefficients = split_covariance(total.reshape(*total.shape[:-4], pairs * rows, -1))
    return jnp.where(flat(lost[..., 0]), jnp.inf, error * flat(unit)), coefficients
