"""Counts in cells: from a catalogue, and its random catalogue, to w(θ)."""

import numpy as np

from jaxcorr.catalogues.cells import against_randoms
from jaxcorr.catalogues.positions import host_positions
from jaxcorr.estimator.result import Estimate
from jaxcorr.geometry.grid import Grid
from jaxcorr.plans.estimates import estimate_counts
from jaxcorr.spaces.angles import flatten_sky
from jaxcorr.support.arrays import default_float, real_array
from jaxcorr.support.foreign import conversion, is_sky, lengths_in, split_edges, unit_of
from jaxcorr.support.messages import warn
from jaxcorr.support.pytree import pytree, replace, static
from jaxcorr.support.types import Array, ArrayLike, Float, Int

# With fewer randoms for each object, their shot noise raises the errors by over a tenth.
FEW_RANDOMS = 10


@pytree
class Cells:
    """A catalogue counted on a grid.

    Attributes:
        geometry: The grid of cells.
        counts: The number of objects in each cell.
        exposure: The number of randoms in each cell or, without randoms, ones.
        origin: The position of the first cell's lower corner.
    """

    geometry: Grid
    counts: Int[Array, "*cells"]
    exposure: Int[Array, "*cells"]
    origin: Float[Array, " axes"]
    _has_randoms: bool = static()

    def estimate(self) -> Estimate:
        """The estimate, whose `w` is the angular or spatial correlation function's shape.

        This is `estimate_counts(geometry, counts, exposure)` but for the randoms' own shot
        noise: its bias is removed, and objects in cells that no random hit are kept.
        """
        if not self._has_randoms:
            found = estimate_counts(self.geometry, self.counts, self.exposure)
        else:
            maps = (x.ravel().astype(default_float()) for x in (self.counts, self.exposure))
            found = against_randoms(self.geometry, *maps)
        return found.with_origin(equations=replace(found.equations, is_of_cells=True))


def counts_in_cells(
    positions: ArrayLike,
    edges: ArrayLike,
    cell_size: ArrayLike,
    *,
    randoms: ArrayLike | None = None,
    bounds: ArrayLike | None = None,
    sky: bool = False,
    basis: str = "tophat",
) -> Cells:
    """Count galaxies or photon events in square cells. This runs on the host, outside `jit`.

    Args:
        positions: Shape (N, D) or (N,).
        edges: Bin edges, in the units of `positions`.
        cell_size: The side of a cell. Separations are between cell centres.
        randoms: Unclustered positions that follow the survey's footprint and selection.
        bounds: Shape (D, 2): the box that was surveyed, outside which points are dropped. By
            default, the box round the points. Without randoms the survey must fill the box.
        sky: Whether positions are (longitude, latitude) in degrees. They are then projected
            with equal areas, and `bounds` are offsets in degrees from their centre.
        basis: As for `Grid`.
    """
    given = {"positions": positions} | ({} if randoms is None else {"randoms": randoms})
    sky = sky or is_sky(positions)
    edges, unit = split_edges(edges)
    if sky:
        edges = edges * conversion("edges", unit, "deg") if unit else edges
        unit = "deg"
    catalogues = host_positions(given, unit, sky)
    ndim = catalogues[0].shape[1]
    cell_size, bounds = (
        lengths_in(unit, name, x) if unit_of(x) else x
        for name, x in (("cell_size", cell_size), ("bounds", bounds))
    )
    if not 0 < cell_size < np.inf:
        raise ValueError(f"cell_size must be positive and finite, but got {cell_size}.")
    points = np.concatenate(catalogues)
    points = flatten_sky(*points.T) if sky else points
    box = np.stack([points.min(axis=0), points.max(axis=0)], 1) if bounds is None else bounds
    box = np.atleast_2d(real_array("bounds", box)).astype(float)
    if box.shape != (ndim, 2) or not np.isfinite(box).all() or (np.diff(box) < 0).any():
        raise ValueError(f"bounds must be {ndim} finite pairs (low, high), but got {bounds}.")

    # Whole cells fill the box exactly, or the last ones would be part empty.
    sides = np.where(np.diff(box)[:, 0] > 0, np.diff(box)[:, 0], cell_size)
    shape = tuple(max(1, round(side / cell_size)) for side in sides)
    geometry = Grid(shape, edges, spacing=sides / shape, basis=basis)
    limits = list(zip(box[:, 0], np.maximum(box[:, 0] + sides, box[:, 1]), strict=True))
    parts = np.split(points, [len(catalogues[0])])[: len(catalogues)]
    maps = [np.histogramdd(part, shape, limits)[0].astype(np.int32) for part in parts]
    if maps[0].sum() < 1 or maps[-1].sum() < 2:
        raise ValueError("Too few objects or randoms lie within bounds; widen the bounds.")
    if randoms is None:
        return Cells(geometry, maps[0], np.ones(shape, np.int32), box[:, 0], False)
    ratio = maps[1].sum() / maps[0].sum()
    if ratio < FEW_RANDOMS:
        warn(
            f"There are only {ratio:.2g} randoms for each object. The bias of their shot noise is "
            f"removed, but they raise the shot-noise errors {1 + 1 / ratio:.2g} times; use more."
        )
    return Cells(geometry, maps[0], maps[1], box[:, 0], True)
