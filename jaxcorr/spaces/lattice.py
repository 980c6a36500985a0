"""The pixels of a regular grid."""

import functools
import operator
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from jaxcorr.bins.kernels import Pairs
from jaxcorr.spaces.base import Places, Space
from jaxcorr.spaces.sight import Sight
from jaxcorr.support.arithmetic import added, magnitude, matmul, safe_sqrt
from jaxcorr.support.pytree import pytree, static
from jaxcorr.support.types import Array, ArrayLike, Bool, Float, Int, Map, Real, Scalar


@pytree
class Lattice(Space):
    """Pixels in any number of dimensions, each axis open or periodic."""

    shape: tuple[int, ...] = static()
    periodic: tuple[bool, ...] = static()
    spacing: Float[Array, " axes"]
    sight: Sight | None = None  # With one, lags are (π, r_p).

    @property
    def wraps(self) -> bool:
        return any(self.periodic)

    @property
    def has_directions(self) -> bool:
        return len(self.shape) == 2 or self.sight is not None

    @property
    def longest_lags(self) -> tuple[int, ...]:
        """The largest offset between two pixels along each axis."""
        axes = zip(self.shape, self.periodic, strict=True)
        return tuple(size // 2 if wraps else size - 1 for size, wraps in axes)

    @property
    def extent(self) -> Scalar:
        sides = self.spacing * np.array(self.longest_lags, self.spacing.dtype)
        unit = self.spacing.max()
        return unit * ((sides / unit) ** 2).sum() ** 0.5

    def occurs(self, lags: Sequence[Int[Array, "..."]]) -> Bool[Array, "..."]:
        """Whether any pair has each lag."""
        limits = zip(lags, self.longest_lags, strict=True)
        return functools.reduce(operator.and_, [jnp.abs(lag) <= most for lag, most in limits])

    def pairs_at(self, offsets: Sequence[Real[Array, "..."]]) -> Pairs:
        """The pairs at offsets in pixels, given as one broadcastable array for each axis."""
        axes = list(zip(offsets, self.shape, self.periodic, strict=True))
        lags = [(x + n // 2) % n - n // 2 if wraps else x for x, n, wraps in axes]
        for axis, (_, n, wraps) in enumerate(axes):
            if wraps and n % 2 == 0 and len(axes) == 2:
                # Half way round, either sign would do; this one is the same from both ends.
                lags[axis] *= jnp.where((2 * lags[axis] == -n) & (lags[1 - axis] > 0), -1, 1)
        spacing = jnp.asarray(self.spacing)
        unit = magnitude(spacing)
        squares = added((lag * (spacing[axis] / unit)) ** 2 for axis, lag in enumerate(lags))
        same = added(map(jnp.abs, lags)) == 0
        vector = tuple(lag * spacing[axis] for axis, lag in enumerate(lags))
        if self.sight is not None:
            along, across = self.sight.split([x / unit for x in vector], list)
            vector = tuple(jnp.broadcast_arrays(unit * along, unit * safe_sqrt(across)))
        return Pairs(unit * safe_sqrt(squares), same, vector)

    def pairs_between(self, rows: Int[Array, " rows"], columns: Int[Array, " columns"]) -> Pairs:
        first, second = (jnp.unravel_index(x, self.shape) for x in (rows, columns))
        return self.pairs_at([x[:, None] - y for x, y in zip(first, second, strict=True)])

    def pairs_spanned_by(self, coordinates: Sequence[ArrayLike]) -> Pairs:
        """Every pair of the grid spanned by these pixel coordinates on each axis."""
        axes = jnp.meshgrid(*(jnp.asarray(x, float) for x in coordinates), indexing="ij")
        return self.pairs_at([x.ravel()[:, None] - x.ravel() for x in axes])

    def places_of(self, samples: Int[np.ndarray, " points"]) -> Places:
        return np.stack(np.unravel_index(samples, self.shape), axis=1) * np.asarray(self.spacing)

    def depths_of(self, samples: Int[np.ndarray, " points"]) -> list[Float[np.ndarray, " points"]]:
        x = self.places_of(samples)
        return list(x.T) if self.sight is None else [self.sight.depth(x)]

    def offsets(self, weights: Map) -> Float[Array, "axes samples"]:
        axes = [axis for axis, size in enumerate(self.shape) if size > 1] or [0]
        pixels = jnp.indices(self.shape, weights.dtype).reshape(len(self.shape), -1)
        pixels -= matmul(pixels, weights)[:, None]
        return jnp.stack([pixels[axis] * self.spacing[axis] for axis in axes]).astype(weights.dtype)
