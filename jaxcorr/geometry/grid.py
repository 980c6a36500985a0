"""Regular grids."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxcorr.bins.membership import Bins, checked_sectors, rounding_of
from jaxcorr.bins.sight import checked_cuts, covering
from jaxcorr.geometry.base import Geometry, checked_footprint
from jaxcorr.geometry.samples import checked_slop, held_still
from jaxcorr.spaces.lattice import Lattice
from jaxcorr.spaces.sight import Sight
from jaxcorr.sums.fourier.blocks import BlockFourier, block_sides
from jaxcorr.sums.fourier.devices import SpreadFourier
from jaxcorr.sums.fourier.engine import Fourier
from jaxcorr.support.arrays import default_float, is_traced, module_for, real_array, whole_number
from jaxcorr.support.compiling import numpy_promotion
from jaxcorr.support.foreign import axes_of, lengths_in, split_edges
from jaxcorr.support.limits import require_memory
from jaxcorr.support.pytree import fill, pytree
from jaxcorr.support.types import Array, ArrayLike, Float, Shaped


@pytree
class Grid(Geometry):
    """Pixels on a regular grid of any dimension.

    Args:
        shape: The shape of a map.
        edges: Increasing bin edges in the units of `spacing`, or the nodes of the linear basis.
        spacing: The pixel size: one number, or one for each axis. If it and the edges have units,
            separations are in the edges'.
        footprint: True where observed. Anything at other pixels is ignored.
        basis: "tophat" for ordinary bins, "linear" for a piecewise-linear function.
        periodic: Whether all axes, or each axis, wrap around.
        sectors: In two dimensions, divide each bin into this many directions. Sector k is centred
            on the angle kπ/sectors, from the first axis towards the second.
        mu: In three dimensions, divide each bin into this many equal ones of |μ|.
        pi: Or, the edges of |π|. `edges` are then those of r_p.
        line_of_sight: The axis along which μ and π are measured.
        mesh: Devices that share the time and memory of one estimate, each taking some bins.
        slop: Above zero, M is computed on blocks of pixels, whose side is in proportion to it.
            Try 0.3. The pairs' sums, and so the naive estimate, stay exact.

    Examples:
        >>> jc.Grid((64, 48), jc.linear_edges(0, 40, 16), spacing=0.5)
        Grid(shape=(64, 48), bins=16, basis='tophat')
    """

    engine: Fourier

    @numpy_promotion
    def __init__(
        self,
        shape: int | Sequence[int],
        edges: ArrayLike,
        *,
        spacing: ArrayLike = 1.0,
        footprint: ArrayLike | None = None,
        basis: str = "tophat",
        periodic: bool | Sequence[bool] = False,
        sectors: int | None = None,
        mesh: Mesh | None = None,
        slop: float = 0.0,
        mu: int | None = None,
        pi: ArrayLike | None = None,
        line_of_sight: int | None = None,
    ) -> None:
        sizes = _checked_shape(shape)
        wraps = tuple(bool(flag) for flag in _per_axis("periodic", periodic, len(sizes)))
        edges, unit = split_edges(held_still("edges", edges, basis))
        steps = _per_axis("spacing", lengths_in(unit, "spacing", spacing), len(sizes))
        steps = held_still("spacing", steps, basis)
        cuts = checked_cuts(mu, pi, line_of_sight, len(sizes), unit)
        sight = None if cuts is None else Sight.along(line_of_sight, "a grid")
        lattice = Lattice(sizes, wraps, _checked_spacing(steps), sight)
        sectors = checked_sectors(sectors, len(sizes))
        extent = None if is_traced(steps) else float(lattice.extent)
        bins = covering(
            cuts, edges, basis, extent, rounding=rounding_of(steps), unit=unit, sectors=sectors
        )
        engine = _engine_for(lattice, bins, mesh, checked_slop(slop))
        require_memory(
            f"A grid of shape {sizes} with {bins.count} bins",
            default_float().itemsize * engine.numbers_held,
            "Rebin or crop the map, use a slop or fewer bins",
        )
        fill(
            self,
            engine=engine,
            footprint=checked_footprint(footprint, sizes),
            axes=axes_of(footprint),
        )

    def __repr__(self) -> str:
        return f"Grid(shape={self.shape}, bins={self.bins.shown}, basis={self.bins.basis!r})"

    @property
    def spacing(self) -> Float[Array, " axes"]:
        return self.engine.space.spacing

    @property
    def periodic(self) -> tuple[bool, ...]:
        return self.engine.space.periodic

    @property
    def mesh(self) -> Mesh | None:
        return getattr(self.engine, "mesh", None)

    @numpy_promotion
    def separations(
        self, coordinates: Sequence[ArrayLike] | None = None
    ) -> Float[Array, "samples samples"]:
        """Every r_ij; or those of the grid spanned by these pixel coordinates on each axis."""
        if coordinates is None:
            return super().separations()
        return self.engine.space.pairs_spanned_by(coordinates).separation


def _engine_for(lattice: Lattice, bins: Bins, mesh: Mesh | None, slop: float) -> Fourier:
    directed = bins.sectors > 0
    if mesh is not None:
        if slop:
            raise ValueError("With a slop there is too little work to share; drop slop, or mesh.")
        return SpreadFourier(lattice, bins, directed, mesh=mesh)
    sides = block_sides(lattice, slop)
    if max(sides) == 1:
        return Fourier(lattice, bins, directed)
    return BlockFourier(lattice, bins, directed, sides=sides)


def _checked_shape(shape: ArrayLike) -> tuple[int, ...]:
    sizes = [shape] if np.ndim(shape) == 0 else shape
    if np.ndim(sizes) != 1 or len(sizes) == 0:
        raise TypeError("shape must be a tuple of sizes; for a map pass values.shape.")
    return tuple(whole_number("Each entry of shape", size) for size in sizes)


def _per_axis(name: str, value: ArrayLike, ndim: int) -> Shaped[Array, " axes"]:
    array = real_array(name, value)
    if array.shape not in ((), (ndim,)):
        raise ValueError(
            f"{name} has shape {array.shape}, but the grid has {ndim} axes; "
            "pass one value, or one for each axis."
        )
    return module_for(array).broadcast_to(array, (ndim,))


def _checked_spacing(spacing: Shaped[Array, " axes"]) -> Float[Array, " axes"]:
    ok = ((spacing > 0) & (spacing < np.inf)).all()
    if is_traced(spacing):
        return spacing * jnp.where(ok, 1.0, jnp.nan)
    if not ok:
        raise ValueError(
            f"spacing must be positive and finite, but got {spacing}; pass the pixel's size, "
            "without its sign."
        )
    return spacing.astype(float)
