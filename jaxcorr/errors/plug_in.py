"""A model for when none is at hand: a flexible one, fitted to the estimate itself on the host."""

import itertools
from collections.abc import Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxcorr.bins.kernels import PerPair
from jaxcorr.errors.assumptions import Assumptions
from jaxcorr.errors.unstated import has_unknown_noise
from jaxcorr.estimator.expectation import forward
from jaxcorr.estimator.joining import shared_bias
from jaxcorr.estimator.measurement import Measured, Measurement, maps_in, pairs_of
from jaxcorr.estimator.result import Estimate
from jaxcorr.geometry.base import Geometry
from jaxcorr.models.coregional import Coregional
from jaxcorr.support.compiling import compiled
from jaxcorr.support.pytree import pytree, replace, static
from jaxcorr.support.types import Array, Float, Index, Map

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


def as_coregional(mixtures: Sequence[Any]) -> Coregional:
    """The model of several maps, from the `Mixture` of every pair of them."""
    first, maps = mixtures[0], maps_in(len(mixtures))
    matrices = np.zeros((len(first.lengths), maps, maps))
    for (a, b), each in zip(pairs_of(maps), mixtures, strict=True):
        matrices[:, a, b] = matrices[:, b, a] = each.amplitudes
    # Most of the Gaussians have no amplitude, and each that is kept must be drawn.
    used = np.flatnonzero(matrices.any(axis=(1, 2)))
    return Coregional((matrices[k], first.term(k)) for k in (used if len(used) else [0]))


def white_pattern(measurement: Measurement) -> Float[np.ndarray, " samples"]:
    """The variance of unknown white noise, which is taken to go as 1/weight."""
    weights = np.asarray(measurement.coupling.weights)
    return weights.max() * (weights > 0) / np.where(weights > 0, weights, 1)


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


def plug_in(measured: Measured, found: Sequence[Estimate]) -> tuple[Measured, Assumptions]:
    """Fit every pair of one map or several, so that each Gaussian has a covariance matrix.

    The measurement comes back with any white noise that was unknown, which is the last term.
    """
    mixture = mixture_for(measured.geometry)
    parts = dict(zip(measured.pairs, measured.parts, strict=True))
    estimates = dict(zip(measured.pairs, found, strict=True))
    maps, terms = len(measured.detectors), len(mixture.lengths) + 1
    patterns = [white_pattern(own) * has_unknown_noise(own) for own in measured.own]

    def white(a: int, b: int) -> np.ndarray:
        return np.sqrt(patterns[a] * patterns[b]).astype(measured.dtype)

    def fitted(a: int, b: int, largest: np.ndarray | None = None) -> np.ndarray:
        templates = np.asarray(_templates(parts[a, b], mixture, white(a, b)), float)
        return fitted_amplitudes(templates, estimates[a, b], largest)

    roots = np.sqrt([fitted(k, k) for k in range(maps)])
    coefficients = np.tile(np.eye(maps), (terms, 1, 1))
    for a, b in itertools.combinations(range(maps), 2):
        largest = roots[a] * roots[b]
        ratios = np.divide(fitted(a, b, largest), largest, np.zeros(terms), where=largest > 0)
        coefficients[:, a, b] = coefficients[:, b, a] = ratios
    values, vectors = np.linalg.eigh(coefficients)
    halves = vectors * np.sqrt(np.maximum(values, 0))[:, None]
    halves /= np.linalg.norm(halves, axis=2, keepdims=True)
    coefficients = halves @ halves.swapaxes(1, 2)

    kernels = []
    for a, b in measured.pairs:
        amplitudes = coefficients[:, a, b] * roots[a] * roots[b]
        kernels.append(replace(mixture, amplitudes=amplitudes[:-1]))
        noise = (amplitudes[-1] * white(a, b)).astype(measured.dtype)
        if patterns[a].any() and a == b:
            parts[a, b] = parts[a, b].assuming_noise(noise)
        elif patterns[a].any() and patterns[b].any():
            parts[a, b] = replace(parts[a, b], shared_noise=noise)
    means = [
        np.maximum(estimates[k, k].mean, 0).astype(measured.dtype) if own.counted else None
        for k, own in enumerate(measured.own)
    ]
    return measured.with_parts(parts.values()), Assumptions(tuple(kernels), tuple(means))
