"""A map of which only some pixels have places."""

import jax.numpy as jnp
import numpy as np

from jaxcorr.bins.kernels import Pairs
from jaxcorr.spaces.base import Anywhere, Places, Space
from jaxcorr.support.pytree import pytree, static
from jaxcorr.support.types import Array, Float, Int, Map, Scalar


@pytree
class Subset(Space):
    """The whole map, whose observed `pixels` are the samples of an `inner` space."""

    shape: tuple[int, ...] = static()
    pixels: Int[Array, " observed"]
    inner: Space

    def seen(self, a: Float[Array, "*rows samples"]) -> Float[Array, "*rows observed"]:
        """Maps at the observed pixels."""
        return jnp.asarray(a)[..., self.pixels]

    def whole(self, a: Float[Array, "*rows observed"]) -> Float[Array, "*rows samples"]:
        """The inverse of `seen`, with zeros elsewhere."""
        return jnp.zeros_like(a, shape=(*a.shape[:-1], self.size)).at[..., self.pixels].set(a)

    @property
    def extent(self) -> Scalar:
        return self.inner.extent

    @property
    def dimensions(self) -> int:
        return self.inner.dimensions

    def pairs_between(self, rows: Int[Array, " rows"], columns: Int[Array, " columns"]) -> Pairs:
        # A pixel outside the footprint has no weight, so any other may stand in for it.
        last = len(self.pixels) - 1
        nearest = (jnp.searchsorted(self.pixels, x).clip(0, last) for x in (rows, columns))
        return self.inner.pairs_between(*nearest)

    def places_of(self, samples: Int[np.ndarray, " points"]) -> Places:
        return self.inner.places_of(np.searchsorted(self.pixels, samples))

    def embedded(self, given: Anywhere) -> Anywhere:
        return self.inner.embedded(given)

    def as_given(self, places: Places) -> Places:
        return self.inner.as_given(places)

    def offsets(self, weights: Map) -> Float[Array, "axes samples"]:
        return self.whole(self.inner.offsets(self.seen(weights)))
