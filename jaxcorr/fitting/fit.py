"""Least-squares fits of a model's parameters."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np

from jaxcorr.bins.kernels import Kernel, along_angle
from jaxcorr.estimator.result import (
    Estimate,
    about,
    implied_offset,
    showing_self_pairs,
    shown_modes,
)
from jaxcorr.estimator.templates import orthonormalise
from jaxcorr.fitting.least_squares import least_squares, parameter_covariance
from jaxcorr.fitting.likelihood import Whitener, whitener_for
from jaxcorr.fitting.parameters import (
    Coordinates,
    Free,
    from_vector,
)
from jaxcorr.fitting.problem import Problem
from jaxcorr.support.arithmetic import matmul, nan_unless, safe_sqrt
from jaxcorr.support.arrays import is_false, is_traced
from jaxcorr.support.compiling import compiled
from jaxcorr.support.messages import warn
from jaxcorr.support.types import Array, ArrayLike, Flag, Float, Index, PyTree, Scalar, Shown

# A covariance that depends on the model is brought up to date this many times.
ROUNDS = 4

# A matrix, a function from a model to one, or None for the estimate's own.
Covariance: TypeAlias = ArrayLike | Callable[[PyTree], ArrayLike] | None


class Fit(NamedTuple):
    """The result of `fit`.

    Attributes:
        model: The model with the best parameters.
        errors: The same pytree holding standard errors: `errors.length`, say. Zero if fixed.
        covariance: The parameters' covariance, in the order of the model's leaves.
        offset: What the model implies must be added to `estimate.correlation` to give C. If a
            trend hides modes, it has a value for each bin.
        predicted: The model's `expected` estimate.
        chi2: The sum of squared, whitened residuals.
        dof: Its degrees of freedom.
        converged: Whether a minimum was found at which every free parameter is determined.
    """

    model: PyTree
    errors: PyTree
    covariance: Float[Array, "parameters parameters"]
    offset: Scalar | Shown
    predicted: Estimate
    chi2: Scalar
    dof: Index
    converged: Flag


class Solution(NamedTuple):
    """A fit, and a function that fits again with its covariance, from a model and what is free."""

    fit: Fit
    refit: Callable[[PyTree, Free], Fit]


def solve(
    problem: Problem, model: PyTree, free: Free, covariance: Covariance, asked: Estimate
) -> Solution:
    """Fit from this start. The prediction has the bins and the zero point of `asked`."""
    estimate = problem.estimate
    parts = estimate.jackknife_parts if covariance is None else None
    for _ in range(ROUNDS if callable(covariance) else 1):
        whiten = whitener_for(estimate, covariance(model) if callable(covariance) else covariance)
        refit = functools.partial(_fit, problem, whiten, parts)
        fit = refit(model, free)
        model = fit.model
    if is_false(fit.converged):
        warn(
            "The fit did not converge, or the data do not determine every free parameter; "
            "try another start, or hold a parameter with `fixed`."
        )
    predicted, offset = _finish(asked, fit.predicted, model, problem.forwards[0].relative)
    if np.ndim(offset) and not is_traced(asked.equations) and not asked.hidden_modes:
        offset = offset[0]
    return Solution(fit._replace(predicted=predicted, offset=offset), refit)


@compiled(light=True)
def _fit(
    problem: Problem, whiten: Whitener, parts: Scalar | None, model: PyTree, free: Free
) -> Fit:
    """The least squares, for a covariance that may be a jackknife's of so many `parts`."""
    data = problem.estimate.correlation
    place = Coordinates.about(model, problem.extent, problem.forwards[0].signed)

    def residuals(step: Array) -> tuple[Array, Estimate]:
        predicted = problem.predict(from_vector(model, place.values(step * free)))
        return whiten(predicted.correlation - data).astype(data.dtype), predicted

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
    return Fit(
        model=from_vector(model, place.values(point.x * free)),
        errors=from_vector(model, errors.astype(slopes.dtype)),
        covariance=slopes[:, None] * relative * slopes,
        offset=jnp.zeros((), data.dtype),
        predicted=point.extra,
        chi2=chi2,
        dof=dof,
        converged=settled & jnp.all(jnp.isfinite(errors)) & ~runaway.any(),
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
    constant = implied_offset(predicted)
    modes = shown_modes(predicted)
    if not len(modes):
        return predicted, constant
    pairs = predicted.pair_shares * predicted.valid
    rows = orthonormalise(jnp.concatenate([jnp.ones_like(modes[:1]), modes]), pairs).rows
    angle = 0.0 if predicted.direction is None else predicted.direction
    whole = along_angle(model, predicted.separation, angle)
    lacking = whole * (predicted.means.prod() if relative else 1) - predicted.correlation
    along_modes = matmul(matmul(rows, pairs * lacking), rows)
    return predicted, jnp.where(jnp.any(modes != 0), along_modes, constant)
