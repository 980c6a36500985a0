"""HEALPix maps: the sphere at the centres of the observed pixels."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxcorr._support.arrays import is_traced, whole_number
from jaxcorr._support.extras import require
from jaxcorr._support.limits import require_memory
from jaxcorr._support.pytree import fill, pytree, replace, static
from jaxcorr._support.types import Array, ArrayLike
from jaxcorr.bins.kernels import Kernel, Pairs
from jaxcorr.bins.membership import Bins
from jaxcorr.geometry.base import Geometry, Reducer, checked_footprint
from jaxcorr.geometry.methods import Method
from jaxcorr.geometry.scattered import require_count
from jaxcorr.geometry.sphere import Sphere


@pytree
class Healpix(Geometry):
    """A HEALPix map, of shape (12 nside²,), with great-circle separations in degrees.

    Args:
        nside: The resolution, a power of two.
        edges: As for `Sphere`.
        footprint: True where observed. Other pixels cost no time, so prefer it to zero weights.
        nest: Whether maps are in NESTED order instead of RING.
        slop: As for `Sphere`. It is needed beyond a million observed pixels.
        basis: As for `Sphere`.

    Examples:
        >>> jc.Healpix(4, [0, 30, 90, 180], footprint=np.arange(192) < 100).shape
        (192,)
    """

    shape: tuple[int, ...] = static()
    footprint: Any
    pixels: Any  # The observed ones.
    sphere: Sphere

    def __init__(
        self,
        nside: int,
        edges: ArrayLike,
        *,
        footprint: ArrayLike | None = None,
        nest: bool = False,
        slop: float = 0.0,
        basis: str = "tophat",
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
        require_count(len(pixels), slop)
        lon, lat = (
            x.deg for x in healpix_to_lonlat(pixels, nside, order="nested" if nest else "ring")
        )
        fill(self, shape=shape, footprint=footprint, pixels=pixels.astype(np.int32))
        fill(self, sphere=Sphere(lon, lat, edges, basis=basis, slop=slop))

    def __repr__(self) -> str:
        return f"Healpix(nside={round((self.size / 12) ** 0.5)}, bins={self.bins.shown})"

    def _seen(self, a: Any) -> Any:
        return a if a is None or self.footprint is None else jnp.asarray(a)[..., self.pixels]

    def _whole(self, a: Array) -> Array:
        if self.footprint is None:
            return a
        return jnp.zeros_like(a, shape=(*a.shape[:-1], self.size)).at[..., self.pixels].set(a)

    @property
    def bins(self) -> Bins:  # type: ignore[override]
        return self.sphere.bins

    @property
    def maps_at_once(self) -> int:
        return self.sphere.maps_at_once

    @property
    def extent(self) -> Any:
        return self.sphere.extent

    def with_bins(self, bins: Bins) -> "Healpix":
        return replace(self, sphere=self.sphere.with_bins(bins))

    def stepped(self) -> Any:
        found = self.sphere.stepped()
        return found and (replace(self, sphere=found[0]), found[1])

    def neighbour_sums(self, a: Array, kernel: Kernel | None = None) -> Array:
        return self._whole(self.sphere.neighbour_sums(self._seen(a), kernel))

    def neighbour_moments(self, a: Array, weights: Array, rows: Array) -> tuple[Array, Array]:
        return self.sphere.neighbour_moments(*map(self._seen, (a, weights, rows)))

    def pair_sums(self, a: Array, b: Array | None = None, kernel: Kernel | None = None) -> Array:
        return self.sphere.pair_sums(self._seen(a), self._seen(b), kernel)

    def sums_between(self, a: Array, b: Array | None = None) -> Array:
        return self.sphere.sums_between(self._seen(a), self._seen(b))

    def _reduce_pairs(
        self, reducer: Reducer, a: Array, b: Array | None, kernel: Kernel | None
    ) -> Array:
        return self.sphere._reduce_pairs(reducer, self._seen(a), self._seen(b), kernel)

    def convolve(self, a: Array, kernel: Kernel) -> Array:
        return self._whole(self.sphere.convolve(self._seen(a), kernel))

    def pairs_among(self, samples: Array) -> Pairs:
        # A pixel outside the footprint has no weight, so any other may stand in for it.
        return self.sphere.pairs_among(
            jnp.searchsorted(self.pixels, samples).clip(0, len(self.pixels) - 1)
        )

    def offsets(self, weights: Array) -> Array:
        return self._whole(self.sphere.offsets(self._seen(weights)))

    def round_off(self, a: Array, b: Array, pair_weight: Array) -> Array:
        return self.sphere.round_off(self._seen(a), self._seen(b), pair_weight)

    def twins(self, kernel: Kernel, dtype: Any) -> Callable[[Array], Array] | None:
        draw = self.sphere.twins(kernel, dtype)
        return draw and (lambda key: self._whole(draw(key)))

    def field_methods(self, kernel: Kernel) -> list[Method]:
        return [_on_whole_sky(method) for method in self.sphere.field_methods(kernel)]


@functools.cache
def _on_whole_sky(method: Method) -> Method:
    return method._replace(
        factor=lambda sky, *rest: method.factor(sky.sphere, *rest),
        draw=lambda sky, *rest: sky._whole(method.draw(sky.sphere, *rest)),
    )
