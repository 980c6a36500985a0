"""Errors from the scatter of the solutions that each leave one part out."""

import jax
import jax.numpy as jnp

from jaxcorr.estimator.equations import Equations
from jaxcorr.estimator.result import Estimate
from jaxcorr.estimator.scatter import split_covariance
from jaxcorr.estimator.solve import solver
from jaxcorr.support.arithmetic import centre, magnitude, matmul, nan_unless
from jaxcorr.support.pytree import replace
from jaxcorr.support.types import Array, Bool


def with_scatter(result: Estimate, left_out: Equations, used: Bool[Array, " parts"]) -> Estimate:
    """The result with jackknife errors, from its equations without each part that is `used`."""

    def solve(equations: Equations) -> tuple[Array, Array]:
        solved = solver(equations.response, result.bins)
        return matmul(solved.shape, equations.corrected), solved.valid

    shapes, valid = jax.vmap(solve)(left_out)
    known = result.valid & jnp.all(valid, axis=0)
    count = used.sum().astype(result.correlation.dtype)
    deviations = centre(centre(shapes, known).T, used)
    unit = magnitude(deviations)
    scatter = matmul(deviations / unit, deviations.T / unit) * (count - 1) / count
    spread, coefficients = split_covariance(scatter)
    error = jnp.where(result.valid & ~known, jnp.inf, spread * unit)
    error = nan_unless(jnp.isfinite(result.correlation), error)
    return replace(result, error=error, coefficients=coefficients, jackknife_parts=count)
