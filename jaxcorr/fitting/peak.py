"""Where the search of a fit ended, whether it was over bins or over a map's likelihood."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxcorr.fitting.factors import in_matrices
from jaxcorr.fitting.least_squares import Fisher, parameter_covariance
from jaxcorr.fitting.result import Fit
from jaxcorr.models.entries import Free, Vector, entry_names, from_vector, to_vector
from jaxcorr.support.arithmetic import divide, matmul, safe_sqrt
from jaxcorr.support.pytree import fill
from jaxcorr.support.types import Flag, Index, PyTree, Scalar

# Along a ridge, an amplitude grows as this power of a length at most.
STEEPEST = 2.0


class Peak(NamedTuple):
    """The best parameters, and the curvature there."""

    model: PyTree  # In the form that the search varied.
    deviance: Scalar  # χ², or −2 ln L.
    fisher: Fisher  # In the values over their `sizes`.
    sizes: Vector
    settled: Flag

    @property
    def values(self) -> Vector:
        """The model's entries."""
        return to_vector(self.model)

    def moved(self, step: Vector) -> PyTree:
        """The model whose entries are so many of their `sizes` away."""
        return from_vector(self.model, self.values + self.sizes * step)

    def errors(self, free: Free) -> Vector:
        """The standard errors, with the other entries held."""
        return self.sizes * safe_sqrt(jnp.diagonal(parameter_covariance(self.fisher, free)))

    def ridge(self, free: Free, k: Index | int) -> Vector:
        """How ln(values) best follow that of entry k, if it is held away from the peak."""
        held, values = jnp.arange(len(free)) == k, self.values
        others = free & ~held & (values > 0)
        covariance = parameter_covariance(self.fisher, others)
        follow = -matmul(jnp.where(jnp.isfinite(covariance), covariance, 0), self.fisher[:, k])
        logs = divide(self.sizes, values, values > 0)
        follow = divide(follow * logs, logs[k], logs[k] > 0)
        return jnp.where(others, jnp.clip(follow, -STEEPEST, STEEPEST), held)

    def as_fit(self, relative: Fisher, chi2: Scalar, dof: Index | int) -> Fit:
        """The fit, not yet `finished`, for this covariance of the values over their sizes."""
        errors = (self.sizes * safe_sqrt(jnp.diagonal(relative))).astype(self.sizes.dtype)
        # A loading on a variance of zero has no effect, and need not be determined.
        is_idle = (entry_names(self.model) == "loading") & jnp.isinf(errors)
        converged = self.settled & jnp.all(jnp.isfinite(errors) | is_idle)
        covariance = self.sizes[:, None] * relative * self.sizes
        model, errors, covariance = in_matrices(self.model, errors, covariance)
        fit = fill(object.__new__(Fit), model=model, errors=errors, covariance=covariance)
        return fill(fit, chi2=chi2, dof=dof, converged=converged, offset=None, predicted=None)
