"""Where the search of a fit ended, whether it was over bins or over a map's likelihood."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxcorr.fitting.least_squares import Fisher, parameter_covariance
from jaxcorr.fitting.parameters import Free, Vector, are_determined, from_vector
from jaxcorr.fitting.result import Fit
from jaxcorr.support.arithmetic import divide, matmul, safe_sqrt
from jaxcorr.support.types import Flag, Index, PyTree, Scalar

# Along a ridge, an amplitude grows as this power of a length at most.
STEEPEST = 2.0


class Peak(NamedTuple):
    """The best parameters, and the curvature there."""

    values: Vector
    deviance: Scalar  # χ², or −2 ln L.
    fisher: Fisher  # In the values over their `sizes`.
    sizes: Vector
    settled: Flag

    def errors(self, free: Free) -> Vector:
        """The standard errors, with the other entries held."""
        return self.sizes * safe_sqrt(jnp.diagonal(parameter_covariance(self.fisher, free)))

    def ridge(self, free: Free, k: Index | int) -> Vector:
        """How ln(values) best follow that of entry k, if it is held away from the peak."""
        held = jnp.arange(len(free)) == k
        others = free & ~held & (self.values > 0)
        covariance = parameter_covariance(self.fisher, others)
        follow = -matmul(jnp.where(jnp.isfinite(covariance), covariance, 0), self.fisher[:, k])
        logs = divide(self.sizes, self.values, self.values > 0)
        follow = divide(follow * logs, logs[k], logs[k] > 0)
        return jnp.where(others, jnp.clip(follow, -STEEPEST, STEEPEST), held)

    def as_fit(self, model: PyTree, relative: Fisher, chi2: Scalar, dof: Index) -> Fit:
        """The fit, without its prediction, for this covariance of the values over their sizes."""
        errors = (self.sizes * safe_sqrt(jnp.diagonal(relative))).astype(self.sizes.dtype)
        return Fit(
            model=from_vector(model, self.values),
            errors=from_vector(model, errors),
            covariance=self.sizes[:, None] * relative * self.sizes,
            offset=jnp.zeros_like(chi2),
            predicted=None,  # type: ignore[arg-type]
            chi2=chi2,
            dof=dof,
            converged=self.settled & are_determined(model, errors),
        )
