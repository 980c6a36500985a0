"""The scatter of a fit to counts, which are less Gaussian than its likelihood takes them to be.

Mock maps of the fitted model have a log-normal rate and Poisson counts. Each moves the fit by one
Newton step, and they share one factorisation, as further columns of the map.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcorr.estimator.measurement import Measured
from jaxcorr.fitting.factors import multiplied
from jaxcorr.fitting.least_squares import Fisher, parameter_covariance
from jaxcorr.fitting.maps.restricted import Restricted, restricted
from jaxcorr.fitting.peak import Peak
from jaxcorr.models.coregional import Coregional
from jaxcorr.models.entries import Free
from jaxcorr.simulate.observed import observe, sky_sampler
from jaxcorr.support.arithmetic import divide, matmul
from jaxcorr.support.compiling import compiled
from jaxcorr.support.pytree import replace
from jaxcorr.support.types import Array, Float, Key

# The mocks have about this many samples in all, within these limits on their number.
SAMPLES, FEWEST_MOCKS, MOST_MOCKS = 2**23, 32, 256
# So many maps of white noise show how the fit answers a change in the shot noise that it assumes.
NOISE_MAPS = 8
# A mock's mean rate is at least this share of its standard deviation, whatever the background left.
LEAST_MEAN = 0.125


def counts_covariance(
    measurement: Measured,
    data: Restricted,
    means: Float[Array, " maps"],
    peak: Peak,
    free: Free,
) -> Fisher:
    """The covariance of the parameters over their `sizes`. It is at least a Gaussian field's."""
    field = multiplied(peak.model)
    variances = jnp.atleast_2d(field(jnp.zeros((), means.dtype))).diagonal()
    means = jnp.maximum(means, LEAST_MEAN * jnp.sqrt(variances) + jnp.finfo(means.dtype).tiny)
    sky = sky_sampler(
        measurement, field, means if isinstance(field, Coregional) else means[0], np.inf
    )
    count = int(np.clip(SAMPLES // len(data.noise), FEWEST_MOCKS, MOST_MOCKS))
    return _sandwich(measurement, data, sky, peak, free, count=count)


@compiled(static="count")
def _sandwich(
    measurement: Measured,
    data: Restricted,
    sky: Callable[[Key], Array],
    peak: Peak,
    free: Free,
    count: int,
) -> Fisher:
    observed = jnp.stack([side.weights != 0 for side in measurement.sides])
    assumed = data.noise.reshape(observed.shape)

    def mock(key: Key) -> tuple[Array, Array]:
        drawn = observe(measurement, sky, key).reshape(observed.shape)
        found = restricted(measurement, list(drawn), data.blocks)
        ratios = (found.units / data.units)[:, None]
        noise = divide(
            found.noise.reshape(observed.shape) * ratios**2, assumed, observed & (assumed > 0)
        )
        values = found.columns[:, -1].reshape(observed.shape) * ratios
        return values.ravel(), noise.sum(axis=1) / observed.sum(axis=1)

    first, second = jax.random.split(jax.random.key(0))
    maps, levels = lax.map(mock, jax.random.split(first, count))
    white = jax.random.normal(second, (NOISE_MAPS, *observed.shape), maps.dtype)
    alone = (
        np.eye(len(observed), dtype=bool)[:, None, :, None] * white * jnp.sqrt(assumed) * observed
    )
    maps = jnp.concatenate([maps, alone.reshape(-1, observed.size)])
    together = replace(data, columns=jnp.concatenate([data.columns[:, :-1], maps.T], axis=1))

    def squares(step: Array) -> Float[Array, " maps"]:
        lower = together.factor(peak.moved(step), len(maps)).lower
        return jnp.sum(lower[-len(maps) :, -len(maps) :] ** 2, axis=1)

    zero = jnp.zeros_like(peak.sizes)
    # One parameter at a time, since batches of factorisations can wait for each other's threads.
    slopes = lax.map(lambda axis: jax.jvp(squares, (zero,), (axis,))[1], jnp.diag(zero + free)).T
    of_noise = slopes[count:].reshape(len(observed), NOISE_MAPS, -1).mean(axis=1)
    scores = (slopes[:count] - matmul(levels, of_noise)) / 2
    gaussian = parameter_covariance(peak.fisher, free)
    steps = matmul(scores - scores.mean(axis=0), jnp.where(jnp.isfinite(gaussian), gaussian, 0))
    scatter = (matmul(steps.T, steps) / (count - 1)).astype(gaussian.dtype)
    scatter += jnp.diag(jnp.maximum(jnp.diagonal(gaussian - scatter), 0))
    return jnp.where(jnp.isfinite(steps).all(), scatter, gaussian)
