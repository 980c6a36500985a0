"""A model for when none is at hand: a flexible one, fitted to the estimate itself on the host."""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxcorr.bins.kernels import PerPair
from jaxcorr.errors.assumptions import Assumptions
from jaxcorr.errors.unstated import has_unknown_noise
from jaxcorr.estimator.expectation import forward
from jaxcorr.estimator.joining import shared_bias
from jaxcorr.estimator.joint_result import JointEstimate
from jaxcorr.estimator.measurement import Joint, Measurement
from jaxcorr.estimator.result import Estimate
from jaxcorr.geometry.base import Geometry
from jaxcorr.support.compiling import compiled
from jaxcorr.support.pytree import pytree, replace, static
from jaxcorr.support.types import Array, ArrayLike, Float, Index, Map

# Sums of Gaussians an octave apart follow any smooth C. One longer than this share of the field's
# extent would be all but a constant.
LONGEST = 0.4
FEWEST_TERMS, MOST_TERMS = 8, 16

Terms: TypeAlias = Float[Array, " terms"]


@pytree
class Mixture:
    """A sum of Gaussians, in the chord if on a sphere, and so always positive definite."""

    amplitudes: Terms
    lengths: Terms
    radius: float | None = static(default=None)

    def __call__(self, separation: PerPair) -> PerPair:
        r = separation
        if self.radius is not None:
            r = 2 * self.radius * jnp.sin(separation / (2 * self.radius))
        terms = zip(self.amplitudes, self.lengths, strict=True)
        return sum((a * jnp.exp(-0.5 * (r / length) ** 2) for a, length in terms), 0 * r)

    def term(self, k: Index) -> "Mixture":
        """One of the Gaussians, with an amplitude of one."""
        return replace(
            self, amplitudes=jnp.ones(1, self.lengths.dtype), lengths=self.lengths[k][None]
        )


def mixture_for(geometry: Geometry) -> Mixture:
    """The family for a field, with lengths down to those that its narrowest bin can tell."""
    extent = float(geometry.extent)
    widths = np.diff(np.asarray(geometry.bins.edges))
    spacing = extent / geometry.size ** (1 / geometry.space.dimensions)
    shortest = max(widths[widths > 0].min(), spacing) / 4
    lengths = LONGEST * extent / 2.0 ** np.arange(MOST_TERMS)
    lengths = lengths[: max(FEWEST_TERMS, np.sum(lengths > shortest))]
    return Mixture(np.zeros_like(lengths), lengths, geometry.bins.radius)


def white_pattern(measurement: Measurement) -> Float[np.ndarray, " samples"]:
    """The variance of unknown white noise, which is taken to go as 1/weight."""
    weights = np.asarray(measurement.coupling.weights)
    return weights.max() * (weights > 0) / np.where(weights > 0, weights, 1)


class PlugIn(NamedTuple):
    """A fitted model, and the measurement with any fitted white noise."""

    model: Mixture
    measurement: Measurement


@compiled()
def _templates(
    measurement: Measurement, mixture: Mixture, noise: Map
) -> Float[Array, "parts bins"]:
    """An estimate's corrected sums for each Gaussian, and for white noise of this pattern."""
    coupling = measurement.coupling
    signal = forward(measurement).signal
    terms = jax.lax.map(lambda k: signal(mixture.term(k))[0], jnp.arange(len(mixture.lengths)))
    if measurement.crossed:
        white = shared_bias(coupling, noise)
    else:
        white = coupling.white_noise(coupling.weights**2 * noise)
    return coupling.right_side(jnp.concatenate([terms, white[None]]))


def fitted_amplitudes(
    templates: Float[np.ndarray, "parts bins"], estimate: Estimate, largest: Terms | None = None
) -> Float[np.ndarray, " parts"]:
    """Given each part's pair sums. They are positive, or no larger in size than `largest`."""
    from scipy.optimize import lsq_linear, nnls

    pair_weight = np.asarray(estimate.equations.response.pair_weight, float)
    rows = pair_weight > 0
    design = (templates[:, rows] / np.sqrt(pair_weight[rows])).T
    target = np.asarray(estimate.equations.corrected, float)[rows] / np.sqrt(pair_weight[rows])
    norms = np.maximum(np.linalg.norm(design, axis=0), 1e-300)
    size = np.abs(target).max() or 1.0
    if largest is None:
        return nnls(design / norms, target / size, maxiter=1000)[0] * size / norms
    limits = largest * norms / size + 1e-12
    return lsq_linear(design / norms, target / size, (-limits, limits)).x * size / norms


def plug_in_jointly(joint: Joint, found: JointEstimate) -> tuple[Joint, Assumptions]:
    """The same for every pair of several maps, so that each Gaussian has a covariance matrix."""
    own = [plug_in(each, found[k, k]) for k, each in enumerate(joint.own)]
    unknown = np.array([has_unknown_noise(each) for each in joint.own])
    noises: list[ArrayLike] = [
        x.measurement.detectors[0].noise_variance if y else 0
        for x, y in zip(own, unknown, strict=True)
    ]
    # The last term is the unknown white noise, in units of each map's own.
    roots = np.sqrt([np.append(x.model.amplitudes, y) for x, y in zip(own, unknown, strict=True)])
    coefficients = np.tile(np.eye(len(own)), (roots.shape[1], 1, 1))
    for (a, b), part, estimate in zip(joint.pairs, joint.parts, found.estimates, strict=True):
        if a != b:
            white = np.broadcast_to(np.sqrt(noises[a] * noises[b]), joint.geometry.size)
            templates = np.asarray(_templates(part, own[0].model, white.astype(joint.dtype)), float)
            largest = roots[a] * roots[b]
            amplitudes = fitted_amplitudes(templates, estimate, largest)
            ratios = np.divide(amplitudes, largest, np.zeros(len(largest)), where=largest > 0)
            coefficients[:, a, b] = coefficients[:, b, a] = ratios
    values, vectors = np.linalg.eigh(coefficients)
    halves = vectors * np.sqrt(np.maximum(values, 0))[:, None]
    halves /= np.linalg.norm(halves, axis=2, keepdims=True)
    coefficients = halves @ halves.swapaxes(1, 2)

    parts, kernels = [], []
    for (a, b), part in zip(joint.pairs, joint.parts, strict=True):
        amplitudes = coefficients[:, a, b] * roots[a] * roots[b]
        kernels.append(replace(own[0].model, amplitudes=amplitudes[:-1]))
        if a != b and unknown[a] and unknown[b]:
            shared = amplitudes[-1] * np.sqrt(noises[a] * noises[b])
            part = replace(part, shared_noise=shared.astype(joint.dtype))
        parts.append(own[a].measurement if a == b else part)
    rates = np.maximum(found.means, 0).astype(joint.dtype)
    means = [rate if each.counted else None for rate, each in zip(rates, joint.own, strict=True)]
    return replace(joint, parts=tuple(parts)), Assumptions(tuple(kernels), tuple(means))


def plug_in(measurement: Measurement, estimate: Estimate, largest: Terms | None = None) -> PlugIn:
    """Fit the amplitudes, and any unknown noise. Between two maps, give their `largest` sizes."""
    mixture = mixture_for(measurement.geometry)
    count = len(mixture.lengths)
    pattern = white_pattern(measurement)
    white = has_unknown_noise(measurement)
    templates = np.asarray(_templates(measurement, mixture, pattern), float)
    amplitudes = fitted_amplitudes(templates[: count + white], estimate, largest)
    if white:
        noise = amplitudes[-1] * pattern
        measurement = measurement.assuming_noise(noise.astype(measurement.dtype))
    return PlugIn(replace(mixture, amplitudes=amplitudes[:count]), measurement)
