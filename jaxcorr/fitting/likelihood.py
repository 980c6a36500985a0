"""The Gaussian likelihood of a shape, with its unknown offset marginalised."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcorr.bins.merging import require_few
from jaxcorr.estimator.assembly import shown_modes
from jaxcorr.estimator.result import Estimate
from jaxcorr.estimator.scatter import transformed
from jaxcorr.fitting.summary import Sums
from jaxcorr.support.arithmetic import centre, divide, epsilon, magnitude, matmul, nan_unless
from jaxcorr.support.arrays import is_false, real_array
from jaxcorr.support.compiling import compiled, numpy_promotion
from jaxcorr.support.orthonormal import orthonormalise
from jaxcorr.support.pytree import pytree, replace, static
from jaxcorr.support.types import (
    Array,
    ArrayLike,
    Bool,
    Flag,
    Float,
    Index,
    Scalar,
    Shown,
    ShownMatrix,
)

# A covariance is definite if its least eigenvalue is this many units in the last place of its most.
DEFINITE_ULPS = 16


@pytree
class Whitener:
    """Turns residuals into independent unit normals, blind to the hidden modes."""

    matrix: Float[Array, "normals entries"]
    freedom: Index  # The number of those normals.
    log_determinant: Scalar  # Of the covariance within the space of shapes free of those modes.
    definite: Flag
    usable: Bool[Array, " shown"]
    curves: int = static()  # So many shapes lie end to end, each with a constant of its own.

    def __call__(self, residual: Shown) -> Float[Array, " normals"]:
        each = (x.reshape(self.curves, -1) for x in (residual, self.usable))
        return matmul(self.matrix, jax.vmap(centre)(*each).ravel())


@compiled(static="curves", light=True)
def whitener(
    error: Shown,
    coefficients: ShownMatrix,
    valid: Bool[Array, " shown"],
    modes: Float[Array, "modes shown"],
    curves: int = 1,
    sums: Sums = None,
) -> Whitener:
    """The whitener for these errors, blind to `modes` and each curve's constant.

    With `sums` it sees those alone, so only their covariance need be definite.
    """
    usable = valid & ~jnp.isinf(error)
    constants = np.eye(curves, dtype=error.dtype).repeat(len(error) // curves, axis=1)
    modes = jnp.concatenate([constants, modes])
    if sums is None:
        return Whitener(*_blind(error, coefficients, usable, modes, curves), usable, curves)
    block = jnp.kron(
        sums.astype(error.dtype), np.eye(len(error) // curves // sums.shape[1], dtype=error.dtype)
    )
    summing = jnp.kron(np.eye(curves, dtype=error.dtype), block)
    is_whole = ~jnp.any((summing != 0) & ~usable, axis=1)
    scatter = transformed(jnp.stack([block] * curves), jnp.where(usable, error, 0), coefficients)
    # A mode that a sum cancels, as a quadrupole does the constant, hides nothing in it.
    left, sizes = matmul(modes, summing.T), matmul(jnp.abs(modes), jnp.abs(summing).T)
    left = jnp.where(jnp.abs(left) > epsilon(error) ** 0.5 * sizes, left, 0)
    found = Whitener(*_blind(*scatter, is_whole, left, curves), usable, curves)
    return replace(found, matrix=matmul(found.matrix, summing))


def _blind(
    error: Array, coefficients: Array, usable: Array, modes: Array, curves: int
) -> tuple[Array, Index, Scalar, Flag]:
    """The first four attributes of a `Whitener` that is blind to these modes."""
    identity, modes = jnp.eye(len(error), dtype=error.dtype), modes * usable
    unit = jax.vmap(magnitude)(jnp.where(usable, error, 0).reshape(curves, -1))
    unit = unit.repeat(len(error) // curves)
    # A bin that is the zero point has no error of its own.
    error = jnp.where(usable & (error != 0), error / unit, 1)
    directions, _, norms = orthonormalise(modes / error)
    plain = orthonormalise(modes).norms
    kept = identity * usable - matmul(directions.T, directions)
    lifted = matmul(matmul(kept, coefficients), kept) + identity - kept

    values = jnp.linalg.eigvalsh(lax.stop_gradient(lifted))
    definite = values[0] > DEFINITE_ULPS * epsilon(error) * values[-1]
    lower = nan_unless(definite, jnp.linalg.cholesky(lifted))
    matrix = jax.scipy.linalg.solve_triangular(lower, kept / error, lower=True) / unit
    freedom = usable.sum() - jnp.sum(norms > 0)
    logs = jnp.log(jnp.diagonal(lower) * error).sum() + jnp.sum(jnp.diagonal(kept) * jnp.log(unit))
    logs += jnp.log(jnp.where(norms > 0, divide(norms, plain, norms > 0), 1)).sum()
    return matrix, freedom, 2 * logs, definite


def require_one(estimate: object) -> Estimate:
    """The estimate, unless it is a batch or something else."""
    if not isinstance(estimate, Estimate) or estimate.valid.ndim != 1:
        raise TypeError("estimate must be one Estimate; stack a batch, or use jax.vmap.")
    return estimate


def without_field_zero(found: Estimate) -> Estimate:
    """In a zero that takes any covariance of the shape. A likelihood is blind to the choice."""
    return found.relative_to("bins") if found.in_field_zero else found


def carrying(
    estimate: Estimate, covariance: ArrayLike | None, w_covariance: ArrayLike | None = None
) -> Estimate:
    """The estimate with whichever covariance is given."""
    if w_covariance is None:
        return estimate if covariance is None else estimate.with_covariance(covariance)
    if covariance is not None:
        raise ValueError("Pass covariance or w_covariance, not both.")
    return estimate.with_w_covariance(w_covariance)


def _at_density(predicted: Estimate, estimate: Estimate) -> Shown:
    """The predicted shape. A catalogue's that has the default density takes the estimate's."""
    if not (predicted.is_catalogue and estimate.is_catalogue and predicted.pairs == estimate.pairs):
        return predicted.correlation
    each = zip(predicted.estimates, estimate.estimates, strict=True)
    factors = [
        jnp.where(jnp.all(x.means == 1) & (x.equations.shot == 0), y.means.prod(), 1)
        for x, y in each
    ]
    return predicted.correlation * jnp.stack(factors).repeat(len(predicted.valid) // len(factors))


def whitener_for(found: Estimate, sums: Sums = None) -> Whitener:
    """The whitener for an estimate's covariance, which is blind to each curve's hidden modes."""
    require_few(found.bins, "A likelihood")
    if found.error is None or found.coefficients is None:
        raise ValueError("The estimate has no errors; pass covariance, or stack several fields.")
    modes, curves = shown_modes(found), len(found.pairs)
    result = whitener(found.error, found.coefficients, found.valid, modes, curves=curves, sums=sums)
    if is_false(result.definite):
        raise ValueError(
            "The covariance is singular beyond its constant mode. A jackknife needs more patches "
            f"or fields than there are bins to fit, {result.freedom + curves}: for few, stack with "
            "errors='propagate' (--errors propagate). A smooth field needs some noise, and so does "
            "a map that is a mixture of others. Otherwise use fewer bins or float64."
        )
    return result


@numpy_promotion
def log_likelihood(
    estimate: Estimate,
    predicted: Estimate | ArrayLike,
    covariance: ArrayLike | None = None,
    *,
    w_covariance: ArrayLike | None = None,
) -> Scalar:
    """The Gaussian log-density of the estimate's shape, with a flat prior on its offset.

    Any other hidden modes are marginalised in the same way.

    It is normalised, so the covariance may depend on the parameters too. Invalid bins, and bins
    of unknown error, are left out.

    Args:
        estimate: The measurement.
        predicted: The result of `expected`, or an array in the units of `estimate.correlation`.
            A catalogue's `expected` is put at the estimate's density, unless it was given one.
        covariance: The covariance of `estimate.correlation`; by default, the estimate's own.
        w_covariance: Or, that of `estimate.w`. An array `predicted` is then dimensionless too.
    """
    estimate = carrying(without_field_zero(require_one(estimate)), covariance, w_covariance)
    whiten = whitener_for(estimate)
    if isinstance(predicted, Estimate):
        values = _at_density(predicted, estimate)
    else:
        unit = 1 if w_covariance is None else estimate.squared_means
        values = real_array("predicted", predicted) * unit
    if values.shape != estimate.valid.shape:
        raise ValueError(
            f"predicted has shape {values.shape}, but the estimate has {len(estimate.valid)} bins; "
            "pass expected(geometry, model, weights) for the same geometry."
        )
    squares = jnp.sum(whiten(estimate.correlation - values) ** 2)
    constant = whiten.freedom.astype(squares.dtype) * float(np.log(2 * np.pi))
    return -(squares + whiten.log_determinant + constant) / 2
