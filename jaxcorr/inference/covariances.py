"""The covariance of the reconstructed shape.

The field, or the intensity behind the counts, is taken to have Gaussian third and fourth moments.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcorr._arrays import ArrayLike, divide, is_traced, matmul, nan_unless, whole_number
from jaxcorr._limits import require_memory
from jaxcorr.estimator.solve import solver
from jaxcorr.estimator.terms import Coupling, couple, normalise
from jaxcorr.geometry.base import Geometry, Kernel
from jaxcorr.geometry.grid import Grid
from jaxcorr.inference.moments import (
    Assumptions,
    assume_counts,
    assume_diffuse,
    moments,
    poisson_terms,
)
from jaxcorr.inference.traces import (
    Probes,
    draw_probes,
    exact_traces,
    nearest_definite,
    probed_traces,
    require_dense,
)

# On a grid, each probe brings this many groups of random fields.
GROUPS_PER_PROBE = 5


class StochasticCovariance(NamedTuple):
    """A covariance found with random probes.

    Attributes:
        covariance: The covariance of `Estimate.correlation`.
        accuracy: For each bin, the relative standard error of its error bar.
    """

    covariance: Array
    accuracy: Array


class Scaled(NamedTuple):
    """A covariance in units of `unit`², with its accuracy and the valid bins."""

    covariance: Array
    unit: Array
    accuracy: Array
    valid: Array


def scaled_covariance(coupling: Coupling, assumed: Assumptions, probes: Probes | None) -> Scaled:
    """The covariance of the shape: exact if there are no probes."""
    geometry, alpha = coupling.geometry, coupling.weights
    scaled, solved = moments(assumed, alpha), solver(coupling.response, geometry.bins)

    def of_shape(matrix: Array) -> Array:
        return matmul(matmul(solved.shape, matrix), solved.shape.T)

    if probes is None:
        total = of_shape(exact_traces(geometry, alpha, scaled))
        uncertainty = jnp.zeros(len(total), alpha.dtype)
    else:
        known, samples = probed_traces(geometry, alpha, scaled, probes)
        samples = of_shape(samples)
        total = of_shape(known) + nearest_definite(samples.mean(axis=0))
        variances = jax.lax.stop_gradient(jnp.diagonal(samples, axis1=1, axis2=2))
        uncertainty = variances.std(axis=0, ddof=1) / len(samples) ** 0.5
    if scaled.gain is not None:
        total += of_shape(poisson_terms(coupling, scaled))
    total = (total + total.T) / 2 * (solved.valid[:, None] & solved.valid)
    accuracy = divide(uncertainty, 2 * jnp.diagonal(total), jnp.diagonal(total) > 0)
    return Scaled(total, scaled.unit, accuracy, solved.valid)


def probes_for(
    key: Array, geometry: Geometry, assumed: Assumptions, modes: int, samples: int
) -> Probes:
    """Probes suited to the assumed field and its weights."""
    alpha, _ = normalise(geometry, assumed.field.weights)
    return draw_probes(key, geometry, alpha, moments(assumed, alpha), modes, samples)


def require_probed(geometry: Geometry, assumed: Assumptions, probes: int) -> None:
    """Refuse a stochastic covariance that would not fit in memory."""
    rows = (10 if assumed.mean is None else 16) * geometry.bins.count + 8 * probes
    rows += 32 * 2 ** len(geometry.shape) if isinstance(geometry, Grid) else 0
    require_memory(
        f"A covariance of {geometry.size:,} samples in {geometry.bins.count} bins",
        assumed.field.weights.dtype.itemsize * rows * geometry.size,
        "Rebin the map, use fewer bins",
    )


@functools.partial(jax.jit, static_argnames="count")
def _covariance(
    geometry: Geometry, assumed: Assumptions, key: Array | None, count: int
) -> tuple[StochasticCovariance, Array]:
    samples = count * (GROUPS_PER_PROBE if isinstance(geometry, Grid) else 1)
    probes = None if key is None else probes_for(key, geometry, assumed, count, samples)
    scaled = scaled_covariance(couple(geometry, assumed.field.weights), assumed, probes)
    matrix = scaled.covariance * scaled.unit * scaled.unit
    variance = jnp.diagonal(matrix)
    lost = (variance == 0) & (jnp.diagonal(scaled.covariance) > 0)
    in_range = ~jnp.any(lost | jnp.isinf(variance))
    return StochasticCovariance(nan_unless(in_range, matrix), scaled.accuracy), in_range


def _run(
    geometry: Geometry, assumed: Assumptions, key: Array | None = None, probes: int = 0
) -> StochasticCovariance:
    dtype = assumed.field.weights.dtype
    if key is None:
        mend = "Use stochastic_covariance or stochastic_covariance_counts"
        require_dense("An exact covariance", geometry, dtype.itemsize, mend)
    else:
        require_probed(geometry, assumed, whole_number("probes", probes, 2))
    result, in_range = _covariance(geometry, assumed, key, probes)
    if not is_traced(in_range) and not np.asarray(in_range):
        raise ValueError(
            f"The covariance, of order C², is outside the range of {dtype}; use float64, or units "
            "in which the values are nearer to one."
        )
    return result


def covariance(
    geometry: Geometry,
    model: Kernel,
    weights: ArrayLike | None = None,
    *,
    noise_variance: ArrayLike | None = None,
) -> Array:
    """The exact covariance of `estimate(...).correlation` for a Gaussian field and noise.

    Cov_pq = 2 tr(Q_p Σ Q_q Σ), where the estimate is sᵀQ_p s. It is singular, since the shape
    has zero mean. For up to 5,000 samples; beyond that see `stochastic_covariance`.
    """
    return _run(geometry, assume_diffuse(geometry, model, weights, noise_variance)).covariance


def covariance_counts(
    geometry: Geometry,
    model: Kernel,
    mean: ArrayLike,
    exposure: ArrayLike,
    *,
    spurious: ArrayLike | None = None,
    weights: ArrayLike | None = None,
) -> Array:
    """The exact covariance of `estimate_counts(...).correlation` for a Gaussian intensity.

    `mean` and `model` describe the rate. The Poisson terms are all included, and so is the
    randomness of the subtracted v^R R̄.
    """
    assumed = assume_counts(geometry, model, mean, exposure, spurious, weights)
    return _run(geometry, assumed).covariance


def stochastic_covariance(
    key: Array,
    geometry: Geometry,
    model: Kernel,
    weights: ArrayLike | None = None,
    *,
    noise_variance: ArrayLike | None = None,
    probes: int = 12,
) -> StochasticCovariance:
    """`covariance` for any number of samples. More `probes` give better `accuracy`."""
    return _run(geometry, assume_diffuse(geometry, model, weights, noise_variance), key, probes)


def stochastic_covariance_counts(
    key: Array,
    geometry: Geometry,
    model: Kernel,
    mean: ArrayLike,
    exposure: ArrayLike,
    *,
    spurious: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    probes: int = 12,
) -> StochasticCovariance:
    """`covariance_counts` for any number of samples. The Poisson terms stay exact."""
    assumed = assume_counts(geometry, model, mean, exposure, spurious, weights)
    return _run(geometry, assumed, key, probes)
