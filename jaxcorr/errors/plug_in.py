"""A model for when none is at hand: a flexible one, fitted to the estimate itself on the host."""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxcorr.bins.kernels import PerPair
from jaxcorr.estimator.expectation import forward
from jaxcorr.estimator.measurement import Measurement
from jaxcorr.estimator.result import Estimate
from jaxcorr.geometry.base import Geometry
from jaxcorr.support.compiling import compiled
from jaxcorr.support.pytree import pytree, replace, static
from jaxcorr.support.types import Array, Float, Index, Map

# The mixture's lengths, as fractions of the field's extent. Sums of Gaussians an octave apart
# follow any smooth C, and a longer one would be all but a constant.
LENGTHS = 0.4 / 2.0 ** np.arange(8)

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


def mixture_for(geometry: Geometry, longer: bool = False) -> Mixture:
    """The family for a field; if `longer`, with a length too great to fit but not to matter."""
    lengths = np.append([2 * LENGTHS[0]] * longer, LENGTHS) * float(geometry.extent)
    return Mixture(np.zeros_like(lengths), lengths, geometry.bins.radius)


def white_pattern(measurement: Measurement) -> Float[np.ndarray, " samples"]:
    """The variance of unknown white noise, which is taken to go as 1/weight."""
    weights = np.asarray(measurement.coupling.weights)
    return weights.max() * (weights > 0) / np.where(weights > 0, weights, 1)


class PlugIn(NamedTuple):
    """A fitted model, the level of any fitted white noise, and the measurement with that noise."""

    model: Mixture
    white: float
    measurement: Measurement


@compiled()
def _templates(
    measurement: Measurement, mixture: Mixture, noise: Map
) -> Float[Array, "parts bins"]:
    """The pair sums for each Gaussian, and for white noise of this pattern."""
    coupling = measurement.coupling
    signal = forward(measurement).signal
    terms = jax.lax.map(lambda k: signal(mixture.term(k))[0], jnp.arange(len(mixture.lengths)))
    return jnp.concatenate([terms, coupling.white_noise(coupling.weights**2 * noise)[None]])


def plug_in(measurement: Measurement, estimate: Estimate, largest: Terms | None = None) -> PlugIn:
    """Fit amplitudes, and white noise if a diffuse map states none.

    They are not negative or, between two maps, are no larger in size than `largest`.
    """
    from scipy.optimize import lsq_linear, nnls

    mixture = mixture_for(measurement.geometry)
    pattern = white_pattern(measurement)
    detector = measurement.detectors[0]
    white = not (measurement.counted or measurement.crossed) and detector.noise_variance is None
    templates = np.asarray(_templates(measurement, mixture, pattern), float)[: len(LENGTHS) + white]
    pair_weight = np.asarray(estimate.equations.response.pair_weight, float)
    rows = pair_weight > 0
    design = (templates[:, rows] / np.sqrt(pair_weight[rows])).T
    target = np.asarray(estimate.equations.corrected, float)[rows] / np.sqrt(pair_weight[rows])
    norms = np.maximum(np.linalg.norm(design, axis=0), 1e-300)
    size = np.abs(target).max() or 1.0
    if largest is None:
        amplitudes = nnls(design / norms, target / size, maxiter=1000)[0] * size / norms
    else:
        limits = largest * norms / size + 1e-12
        amplitudes = lsq_linear(design / norms, target / size, (-limits, limits)).x * size / norms
    if white:
        measurement = measurement.assuming_noise(
            (amplitudes[-1] * pattern).astype(measurement.dtype)
        )
    model = replace(mixture, amplitudes=amplitudes[: len(LENGTHS)])
    return PlugIn(model, amplitudes[-1] * white, measurement)
