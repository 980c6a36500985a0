"""Fits to semivariances, which the field's own variance does not blur as it does products."""

from collections.abc import Callable

import jax.numpy as jnp

from jaxcorr.bins.kernels import Kernel
from jaxcorr.errors.assumptions import assume
from jaxcorr.errors.covariances import quickest_covariance
from jaxcorr.estimator.measurement import Measurement
from jaxcorr.estimator.scatter import split_covariance
from jaxcorr.estimator.variogram import Semivariances, Variogram, semivariances
from jaxcorr.fitting.fit import Solution, solve
from jaxcorr.fitting.likelihood import Whitener, whitener
from jaxcorr.fitting.parameters import example_of
from jaxcorr.fitting.problem import Observed, Problem
from jaxcorr.models.entries import Free
from jaxcorr.support.arithmetic import divide, magnitude
from jaxcorr.support.compiling import compiled
from jaxcorr.support.pytree import pytree, replace
from jaxcorr.support.types import Array, Float, PyTree, Shown, ShownMatrix

# Correlations between the bins are shrunk by this share. They come from a first fit, and a smooth
# model's would otherwise make the fit trust its finest details.
SHRINKAGE = 0.01
# A bin at zero separation is weighted as if it were at this share of the next.
NEAREST = 0.25


@pytree
class VariogramProblem(Problem):
    """The observed values are −γ, after a first that is exactly zero and so fixes the constant."""

    variogram: Variogram
    semivariances: Semivariances

    @property
    def observed(self) -> Observed:
        data = self.variogram
        shares = data.estimate.pair_shares * data.valid
        return Observed(
            jnp.pad(-data.semivariance, (1, 0)),
            jnp.pad(shares, (1, 0), "maximum"),
            jnp.pad(data.separation, (1, 0)),
        )

    def expected(self, model: Kernel) -> Float[Array, " entries"]:
        return jnp.pad(-self.semivariances(model), (1, 0))


def solve_variogram(
    products: Problem,
    variogram: Variogram,
    measurement_of: Callable[[Kernel], Measurement],
    model: PyTree,
    free: Free,
) -> Solution:
    """Fit with the usual weights, N/h², and then with the covariance that the result implies.

    Further rounds gain nothing, and can run away. `measurement_of` gives the measurement with
    the noise that a model leaves unexplained.
    """
    measurement = measurement_of(example_of(model, products.extent))
    problem = VariogramProblem(
        **vars(products), variogram=variogram, semivariances=semivariances(measurement)
    )
    first = solve(problem, model, free, _usual_weights(problem)).fit.model

    def whitener_of(trial: Kernel) -> Whitener:
        detectors = measurement_of(trial).detectors
        differenced = replace(problem.semivariances.measurement, detectors=detectors)
        covariance = quickest_covariance(differenced, assume(differenced, trial)).covariance
        return _shrunk(problem, covariance)

    return solve(problem, first, free, whitener_of, rounds=1)


@compiled(light=True)
def _usual_weights(problem: VariogramProblem) -> Whitener:
    values, shares, h = (x[1:] for x in problem.observed)
    h = jnp.maximum(h, NEAREST * jnp.where(h > 0, h, h.max()).min())
    error = divide(h, jnp.sqrt(shares), shares > 0)
    error *= magnitude(values) / jnp.median(jnp.where(shares > 0, error, error.max()))
    return _whitener(problem, error, jnp.eye(len(h), dtype=error.dtype))


@compiled(light=True)
def _shrunk(problem: VariogramProblem, covariance: ShownMatrix) -> Whitener:
    error, coefficients = split_covariance(covariance)
    identity = jnp.eye(len(error), dtype=error.dtype)
    return _whitener(problem, error, coefficients + SHRINKAGE * (identity - coefficients))


def _whitener(problem: VariogramProblem, error: Shown, coefficients: ShownMatrix) -> Whitener:
    error = jnp.pad(error, (1, 0))
    valid = problem.observed.shares > 0
    return whitener(error, jnp.pad(coefficients, (1, 0)), valid, error[None][:0])
