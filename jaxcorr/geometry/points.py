"""Points in flat space."""

import numpy as np
from jax.sharding import Mesh

from jaxcorr.bins.membership import Bins, checked_sectors, rounding_of
from jaxcorr.bins.sight import checked_cuts, covering
from jaxcorr.geometry.base import Geometry
from jaxcorr.geometry.samples import checked_slop, held_still, stored
from jaxcorr.spaces.flat import Flat
from jaxcorr.spaces.scattered import checked_positions, diagonal_of
from jaxcorr.spaces.sight import Sight
from jaxcorr.sums.choice import engine_for
from jaxcorr.support.arithmetic import magnitude
from jaxcorr.support.arrays import is_traced, module_for, real_array
from jaxcorr.support.compiling import numpy_promotion
from jaxcorr.support.foreign import lengths_in, rows_of, split_edges
from jaxcorr.support.pytree import fill, pytree
from jaxcorr.support.types import Array, ArrayLike, Float, Scalar, Shaped


@pytree
class Points(Geometry):
    """Samples at arbitrary positions in any dimension, with Euclidean separations.

    Args:
        positions: Shape (N, D), or (N,) for a series. Duplicates are allowed. Pass NumPy float64
            for coordinates far from the origin: their differences then stay accurate in float32.
            Quantities, dates and durations are converted to the unit of the edges.
        edges: Increasing bin edges in the units of `positions`, or the nodes of the linear basis.
        basis: "tophat" for ordinary bins, "linear" for a piecewise-linear function, which has
            derivatives in `positions` and `edges`.
        slop: For very many points: the largest rms error in a separation, as a share of its
            bin's width. Up to 0.3 is useful. M is that of the slightly ragged bins. With none
            the bins are exact, and a large field's pairs beyond them go by cells.
        periodic: The side of a periodic box: one length, or one for each axis with `inf` for an
            open one.
        sectors: As for `Grid`.
        mu: As for `Grid`.
        pi: As for `Grid`.
        line_of_sight: An axis; by default, from the origin to each pair's midpoint.
        engine: "native" sums pairs with the C++ kernel, and "xla" with XLA's operations. "auto"
            takes the kernel wherever it can run.
        mesh: Devices that share the pairs. Each holds all of the samples.

    Examples:
        >>> points = jc.Points([[0, 0], [3, 4]], [0, 1, 6])
        >>> float(points.separations()[0, 1])
        5.0
    """

    @numpy_promotion
    def __init__(
        self,
        positions: ArrayLike,
        edges: ArrayLike,
        *,
        basis: str = "tophat",
        slop: float = 0.0,
        periodic: ArrayLike | None = None,
        sectors: int | None = None,
        mu: int | None = None,
        pi: ArrayLike | None = None,
        line_of_sight: int | None = None,
        engine: str = "auto",
        mesh: Mesh | None = None,
    ) -> None:
        edges, label = split_edges(held_still("edges", edges, basis))
        x = checked_positions("positions", lengths_in(label, "positions", positions))
        rounding = rounding_of(x)
        slop = checked_slop(slop, basis, x, edges)
        periods = checked_periods(periodic, label, x.shape[1])
        directions = checked_sectors(sectors, x.shape[1])
        x = held_still("positions", x, basis, directions > 0)
        origin = np.zeros(x.shape[1]) if is_traced(x) else np.array([c.min() for c in x.T], float)
        x, unit, largest = _embedded(x, periods)
        scaled = None if periods is None else periods / unit
        cuts, sight = checked_cuts(mu, pi, line_of_sight, x.shape[1], label), None
        if cuts is not None:
            sight = Sight.of(line_of_sight, periods is not None, -origin / unit)
            sight.refuse_at_observer("positions", x)
        space = Flat(
            (len(x),), stored(x, slop), diagonal_of(x, scaled), unit, scaled, origin, sight
        )
        jitter = 2 * rounding * largest

        def cover(chord: float | None) -> Bins:
            extent = None if chord is None else float(unit) * chord
            return covering(
                cuts, edges, basis, extent, jitter=jitter, unit=label, sectors=directions
            )

        sums = engine_for(space, x, cover, slop, engine, mesh)
        fill(self, engine=sums, footprint=None, axes=rows_of(positions))

    def __repr__(self) -> str:
        return f"Points(size={self.size}, bins={self.bins.shown}, basis={self.bins.basis!r})"


def _embedded(
    x: Shaped[Array, "samples axes"], periods: np.ndarray | None
) -> tuple[Float[Array, "samples axes"], Scalar, Scalar]:
    """Coordinates of order one, their unit, and the size of the largest one given."""
    xp = module_for(x)
    if is_traced(x):  # A shift would round them.
        x = x * 1.0
        largest = magnitude(x)
    else:
        if x.dtype.itemsize == 8 and x.dtype.kind in "iu":
            x = x - x.min(axis=0)  # Epochs in nanoseconds, say, have more digits than a float.
        x = np.array(x.T, float, order="C").T  # Column by column, which NumPy reduces faster.
        largest = np.abs(x).max()
        x -= x.min(axis=0)
    if periods is not None:
        wraps = np.isfinite(periods)
        x = xp.where(wraps, x % np.where(wraps, periods, 1), x)
    exponent = xp.frexp(largest if is_traced(x) else x.max())[1]
    unit = xp.ldexp(xp.ones((), x.dtype), exponent)  # A power of two scales exactly.
    return x / unit, unit, largest


def checked_periods(periodic: ArrayLike | None, unit: str, ndim: int) -> np.ndarray | None:
    if periodic is None or periodic is False:
        return None
    periods = real_array("periodic", lengths_in(unit, "periodic", periodic))
    are_sides = periods.dtype != bool and periods.shape in ((), (ndim,))
    if is_traced(periods) or not are_sides or not (periods > 0).all():
        raise ValueError(
            f"periodic must be the box's side, or one for each of {ndim} axes with inf for an "
            f"open one, and cannot be traced; but got {periodic}."
        )
    return np.broadcast_to(periods, ndim).astype(float) if np.isfinite(periods).any() else None
