"""A map's strongest modes, whose likelihood is Gaussian where that of its estimate is not.

They are blind to the mean and the templates, so the likelihood is a restricted one.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcorr._support.arithmetic import matmul
from jaxcorr._support.compiling import compiled
from jaxcorr._support.types import Array
from jaxcorr.bins.kernels import Kernel
from jaxcorr.errors.plug_in import Mixture, mixture_for
from jaxcorr.estimator.measurement import Measurement


class Modes(NamedTuple):
    """Orthonormal patterns of the weighted residual, and what a map holds of them."""

    patterns: Array
    filters: Array  # The same as weights on the map itself.
    amplitudes: np.ndarray
    noise: np.ndarray  # The covariance of the amplitudes from the known noise.


def strongest_modes(measurement: Measurement, values: Any, mean: Any, count: int) -> Modes:
    """The modes of a checked map, chosen without looking at it. For counts, `mean` is the rate."""
    side = measurement.coupling.sides[0]
    detector = measurement.detectors[0]
    count = min(count, int(np.count_nonzero(np.asarray(side.weights))) - side.count)
    if count < 2:
        raise ValueError("Too few samples are observed to give an interval.")
    generic = mixture_for(measurement.geometry)
    patterns, filters = _patterns(
        measurement,
        Mixture(generic.lengths / generic.lengths[0], generic.lengths, generic.radius),
        count=count,
    )
    values = np.asarray(values, float)
    variance = 0.0 if detector.noise_variance is None else detector.noise_variance
    if measurement.counted:
        exposure = np.asarray(detector.exposure, float)
        spurious = 0.0 if detector.spurious is None else detector.spurious
        gain = (exposure > 0) / np.where(exposure > 0, exposure, 1)
        values = (values - spurious) * gain
        variance = (max(float(mean), 0) * exposure + spurious) * gain**2
    rows = np.asarray(filters, float)
    values = values - np.asarray(side.weights, float) @ values
    return Modes(patterns, filters, rows @ values, (rows * np.asarray(variance, float)) @ rows.T)


@compiled(static="count")
def _patterns(measurement: Measurement, kernel: Kernel, count: int) -> tuple[Array, Array]:
    engine = measurement.coupling.engine
    side = measurement.coupling.sides[0]

    def filters(rows: Array) -> Array:
        return side.weights * side.residual(rows)

    def strengthen(_: Any, rows: Array) -> Array:
        seen = filters(rows)
        # A little white noise keeps the rows independent.
        images = side.weighted_residual(
            side.weights * (engine.convolve(seen, kernel) + 0.01 * seen)
        )
        return jnp.linalg.qr(images.T)[0].T

    start = jax.random.normal(jax.random.key(0), (count, engine.space.size), side.weights.dtype)
    patterns = jax.lax.fori_loop(0, 2, strengthen, start)
    return patterns, filters(patterns)


def mode_covariance(measurement: Measurement, filters: Array, model: Kernel) -> Array:
    """The amplitudes' covariance for a field with this C."""
    return matmul(
        filters, measurement.coupling.engine.convolve(filters, measurement.blurred(model)).T
    )
