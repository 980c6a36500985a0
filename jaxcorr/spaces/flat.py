"""Points in flat space, open or periodic."""

from typing import cast

import jax.numpy as jnp
import numpy as np

from jaxcorr.bins.kernels import Lag
from jaxcorr.spaces.base import Anywhere, Places
from jaxcorr.spaces.scattered import Scattered, Split, differences
from jaxcorr.spaces.sight import Sight
from jaxcorr.support.arithmetic import added, safe_sqrt
from jaxcorr.support.pytree import pytree
from jaxcorr.support.types import Array, Float, Int, Map, Scalar

# Every lag is under 2 in a space's own unit, so an open axis can take this as its period.
OPEN_SIDE = 8


@pytree
class Flat(Scattered):
    """Samples with Euclidean separations."""

    unit: Scalar  # Coordinates are in this unit, so that their squares stay in float32's range.
    periods: Float[Array, " axes"] | None  # In that unit; infinite for an open axis.
    origin: Float[Array, " axes"]  # In the user's coordinates.
    sight: Sight | None = None

    @property
    def wraps(self) -> bool:
        return self.periods is not None

    @property
    def scale(self) -> Scalar:
        return self.unit

    @property
    def line_of_sight(self) -> Sight | None:
        return self.sight

    @property
    def sides(self) -> Float[Array, " axes"]:
        return super().sides if self.periods is None else self.periods

    @property
    def has_directions(self) -> bool:
        return self.coordinates.shape[1] == 2 or self.sight is not None

    @property
    def dimensions(self) -> int:
        return self.coordinates.shape[1]

    def embedded(self, given: Anywhere) -> Anywhere:
        return cast(Anywhere, (given - np.asarray(self.origin)) / float(self.unit))

    def as_given(self, places: Places) -> Places:
        return places * float(self.unit) + np.asarray(self.origin)

    def depths_of(self, samples: Int[np.ndarray, " points"]) -> list[Float[np.ndarray, " points"]]:
        x = self.places_of(samples)
        return list(x.T) if self.sight is None else [self.sight.depth(x)]

    def offsets(self, weights: Map) -> Float[Array, "axes samples"]:
        return (self._centred(weights) * self.unit).astype(weights.dtype)

    def _separation_and_lag(self, first: Split, second: Split) -> tuple[Array, Lag]:
        lag = differences(first, second)
        if self.periods is not None:
            sides = jnp.where(jnp.isfinite(self.periods), self.periods, OPEN_SIDE)
            lag = [x - side * jnp.round(x / side) for x, side in zip(lag, sides, strict=True)]
        separation = self.unit * safe_sqrt(added(x**2 for x in lag))
        if self.sight is not None:
            along, across = self.sight.split(
                lag, lambda: list(first.sum(axis=0) + second.sum(axis=0))
            )
            lag = [along, safe_sqrt(across)]
        return separation, tuple(self.unit * x for x in lag)

    def chord(self, separation: Array) -> Array:
        return separation / self.unit

    def separation(self, chord: Array) -> Array:
        return chord * self.unit
