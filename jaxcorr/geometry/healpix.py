"""HEALPix maps: the sphere at the centres of the observed pixels."""

import numpy as np
from jax.sharding import Mesh

from jaxcorr.geometry.base import Geometry, checked_footprint
from jaxcorr.geometry.sphere import Sphere
from jaxcorr.sums.masked import Masked
from jaxcorr.support.arrays import is_traced, placed, whole_number
from jaxcorr.support.extras import require
from jaxcorr.support.limits import require_memory
from jaxcorr.support.pytree import fill, pytree, static
from jaxcorr.support.types import ArrayLike


@pytree
class Healpix(Geometry):
    """A HEALPix map, of shape (12 nside²,), with great-circle separations in degrees.

    Args:
        nside: The resolution, a power of two.
        edges: As for `Sphere`.
        footprint: True where observed. Other pixels cost no time, so prefer it to zero weights.
        nest: Whether maps are in NESTED order instead of RING.
        slop: As for `Sphere`.
        basis: As for `Sphere`.
        engine: As for `Sphere`.
        mesh: As for `Points`.

    Examples:
        >>> jc.Healpix(4, [0, 30, 90, 180], footprint=np.arange(192) < 100).shape
        (192,)
    """

    nside: int = static(default=1)

    def __init__(
        self,
        nside: int,
        edges: ArrayLike,
        *,
        footprint: ArrayLike | None = None,
        nest: bool = False,
        slop: float = 0.0,
        basis: str = "tophat",
        engine: str = "auto",
        mesh: Mesh | None = None,
    ) -> None:
        require("astropy_healpix", "Healpix")
        from astropy_healpix import healpix_to_lonlat

        if whole_number("nside", nside) & (nside - 1):
            raise ValueError(f"nside must be a power of two, but got {nside}.")
        shape = (12 * int(nside) ** 2,)
        require_memory(f"A map of NSIDE {nside}", 64 * shape[0], "Lower its resolution")
        if is_traced(footprint):
            raise ValueError("A Healpix footprint cannot be traced; pass the mask as weights.")
        footprint = checked_footprint(footprint, shape)
        pixels = np.arange(shape[0]) if footprint is None else np.flatnonzero(footprint)
        pixels = pixels.astype(np.int32)
        order = "nested" if nest else "ring"
        lon, lat = (angle.deg for angle in healpix_to_lonlat(pixels, nside, order=order))
        sums = Sphere(lon, lat, edges, basis=basis, slop=slop, engine=engine, mesh=mesh).engine
        if footprint is not None:
            sums = Masked(shape, placed(pixels), sums)
        fill(self, engine=sums, footprint=footprint, axes=None, nside=int(nside))

    def __repr__(self) -> str:
        return f"Healpix(nside={self.nside}, bins={self.bins.shown})"
