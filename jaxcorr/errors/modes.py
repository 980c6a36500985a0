"""A map's strongest modes, whose likelihood is Gaussian where that of its estimate is not.

They are blind to the mean and the templates, so the likelihood is a restricted one.
"""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxcorr.bins.kernels import Kernel
from jaxcorr.errors.plug_in import mixture_for
from jaxcorr.estimator.describe import checked_maps
from jaxcorr.estimator.measurement import Measurement
from jaxcorr.estimator.result import Estimate
from jaxcorr.estimator.terms import Coupling
from jaxcorr.support.arithmetic import matmul
from jaxcorr.support.compiling import compiled
from jaxcorr.support.pytree import replace
from jaxcorr.support.types import Array, ArrayLike, Float

# White noise of this share of the generic signal keeps the patterns independent.
WHITE = 0.01

Patterns: TypeAlias = Float[Array, "modes samples"]


class Modes(NamedTuple):
    """Orthonormal patterns of the weighted residual, and what a map holds of them."""

    patterns: Patterns
    filters: Patterns  # The same as weights on the map itself.
    amplitudes: Float[np.ndarray, " modes"]
    noise: Float[np.ndarray, "modes modes"]  # The amplitudes' covariance from the known noise.


def strongest_modes(
    measurement: Measurement, values: ArrayLike, estimate: Estimate, count: int
) -> Modes:
    """The modes of a map with this estimate. They are chosen without looking at it."""
    side = measurement.coupling.sides[0]
    detector = measurement.detectors[0]
    count = min(count, int(np.count_nonzero(np.asarray(side.weights))) - side.count)
    if count < 2:
        raise ValueError("Too few samples are observed to give an interval.")
    family = mixture_for(measurement.geometry)
    generic = replace(family, amplitudes=family.lengths / family.lengths[0])
    patterns, filters = _patterns(measurement.coupling, generic, count=count)
    maps, _ = checked_maps(measurement, values)
    signal = np.asarray(maps[0], float)
    variance = np.asarray(
        0.0 if detector.noise_variance is None else detector.noise_variance, float
    )
    if measurement.counted:
        exposure = np.asarray(detector.exposure, float)
        background = np.asarray(detector.background, float)
        gain = (exposure > 0) / np.where(exposure > 0, exposure, 1)
        signal = (signal - background) * gain
        variance = (max(float(estimate.mean), 0) * exposure + background) * gain**2
    rows = np.asarray(filters, float)
    signal = signal - np.asarray(side.weights, float) @ signal
    return Modes(patterns, filters, rows @ signal, (rows * variance) @ rows.T)


@compiled(static="count")
def _patterns(coupling: Coupling, kernel: Kernel, count: int) -> tuple[Patterns, Patterns]:
    engine = coupling.engine
    side = coupling.sides[0]

    def filters(rows: Array) -> Array:
        return side.weights * side.residual(rows)

    def strengthen(_: Array, rows: Array) -> Array:
        seen = filters(rows)
        images = side.weighted_residual(
            side.weights * (engine.convolve(seen, kernel) + WHITE * seen)
        )
        return jnp.linalg.qr(images.T)[0].T

    start = jax.random.normal(jax.random.key(0), (count, engine.space.size), side.weights.dtype)
    patterns = jax.lax.fori_loop(0, 2, strengthen, start)
    return patterns, filters(patterns)


def mode_covariance(
    measurement: Measurement, filters: Patterns, model: Kernel
) -> Float[Array, "modes modes"]:
    """The amplitudes' covariance for a field with this C."""
    return matmul(
        filters, measurement.coupling.engine.convolve(filters, measurement.blurred(model)).T
    )
