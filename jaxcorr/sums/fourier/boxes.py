"""Boxes of one shape, each of which holds a part of a lattice."""

import numpy as np
from jax import lax

from jaxcorr.spaces.lattice import Lattice
from jaxcorr.support.pytree import pytree, static
from jaxcorr.support.types import Array, Index, Int, Shaped


@pytree
class Boxes:
    """One for each patch or group. A part's own pairs need only the FFT of its box."""

    whole: tuple[int, ...] = static()
    shape: tuple[int, ...] = static()
    corners: Int[Array, "parts axes"]

    @classmethod
    def around(cls, space: Lattice, labels: Int[np.ndarray, " samples"], count: int) -> "Boxes":
        """A negative label is in no part."""
        from scipy.ndimage import find_objects

        nowhere = (slice(0, 1),) * len(space.shape)
        boxes = [x or nowhere for x in find_objects(labels.reshape(space.shape) + 1, count)]
        starts, stops = np.array([[(x.start, x.stop) for x in box] for box in boxes]).T.mT
        shape = np.where(space.periodic, space.shape, (stops - starts).max(axis=0))
        corners = np.minimum(starts, space.shape - shape).astype(np.int32)
        return cls(space.shape, tuple(shape.tolist()), corners)

    def crop(self, x: Shaped[Array, " samples"], part: Index) -> Shaped[Array, " _within"]:
        """A map in one box."""
        corner = lax.dynamic_index_in_dim(self.corners, part, keepdims=False)
        return lax.dynamic_slice(x.reshape(self.whole), list(corner), self.shape).ravel()
