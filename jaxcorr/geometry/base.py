"""A geometry: samples, bins, and the engine that was chosen to sum over their pairs."""

import jax.numpy as jnp
import numpy as np

from jaxcorr.bins.membership import Bins
from jaxcorr.spaces.base import Space
from jaxcorr.sums.engine import Engine
from jaxcorr.support.arrays import is_traced, real_array
from jaxcorr.support.compiling import numpy_promotion
from jaxcorr.support.foreign import Dimensions, with_gaps
from jaxcorr.support.pytree import pytree
from jaxcorr.support.types import Array, ArrayLike, Bool, Flag, Float, Scalar


@pytree
class Geometry:
    """Sample positions with separation bins: the base of `Grid`, `Points`, `Sphere` and `Healpix`.

    Attributes:
        shape: The shape of a map.
        size: The number of samples.
        bins: The bins asked for, and the hidden ones that make them cover every separation.
        extent: An upper bound on the separations.
        footprint: True where observed, or None.
    """

    engine: Engine
    footprint: Bool[Array, "..."] | None = None
    axes: Dimensions | None = None  # Those of a labelled footprint, or of labelled positions.

    @property
    def space(self) -> Space:
        return self.engine.space

    @property
    def bins(self) -> Bins:
        return self.engine.bins

    @property
    def shape(self) -> tuple[int, ...]:
        return self.space.shape

    @property
    def size(self) -> int:
        return self.space.size

    @property
    def extent(self) -> Scalar:
        return self.space.extent

    @numpy_promotion
    def separations(self) -> Float[Array, "samples samples"]:
        """Every r_ij."""
        return self.space.all_pairs().separation

    def is_sound(self) -> Flag:
        """False if traced positions, spacings or edges were bad."""
        return jnp.all(jnp.isfinite(self.bins.edges)) & jnp.isfinite(self.extent)


def require_geometry(geometry: object) -> None:
    """Raise TypeError unless `geometry` is one."""
    if not isinstance(geometry, Geometry):
        raise TypeError(
            f"geometry must be a Grid, Points, Sphere or Healpix, but got "
            f"{type(geometry).__name__}; build one first, as in Grid(values.shape, edges)."
        )


def checked_footprint(
    footprint: ArrayLike | None, shape: tuple[int, ...]
) -> Bool[Array, "..."] | None:
    """Flags for the observed pixels, or None."""
    if footprint is None:
        return None
    footprint = with_gaps(footprint)
    if isinstance(footprint, np.ma.MaskedArray):
        footprint = footprint.filled(0)
    footprint = real_array("footprint", footprint)
    if footprint.shape != shape:
        raise ValueError(
            f"footprint has shape {footprint.shape}, but the geometry has shape {shape}; "
            "pass one flag for each pixel."
        )
    if not is_traced(footprint):
        if not np.isin(footprint, (0, 1)).all():
            raise ValueError(
                "footprint must be true or false at each pixel, but holds other values; "
                "pass a comparison such as exposure > 0, and give fractions as weights."
            )
        if not footprint.any():
            raise ValueError(
                "footprint is false everywhere, so nothing is observed; it must be true where "
                "there are data."
            )
    return footprint > 0
