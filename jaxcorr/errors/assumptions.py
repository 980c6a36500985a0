"""The statistics assumed for a field, in a unit that makes its variance of order one."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcorr.bins.kernels import Kernel, Mapped
from jaxcorr.estimator.detector import Detector
from jaxcorr.estimator.inputs import check_level
from jaxcorr.estimator.measurement import Measured, for_each_map, pairs_of, shared_noises
from jaxcorr.geometry.base import Geometry
from jaxcorr.geometry.psf import blurred, psf_between
from jaxcorr.models.checks import Domain, check_model, traceable, traceable_terms
from jaxcorr.models.coregional import Coregional
from jaxcorr.support.arithmetic import magnitude, nan_unless
from jaxcorr.support.arrays import is_traced, real_array
from jaxcorr.support.types import ArrayLike, Map, MapOrScalar, Scalar


class Assumptions(NamedTuple):
    """What a covariance needs beyond the measurement's description."""

    kernels: tuple[Kernel, ...]  # C for every pair of the maps, in the order of `pairs_of`.
    means: tuple[MapOrScalar | None, ...] = (None,)  # Each map's mean rate, if it holds counts.

    @property
    def model(self) -> Kernel:
        """The first map's C."""
        return self.kernels[0]


def assume(
    measured: Measured,
    model: Kernel,
    mean: ArrayLike | None = None,
    own: Sequence[Kernel | None] = (None, None),
) -> Assumptions:
    """Check the model and the mean rates. Two maps may have C_ab and their `own` as the model."""
    geometry, count = measured.geometry, len(measured.detectors)
    is_whole = measured.several and (isinstance(model, Coregional) or measured.pairs != ((0, 1),))
    if [each is not None for each in own] != [count > 1 and not is_whole] * 2:
        raise ValueError(
            "A cross-correlation's errors depend on each map's own C: pass a models.Coregional, or "
            "both model_a and model_b, for a plan from prepare_cross. No other takes those two."
        )
    detectors = measured.detectors
    if measured.any_counted != (mean is not None):
        raise ValueError(
            "Counts need a mean rate, for their shot noise: pass mean for counts alone."
        )
    means = tuple(
        None if detector.exposure is None else _rate(measured, detector, rate)
        for detector, rate in zip(detectors, for_each_map(measured, mean), strict=True)
    )
    if is_whole:
        whole = traceable_terms(Domain.of(geometry), model, count)
        return Assumptions(tuple(whole[pair] for pair in pairs_of(count)), means)
    if own[0] is None or own[1] is None:
        return Assumptions((with_variance(geometry, model, "model"),), means)
    first = with_variance(geometry, own[0], "model_a")
    second = with_variance(geometry, own[1], "model_b")
    return Assumptions((first, traceable(Domain.of(geometry), model), second), means)


def _rate(measurement: Measured, detector: Detector, mean: ArrayLike) -> MapOrScalar:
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


class Noise(NamedTuple):
    """One map's white noise, in the scaled unit."""

    variance: MapOrScalar  # σ²
    gain: Map | None = None  # 1/e


class OrderOne(NamedTuple):
    """The assumptions, scaled to order one."""

    kernels: list[list[Kernel]]  # C between each map and each.
    noises: list[Noise]
    roots: Sequence[Scalar]  # For each map, the value that now counts as one.
    shared: dict[tuple[int, int], MapOrScalar]  # The covariance of the noise, where there is one.

    def noise(self, a: int, b: int) -> MapOrScalar | None:
        """The covariance of two maps' noise at one sample, if they have any."""
        return self.noises[a].variance if a == b else self.shared.get((min(a, b), max(a, b)))


def to_order_one(measurement: Measured, assumed: Assumptions) -> OrderOne:
    """Scale the assumptions. The unit follows the measurement's weights, and has no derivative."""
    dtype = measurement.dtype
    psfs = [detector.psf for detector in measurement.detectors]
    each_pair = zip(pairs_of(len(psfs)), assumed.kernels, strict=True)
    seen = {pair: blurred(psf_between(psfs, *pair), kernel) for pair, kernel in each_pair}
    noises = []
    roots = []
    for k, detector in enumerate(measurement.detectors):
        signal = seen[k, k](jnp.zeros(())).astype(dtype)
        typical = detector.weights / magnitude(detector.weights)
        if detector.exposure is not None and (mean := assumed.means[k]) is not None:
            gain = detector.gain
            unit = detector.unit
            counts = mean * detector.exposure + detector.background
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
        kernel = seen[min(i, j), max(i, j)]
        return Mapped(kernel, lambda c: c.astype(dtype) / roots[i] / roots[j])

    maps = range(len(psfs))
    shared = {(a, b): x / roots[a] / roots[b] for (a, b), x in shared_noises(measurement).items()}
    return OrderOne([[scaled(i, j) for j in maps] for i in maps], noises, roots, shared)
