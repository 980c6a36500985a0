"""The result of a fit."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxcorr.bins.kernels import Kernel, along_angle, in_sight
from jaxcorr.estimator.assembly import showing_self_pairs, shown_modes
from jaxcorr.estimator.result import Estimate, about, implied_offset
from jaxcorr.fitting.parameters import from_vector, to_vector
from jaxcorr.support.arithmetic import divide, matmul, nan_unless, safe_sqrt
from jaxcorr.support.arrays import is_traced
from jaxcorr.support.compiling import compiled, numpy_promotion
from jaxcorr.support.orthonormal import orthonormalise
from jaxcorr.support.pytree import pytree, replace, static
from jaxcorr.support.types import Array, Flag, Float, Index, PyTree, Scalar, Shown


@pytree
class Fit:
    """The result of `fit` or `fit_map`.

    Attributes:
        model: The model with the best parameters.
        errors: A model that holds their standard errors: `errors.length`, say. Zero if fixed.
        covariance: The parameters' covariance, in the order of the model's leaves.
        offset: What the model implies must be added to `estimate.correlation` to give C. If
            further modes are hidden, or there are several maps, it has a value for each bin.
        predicted: The model's `expected` estimate.
        chi2: The sum of squared, whitened residuals; from `fit_map`, of their correlations.
        dof: Its degrees of freedom.
        converged: Whether a minimum was found at which every free parameter is determined.
        low: A model that holds each parameter's lower limit, at the fit's `level`. It is None from
            a fit to the bins of maps with no `level`, and under `jit`, `vmap` or `grad`.
        high: One that holds the upper limits. A limit that the data do not set is 0 or infinite.
        integral_constraint: For a catalogue, the model's mean over all the field's pairs. Add it
            to `field_w`, or as papers do to `naive_w`, for w itself. It is None for a map.
        w_offset: For a catalogue, the dimensionless `offset`, to add to `w`.
        covariance_source: Whose covariance weighted the bins: "model", "estimate" or "given".
        is_exact: False if `fit_map` approximated the likelihood, by taking the samples in blocks.
    """

    model: PyTree
    errors: PyTree
    covariance: Float[Array, "parameters parameters"]
    offset: Scalar | Shown
    predicted: Estimate
    chi2: Scalar
    dof: Index
    converged: Flag
    low: PyTree = None
    high: PyTree = None
    integral_constraint: Scalar | Shown | None = None
    w_offset: Scalar | Shown | None = None
    covariance_source: str = static(default="model")
    is_exact: bool = static(default=True)

    _replace = replace

    @property
    @numpy_promotion
    def field_offset(self) -> Scalar | Shown:
        """What the model implies must be added to `field_correlation` to give C."""
        valid = self.predicted.valid
        lacking = self.predicted.correlation - self.predicted.field_correlation
        if np.ndim(self.offset) == valid.ndim:
            return (self.offset + lacking) * valid
        return self.offset + (lacking * valid).sum(axis=-1) / valid.sum(-1).astype(lacking.dtype)

    @numpy_promotion
    def derived(self, function: Callable[[PyTree], Array]) -> tuple[Array, Array]:
        """A function of the fitted model, and its standard error to first order."""

        def of_entries(vector: Array) -> tuple[Array, Array]:
            return (jnp.asarray(function(from_vector(self.model, vector))),) * 2

        slopes, value = jax.jacfwd(of_entries, has_aux=True)(jnp.asarray(to_vector(self.model)))
        errors = jnp.asarray(to_vector(self.errors))
        slopes = jnp.where(slopes == 0, 0, slopes * errors)
        known = (errors > 0) & (errors < np.inf)
        coefficients = divide(self.covariance, jnp.outer(errors, errors), known & known[:, None])
        variance = jnp.sum(matmul(slopes, coefficients) * slopes, axis=-1)
        return value, jnp.where(jnp.isinf(slopes).any(axis=-1), jnp.inf, safe_sqrt(variance))


def spoilt_unless(sound: Flag, fit: Fit) -> Fit:
    """The fit, or under a trace that cannot refuse it, one whose parameters and errors are NaN."""
    if not is_traced(sound):
        return fit
    model, errors = jax.tree.map(lambda x: nan_unless(sound, x), (fit.model, fit.errors))
    return fit._replace(model=model, errors=errors, converged=fit.converged & sound)


def finished(fit: Fit, asked: Estimate, relative: bool = False) -> Fit:
    """The fit with its offset, and its prediction in the bins and the zero point of `asked`.

    If `relative`, the model is in units of the squared mean.
    """
    predicted, offset = _finish(asked, fit.predicted, fit.model, relative)
    hidden = asked.equations.response.hidden
    if np.ndim(offset) and not is_traced(asked.equations) and not np.any(hidden[1:]):
        offset = offset[0]
    fit = fit._replace(predicted=predicted, offset=offset)
    if not relative:
        return fit
    square = predicted.equations.squared_mean
    return fit._replace(
        integral_constraint=predicted.equations.level / square, w_offset=offset / square
    )


@compiled(static="relative", light=True)
def _finish(
    estimate: Estimate, predicted: Estimate, model: Kernel, relative: bool
) -> tuple[Estimate, Scalar | Shown]:
    """The prediction with the estimate's bins and zero point, and what its shape lacks of C."""
    if predicted.bins.shows_self_pairs:
        predicted = showing_self_pairs(predicted, False)
    if estimate.reference is not None:
        predicted = about(predicted, estimate.reference)
    if estimate.in_field_zero:
        predicted = predicted.relative_to("field")
    constant = implied_offset(predicted)
    modes = shown_modes(predicted)
    if not len(modes):
        return predicted, constant
    pairs = predicted.pair_shares * predicted.valid
    rows = orthonormalise(jnp.concatenate([jnp.ones_like(modes[:1]), modes]), pairs).rows
    angle = 0.0 if predicted.direction is None else predicted.direction
    whole = along_angle(in_sight(model, estimate.bins.along), predicted.separation, angle)
    lacking = whole * (predicted.means.prod() if relative else 1) - predicted.correlation
    along_modes = matmul(matmul(rows, pairs * lacking), rows)
    return predicted, jnp.where(jnp.any(modes != 0), along_modes, constant)
