"""Gaussian and log-normal fields."""

import contextlib
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcorr.bins.kernels import Kernel, Mapped
from jaxcorr.geometry.base import Geometry
from jaxcorr.models.checks import Domain, check_model
from jaxcorr.simulate.methods.base import Method, Root
from jaxcorr.simulate.methods.choice import methods_for
from jaxcorr.sums.fourier.torus import Image
from jaxcorr.support.arithmetic import magnitude, nan_unless
from jaxcorr.support.arrays import checked_key, is_traced, real_array, working_float
from jaxcorr.support.compiling import compiled, numpy_promotion
from jaxcorr.support.pytree import pytree, static
from jaxcorr.support.types import Array, ArrayLike, Index, Key, Scalar, Shaped

# Errors in the covariance, as fractions of the model's range over the field.
GOOD_ENOUGH = 1e-4  # No further method is tried.
TOLERANCE = 1e-3
LOGNORMAL_LIMIT = 5e-3  # No log-normal field has an exactly Gaussian C, but most come this near.
# A root is off by this many units in the last place however well it suits the model.
ROUND_OFF_ULPS = 64


@pytree
class Sampler:
    """A field ready to be drawn: call it with a key. A pytree, made by `sampler`.

    Attributes:
        error: The largest difference between the Gaussian field's covariance and the one asked
            for, as a fraction of that one's range over the field.
    """

    error: Scalar
    _geometry: Geometry
    _roots: tuple[Root, ...]  # One for each method that may be the best.
    _choice: Index
    _deviation: Scalar
    _mean: Scalar
    _methods: tuple[Method, ...] = static()
    _lognormal: bool = static()

    @numpy_promotion
    def __call__(self, key: Key) -> Image:
        return self._draw(checked_key(key))

    @jax.jit
    def _draw(self, key: Key) -> Image:
        draws = [
            functools.partial(method.draw, self._geometry.space, root)
            for method, root in zip(self._methods, self._roots, strict=True)
        ]
        field = self._deviation * lax.switch(self._choice, draws, key)
        return self._mean * jnp.exp(field) if self._lognormal else self._mean + field

    def __repr__(self) -> str:
        return f"Sampler({self._geometry!r}, {[method.name for method in self._methods]})"


class _Attempt(NamedTuple):
    """A method's root for the Gaussian field scaled to order one, its error, and that scale."""

    root: Root
    error: Scalar
    deviation: Scalar


def _attempt(
    geometry: Geometry, model: Kernel, log_mean: Scalar | None, method: Method, dtype: np.dtype
) -> _Attempt:
    gaussian = (
        model if log_mean is None else Mapped(model, lambda c: jnp.log1p(c / log_mean / log_mean))
    )
    trials = gaussian(jnp.asarray(Domain.of(geometry).across())) * 1.0
    unit = magnitude(trials)
    root, error = method.factor(geometry.space, Mapped(gaussian, lambda c: c / unit), dtype)
    eps = jnp.finfo(dtype).eps
    error = jnp.maximum(error - ROUND_OFF_ULPS * eps, 0) / jnp.maximum(jnp.ptp(trials) / unit, eps)
    error = jnp.where(jnp.isnan(error) | ~geometry.is_sound(), jnp.inf, error)
    return _Attempt(root, lax.stop_gradient(error).astype(dtype), jnp.sqrt(unit).astype(dtype))


_compiled_attempt = compiled(static=("method", "dtype"), light=True)(_attempt)


def _choose(
    methods: list[Method], attempt: Callable[[Method], _Attempt], tolerance: float, concrete: bool
) -> dict[Method, _Attempt]:
    """Each method that may be the best. Under a trace that is all of them, skipped at run time."""
    first = attempt(methods[0])
    tried = {methods[0]: first}

    def skipped(run: Callable[[], _Attempt]) -> _Attempt:
        zeros = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(run).root)
        return _Attempt(zeros, jnp.full_like(first.error, jnp.inf), first.deviation)

    for method in methods[1:]:
        best = functools.reduce(jnp.minimum, [each.error for each in tried.values()])
        last_resort = method.name == "dense" and len(methods) > 2
        done = best <= (tolerance if last_resort else min(GOOD_ENOUGH, tolerance))
        run = functools.partial(attempt, method)
        if not concrete:
            tried[method] = lax.cond(done, functools.partial(skipped, run), run)
        elif not done:
            tried[method] = run()
    if not concrete:
        return tried
    chosen = min(tried, key=lambda method: float(tried[method].error))
    return {chosen: tried[chosen]}


@numpy_promotion
def sampler(
    geometry: Geometry,
    model: Kernel,
    mean: ArrayLike = 0.0,
    *,
    lognormal: bool = False,
    tolerance: float | None = None,
) -> Sampler:
    """Factor a field's covariance once, for many draws.

    Args:
        geometry: Where to sample. The footprint is not applied.
        model: C as a function of separation.
        mean: The field's mean, one number.
        lognormal: Whether the field is log-normal instead of Gaussian.
        tolerance: The error to accept in the covariance, as a fraction of its range over the
            field. By default 1e-3; for a log-normal field 5e-3.

    Raises:
        ValueError: If no method meets the tolerance. With a traced model the maps are NaN.

    Examples:
        >>> grid = jc.Grid((8, 8), [0, 2, 5, 10])
        >>> model = jc.models.Exponential(1.0, 3.0)
        >>> keys = jax.random.split(jax.random.key(0), 5)
        >>> jax.vmap(jc.simulate.sampler(grid, model))(keys).shape
        (5, 8, 8)
    """
    checked = check_model(Domain.of(geometry), model)
    dtype = working_float(mean, *jax.tree.leaves(checked.function))
    mean = checked_mean(mean, lognormal).astype(dtype)
    concrete = checked.values is not None and not is_traced(geometry, mean if lognormal else None)
    default = LOGNORMAL_LIMIT if lognormal else TOLERANCE
    limit = default if tolerance is None else tolerance

    def attempt(method: Method) -> _Attempt:
        if method.on_host and not concrete:
            raise ValueError(
                "Beyond 8,192 scattered samples the model's spectrum is fitted on the host; make "
                "the sampler outside jit and grad, and pass it in."
            )
        run = _attempt if method.on_host else _compiled_attempt
        return run(geometry, checked.function, mean if lognormal else None, method, dtype)

    # A known model is factored now, even inside jit, so that a failure can be an error.
    with jax.core.eval_context() if concrete else contextlib.nullcontext():
        tried = _choose(methods_for(geometry.space, checked.function), attempt, limit, concrete)
        roots, errors, deviations = zip(*tried.values(), strict=True)
        choice = jnp.argmin(jnp.stack(errors))
        error = jnp.min(jnp.stack(errors))
        deviation = nan_unless(error <= limit, deviations[0])
    if not is_traced(error):
        require_within(float(error), limit, lognormal)
    if lognormal:
        variance = checked.function(jnp.zeros(())).astype(dtype)
        mean = mean / jnp.sqrt(1 + variance / mean / mean)  # The median.
    return Sampler(error, geometry, roots, choice, deviation, mean, tuple(tried), lognormal)


def checked_mean(mean: ArrayLike, lognormal: bool) -> Shaped[Array, ""]:
    """A user's mean. A bad one that is traced becomes NaN."""
    mean = real_array("mean", mean)
    if mean.ndim:
        raise ValueError(f"mean must be one number, but has shape {mean.shape}; add a map after.")
    ok = (mean > (0 if lognormal else -np.inf)) & (mean < np.inf)
    if is_traced(ok):
        return nan_unless(ok, mean * 1.0)
    if not ok:
        raise ValueError(f"mean must be finite, and positive if log-normal, but got {mean}.")
    return mean


def require_within(error: float, limit: float, lognormal: bool) -> None:
    """Refuse a covariance whose error is over the limit."""
    cause = (
        "No log-normal field has this correlation function unless log(1 + C/mean²) is positive "
        "definite; lower the amplitude"
        if lognormal
        else "It is not positive definite on this geometry, or is both rough and long-ranged on "
        "too large a grid; change the model"
    )
    if error > limit:
        raise ValueError(
            f"model cannot be simulated: the nearest covariance is off by {error:.2g} of its "
            f"range. {cause}, or pass a tolerance to accept that."
        )


def gaussian(
    key: Key,
    geometry: Geometry,
    model: Kernel,
    mean: ArrayLike = 0.0,
    *,
    tolerance: float | None = None,
) -> Image:
    """One Gaussian map with correlation function `model`; vmap over keys. See `sampler`."""
    return sampler(geometry, model, mean, tolerance=tolerance)(key)


def lognormal(
    key: Key,
    geometry: Geometry,
    model: Kernel,
    mean: ArrayLike,
    *,
    tolerance: float | None = None,
) -> Image:
    """One positive, log-normal map with this mean and correlation function. See `sampler`."""
    return sampler(geometry, model, mean, lognormal=True, tolerance=tolerance)(key)
