"""Least-squares fits of a model's parameters."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcorr._support.arithmetic import divide, magnitude, matmul, nan_unless, safe_sqrt
from jaxcorr._support.arrays import is_traced
from jaxcorr._support.compiling import compiled, lenient
from jaxcorr._support.messages import warn
from jaxcorr._support.types import Array, ArrayLike
from jaxcorr.bins.kernels import Pairs, evaluate
from jaxcorr.estimator.expectation import Forward, mean_estimate
from jaxcorr.estimator.result import (
    Estimate,
    about,
    implied_offset,
    showing_self_pairs,
    shown_modes,
)
from jaxcorr.estimator.stacking import stack
from jaxcorr.estimator.templates import orthonormalise
from jaxcorr.estimator.variogram import Variogram
from jaxcorr.fitting.least_squares import least_squares, parameter_covariance
from jaxcorr.fitting.likelihood import Whitener, whitener_for
from jaxcorr.fitting.matching import require_match
from jaxcorr.fitting.parameters import (
    Coordinates,
    as_model,
    candidates,
    first_of,
    from_vector,
    is_unset,
    select_parameters,
)
from jaxcorr.models.base import parameters, with_values
from jaxcorr.models.checks import Apart, Domain, traceable

# A covariance that depends on the model is brought up to date this many times.
ROUNDS = 4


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

    model: Any
    errors: Any
    covariance: Array
    offset: Array
    predicted: Estimate
    chi2: Array
    dof: Array
    converged: Array


class Measured(Protocol):
    """A plan of either kind."""

    @property
    def _domain(self) -> Domain: ...

    def _forward(self) -> Forward: ...

    def _showing_self_pairs(self) -> Self: ...

    def _covariance_for(self, estimate: Estimate, model: Any) -> Array: ...


def fit_fields(*args: Any, **options: Any) -> Fit:
    """The fit that `solve` finds."""
    return solve(*args, **options)[0]


@lenient
def solve(
    estimate: Estimate | Variogram,
    model: Any,
    plans: Sequence[Measured],
    *,
    covariance: ArrayLike | Callable[[Any], ArrayLike] | None = None,
    fixed: str | Sequence[str] = (),
    field_weights: ArrayLike | None = None,
    strict: bool = True,
) -> tuple[Fit, Callable[[Any, Any], Fit]]:
    """Fit through the measurements that the estimate was stacked from.

    The function returned fits again, from a model and flags for what is free, with the final
    covariance.

    Measurements that are not the estimate's are refused or, unless `strict`, draw a warning.
    """
    estimate = estimate.estimate if isinstance(estimate, Variogram) else estimate
    model = as_model(model)
    if not isinstance(estimate, Estimate) or estimate.valid.ndim != 1:
        raise TypeError("estimate must be one Estimate; stack a batch, or use jax.vmap.")
    free = ~select_parameters(model, fixed)
    asked = estimate
    if any(
        each.value is None and not flag for each, flag in zip(parameters(model), free, strict=False)
    ):
        raise ValueError("A parameter that is fixed needs a value; give it one in the model.")
    if covariance is None and (estimate.error is None or needs_self_pairs(estimate, model)):
        if needs_self_pairs(estimate, model):
            estimate = showing_self_pairs(estimate)
            plans = [plan._showing_self_pairs() for plan in plans]
        covariance = _from_the_model(estimate, plans, field_weights)
    fields = [plan._forward() for plan in plans]
    domain = plans[0]._domain
    estimate = require_match(estimate, fields, field_weights, strict)

    guesses, scaled = candidates(model, domain.extent) if is_unset(model) else (None, [])
    checked = traceable(domain, model if guesses is None else first_of(guesses))
    problem = _Problem(estimate, fields, field_weights, domain.extent)
    singular = isinstance(checked, Apart)
    model = model if guesses is None else _best_guess(problem, guesses, tuple(scaled), singular)
    for _ in range(ROUNDS if callable(covariance) else 1):
        whiten = whitener_for(estimate, covariance(model) if callable(covariance) else covariance)
        samples = estimate.jackknife_parts if covariance is None else None
        result = _fit(problem, whiten, samples, model, free, singular)
        model = result.model
    if not is_traced(result.converged) and not np.asarray(result.converged):
        warn(
            "The fit did not converge, or the data do not determine every free parameter; "
            "try another start, or hold a parameter with `fixed`."
        )
    predicted, offset = _finish(asked, result.predicted, model, fields[0].relative)
    if np.ndim(offset) and not is_traced(asked.equations) and not asked.hidden_modes:
        offset = offset[0]
    refit = functools.partial(_fit, problem, whiten, samples, singular=singular)
    return result._replace(predicted=predicted, offset=offset), refit


def needs_self_pairs(estimate: Estimate, model: Any) -> bool:
    """Whether the model has a nugget, which only the hidden bin of self-pairs can show."""
    return estimate.bins.hides_self_pairs and any(x.owner == "nugget" for x in parameters(model))


def _from_the_model(
    estimate: Estimate, plans: Sequence[Measured], field_weights: Any
) -> Callable[[Any], Any]:
    """The estimate's covariance as a function of the model."""

    def covariance(model: Any) -> Any:
        each = [plan._covariance_for(estimate, model) for plan in plans]
        if len(each) == 1:
            return each[0]
        means = [mean_estimate(plan._forward(), model, estimate.means) for plan in plans]
        fields = [mean.with_covariance(matrix) for mean, matrix in zip(means, each, strict=True)]
        return stack(fields, field_weights, errors="propagate").covariance

    return covariance


class _Problem(NamedTuple):
    estimate: Estimate
    fields: list[Forward]
    field_weights: Any
    extent: Any

    def predict(self, model: Any, singular: bool) -> Estimate:
        each = [
            field(Apart(model) if singular else model, self.estimate.means) for field in self.fields
        ]
        return each[0] if len(each) == 1 else stack(each, self.field_weights, errors=None)


@compiled(static=("scaled", "singular"), light=True)
def _best_guess(problem: _Problem, guesses: Any, scaled: tuple[bool, ...], singular: bool) -> Any:
    """The guess that fits best by pair weight, once its unset amplitudes are scaled together."""
    data = problem.estimate
    shares = data.equations.response.pair_weight[data.bins.visible] * data.valid
    # Between pair weights, which ignore the narrow bins, and equal ones, which trust the last.
    roots = safe_sqrt(
        shares / shares.sum() / jnp.maximum(data.separation, 1e-3 * problem.extent) * problem.extent
    )
    unit = magnitude(data.correlation)

    def weighted(shape: Array) -> Array:
        return roots * (shape - jnp.average(shape, weights=roots**2))

    def judge(guess: Any) -> tuple[Array, Array]:
        ours = weighted(problem.predict(guess, singular).correlation)
        theirs = weighted(data.correlation / unit)
        factor = (
            divide(matmul(ours, theirs), matmul(ours, ours), jnp.any(ours != 0))
            if any(scaled)
            else 1 / unit
        )
        factor = factor if problem.fields[0].signed else jnp.maximum(factor, 1e-3 * jnp.abs(factor))
        return jnp.sum((factor * ours - theirs) ** 2), factor * unit

    misfits, factors = lax.map(judge, guesses)
    best = jnp.nanargmin(misfits)
    leaves = [
        (x[best] * (factors[best] if flag else 1)).astype(data.correlation.dtype)
        for x, flag in zip(jax.tree.leaves(guesses), scaled, strict=True)
    ]
    return with_values(guesses, leaves)


@compiled(static="singular", light=True)
def _fit(
    problem: _Problem, whiten: Whitener, samples: Any, model: Any, free: Array, singular: bool
) -> Fit:
    data = problem.estimate.correlation
    place = Coordinates.about(model, problem.extent, problem.fields[0].signed)

    def residuals(step: Array) -> tuple[Array, Estimate]:
        predicted = problem.predict(from_vector(model, place.values(step * free)), singular)
        return whiten(predicted.correlation - data).astype(data.dtype), predicted

    point, settled = least_squares(
        residuals, *(x.astype(data.dtype) for x in (place.low, place.high))
    )
    relative = parameter_covariance(point.fisher, free)
    chi2 = point.chi2
    dof = whiten.freedom - free.sum()
    if samples is not None:
        # A covariance from few samples inflates χ², and both the parameters' scatter and how far
        # the Fisher matrix understates it.
        spare = nan_unless(samples - 2 > dof, samples - 2 - dof)
        relative *= (samples - 1) * (samples - 2) / (spare * (spare + 1))
        chi2 *= spare / (samples - 1)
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
    estimate: Estimate, predicted: Estimate, model: Any, relative: bool
) -> tuple[Estimate, Array]:
    """The prediction with the estimate's bins and zero point, and what its shape lacks of C."""
    if predicted.bins.shows_self_pairs:
        predicted = showing_self_pairs(predicted, False)
    predicted = predicted if estimate.reference is None else about(predicted, estimate.reference)
    constant = implied_offset(predicted)
    modes = shown_modes(predicted)
    if not len(modes):
        return predicted, constant
    pairs = predicted.equations.response.pair_weight[predicted.bins.visible] * predicted.valid
    rows = orthonormalise(jnp.concatenate([jnp.ones_like(modes[:1]), modes]), pairs).rows
    r = predicted.separation
    angle = 0.0 if predicted.direction is None else predicted.direction
    whole = evaluate(model, Pairs(r, False, (r * jnp.cos(angle), r * jnp.sin(angle))))
    lacking = whole * (predicted.means.prod() if relative else 1) - predicted.correlation
    return predicted, jnp.where(
        jnp.any(modes != 0), matmul(matmul(rows, pairs * lacking), rows), constant
    )
