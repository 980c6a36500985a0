"""The statistics assumed for a field, in a unit that makes its variance of order one."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcorr.bins.kernels import Kernel, Mapped
from jaxcorr.estimator.detector import Detector
from jaxcorr.estimator.inputs import check_level
from jaxcorr.estimator.measurement import Measurement
from jaxcorr.estimator.result import Estimate
from jaxcorr.estimator.terms import Coupling
from jaxcorr.geometry.base import Geometry
from jaxcorr.models.checks import Domain, check_model, traceable
from jaxcorr.support.arithmetic import divide, magnitude, nan_unless
from jaxcorr.support.arrays import is_traced, real_array
from jaxcorr.support.compiling import compiled
from jaxcorr.support.types import Array, ArrayLike, Map, MapOrScalar, Scalar


class Assumptions(NamedTuple):
    """What a covariance needs beyond the measurement's description."""

    model: Kernel  # C, or C_ab.
    own: tuple[Kernel, ...]  # Each map's C, if there are two.
    means: tuple[MapOrScalar, ...]  # Each map's mean rate, for counts.


def assume(
    measurement: Measurement,
    model: Kernel,
    mean: ArrayLike | None = None,
    own: Sequence[Kernel | None] = (None, None),
) -> Assumptions:
    """Check the models, and the mean rate: a number or a map, or a pair for two maps."""
    if [each is not None for each in own] != [measurement.crossed] * 2:
        raise ValueError(
            "A cross-correlation's errors depend on each map's own C: pass both model_a and "
            "model_b for a plan from prepare_cross, and neither for any other."
        )
    if measurement.counted != (mean is not None):
        raise ValueError(
            "Counts need a mean rate, for their shot noise: pass mean for counts alone."
        )
    means: tuple[Array, ...] = ()
    if mean is not None:
        is_pair = isinstance(mean, list | tuple) or getattr(mean, "shape", ()) == (2,)
        given = mean if measurement.crossed and is_pair else [mean] * len(measurement.detectors)
        each_map = zip(measurement.detectors, given, strict=True)
        means = tuple(_rate(measurement, detector, rate) for detector, rate in each_map)
    geometry = measurement.geometry
    if own[0] is None or own[1] is None:
        return Assumptions(with_variance(geometry, model, "model"), (), means)
    checked = with_variance(geometry, own[0], "model_a"), with_variance(geometry, own[1], "model_b")
    return Assumptions(traceable(Domain.of(geometry), model), checked, means)


def _rate(measurement: Measurement, detector: Detector, mean: ArrayLike) -> MapOrScalar:
    mean = real_array("mean", mean)
    if mean.ndim:
        return check_level(measurement.geometry, "mean", mean, detector.weights)
    if not (is_traced(mean) or 0 <= mean < np.inf):
        raise ValueError(f"mean must be a finite rate, zero or more, but got {mean}.")
    mean = mean.astype(measurement.dtype)
    return nan_unless(mean >= 0, mean) if is_traced(mean) else mean


def with_variance(geometry: Geometry, model: Kernel, name: str) -> Kernel:
    """The model, checked as a field's own C."""
    model, values = check_model(Domain.of(geometry), model, name)
    if values is not None and values[0] < 0:
        raise ValueError(f"{name}(0) is the field's variance, but is {values[0]}; it must be >= 0.")
    return model


@compiled(light=True)
def removed_noise(coupling: Coupling, estimate: Estimate) -> Map:
    """The white noise that was removed from a diffuse estimate.

    Only the level can be told from an estimate. The variance is taken to go as 1/weight.
    """
    alpha = coupling.weights
    pattern = divide(alpha.max(), alpha, alpha > 0)
    ours = coupling.white_noise(alpha**2 * pattern)
    theirs = estimate.equations.naive - estimate.equations.corrected
    strongest = jnp.argmax(ours)
    level = divide(theirs[strongest], ours[strongest], ours[strongest] > 0)
    return jnp.maximum(level, 0) * pattern


class Noise(NamedTuple):
    """One map's white noise, in the scaled unit."""

    variance: MapOrScalar  # σ²
    gain: Map | None = None  # 1/e


class Scaled(NamedTuple):
    """The scaled assumptions."""

    kernels: list[list[Kernel]]  # C between each map and each.
    noises: list[Noise]
    unit: Scalar  # The size of C that now counts as one.


def to_order_one(measurement: Measurement, assumed: Assumptions) -> Scaled:
    """Scale the assumptions. The unit follows the measurement's weights, and has no derivative."""
    dtype = measurement.dtype
    own = [measurement.blurred(each) for each in assumed.own or [assumed.model]]
    noises = []
    roots = []
    for k, detector in enumerate(measurement.detectors):
        signal = own[k](jnp.zeros(())).astype(dtype)
        typical = detector.weights / magnitude(detector.weights)
        if detector.exposure is not None:
            gain = detector.gain
            unit = detector.unit
            counts = assumed.means[k] * detector.exposure + detector.background
            level = jnp.mean(typical * gain * gain * counts)
            root = jnp.sqrt(magnitude(signal + level / unit / unit))
            gain = jnp.broadcast_to(gain / (unit * root), (measurement.geometry.size,))
            noises.append(Noise(gain**2 * counts, gain))
        else:
            noise = 0.0 if detector.noise_variance is None else detector.noise_variance
            root = jnp.sqrt(magnitude(signal + jnp.mean(typical * noise)))
            noises.append(Noise(noise / root / root))
        roots.append(lax.stop_gradient(nan_unless(signal >= 0, root)))

    def scaled(i: int, j: int) -> Kernel:
        kernel = own[i] if i == j else measurement.blurred(assumed.model)
        return Mapped(kernel, lambda c: c.astype(dtype) / roots[i] / roots[j])

    maps = range(len(own))
    return Scaled([[scaled(i, j) for j in maps] for i in maps], noises, roots[0] * roots[-1])
