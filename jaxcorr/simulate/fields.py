"""Gaussian and log-normal fields, and Poisson counts."""

import contextlib
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcorr._support.arithmetic import magnitude, nan_unless
from jaxcorr._support.arrays import checked_key, is_traced, real_array, working_float
from jaxcorr._support.compiling import compiled, lenient
from jaxcorr._support.foreign import axes_of, in_order
from jaxcorr._support.messages import warn
from jaxcorr._support.pytree import pytree, static
from jaxcorr._support.types import Array, ArrayLike
from jaxcorr.bins.kernels import Kernel, Mapped
from jaxcorr.geometry.base import Geometry
from jaxcorr.models.checks import Domain, check_model
from jaxcorr.simulate.methods.base import Method
from jaxcorr.simulate.methods.choice import methods_for

# Errors in the covariance, as fractions of the model's range over the field.
GOOD_ENOUGH = 1e-4  # No further method is tried.
TOLERANCE = 1e-3
LOGNORMAL_LIMIT = 2e-2  # Up to here a log-normal field draws a warning, not an error.
# JAX's Poisson sampler works in float32, which fails for large means.
LARGE_MEAN = 1e4


@pytree
class Sampler:
    """A field ready to be drawn: call it with a key. A pytree, made by `sampler`.

    Attributes:
        error: The largest difference between the Gaussian field's covariance and the one asked
            for, as a fraction of that one's range over the field.
    """

    error: Array
    _geometry: Geometry
    _factors: tuple[Any, ...]
    _choice: Array
    _deviation: Array
    _mean: Array
    _methods: tuple[Method, ...] = static()
    _lognormal: bool = static()

    @lenient
    def __call__(self, key: Array) -> Array:
        return _draw(self, checked_key(key))

    def __repr__(self) -> str:
        return f"Sampler({self._geometry!r}, {[method.name for method in self._methods]})"


@jax.jit
def _draw(sampler: Sampler, key: Array) -> Array:
    draws = [
        functools.partial(method.draw, sampler._geometry.space, factor)
        for method, factor in zip(sampler._methods, sampler._factors, strict=True)
    ]
    field = sampler._deviation * lax.switch(sampler._choice, draws, key)
    return sampler._mean * jnp.exp(field) if sampler._lognormal else sampler._mean + field


def _factor(
    geometry: Geometry, model: Kernel, log_mean: Array | None, method: Method, dtype: Any
) -> tuple[Any, Array, Array]:
    """A method's factor for the Gaussian field scaled to order one, its error, and the scale."""

    covariance = Mapped(
        model, lambda c: c if log_mean is None else jnp.log1p(c / log_mean / log_mean)
    )
    probes = covariance(jnp.asarray(Domain.of(geometry).across()))
    unit = magnitude(probes)
    factor, error = method.factor(geometry.space, Mapped(covariance, lambda c: c / unit), dtype)
    eps = jnp.finfo(dtype).eps
    error = jnp.maximum(error - 64 * eps, 0) / jnp.maximum(jnp.ptp(probes) / unit, eps)
    error = jnp.where(jnp.isnan(error) | ~geometry.is_sound(), jnp.inf, error)
    return factor, lax.stop_gradient(error).astype(dtype), jnp.sqrt(unit).astype(dtype)


_compiled_factor = compiled(static=("method", "dtype"), light=True)(_factor)


def _choose(methods: list[Method], attempt: Any, tolerance: float, concrete: bool) -> list[Any]:
    """(method, factor, error, scale) for each method that may be the best."""
    tried: list[Any] = [(methods[0], *attempt(methods[0]))]
    for method in methods[1:]:
        best = functools.reduce(jnp.minimum, [each[2] for each in tried])
        last_resort = method.name == "dense" and len(methods) > 2
        done = best <= (tolerance if last_resort else min(GOOD_ENOUGH, tolerance))
        run = functools.partial(attempt, method)
        if not concrete:
            blank = jax.eval_shape(run)[0]

            def skip(blank: Any = blank) -> Any:
                zeros = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), blank)
                return zeros, jnp.full_like(tried[0][2], jnp.inf), tried[0][3]

            tried.append((method, *lax.cond(done, skip, run)))
        elif not done:
            tried.append((method, *run()))
    return [min(tried, key=lambda each: float(each[2]))] if concrete else tried


@lenient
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
            field. By default 1e-3; for a log-normal field 2e-2, with a warning above 1e-3.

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
    mean = _checked_mean(mean, lognormal).astype(dtype)
    concrete = (
        checked.values is not None
        and not is_traced(geometry)
        and not (lognormal and is_traced(mean))
    )
    default = LOGNORMAL_LIMIT if lognormal else TOLERANCE
    limit = default if tolerance is None else tolerance

    def attempt(method: Method) -> Any:
        if method.on_host and not concrete:
            raise ValueError(
                "Beyond 8,192 scattered samples the model's spectrum is fitted on the host; make "
                "the sampler outside jit and grad, and pass it in."
            )
        factor = _factor if method.on_host else _compiled_factor
        return factor(geometry, checked.function, mean if lognormal else None, method, dtype)

    # A known model is factored now, even inside jit, so that a failure can be an error.
    with jax.core.eval_context() if concrete else contextlib.nullcontext():
        tried = _choose(methods_for(geometry.space, checked.function), attempt, limit, concrete)
        methods, factors, errors, deviations = zip(*tried, strict=True)
        choice = jnp.argmin(jnp.stack(errors))
        error = jnp.min(jnp.stack(errors))
        deviation = nan_unless(error <= limit, deviations[0])
    if not is_traced(error):
        _report(float(error), limit, lognormal, quiet=tolerance is not None)
    if lognormal:
        variance = checked.function(jnp.zeros(())).astype(dtype)
        mean = mean / jnp.sqrt(1 + variance / mean / mean)  # The median.
    return Sampler(error, geometry, factors, choice, deviation, mean, methods, lognormal)


def _checked_mean(mean: ArrayLike, lognormal: bool) -> Any:
    mean = real_array("mean", mean)
    if mean.ndim:
        raise ValueError(f"mean must be one number, but has shape {mean.shape}; add a map after.")
    ok = (mean > (0 if lognormal else -np.inf)) & (mean < np.inf)
    if is_traced(ok):
        return nan_unless(ok, mean * 1.0)
    if not ok:
        raise ValueError(f"mean must be finite, and positive if log-normal, but got {mean}.")
    return mean


def _report(error: float, limit: float, lognormal: bool, quiet: bool) -> None:
    cause = (
        "No log-normal field has this correlation function unless log(1 + C/mean²) is positive "
        "definite; lower the amplitude"
        if lognormal
        else "It is not positive definite on this geometry, or is both rough and long-ranged on "
        "too large a grid; change the model"
    )
    text = f"is off by {error:.2g} of its range. {cause}, or pass a tolerance to accept that."
    if error > limit:
        raise ValueError(f"model cannot be simulated: the nearest covariance {text}")
    if error > TOLERANCE and not quiet:
        warn(f"The simulated covariance {text}")


def gaussian(
    key: Array,
    geometry: Geometry,
    model: Kernel,
    mean: ArrayLike = 0.0,
    *,
    tolerance: float | None = None,
) -> Array:
    """One Gaussian map with correlation function `model`; vmap over keys. See `sampler`."""
    return sampler(geometry, model, mean, tolerance=tolerance)(key)


def lognormal(
    key: Array,
    geometry: Geometry,
    model: Kernel,
    mean: ArrayLike,
    *,
    tolerance: float | None = None,
) -> Array:
    """One positive, log-normal map with this mean and correlation function. See `sampler`."""
    return sampler(geometry, model, mean, lognormal=True, tolerance=tolerance)(key)


@lenient
def counts(
    key: Array, rate: ArrayLike, exposure: ArrayLike, spurious: ArrayLike | None = None
) -> Array:
    """Poisson counts with mean rate · exposure + spurious, and 0 where the exposure is zero.

    The counts are whole numbers held as floats, so that a bad traced value can give NaN.
    """
    dtype = working_float(rate, exposure, spurious)
    axes = axes_of(rate, exposure, spurious)
    given = {"rate": rate, "exposure": exposure, "spurious": 0 if spurious is None else spurious}
    arrays = {
        name: real_array(name, in_order(axes, value)).astype(dtype) for name, value in given.items()
    }
    if len({array.shape for array in arrays.values()} - {()}) > 1:
        shapes = {name: array.shape for name, array in arrays.items()}
        raise ValueError(f"The shapes differ: {shapes}; pass maps of one shape, or numbers.")
    for name, array in arrays.items():
        bad = ~((array >= 0) & (array < np.inf)) & (arrays["exposure"] != 0)
        if not is_traced(bad) and bad.any():
            raise ValueError(
                f"{name} is negative or not finite at {bad.sum():,} sample(s); it must be zero or "
                "more. For a rate that stays positive use simulate.lognormal."
            )
    return _counts(checked_key(key), *arrays.values())


@jax.jit
def _counts(key: Array, rate: Array, exposure: Array, spurious: Array) -> Array:
    mean = lax.stop_gradient(jnp.where(exposure != 0, rate * exposure + spurious, 0))
    ok = (exposure == 0) | ((rate >= 0) & (exposure > 0) & (spurious >= 0) & jnp.isfinite(mean))
    first, second = jax.random.split(key)
    small = jax.random.poisson(first, jnp.where(ok & (mean < LARGE_MEAN), mean, 0))
    # The normal limit with its correction for skewness.
    z = jax.random.normal(second, mean.shape, mean.dtype)
    large = jnp.round(mean + jnp.sqrt(mean) * z + (z**2 - 1) / 6)
    return nan_unless(ok, jnp.where(mean < LARGE_MEAN, small.astype(mean.dtype), large))
