"""Least-squares fits of a model's parameters."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp

from jaxcorr.fitting.joint import JointProblem
from jaxcorr.fitting.least_squares import least_squares, parameter_covariance
from jaxcorr.fitting.likelihood import Whitener
from jaxcorr.fitting.parameters import Coordinates, Free, are_determined, from_vector
from jaxcorr.fitting.problem import Problem
from jaxcorr.fitting.result import Fit
from jaxcorr.support.arithmetic import nan_unless, safe_sqrt
from jaxcorr.support.compiling import compiled
from jaxcorr.support.types import Array, ArrayLike, PyTree, Scalar

# A covariance that depends on the model is brought up to date this many times.
ROUNDS = 4

# A matrix, a function from a model to one, "model" or "estimate", or None for the default.
Covariance: TypeAlias = ArrayLike | Callable[[PyTree], ArrayLike] | str | None
# A fit with one covariance, from a model and what is free.
Refit: TypeAlias = Callable[[PyTree, Free], Fit]


class Solution(NamedTuple):
    """A fit, and what its limits need."""

    fit: Fit
    refit: Refit
    reweighed: Callable[[PyTree], Refit] | None = None  # With a model's covariance, if it varies.
    caution: float | Scalar = 1.0  # The factor on a rise in χ² that allows for a noisy covariance.
    blank: float | Scalar = 0.0  # If it varies, the χ² of no correlation at all.


def solve(
    problem: Problem | JointProblem,
    model: PyTree,
    free: Free,
    whiten: Whitener | Callable[[PyTree], Whitener],
    parts: Scalar | None = None,
    rounds: int = ROUNDS,
) -> Solution:
    """Fit from this start, with a whitener or a function that gives a model's."""
    if isinstance(whiten, Whitener):
        refit = functools.partial(whitened_fit, problem, whiten, parts)
        fit = refit(model, free)
        return Solution(fit, refit, None, 1.0 if parts is None else 1 - (fit.dof - 1) / (parts - 2))

    def reweighed(model: PyTree) -> Refit:
        return functools.partial(whitened_fit, problem, whiten(model), None)

    for _ in range(rounds):
        last = whiten(model)
        refit = functools.partial(whitened_fit, problem, last, None)
        fit = refit(model, free)
        model = fit.model
    return Solution(fit, refit, reweighed, blank=_blank(problem, last))


@compiled(light=True)
def _blank(problem: Problem | JointProblem, whiten: Whitener) -> Scalar:
    return jnp.sum(whiten(problem.observed.values) ** 2)


@compiled(light=True)
def whitened_fit(
    problem: Problem | JointProblem,
    whiten: Whitener,
    parts: Scalar | None,
    model: PyTree,
    free: Free,
) -> Fit:
    """The least squares, for a covariance that may be a jackknife's of so many `parts`."""
    data = problem.observed.values
    place = Coordinates.about(model, problem.extent, problem.signed)

    def residuals(step: Array) -> Array:
        expected = problem.expected(from_vector(model, place.values(step * free)))
        return whiten(expected - data).astype(data.dtype)

    point, settled = least_squares(
        residuals, place.low.astype(data.dtype), place.high.astype(data.dtype)
    )
    relative = parameter_covariance(point.fisher, free)
    chi2 = point.chi2
    dof = whiten.freedom - free.sum()
    if parts is not None:
        # A covariance from few samples inflates χ², and both the parameters' scatter and how far
        # the Fisher matrix understates it.
        spare = nan_unless(parts - 2 > dof, parts - 2 - dof)
        relative *= (parts - 1) * (parts - 2) / (spare * (spare + 1))
        chi2 *= spare / (parts - 1)
    slopes = place.slopes(point.x * free)
    errors = slopes * safe_sqrt(jnp.diagonal(relative))
    runaway = place.logarithmic & free & ((point.x <= place.low) | (point.x >= place.high))
    best = from_vector(model, jnp.where(free, place.settled(point.x), place.start))
    return Fit(
        model=best,
        errors=from_vector(model, errors.astype(slopes.dtype)),
        covariance=slopes[:, None] * relative * slopes,
        offset=jnp.zeros((), data.dtype),
        predicted=problem.predict(best),
        chi2=chi2,
        dof=dof,
        converged=settled & are_determined(model, errors) & ~runaway.any(),
    )
