"""A map as a measurement would observe it."""

import jax
import jax.numpy as jnp

from jaxcorr.bins.kernels import Kernel
from jaxcorr.estimator.measurement import Measurement
from jaxcorr.simulate.fields import Sampler, sampler
from jaxcorr.simulate.poisson import counts
from jaxcorr.sums.fourier.torus import Image
from jaxcorr.support.arithmetic import safe_sqrt
from jaxcorr.support.compiling import compiled
from jaxcorr.support.types import ArrayLike, Key


def sky_sampler(
    measurement: Measurement, model: Kernel, mean: ArrayLike | None, tolerance: float | None = None
) -> Sampler:
    """The sampler of the field before it is blurred: Gaussian, or log-normal for counts."""
    if measurement.crossed:
        raise ValueError(
            "A cross-correlation's plan cannot simulate, since C_ab does not describe the two "
            "maps; build them from fields drawn with simulate.gaussian."
        )
    if measurement.counted and mean is None:
        raise ValueError("Counts need a mean rate; pass mean.")
    where = (
        measurement.geometry
        if measurement.psf is None
        else measurement.psf.widen(measurement.geometry)
    )
    return sampler(
        where,
        model,
        0.0 if mean is None else mean,
        lognormal=measurement.counted,
        tolerance=tolerance,
    )


@compiled()
def observe(measurement: Measurement, sky: Sampler, key: Key) -> Image:
    """One draw, blurred and with its noise; 0 where unobserved."""
    geometry = measurement.geometry
    detector = measurement.detectors[0]
    first, second = jax.random.split(key)
    seen = sky(first) if measurement.psf is None else measurement.psf.blur_map(sky(first))
    seen = seen.ravel().astype(measurement.dtype)
    if detector.exposure is not None:
        seen = counts(second, jnp.maximum(seen, 0), detector.exposure, detector.spurious)
    elif detector.noise_variance is not None:
        seen += safe_sqrt(detector.noise_variance) * jax.random.normal(
            second, seen.shape, seen.dtype
        )
    return jnp.where(detector.weights != 0, seen, 0).reshape(geometry.shape)
