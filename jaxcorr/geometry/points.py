"""Points in flat space."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxcorr._support.arithmetic import magnitude, safe_sqrt
from jaxcorr._support.arrays import is_traced, real_array
from jaxcorr._support.compiling import lenient
from jaxcorr._support.foreign import lengths_in, split_edges
from jaxcorr._support.pytree import fill, pytree
from jaxcorr._support.types import Array, ArrayLike
from jaxcorr.bins.membership import Bins, checked_sectors, rounding_of
from jaxcorr.geometry.scattered import Scattered, checked_positions
from jaxcorr.sums.discs.binned import checked_slop
from jaxcorr.sums.tiles.straddles import differences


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
        slop: For very many points: the scale of the error in a separation, as a share of its
            bin's width. Up to 0.3 is useful. M is exact for the slightly ragged bins.
        periodic: The side of a periodic box: one length, or one for each axis with `inf` for an
            open one.
        sectors: As for `Grid`. Every pair is then visited, so it takes no slop.

    Examples:
        >>> points = jc.Points([[0, 0], [3, 4]], [0, 1, 6])
        >>> float(points.separations()[0, 1])
        5.0
    """

    unit: Any  # Coordinates are in this unit, so that their squares stay in float32's range.
    periods: Any  # In that unit, or None.

    @lenient
    def __init__(
        self,
        positions: ArrayLike,
        edges: ArrayLike,
        *,
        basis: str = "tophat",
        slop: float = 0.0,
        periodic: ArrayLike | None = None,
        sectors: int | None = None,
    ) -> None:
        edges, label = split_edges(edges)
        x = checked_positions("positions", lengths_in(label, "positions", positions))
        rounding = rounding_of(x)
        slop = checked_slop(slop, basis, x, edges)
        periods = _checked_periods(periodic, label, x.shape[1])
        sectors = checked_sectors(sectors, x.shape[1])
        if sectors and slop:
            raise ValueError(
                "Sectors need exact pairs; drop the slop, or bin the points on a Grid."
            )
        xp: Any = jnp if is_traced(x) else np
        if xp is jnp:
            x = x * 1.0
            largest = magnitude(x)
        else:
            # Whole numbers such as epochs in nanoseconds have more digits than a float.
            x = x - x.min(axis=0) if x.dtype.itemsize == 8 and x.dtype.kind in "iu" else x
            x = np.array(x.T, float, order="C").T  # Column by column, which NumPy reduces faster.
            largest = np.abs(x).max()
            x -= x.min(axis=0)
        if periods is not None:
            x = xp.where(np.isfinite(periods), x % np.where(np.isfinite(periods), periods, 1), x)
        # Powers of two scale exactly, and a shift of traced positions would round.
        unit = xp.ldexp(xp.ones((), x.dtype), xp.frexp(largest if xp is jnp else x.max())[1])

        def cover(distance: float | None) -> Bins:
            extent = None if distance is None else float(unit) * distance
            return Bins.covering(
                edges, basis, extent, jitter=2 * rounding * largest, unit=label, sectors=sectors
            )

        fill(self, unit=unit, periods=None if periods is None else periods / unit)
        self._place(x / unit, cover, unit, slop, self.periods)

    def __repr__(self) -> str:
        return f"Points(size={self.size}, bins={self.bins.shown}, basis={self.bins.basis!r})"

    @property
    def wraps(self) -> bool:
        return self.periods is not None

    @property
    def has_directions(self) -> bool:
        return self.coordinates.shape[1] == 2 and self.steps is None

    def offsets(self, weights: Array) -> Array:
        return (self._centred(weights) * self.unit).astype(weights.dtype)

    def _apart(self, first: Array, second: Array) -> tuple[Array, tuple[Array, ...]]:
        lag = differences(first, second)
        if self.periods is not None:
            sides = jnp.where(jnp.isfinite(self.periods), self.periods, 8)  # Any lag is under 2.
            lag = [x - side * jnp.round(x / side) for x, side in zip(lag, sides, strict=True)]
        return self.unit * safe_sqrt(sum(x**2 for x in lag)), tuple(self.unit * x for x in lag)

    def _chord(self, separation: Any) -> Any:
        return separation / self.unit

    def _separation(self, chord: Any) -> Any:
        return chord * self.unit


def _checked_periods(periodic: Any, unit: str, ndim: int) -> np.ndarray | None:
    if periodic is None or periodic is False:
        return None
    periods = real_array("periodic", lengths_in(unit, "periodic", periodic))
    if (
        is_traced(periods)
        or periods.dtype == bool
        or periods.shape not in ((), (ndim,))
        or not (periods > 0).all()
    ):
        raise ValueError(
            f"periodic must be the box's side, or one for each of {ndim} axes with inf for an "
            f"open one, and cannot be traced; but got {periodic}."
        )
    return np.broadcast_to(periods, ndim).astype(float) if np.isfinite(periods).any() else None
