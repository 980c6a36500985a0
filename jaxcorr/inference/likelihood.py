"""The Gaussian likelihood of a shape, with its unknown offset marginalised."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcorr._arrays import (
    ArrayLike,
    centre,
    divide,
    is_traced,
    magnitude,
    matmul,
    nan_unless,
    real_array,
)
from jaxcorr.estimator.result import Estimate


class Whitener(NamedTuple):
    """Turns residuals into independent unit normals, blind to a constant."""

    matrix: Array
    usable: Array
    log_determinant: Array  # Of the covariance within the space of zero-mean shapes.
    definite: Array

    def __call__(self, residual: Array) -> Array:
        return matmul(self.matrix, centre(residual, self.usable))


@jax.jit
def whitener(error: Array, coefficients: Array, valid: Array) -> Whitener:
    """The whitener for bins with these errors and correlation coefficients."""
    usable = valid & ~jnp.isinf(error)
    unit = magnitude(jnp.where(usable, error, 0))
    error = jnp.where(usable, error / unit, 1)
    offset = divide(1, error, usable)
    direction = offset / jnp.linalg.norm(offset)
    kept = jnp.diag(usable.astype(error.dtype)) - jnp.outer(direction, direction)
    lifted = (
        matmul(matmul(kept, coefficients), kept) + jnp.eye(len(error), dtype=error.dtype) - kept
    )

    values = jnp.linalg.eigvalsh(lax.stop_gradient(lifted))
    definite = values[0] > 16 * jnp.finfo(error.dtype).eps * values[-1]
    lower = nan_unless(definite, jnp.linalg.cholesky(lifted))
    matrix = jax.scipy.linalg.solve_triangular(lower, kept * offset, lower=True) / unit
    count = usable.sum().astype(error.dtype)
    logs = jnp.log(jnp.diagonal(lower) * error).sum() + (count - 1) * jnp.log(unit)
    return Whitener(matrix, usable, 2 * logs + jnp.log(jnp.sum(offset**2) / count), definite)


def whitener_for(estimate: Estimate, covariance: ArrayLike | None) -> Whitener:
    """The whitener for this covariance, or for the estimate's own."""
    if not isinstance(estimate, Estimate) or estimate.valid.ndim != 1:
        raise TypeError("estimate must be one Estimate; stack a batch, or use jax.vmap.")
    estimate = estimate if covariance is None else estimate.with_covariance(covariance)
    if estimate.error is None:
        raise ValueError("The estimate has no errors; pass covariance, or stack several fields.")
    result = whitener(estimate.error, estimate._coefficients, estimate.valid)
    if not is_traced(result.definite) and not np.asarray(result.definite):
        raise ValueError(
            "The covariance is singular beyond its constant mode. A jackknife needs more fields "
            "than bins, and a smooth field needs some noise; otherwise use fewer bins or float64."
        )
    return result


def log_likelihood(
    estimate: Estimate, predicted: Estimate | ArrayLike, covariance: ArrayLike | None = None
) -> Array:
    """The Gaussian log-density of the estimate's shape, with a flat prior on its offset.

    It is normalised, so the covariance may depend on the parameters too. Invalid bins, and bins
    of unknown error, are left out.

    Args:
        estimate: The measurement.
        predicted: The result of `expected`, or an array with one value for each bin.
        covariance: The covariance of `estimate.correlation`; by default, the estimate's own.
    """
    whiten = whitener_for(estimate, covariance)
    values = predicted.correlation if isinstance(predicted, Estimate) else predicted
    values = real_array("predicted", values)
    if values.shape != estimate.valid.shape:
        raise ValueError(
            f"predicted has shape {values.shape}, but the estimate has {len(estimate.valid)} bins; "
            "pass expected(geometry, model, weights) for the same geometry."
        )
    squares = jnp.sum(whiten(estimate.correlation - values) ** 2)
    constant = (whiten.usable.sum() - 1).astype(squares.dtype) * float(np.log(2 * np.pi))
    return -(squares + whiten.log_determinant + constant) / 2
