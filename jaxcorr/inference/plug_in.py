"""Error bars when no model is at hand: a flexible one is fitted to the estimate itself."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcorr._pytree import pytree, replace
from jaxcorr.estimator.measurement import Prepared, Setup
from jaxcorr.estimator.result import Estimate
from jaxcorr.inference.expectation import forward

# The mixture's lengths, as fractions of the field's extent.
LENGTHS = 0.4 / 2.0 ** np.arange(8)


@pytree
class Mixture:
    """A sum of Gaussians, in the chord if on a sphere, and so always positive definite."""

    amplitudes: Any
    lengths: Any
    radius: Any = None

    def __call__(self, separation: Array) -> Array:
        r = separation
        if self.radius is not None:
            r = 2 * self.radius * jnp.sin(separation / (2 * self.radius))
        terms = zip(self.amplitudes, self.lengths, strict=True)
        return sum((a * jnp.exp(-0.5 * (r / length) ** 2) for a, length in terms), 0 * r)


class PlugIn(NamedTuple):
    """A fitted model, and the white noise that the estimate had not already removed."""

    model: Mixture
    noise_variance: np.ndarray


@jax.jit
def _templates(setup: Setup, prepared: Prepared, mixture: Mixture, noise: Array) -> Array:
    """The pair sums for each Gaussian, and for white noise of this pattern."""
    coupling, signal = prepared.coupling, forward(setup, prepared).signal

    def one(length: Array) -> Array:
        single = replace(mixture, amplitudes=jnp.ones(1, setup.dtype), lengths=length[None])
        return signal(single)[0]

    white = coupling.white_noise(coupling.weights**2 * noise)
    return jnp.concatenate([jax.lax.map(one, mixture.lengths), white[None]])


def plug_in(setup: Setup, prepared: Prepared, estimate: Estimate, white: bool) -> PlugIn:
    """Fit non-negative amplitudes and, if `white`, noise that varies as 1/weight; on the host."""
    from scipy.optimize import nnls

    geometry, weights = setup.geometry, np.asarray(prepared.coupling.weights)
    mixture = Mixture(None, LENGTHS * geometry.extent, geometry.bins.radius)
    pattern = weights.max() * (weights > 0) / np.where(weights > 0, weights, 1)
    templates = np.asarray(_templates(setup, prepared, mixture, pattern))[: len(LENGTHS) + white]
    pair_weight = np.asarray(estimate._sums.response.pair_weight)
    rows = pair_weight > 0
    design = (templates[:, rows] / np.sqrt(pair_weight[rows])).T
    target = np.asarray(estimate._sums.corrected)[rows] / np.sqrt(pair_weight[rows])
    norms, size = np.maximum(np.linalg.norm(design, axis=0), 1e-300), np.abs(target).max() or 1.0
    amplitudes = nnls(design / norms, target / size, maxiter=1000)[0] * size / norms
    noise = amplitudes[-1] * white * pattern.reshape(geometry.shape)
    return PlugIn(replace(mixture, amplitudes=amplitudes[: len(LENGTHS)]), noise)
