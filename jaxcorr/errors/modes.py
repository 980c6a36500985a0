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
from jaxcorr.estimator.measurement import Prepared, Setup


class Modes(NamedTuple):
    """Orthonormal patterns of the weighted residual, and what a map holds of them."""

    patterns: Array
    filters: Array  # The same as weights on the map itself.
    amplitudes: np.ndarray
    noise: np.ndarray  # The covariance of the amplitudes from the known noise.


def strongest_modes(setup: Setup, prepared: Prepared, values: Any, mean: Any, count: int) -> Modes:
    """The modes of a checked map, chosen without looking at it. For counts, `mean` is the rate."""
    side = prepared.coupling.sides[0]
    field = setup.fields[0]
    count = min(count, int(np.count_nonzero(np.asarray(side.weights))) - len(side.mixing))
    if count < 2:
        raise ValueError("Too few samples are observed to give an interval.")
    generic = mixture_for(setup.geometry)
    patterns, filters = _patterns(
        prepared,
        Mixture(generic.lengths / generic.lengths[0], generic.lengths, generic.radius),
        count=count,
    )
    values = np.asarray(values, float)
    variance = 0.0 if field.noise_variance is None else field.noise_variance
    if setup.counted:
        exposure = np.asarray(field.exposure, float)
        spurious = 0.0 if field.spurious is None else field.spurious
        gain = (exposure > 0) / np.where(exposure > 0, exposure, 1)
        values = (values - spurious) * gain
        variance = (max(float(mean), 0) * exposure + spurious) * gain**2
    rows = np.asarray(filters, float)
    values = values - np.asarray(side.weights, float) @ values
    return Modes(patterns, filters, rows @ values, (rows * np.asarray(variance, float)) @ rows.T)


@compiled(static="count")
def _patterns(prepared: Prepared, kernel: Kernel, count: int) -> tuple[Array, Array]:
    engine = prepared.coupling.engine
    side = prepared.coupling.sides[0]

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


def mode_covariance(setup: Setup, prepared: Prepared, filters: Array, model: Kernel) -> Array:
    """The amplitudes' covariance for a field with this C."""
    return matmul(filters, prepared.coupling.engine.convolve(filters, setup.blurred(model)).T)
