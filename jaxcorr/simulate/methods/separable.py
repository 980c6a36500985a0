"""Drawing on a lattice with the Gaussian that is tangent to C, which carries its long range."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcorr.bins.kernels import Kernel
from jaxcorr.simulate.methods.base import Method, Root
from jaxcorr.simulate.methods.circulant import Circulant
from jaxcorr.simulate.methods.smooth import expand
from jaxcorr.spaces.lattice import Lattice
from jaxcorr.sums.fourier.torus import torus_for
from jaxcorr.support.arithmetic import divide, safe_sqrt
from jaxcorr.support.types import Array, Float, Key, Scalar

# This many waves along each axis describe a Gaussian with (extent / length)² up to STEEPEST.
WAVES = 16
STEEPEST = 64
# The waves repeat this many lengths beyond the field, where the Gaussian has died away.
GUARD = 7


class Tangent(NamedTuple):
    """A Gaussian covariance: the root of its amplitude, and a pixel's sides over its length."""

    deviation: Scalar
    steps: Float[Array, " axes"]


def _tangent(space: Lattice, model: Kernel, dtype: np.dtype) -> tuple[Tangent, Kernel]:
    """The Gaussian that touches C at the field's diagonal, and what C has left."""
    extent = jnp.asarray(space.extent)
    value, slope = jax.jvp(model, (extent,), (extent,))
    falling = (value > 0) & (slope < 0)
    steepness = jnp.where(falling, jnp.clip(divide(-slope, value, falling), 1e-8, STEEPEST), 1)
    amplitude = jnp.where(falling, value, 0) * jnp.exp(steepness / 2)

    def remainder(r: Array) -> Array:
        r = jnp.minimum(r, extent)
        return (model(r) - amplitude * jnp.exp(-steepness * (r / extent) ** 2 / 2)).astype(dtype)

    steps = space.spacing * jnp.sqrt(steepness) / extent
    return Tangent(safe_sqrt(amplitude).astype(dtype), steps.astype(dtype)), remainder


def _waves(size: int, step: Scalar) -> Float[Array, "pixels waves"]:
    """B with B Bᵀ = exp(−(x_i − x_j)²/2) at x = step · index, by quadrature of its spectrum."""
    spacing = 2 * np.pi / (size * step + GUARD)
    k = (jnp.arange(WAVES, dtype=step.dtype) + 0.5) * spacing
    height = jnp.sqrt(2 * spacing / math.sqrt(2 * np.pi)) * jnp.exp(-(k**2) / 4)
    phase = jnp.arange(size, dtype=step.dtype)[:, None] * step * k
    return jnp.concatenate([height * jnp.cos(phase), height * jnp.sin(phase)], axis=1)


class Separable(Method[Lattice]):
    """The Gaussian alone, which is a product over the axes."""

    name = "separable"

    def factor(self, space: Lattice, model: Kernel, dtype: np.dtype) -> tuple[Tangent, Scalar]:
        tangent, remainder = _tangent(space, model, dtype)
        separations = space.pairs_at(torus_for(space, directed=False).lags()).separation
        return tangent, jnp.abs(remainder(separations)).max()

    def draw(self, space: Lattice, root: Tangent, key: Key) -> Float[Array, "..."]:
        bases = [_waves(size, root.steps[axis]) for axis, size in enumerate(space.shape)]
        noise = jax.random.normal(key, (2 * WAVES,) * len(bases), root.steps.dtype)
        return root.deviation * expand(noise, bases)


@dataclasses.dataclass(frozen=True)
class SplitOff(Method[Lattice]):
    """The Gaussian, plus the remainder on a torus twice the field's diagonal across."""

    short: Circulant

    name = "split"

    def factor(self, space: Lattice, model: Kernel, dtype: np.dtype) -> tuple[Root, Scalar]:
        tangent, remainder = _tangent(space, model, dtype)
        root, error = self.short.factor(space, remainder, dtype)
        return (root, tangent), error

    def draw(self, space: Lattice, root: Root, key: Key) -> Float[Array, "..."]:
        first, second = jax.random.split(key)
        return self.short.draw(space, root[0], first) + Separable().draw(space, root[1], second)
