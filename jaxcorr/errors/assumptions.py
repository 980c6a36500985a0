"""The statistics assumed for a field, in a unit that makes its variance of order one."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcorr._support.arithmetic import divide, magnitude, nan_unless
from jaxcorr._support.arrays import is_traced, real_array
from jaxcorr._support.pytree import replace
from jaxcorr._support.types import Array, ArrayLike
from jaxcorr.bins.kernels import Kernel, Mapped
from jaxcorr.estimator.inputs import Field, check_map
from jaxcorr.estimator.measurement import Detector, Prepared, Setup
from jaxcorr.estimator.result import Estimate
from jaxcorr.models.checks import Domain, check_model, traceable


class Assumptions(NamedTuple):
    """What a covariance needs beyond the measurement's description."""

    model: Kernel  # C, or C_ab.
    own: tuple[Kernel, ...]  # Each map's C, if there are two.
    means: tuple[Any, ...]  # Each map's mean rate, for counts.


def assume(
    setup: Setup, model: Kernel, mean: ArrayLike | None = None, own: tuple[Any, Any] = (None, None)
) -> Assumptions:
    """Check the models, and the mean rate: a number or a map, or a pair for two maps."""
    if [each is not None for each in own] != [setup.crossed] * 2:
        raise ValueError(
            "A cross-correlation's errors depend on each map's own C: pass both model_a and "
            "model_b for a plan from prepare_cross, and neither for any other."
        )
    if setup.counted != (mean is not None):
        raise ValueError(
            "Counts need a mean rate, for their shot noise: pass mean for counts alone."
        )
    means: tuple[Any, ...] = ()
    if setup.counted:
        pair = setup.crossed and (
            isinstance(mean, list | tuple) or getattr(mean, "shape", ()) == (2,)
        )
        given = mean if pair else [mean] * len(setup.fields)
        means = tuple(_rate(setup, *each) for each in zip(setup.fields, given, strict=True))  # type: ignore[arg-type]
    if not setup.crossed:
        return Assumptions(_with_variance(setup, model, "model"), (), means)
    own = _with_variance(setup, own[0], "model_a"), _with_variance(setup, own[1], "model_b")
    return Assumptions(traceable(Domain.of(setup.geometry), model), own, means)


def _rate(setup: Setup, field: Field, mean: ArrayLike) -> Any:
    mean = real_array("mean", mean)
    if mean.ndim:
        return check_map(setup.geometry, "mean", mean, field.weights, kind="levels")
    if not (is_traced(mean) or 0 <= mean < np.inf):
        raise ValueError(f"mean must be a finite rate, zero or more, but got {mean}.")
    mean = mean.astype(setup.dtype)
    return nan_unless(mean >= 0, mean) if is_traced(mean) else mean


def _with_variance(setup: Setup, model: Kernel, name: str) -> Kernel:
    model, values = check_model(Domain.of(setup.geometry), model, name)
    if values is not None and values[0] < 0:
        raise ValueError(f"{name}(0) is the field's variance, but is {values[0]}; it must be >= 0.")
    return model


def with_removed_noise(setup: Setup, prepared: Prepared, estimate: Estimate) -> Setup:
    """A diffuse setup that, if it states no noise, has the noise that the estimate had removed.

    Only the level can be told from an estimate. The variance is taken to go as 1/weight.
    """
    field = setup.fields[0]
    alpha = prepared.coupling.weights
    sums = estimate.equations
    if field.noise_variance is not None:
        return setup
    pattern = divide(alpha.max(), alpha, alpha > 0)
    ours = prepared.coupling.white_noise(alpha**2 * pattern)
    strongest = jnp.argmax(ours)
    level = jnp.maximum(
        divide((sums.naive - sums.corrected)[strongest], ours[strongest], ours[strongest] > 0), 0
    )
    return replace(setup, fields=(field._replace(noise_variance=level * pattern),))


class Noise(NamedTuple):
    """One map's white noise, in the scaled unit."""

    variance: Array  # σ²
    gain: Array | None  # 1/e
    counts: Array | None  # λ = μe + λ^sp


class Scaled(NamedTuple):
    """The scaled assumptions."""

    kernels: list[list[Kernel]]  # C between each map and each.
    noises: list[Noise]
    unit: Array  # The size of C that now counts as one.


def to_order_one(setup: Setup, assumed: Assumptions) -> Scaled:
    """Scale the assumptions. The unit follows the setup's weights, and has no derivative."""
    dtype = setup.dtype
    own = [setup.blurred(each) for each in assumed.own or [assumed.model]]
    noises = []
    roots = []
    for k, field in enumerate(setup.fields):
        signal = own[k](jnp.zeros(())).astype(dtype)
        typical = field.weights / magnitude(field.weights)
        if setup.counted:
            detector = Detector.of(field)
            counts = assumed.means[k] * field.exposure + detector.spurious
            level = jnp.mean(typical * detector.gain * detector.gain * counts)
            root = jnp.sqrt(magnitude(signal + level / detector.unit / detector.unit))
            gain = jnp.broadcast_to(detector.gain / (detector.unit * root), (setup.geometry.size,))
            noises.append(Noise(gain**2 * counts, gain, counts))
        else:
            noise = jnp.zeros((), dtype) if field.noise_variance is None else field.noise_variance
            root = jnp.sqrt(magnitude(signal + jnp.mean(typical * noise)))
            noises.append(Noise(noise / root / root, None, None))
        roots.append(lax.stop_gradient(nan_unless(signal >= 0, root)))

    def scaled(i: int, j: int) -> Kernel:
        kernel = own[i] if i == j else setup.blurred(assumed.model)
        return Mapped(kernel, lambda c: c.astype(dtype) / roots[i] / roots[j])

    maps = range(len(own))
    return Scaled([[scaled(i, j) for j in maps] for i in maps], noises, roots[0] * roots[-1])
