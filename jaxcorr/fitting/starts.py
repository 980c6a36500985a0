"""Where a fit to bins starts."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcorr.fitting.factors import factored
from jaxcorr.fitting.parameters import candidates, with_amplitudes
from jaxcorr.fitting.problem import Problem
from jaxcorr.models.base import parameters
from jaxcorr.models.coregional import Coregional
from jaxcorr.models.entries import from_vector, is_unset, to_vector
from jaxcorr.support.arithmetic import divide, magnitude, matmul, safe_sqrt
from jaxcorr.support.compiling import compiled
from jaxcorr.support.types import Array, Float, PyTree, Scalar, Shown

# When guesses are compared, separations under this share of the field count as that.
NEAREST = 1e-3
# A guess that would need a negative amplitude gets this share of its size instead.
FAINT = 1e-3
# Keeps a guess finite where two terms have one shape.
RIDGE = 1e-6


def starting_point(problem: Problem, model: PyTree) -> PyTree:
    """The model in the form that a search varies, with a value for any parameter that had none."""
    if is_unset(model):
        return _best_guess(problem, model)
    if isinstance(model, Coregional):
        dtype = problem.pairs[0].estimate.correlation.dtype
        return factored(model, model, np.zeros((len(model.terms), 1, 1), dtype))
    return from_vector(model, to_vector(model))  # Arrays, as in later rounds: one program serves.


@compiled(light=True)
def _best_guess(problem: Problem, model: PyTree) -> PyTree:
    """The candidate that fits best, once its matrices, or all its unset amplitudes, are scaled."""
    values, shares, separation = (x.reshape(len(problem.pairs), -1) for x in problem.observed)
    # These weights are between the pairs', which ignore narrow bins, and equal ones.
    distances = jnp.maximum(separation / problem.extent, NEAREST)
    roots = safe_sqrt(shares / shares.sum(axis=1, keepdims=True) / distances)
    rows, columns = np.transpose(problem.ends)

    def allowed(factors: Array) -> Array:
        if not any(x.value is None and x.name == "amplitude" for x in parameters(model)):
            return jnp.ones_like(factors)
        return factors if problem.signed else jnp.maximum(factors, FAINT * jnp.abs(factors))

    def judge(trial: PyTree) -> tuple[Array, Scalar]:
        if not isinstance(trial, Coregional):
            return _scaled(problem.expected(trial)[None], values[0], roots[0], allowed)
        shapes = problem.shapes(trial.models)[..., :-1] * problem.units[:, None, None]
        entries, misfits = jax.vmap(_scaled)(shapes, values, roots)
        # A length that needs a negative variance is a poor start.
        return entries, jnp.sum(misfits * (1 + (entries < 0).any(axis=1)) * (rows == columns))

    trials = jax.tree.map(jnp.asarray, candidates(model, problem.extent))
    factors, misfits = lax.map(judge, trials)
    best = jnp.nanargmin(misfits)
    trial, factors = jax.tree.map(lambda x: x[best].astype(values.dtype), (trials, factors))
    if not isinstance(model, Coregional):
        return with_amplitudes(model, trial, lambda x: x.value * factors[0])
    return factored(model, trial, factors[problem.places].T)


def _scaled(
    shapes: Float[Array, "terms shown"],
    values: Shown,
    roots: Shown,
    allowed: Callable[[Array], Array] = jnp.asarray,
) -> tuple[Float[Array, " terms"], Scalar]:
    """The factors on the shapes that best fit one pair, and the share of its squares left over."""
    unit, size = magnitude(values), magnitude(shapes)
    rows: Array = jnp.concatenate([values[None] / unit, shapes / size])
    rows = roots * (rows - jnp.average(rows, axis=1, weights=roots**2)[:, None])
    norms = jnp.linalg.norm(rows, axis=1)
    inverse = divide(1, norms, norms > 0)
    design = rows[1:] * inverse[1:, None]
    normal = matmul(design, design.T) + RIDGE * jnp.eye(len(design), dtype=design.dtype)
    factors = allowed(jnp.linalg.solve(normal, matmul(design, rows[0])) * inverse[1:] * unit / size)
    misses = matmul(factors * size / unit, rows[1:]) - rows[0]
    return factors, jnp.sum((misses * inverse[0]) ** 2)
