"""Error bars when no model is at hand: a flexible one is fitted to the estimate itself."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcorr._arrays import divide
from jaxcorr._pytree import pytree, replace
from jaxcorr.estimator.result import Estimate
from jaxcorr.estimator.terms import couple
from jaxcorr.geometry.base import Geometry
from jaxcorr.geometry.sphere import Sphere
from jaxcorr.inference.expectation import expectation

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
def _templates(geometry: Geometry, weights: Array, mixture: Mixture) -> Array:
    """The pair sums for each Gaussian, and for white noise that varies as 1/weights."""
    coupling = couple(geometry, weights)

    def one(length: Array) -> Array:
        single = replace(mixture, amplitudes=jnp.ones(1, weights.dtype), lengths=length[None])
        return expectation(coupling, single)._sums.corrected

    white = coupling.white_noise(divide(coupling.weights**2, weights, weights > 0))
    return jnp.concatenate([jax.lax.map(one, mixture.lengths), white[None]])


def plug_in(geometry: Geometry, estimate: Estimate, weights: np.ndarray, white: bool) -> PlugIn:
    """Fit non-negative amplitudes, and a level of white noise if `white`, on the host."""
    from scipy.optimize import nnls

    radius = np.degrees(geometry.units_per_degree) if isinstance(geometry, Sphere) else None
    mixture = Mixture(None, LENGTHS * geometry.extent, radius)
    weights = weights / weights.max()
    templates = np.asarray(_templates(geometry, weights.ravel(), mixture))[: len(LENGTHS) + white]
    pair_weight = np.asarray(estimate._sums.response.pair_weight)
    rows = pair_weight > 0
    design = (templates[:, rows] / np.sqrt(pair_weight[rows])).T
    target = np.asarray(estimate._sums.corrected)[rows] / np.sqrt(pair_weight[rows])
    norms, size = np.maximum(np.linalg.norm(design, axis=0), 1e-300), np.abs(target).max() or 1.0
    amplitudes = nnls(design / norms, target / size, maxiter=1000)[0] * size / norms
    noise = amplitudes[-1] * white * (weights > 0) / np.where(weights > 0, weights, 1)
    return PlugIn(replace(mixture, amplitudes=amplitudes[: len(LENGTHS)]), noise)
