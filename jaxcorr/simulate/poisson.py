"""Poisson counts."""

from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcorr.support.arithmetic import nan_unless
from jaxcorr.support.arrays import checked_key, is_traced, real_array, working_float
from jaxcorr.support.compiling import numpy_promotion
from jaxcorr.support.foreign import axes_of, in_order
from jaxcorr.support.types import Array, ArrayLike, Float, Key

# JAX's Poisson sampler works in float32, which fails for large means.
LARGE_MEAN = 1e4

Level: TypeAlias = Float[Array, "*#shape"]


@numpy_promotion
def counts(
    key: Key, rate: ArrayLike, exposure: ArrayLike, spurious: ArrayLike | None = None
) -> Level:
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
def _counts(key: Key, rate: Level, exposure: Level, spurious: Level) -> Level:
    mean = lax.stop_gradient(jnp.where(exposure != 0, rate * exposure + spurious, 0))
    ok = (exposure == 0) | ((rate >= 0) & (exposure > 0) & (spurious >= 0) & jnp.isfinite(mean))
    first, second = jax.random.split(key)
    small = jax.random.poisson(first, jnp.where(ok & (mean < LARGE_MEAN), mean, 0))
    # The normal limit with its correction for skewness.
    z = jax.random.normal(second, mean.shape, mean.dtype)
    large = jnp.round(mean + jnp.sqrt(mean) * z + (z**2 - 1) / 6)
    return nan_unless(ok, jnp.where(mean < LARGE_MEAN, small.astype(mean.dtype), large))
