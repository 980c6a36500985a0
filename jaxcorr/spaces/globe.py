"""Points on the sphere."""

import math
from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcorr.bins.kernels import Lag
from jaxcorr.spaces.angles import unit_vectors
from jaxcorr.spaces.base import Anywhere, Places
from jaxcorr.spaces.scattered import Scattered, Split, squared_distance
from jaxcorr.support.arithmetic import epsilon, matmul, safe_sqrt
from jaxcorr.support.arrays import module_for
from jaxcorr.support.pytree import pytree, static
from jaxcorr.support.types import Array, Float, Map

# A whole sky has no centre. This much of a bias towards the first axis gives it one.
NUDGE = 1e-5


@pytree
class Globe(Scattered):
    """Unit vectors, with great-circle separations."""

    units_per_degree: float = static()

    @property
    def radius(self) -> float:
        """The sphere's radius in units of separation."""
        return math.degrees(self.units_per_degree)

    @property
    def scale(self) -> float:
        return self.radius

    @property
    def dimensions(self) -> int:
        return 2

    def embedded(self, given: Anywhere) -> Anywhere:
        return cast(Anywhere, unit_vectors(*given.T))

    def as_given(self, places: Places) -> Places:
        x, y, z = places.T
        return np.degrees(np.c_[np.arctan2(y, x) % (2 * np.pi), np.arctan2(z, np.hypot(x, y))])

    def offsets(self, weights: Map) -> Float[Array, "3 samples"]:
        """East, north and up at the field's centre."""
        x = self._centred(weights)
        leading, remainder = jnp.asarray(self.coordinates, weights.dtype)
        middle = lax.stop_gradient(leading.mean(axis=1)) + jnp.array([NUDGE, 0, 0], x.dtype)
        up = middle / jnp.linalg.norm(middle)
        phi = jnp.arctan2(up[1], up[0])
        east = jnp.stack([-jnp.sin(phi), jnp.cos(phi), 0 * phi])
        tangent = matmul(jnp.stack([east, jnp.cross(up, east)]), x)
        # On a small field the height is of second order, and only the chord keeps its digits.
        height = -jnp.sum((leading - up[:, None] + remainder) ** 2, axis=0) / 2
        offsets = jnp.concatenate([tangent, (height - matmul(height, weights))[None]])
        return (offsets * self.radius).astype(weights.dtype)

    def _separation_and_lag(self, first: Split, second: Split) -> tuple[Array, Lag]:
        # Unlike arccos or arcsin, this is accurate both near 0 and near 180 degrees.
        chord = safe_sqrt(squared_distance(first, second))
        angle = 2 * jnp.arctan2(chord, safe_sqrt(squared_distance(first, -second)))
        return self.units_per_degree * jnp.degrees(angle), ()

    def chord(self, separation: Array) -> Array:
        xp = module_for(separation)
        degrees = separation / self.units_per_degree
        chord = 2 * xp.sin(xp.radians(degrees) / 2)
        # The chord stalls at 180 degrees: keep antipodes, round-off and all, on their own side.
        chord = xp.minimum(chord, 2 - 8 * epsilon(chord))
        return xp.where(degrees > 180, 3.0, chord)

    def separation(self, chord: Array) -> Array:
        xp = module_for(chord)
        return self.units_per_degree * xp.degrees(2 * xp.arcsin(xp.minimum(chord / 2, 1)))
