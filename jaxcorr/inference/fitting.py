"""Least-squares fits of a model's parameters."""

import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxcorr._arrays import ArrayLike, divide, is_traced, matmul, safe_sqrt
from jaxcorr.estimator.inputs import check_field
from jaxcorr.estimator.result import Estimate, implied_offset
from jaxcorr.estimator.stacking import stack
from jaxcorr.estimator.terms import couple
from jaxcorr.geometry.base import Geometry
from jaxcorr.inference.expectation import expectation
from jaxcorr.inference.likelihood import Whitener, whitener_for
from jaxcorr.simulate.functions import traceable

MAX_STEPS = 200
# A covariance that depends on the model is brought up to date this many times.
ROUNDS = 4


class Fit(NamedTuple):
    """The result of `fit`.

    Attributes:
        model: The model with the best parameters.
        errors: The same pytree holding standard errors: `errors.length`, say. Zero if fixed.
        covariance: The parameters' covariance, in the order of the model's leaves.
        offset: What the model implies must be added to `estimate.correlation` to give C.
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


def fit(
    estimate: Estimate,
    model: Any,
    geometry: Geometry | Sequence[Geometry],
    weights: Any = None,
    *,
    covariance: ArrayLike | Callable[[Any], ArrayLike] | None = None,
    fixed: str | Sequence[str] = (),
    field_weights: ArrayLike | None = None,
) -> Fit:
    """Fit a model to a shape, by pushing it through the same estimator as the data.

    Args:
        estimate: The measurement, of one field or a stack.
        model: The starting point: a pytree such as `models.Gaussian(1.0, 3.0)`.
        geometry: The field's geometry, or one for each field of a stack. If the fields share
            their geometry and weights, pass them once.
        weights: The weights that the estimate used (for counts, by default, the exposure), or a
            sequence of them to match a sequence of geometries.
        covariance: The covariance of `estimate.correlation`, or a function from a model to it,
            which is then updated as the fit proceeds. By default, the estimate's own.
        fixed: Names of parameters to hold.
        field_weights: The weights given to `stack`, with a sequence of geometries.
    """
    geometries = [geometry] if not isinstance(geometry, Sequence) else list(geometry)
    if not isinstance(geometry, Sequence) or weights is None:
        weights = [weights] * len(geometries)
    if not geometries or len(weights) != len(geometries):
        raise ValueError(f"There are {len(geometries)} geometries but {len(weights)} weight maps.")
    model = traceable(geometries[0], model)
    free = ~select_parameters(model, fixed)
    fields = []
    for each, its_weights in zip(geometries, weights, strict=True):
        checked = check_field(each, its_weights, dtype=estimate.correlation.dtype)
        _require_same_bins(estimate, each)
        fields.append((each, checked.weights))

    for _ in range(ROUNDS if callable(covariance) else 1):
        whiten = whitener_for(estimate, covariance(model) if callable(covariance) else covariance)
        result = _fit(estimate.correlation, whiten, model, free, fields, field_weights)
        model = result.model
    if not is_traced(result.converged) and not np.asarray(result.converged):
        warnings.warn(
            "The fit did not converge, or the data do not determine every free parameter; "
            "try another start, or hold a parameter with `fixed`.",
            stacklevel=2,
        )
    return result


def _require_same_bins(estimate: Estimate, geometry: Geometry) -> None:
    ours, theirs = geometry.bins, estimate._bins
    same = (ours.basis, ours.shown) == (theirs.basis, theirs.shown)
    if same and not is_traced(ours, theirs):
        first, second = (np.asarray(b.edges)[b.visible] for b in (ours, theirs))
        same = bool(np.allclose(first, second, rtol=1e-6, atol=0))
    if not same:
        raise ValueError("geometry and estimate have different bins; pass the estimate's geometry.")


@jax.jit
def _fit(
    data: Array, whiten: Whitener, model: Any, free: Array, fields: Any, field_weights: Any
) -> Fit:
    couplings = [couple(*field) for field in fields]
    sizes, moved = relative_parameters(model)

    def predict(step: Array) -> Estimate:
        each = [expectation(coupling, moved(step * free)) for coupling in couplings]
        return each[0] if len(each) == 1 else stack(each, field_weights)

    def residuals(step: Array) -> Array:
        return whiten(predict(step).correlation - data)

    step, chi2, fisher, converged = _least_squares(residuals, jnp.zeros(len(sizes), data.dtype))
    relative = parameter_covariance(fisher, free)
    errors = sizes * safe_sqrt(jnp.diagonal(relative))
    predicted = predict(step)
    return Fit(
        model=moved(step * free),
        errors=ravel_pytree(model)[1](errors.astype(sizes.dtype)),
        covariance=sizes[:, None] * relative * sizes,
        offset=implied_offset(predicted),
        predicted=predicted,
        chi2=chi2,
        dof=whiten.usable.sum() - 1 - free.sum(),
        converged=converged & jnp.all(jnp.isfinite(errors)),
    )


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
