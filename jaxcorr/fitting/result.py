"""The result of a fit."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxcorr.estimator.result import Estimate
from jaxcorr.models.entries import from_vector, to_vector
from jaxcorr.support.arithmetic import divide, matmul, nan_unless, safe_sqrt
from jaxcorr.support.arrays import is_traced
from jaxcorr.support.compiling import numpy_promotion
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


def spoilt_unless(sound: Flag | bool, fit: Fit) -> Fit:
    """The fit, or under a trace that cannot refuse it, one whose parameters and errors are NaN."""
    if not is_traced(sound):
        return fit
    model, errors = jax.tree.map(lambda x: nan_unless(sound, x), (fit.model, fit.errors))
    return replace(fit, model=model, errors=errors, converged=fit.converged & sound)
