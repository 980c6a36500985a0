"""Points in flat space."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcorr._arrays import ArrayLike, is_traced, magnitude, safe_sqrt
from jaxcorr._compiling import lenient
from jaxcorr._foreign import lengths_in, split_edges
from jaxcorr._pytree import pytree, set_fields
from jaxcorr.geometry.bins import Bins, rounding_of
from jaxcorr.geometry.scattered import Scattered, checked_positions
from jaxcorr.geometry.tile_sums import differences
from jaxcorr.geometry.tiles import Partition


@pytree
class Points(Scattered):
    """Samples at arbitrary positions in any dimension, with Euclidean separations.

    Args:
        positions: Shape (N, D), or (N,) for a series. Duplicates are allowed. Pass NumPy float64
            for coordinates far from the origin: their differences then stay accurate in float32.
            Quantities, dates and durations are converted to the unit of the edges.
        edges: Increasing bin edges in the units of `positions`, or the nodes of the linear basis.
        basis: "tophat" for ordinary bins, "linear" for a piecewise-linear function, which has
            derivatives in `positions` and `edges`.
    """

    unit: Any  # Coordinates are in this unit, so that their squares stay in float32's range.

    @lenient
    def __init__(self, positions: ArrayLike, edges: ArrayLike, *, basis: str = "tophat") -> None:
        edges, label = split_edges(edges)
        x = checked_positions("positions", lengths_in(label, "positions", positions))
        rounding = rounding_of(x)
        if is_traced(x):
            x = x * 1.0
            largest = magnitude(x)
            # Powers of two scale exactly, and any shift would round.
            unit = jnp.ldexp(jnp.ones((), x.dtype), jnp.frexp(largest)[1])
        else:
            # Whole numbers such as epochs in nanoseconds have more digits than a float.
            x = (x - x.min(axis=0) if x.dtype.itemsize == 8 and x.dtype.kind in "iu" else x).astype(
                float
            )
            largest = np.abs(x).max()
            x = x - x.min(axis=0)
            unit = np.ldexp(1.0, np.frexp(x.max())[1])

        def cover(partition: Partition | None) -> Bins:
            extent = None if partition is None else float(unit) * partition.diameter()
            return Bins.covering(edges, basis, extent, jitter=2 * rounding * largest, unit=label)

        set_fields(self, unit=unit)
        self._place(x / unit, cover)

    def __repr__(self) -> str:
        return f"Points(size={self.size}, bins={self.bins.shown}, basis={self.bins.basis!r})"

    @property
    def extent(self) -> Any:
        """The diagonal of the points' bounding box."""
        x = self.coordinates[0]
        x = lax.stop_gradient(x) if is_traced(x) else x
        return self.unit * ((x.max(axis=-1) - x.min(axis=-1)) ** 2).sum() ** 0.5

    @property
    def has_directions(self) -> bool:
        return self.coordinates.shape[1] == 2

    def offsets(self, weights: Array) -> Array:
        return (self._centred(weights) * self.unit).astype(weights.dtype)

    def _apart(self, first: Array, second: Array) -> tuple[Array, tuple[Array, ...]]:
        lag = differences(first, second)
        return self.unit * safe_sqrt(sum(x**2 for x in lag)), tuple(self.unit * x for x in lag)

    def _chord(self, separation: Any) -> Any:
        return separation / self.unit
