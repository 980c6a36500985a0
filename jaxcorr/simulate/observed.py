"""A map as a measurement would observe it."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcorr._arrays import ArrayLike, safe_sqrt
from jaxcorr.estimator.measurement import Setup
from jaxcorr.geometry.kernels import Kernel
from jaxcorr.simulate.fields import counts, sampler


def observe(setup: Setup, key: Array, model: Kernel, mean: ArrayLike | None) -> Array:
    """A Gaussian field with its noise, or the counts from a log-normal one; 0 where unobserved."""
    if setup.crossed:
        raise ValueError(
            "A cross-correlation's plan cannot simulate, since C_ab does not describe the two "
            "maps; build them from fields drawn with simulate.gaussian."
        )
    if setup.counted and mean is None:
        raise ValueError("Counts need a mean rate; pass mean.")
    geometry, field, psf = setup.geometry, setup.fields[0], setup.psf
    first, second = jax.random.split(key)
    where = geometry if psf is None else psf.widen(geometry)
    sky = sampler(where, model, 0.0 if mean is None else mean, lognormal=setup.counted)(first)
    sky = (sky if psf is None else psf.blur_map(geometry, sky)).ravel().astype(setup.dtype)
    if setup.counted:
        sky = counts(second, jnp.maximum(sky, 0), field.exposure, field.spurious)
    elif field.noise_variance is not None:
        sky += safe_sqrt(field.noise_variance) * jax.random.normal(second, sky.shape, sky.dtype)
    return jnp.where(field.weights != 0, sky, 0).reshape(geometry.shape)
