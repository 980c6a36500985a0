"""The scatter of a fit to counts, which are less Gaussian than its likelihood takes them to be.

Mock maps of the fitted model have a log-normal rate and Poisson counts. Each moves the fit by one
Newton step, and they share one factorisation, as further columns of the map.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcorr.estimator.measurement import Measurement
from jaxcorr.fitting.least_squares import Fisher, parameter_covariance
from jaxcorr.fitting.maps.descent import Peak
from jaxcorr.fitting.maps.limits import Bounds
from jaxcorr.fitting.maps.restricted import Restricted, restricted
from jaxcorr.fitting.parameters import Free, from_vector, ranges
from jaxcorr.fitting.profiles import deviations
from jaxcorr.simulate.fields import Sampler
from jaxcorr.simulate.observed import observe, sky_sampler
from jaxcorr.support.arithmetic import divide, matmul
from jaxcorr.support.compiling import compiled
from jaxcorr.support.pytree import replace
from jaxcorr.support.types import Array, Float, Key, PyTree, Scalar

# The mocks have about this many samples in all, within these limits on their number.
SAMPLES, FEWEST_MOCKS, MOST_MOCKS = 2**23, 32, 256
# So many maps of white noise show how the fit answers a change in the shot noise that it assumes.
NOISE_MAPS = 8
# A mock's mean rate is at least this share of its standard deviation, whatever the background left.
LEAST_MEAN = 0.125


def counts_covariance(
    measurement: Measurement, data: Restricted, model: PyTree, mean: Scalar, peak: Peak, free: Free
) -> Fisher:
    """The covariance of the parameters over their `sizes`. It is at least a Gaussian field's."""
    least = LEAST_MEAN * jnp.sqrt(model(jnp.zeros((), mean.dtype))) + jnp.finfo(mean.dtype).tiny
    sky = sky_sampler(measurement, model, jnp.maximum(mean, least), np.inf)
    count = int(np.clip(SAMPLES // data.space.size, FEWEST_MOCKS, MOST_MOCKS))
    return _sandwich(measurement, data, sky, model, peak, free, count=count)


def widened(
    limits: Bounds, model: PyTree, peak: Peak, free: Free, errors: np.ndarray, level: float
) -> Bounds:
    """A Gaussian field's limits, with what these `errors` have beyond its own added in quadrature.

    What must be positive is taken in its logarithm, unless it is within an error of zero.
    """
    values, gaussian = np.asarray(peak.values), np.asarray(peak.errors(free))
    positive = np.asarray(ranges(model, 1.0, signed=False))[0] >= 0
    sides = np.array([[-1], [1]])
    with np.errstate(all="ignore"):
        further = deviations(level) * np.sqrt(np.maximum(errors**2 - gaussian**2, 0))
        unit = np.maximum(values, gaussian)
        reach = np.hypot(np.log1p((limits - values) / unit), further / unit)
        in_logs = np.maximum(values + unit * np.expm1(sides * reach), 0)
        found = np.where(positive, in_logs, values + sides * np.hypot(limits - values, further))
    return np.where(np.isnan(found) | ~free, limits, found).astype(limits.dtype)


@compiled(static="count")
def _sandwich(
    measurement: Measurement,
    data: Restricted,
    sky: Sampler,
    model: PyTree,
    peak: Peak,
    free: Free,
    count: int,
) -> Fisher:
    observed = measurement.coupling.weights != 0

    def mock(key: Key) -> tuple[Array, Array]:
        found = restricted(measurement, observe(measurement, sky, key).ravel(), data.blocks)
        ratio = found.unit / data.unit
        noise = divide(found.noise * ratio**2, data.noise, observed).sum() / observed.sum()
        return found.columns[:, -1] * ratio, noise

    first, second = jax.random.split(jax.random.key(0))
    maps, levels = lax.map(mock, jax.random.split(first, count))
    white = jax.random.normal(second, (NOISE_MAPS, len(observed)), maps.dtype)
    maps = jnp.concatenate([maps, white * jnp.sqrt(data.noise) * observed])
    together = replace(data, columns=jnp.concatenate([data.columns[:, :-1], maps.T], axis=1))

    def squares(step: Array) -> Float[Array, " maps"]:
        lower, _ = together.factor(from_vector(model, peak.values + peak.sizes * step), len(maps))
        return jnp.sum(lower[-len(maps) :, -len(maps) :] ** 2, axis=1)

    zero = jnp.zeros_like(peak.values)
    # One parameter at a time, since batches of factorisations can wait for each other's threads.
    slopes = lax.map(lambda axis: jax.jvp(squares, (zero,), (axis,))[1], jnp.diag(zero + free)).T
    scores = (slopes[:count] - levels[:, None] * slopes[count:].mean(axis=0)) / 2
    gaussian = parameter_covariance(peak.fisher, free)
    steps = matmul(scores - scores.mean(axis=0), jnp.where(jnp.isfinite(gaussian), gaussian, 0))
    scatter = (matmul(steps.T, steps) / (count - 1)).astype(gaussian.dtype)
    scatter += jnp.diag(jnp.maximum(jnp.diagonal(gaussian - scatter), 0))
    return jnp.where(jnp.isfinite(steps).all(), scatter, gaussian)
