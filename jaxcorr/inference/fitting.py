"""Least-squares fits of a model's parameters."""

import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxcorr._arrays import ArrayLike, divide, is_traced, matmul, nan_unless, safe_sqrt
from jaxcorr._compiling import lenient
from jaxcorr._pytree import replace
from jaxcorr.estimator.result import Estimate, about, implied_offset, shown_modes
from jaxcorr.estimator.stacking import stack
from jaxcorr.estimator.templates import orthonormalise
from jaxcorr.geometry.bins import Bins
from jaxcorr.inference.expectation import Forward
from jaxcorr.inference.likelihood import Whitener, whitener_for
from jaxcorr.simulate.functions import Apart, Domain, traceable

MAX_STEPS = 200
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


def select_parameters(model: Any, names: str | Sequence[str]) -> np.ndarray:
    """Flags for the entries of the flattened model that belong to the named parameters."""
    names = [names] if isinstance(names, str) else list(names)
    leaves = jax.tree.leaves_with_path(model)
    if not leaves:
        raise TypeError(
            "model has no parameters to vary; pass one of jaxcorr.models, or wrap a function as "
            "jax.tree_util.Partial(function, name=value)."
        )
    known = [jax.tree_util.keystr(path[-1:], simple=True) for path, _ in leaves]
    if unknown := set(names) - set(known):
        raise ValueError(f"model has no parameter {sorted(unknown)}; it has {known}.")
    return np.repeat([name in names for name in known], [np.size(leaf) for _, leaf in leaves])


def relative_parameters(model: Any) -> tuple[Array, Callable[[Array], Any]]:
    """Each parameter's size, and the model after a step measured in those sizes."""
    start, rebuild = ravel_pytree(model)
    sizes = lax.stop_gradient(jnp.where(start == 0, 1, jnp.abs(start)))
    return sizes, lambda step: rebuild(start + sizes * step.astype(start.dtype))


@lenient
def fit_fields(
    estimate: Estimate,
    model: Any,
    plans: Sequence[Measured],
    *,
    covariance: ArrayLike | Callable[[Any], ArrayLike] | None = None,
    fixed: str | Sequence[str] = (),
    field_weights: ArrayLike | None = None,
    strict: bool = True,
) -> Fit:
    """Fit through the measurements that the estimate was stacked from.

    Measurements that are not the estimate's are refused or, unless `strict`, draw a warning.
    """
    if not isinstance(estimate, Estimate) or estimate.valid.ndim != 1:
        raise TypeError("estimate must be one Estimate; stack a batch, or use jax.vmap.")
    model, fields = traceable(plans[0]._domain, model), [plan._forward() for plan in plans]
    singular = isinstance(model, Apart)
    model = model.model if isinstance(model, Apart) else model
    free = ~select_parameters(model, fixed)
    for field in fields:
        _require_same_bins(estimate, field.bins)
    matches = _matches(estimate, [(each.response, each.scale) for each in fields], field_weights)
    if not is_traced(matches) and not np.asarray(matches):
        problem = (
            "The estimate was made with another geometry, or other weights or templates, so the "
            "model would not be measured as the data were; fit with the estimate's own plan."
        )
        if strict:
            raise ValueError(problem)
        warnings.warn(problem, stacklevel=3)
    if strict and is_traced(matches):
        estimate = replace(estimate, correlation=nan_unless(matches, estimate.correlation))

    for _ in range(ROUNDS if callable(covariance) else 1):
        whiten = whitener_for(estimate, covariance(model) if callable(covariance) else covariance)
        result = _fit(estimate, whiten, model, free, fields, field_weights, singular)
        model = result.model
    if not is_traced(result.converged) and not np.asarray(result.converged):
        warnings.warn(
            "The fit did not converge, or the data do not determine every free parameter; "
            "try another start, or hold a parameter with `fixed`.",
            stacklevel=3,
        )
    if np.ndim(result.offset) and not is_traced(estimate._sums) and not estimate.hidden_modes:
        return result._replace(offset=result.offset[0])
    return result


@jax.jit
def _matches(estimate: Estimate, fields: list[Any], field_weights: Any) -> Array:
    """Whether these measurements, stacked, have the estimate's M and pair weights."""
    scales = jnp.stack([scale for _, scale in fields])
    shares = (scales / scales.max()) ** 2 * (
        1 if field_weights is None else jnp.ravel(jnp.asarray(field_weights))
    )
    responses = [estimate._sums.response, *(response for response, _ in fields)]
    count = max(len(each.normal) for each in responses)
    theirs, *ours = (
        jnp.pad(
            jnp.concatenate([each.pair_weight[None], each.normal]), (0, count - len(each.normal))
        )
        for each in responses
    )
    difference = theirs - jnp.tensordot(
        shares / shares.sum(), jnp.stack(ours), 1, precision=lax.Precision.HIGHEST
    )
    coarse = any(each.normal.dtype != jnp.float64 for each in responses)
    return jnp.abs(difference).max() <= (2e-4 if coarse else 1e-6) * theirs[0].max()


def _require_same_bins(estimate: Estimate, ours: Bins) -> None:
    theirs = estimate._bins
    same = (ours.basis, ours.shown) == (theirs.basis, theirs.shown)
    if same and not is_traced(ours, theirs):
        first, second = (np.asarray(b.edges)[b.visible] for b in (ours, theirs))
        same = bool(np.allclose(first, second, rtol=1e-6, atol=0))
    if not same:
        raise ValueError("geometry and estimate have different bins; pass the estimate's geometry.")


@jax.jit(static_argnames="singular")
def _fit(
    estimate: Estimate,
    whiten: Whitener,
    model: Any,
    free: Array,
    fields: Any,
    field_weights: Any,
    singular: bool,
) -> Fit:
    data = estimate.correlation
    sizes, moved = relative_parameters(model)

    def predict(step: Array) -> Estimate:
        trial = Apart(moved(step * free)) if singular else moved(step * free)
        each = [field(trial, estimate.means) for field in fields]
        return each[0] if len(each) == 1 else stack(each, field_weights)

    def residuals(step: Array) -> Array:
        return whiten(predict(step).correlation - data)

    step, chi2, fisher, converged = _least_squares(residuals, jnp.zeros(len(sizes), data.dtype))
    relative = parameter_covariance(fisher, free)
    errors = sizes * safe_sqrt(jnp.diagonal(relative))
    predicted = predict(step)
    if estimate._reference is not None:
        predicted = about(predicted, estimate._reference)
    return Fit(
        model=moved(step * free),
        errors=ravel_pytree(model)[1](errors.astype(sizes.dtype)),
        covariance=sizes[:, None] * relative * sizes,
        offset=_offset(predicted, moved(step * free), fields[0].relative),
        predicted=predicted,
        chi2=chi2,
        dof=whiten.freedom - free.sum(),
        converged=converged & jnp.all(jnp.isfinite(errors)),
    )


def _offset(predicted: Estimate, model: Any, relative: bool) -> Array:
    """What the shape lacks of C: a number or, if modes may be hidden, one for each bin."""
    constant, modes = implied_offset(predicted), shown_modes(predicted)
    if not len(modes):
        return constant
    pairs = predicted._sums.response.pair_weight[predicted._bins.visible] * predicted.valid
    rows = orthonormalise(jnp.concatenate([jnp.ones_like(modes[:1]), modes]), pairs).rows
    lacking = (
        model(predicted.separation) * (predicted.means.prod() if relative else 1)
        - predicted.correlation
    )
    return jnp.where(jnp.any(modes != 0), matmul(matmul(rows, pairs * lacking), rows), constant)


def parameter_covariance(fisher: Array, free: Array) -> Array:
    """The inverse of the free parameters' Fisher matrix, or NaN if it is singular."""
    scale = jnp.where(free, lax.rsqrt(jnp.where(free, jnp.diagonal(fisher), 1)), 0)
    lifted = scale[:, None] * fisher * scale + jnp.diag(~free)
    identity = jnp.eye(len(free), dtype=fisher.dtype)
    inverse = jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(lifted), True), identity)
    return scale[:, None] * inverse * scale


def _least_squares(
    residuals: Callable[[Array], Array], start: Array
) -> tuple[Array, Array, Array, Array]:
    """Levenberg–Marquardt: the best step, its χ², its Fisher matrix, and whether it settled."""
    eps = jnp.finfo(start.dtype).eps

    def measure(x: Array) -> tuple[Array, ...]:
        jacobian, r = jax.jacfwd(lambda x: (residuals(x),) * 2, has_aux=True)(x)
        return x, jnp.sum(r**2), matmul(jacobian.T, jacobian), matmul(r, jacobian)

    def newton(fisher: Array, slope: Array, damping: Any) -> Array:
        scale = divide(1, jnp.sqrt(jnp.diagonal(fisher)), jnp.diagonal(fisher) > 0)
        damped = scale[:, None] * fisher * scale + damping * jnp.eye(len(slope), dtype=slope.dtype)
        return -scale * jnp.linalg.solve(damped, scale * slope)

    def gain(point: tuple[Array, ...]) -> Array:
        """The fall in χ² that a full step promises: its length in standard errors, squared."""
        return -matmul(point[3], newton(point[2], point[3], 8 * eps))

    def unsettled(state: Any) -> Array:
        point, damping, count = state
        return (count == 0) | ((gain(point) > 1e-10) & (damping < 1e8) & (count < MAX_STEPS))

    def advance(state: Any) -> Any:
        point, damping, count = state
        trial = measure(point[0] + newton(point[2], point[3], damping))
        better = trial[1] < point[1]
        point = jax.tree.map(functools.partial(jnp.where, better), trial, point)
        return point, jnp.where(better, damping / 5, damping * 8), count + 1

    # Starting from an infinite χ² lets the loop's first pass measure the start itself.
    blank = (start, jnp.asarray(jnp.inf, start.dtype), jnp.outer(start, start), start)
    point, _, _ = lax.while_loop(unsettled, advance, (blank, jnp.asarray(0.05, start.dtype), 0))
    return point[0], point[1], point[2], (gain(point) < 1e-2) & jnp.isfinite(point[1])
