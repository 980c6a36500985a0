"""A map as a measurement would observe it."""

import jax
import jax.numpy as jnp

from jaxcorr._support.arithmetic import safe_sqrt
from jaxcorr._support.compiling import compiled
from jaxcorr._support.types import Array, ArrayLike
from jaxcorr.bins.kernels import Kernel
from jaxcorr.estimator.measurement import Setup
from jaxcorr.simulate.fields import Sampler, counts, sampler


def sky_sampler(
    setup: Setup, model: Kernel, mean: ArrayLike | None, tolerance: float | None = None
) -> Sampler:
    """The sampler of the field before it is blurred: Gaussian, or log-normal for counts."""
    if setup.crossed:
        raise ValueError(
            "A cross-correlation's plan cannot simulate, since C_ab does not describe the two "
            "maps; build them from fields drawn with simulate.gaussian."
        )
    if setup.counted and mean is None:
        raise ValueError("Counts need a mean rate; pass mean.")
    where = setup.geometry if setup.psf is None else setup.psf.widen(setup.geometry)
    return sampler(
        where, model, 0.0 if mean is None else mean, lognormal=setup.counted, tolerance=tolerance
    )


@compiled()
def observe(setup: Setup, sky: Sampler, key: Array) -> Array:
    """One draw, blurred and with its noise; 0 where unobserved."""
    geometry = setup.geometry
    field = setup.fields[0]
    first, second = jax.random.split(key)
    seen = sky(first) if setup.psf is None else setup.psf.blur_map(sky(first))
    seen = seen.ravel().astype(setup.dtype)
    if setup.counted:
        seen = counts(second, jnp.maximum(seen, 0), field.exposure, field.spurious)
    elif field.noise_variance is not None:
        seen += safe_sqrt(field.noise_variance) * jax.random.normal(second, seen.shape, seen.dtype)
    return jnp.where(field.weights != 0, seen, 0).reshape(geometry.shape)
