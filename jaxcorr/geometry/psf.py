"""A point-spread function on a grid's pixels, and the blur of pixels that were merged."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np

from jaxcorr.bins.kernels import Kernel, Lag, evaluate
from jaxcorr.geometry.base import Geometry
from jaxcorr.geometry.merging import averaged_over_cells, cell_sides
from jaxcorr.spaces.lattice import Lattice
from jaxcorr.spaces.scattered import Scattered
from jaxcorr.sums.fourier.engine import Fourier
from jaxcorr.sums.fourier.torus import Image, along, fast_length
from jaxcorr.support.arithmetic import added, nan_unless
from jaxcorr.support.arrays import is_false, is_traced, module_for, real_array
from jaxcorr.support.foreign import with_gaps
from jaxcorr.support.pytree import pytree, replace, static
from jaxcorr.support.types import Array, ArrayLike, Float, Scalar

# Merged pixels up to this many apart are averaged over exactly, and farther ones at a few points.
NEAR_BLOCKS = 3


@pytree
class LagTable:
    """A kernel tabulated at every lag of a grid, with zero lag in the middle."""

    values: Image
    spacing: Float[Array, " axes"]

    directional = True

    def __call__(self, separation: Array, lag: Lag | None = None) -> Array:
        lag = (separation, *[0 * separation] * (self.values.ndim - 1)) if lag is None else lag
        steps = [jnp.round(x / self.spacing[axis]).astype(int) for axis, x in enumerate(lag)]
        return self.values[tuple(x + n // 2 for x, n in zip(steps, self.values.shape, strict=True))]


def _convolve_inside(image: Image, window: Image) -> Image:
    """The convolution wherever `window` lies wholly inside `image`."""
    lengths = [fast_length(n) for n in image.shape]
    whole = jnp.fft.irfftn(jnp.fft.rfftn(image, lengths) * jnp.fft.rfftn(window, lengths), lengths)
    return whole[tuple(slice(k - 1, n) for k, n in zip(window.shape, image.shape, strict=True))]


def sharp(shape: tuple[int, ...]) -> np.ndarray:
    """The image of no blur, with which a `FinePsf` is that of merging alone, for such maps."""
    return np.ones((1,) * len(shape))


class FinePsf(NamedTuple):
    """A point-spread function on pixels of which the grid's merge so many along each axis."""

    image: np.ndarray
    merged: int

    def through_blocks(self) -> np.ndarray:
        """What a merged pixel sees of a point."""
        from scipy.signal import convolve

        return convolve(self.image, np.ones((self.merged,) * self.image.ndim), method="direct")


@pytree
class Psf:
    """An image that sums to one. Its centre matters only beside another map's."""

    image: Image
    lattice: Lattice  # Of the image's pixels.
    merged: int = static(default=1)  # How many of them lie along a side of the grid's.
    partner: Image | None = None  # For a cross-correlation, the other map's image.

    @classmethod
    def checked(cls, psf: ArrayLike, geometry: Geometry) -> "Psf":
        """Check and normalise a user's image."""
        lattice = geometry.space
        is_sharp = isinstance(psf, FinePsf) and psf.image.size == 1
        if is_sharp and not isinstance(lattice, Lattice):
            return RoundWindow.of(geometry, psf.merged)
        if not isinstance(lattice, Lattice):
            raise ValueError(
                "A psf is an image on a Grid's pixels, but the geometry is a "
                f"{type(geometry).__name__}; smooth the model instead."
            )
        if lattice.sight is not None and not is_sharp:
            raise ValueError("A psf does not combine with mu or pi; smooth the model instead.")
        merged = 1
        if isinstance(psf, FinePsf):
            psf, merged = psf.through_blocks(), psf.merged
            shape = tuple(n * merged for n in lattice.shape)
            lattice = replace(lattice, shape=shape, spacing=lattice.spacing / merged)
        image = real_array("psf", with_gaps(psf)) * 1.0
        if image.ndim != len(lattice.shape) or image.size == 0:
            raise ValueError(
                f"psf has shape {image.shape}, but the grid has {len(lattice.shape)} axes; pass an "
                "image of a point source on the grid's pixels."
            )
        total = image.sum()
        ok = (total > 0) & (total < np.inf)
        if is_false(ok):
            raise ValueError("psf must be finite and have a positive sum; fill its gaps with 0.")
        image = nan_unless(ok, image / total) if is_traced(ok) else image / total
        return cls(image, lattice, merged)

    @property
    def only_merges(self) -> bool:
        """Whether it is the blur of merging pixels, and no other."""
        return self.merged > 1 and set(self.image.shape) == {self.merged}

    def correlation(self) -> Image:
        """That of the image with its partner, or with itself."""
        other = jnp.asarray(self.image if self.partner is None else self.partner)
        wide = jnp.pad(self.image, [(n - 1, n - 1) for n in other.shape])
        return _convolve_inside(wide, jnp.flip(other))

    def blur_kernel(self, kernel: Kernel) -> Kernel:
        """The kernel convolved with the even part of `correlation`."""
        if self.lattice.sight is not None:
            raise ValueError("Models do not combine with both rebin and mu or pi; drop one.")
        if self.only_merges:
            return self._over_blocks(kernel)
        window = self.correlation()
        window = window if self.partner is None else (window + jnp.flip(window)) / 2
        widest = np.add(self.lattice.longest_lags, self.image.shape) - 1
        lags = [along(jnp.arange(-n, n + 1), axis, window.ndim) for axis, n in enumerate(widest)]
        values = evaluate(kernel, self.lattice.pairs_at(lags))
        return LagTable(_convolve_inside(values * 1.0, window), jnp.asarray(self.lattice.spacing))

    def _over_blocks(self, kernel: Kernel) -> LagTable:
        """The kernel's mean between merged pixels, at a cost that the finer ones do not set."""
        m, ndim = self.merged, self.image.ndim
        most = np.array(self.lattice.longest_lags) // m
        near = np.minimum(most, NEAR_BLOCKS)

        def at(lags: Sequence[np.ndarray]) -> Array:
            offsets = [along(jnp.asarray(x), axis, ndim) for axis, x in enumerate(lags)]
            return evaluate(kernel, self.lattice.pairs_at(offsets)) * 1.0

        # Two points on each axis, with the variance of the offsets, average a cubic exactly.
        step = np.sqrt((m**2 - 1) / 6)
        table = added(
            at([m * np.arange(-n, n + 1) + x for n, x in zip(most, shifts, strict=True)])
            for shifts in itertools.product((-step, step), repeat=ndim)
        )
        fine = at([np.arange(1 - m * (n + 1), m * (n + 1)) for n in near])
        exact = _convolve_inside(fine, self.correlation())[(slice(None, None, m),) * ndim]
        middle = tuple(slice(n - k, n + k + 1) for n, k in zip(most, near, strict=True))
        table = (table / 2**ndim).at[middle].set(exact.astype(table.dtype))
        return LagTable(table, m * jnp.asarray(self.lattice.spacing))

    def widen(self, grid: Geometry) -> Geometry:
        """The grid with the margin from which light reaches it; for simulating only."""
        margins = np.where(self.lattice.periodic, 0, np.subtract(self.image.shape, 1))
        wider = replace(self.lattice, shape=tuple(int(n) for n in self.lattice.shape + margins))
        return replace(grid, engine=Fourier(wider, grid.bins), footprint=None)

    def blur_map(self, wide: Image) -> Image:
        """A map on the widened grid, as it is seen on the grid itself."""
        margins = np.where(self.lattice.periodic, np.subtract(self.image.shape, 1), 0)
        wide = jnp.pad(wide, [(n // 2, n - n // 2) for n in margins], "wrap")
        seen = _convolve_inside(wide, jnp.asarray(self.image, wide.dtype))
        return seen[(slice(None, None, self.merged),) * seen.ndim]


@pytree
class RoundWindow(Psf):
    """The blur of merged pixels that are not on a flat grid. Its lattice is that of one of them."""

    extent: Scalar = dataclasses.field(kw_only=True)  # The field's.

    @classmethod
    def of(cls, geometry: Geometry, merged: int) -> "RoundWindow":
        """For a geometry whose samples each merge so many pixels along two axes."""
        sides = cell_sides(cast(Scattered, geometry.space))
        block = Lattice((merged,) * 2, (False,) * 2, sides / merged)
        return cls(np.full(block.shape, merged**-2.0), block, merged, extent=geometry.extent)

    def blur_kernel(self, kernel: Kernel) -> Kernel:
        return averaged_over_cells(kernel, self.merged, self.lattice.spacing, self.extent)

    def widen(self, grid: Geometry) -> Geometry:
        raise ValueError(
            "Merged pixels are simulated only on a flat grid; drop rebin, or draw a field at "
            "their centres with simulate.gaussian."
        )


def of_one_shape(psfs: Sequence[Psf | None]) -> list[Psf]:
    """The images padded about their middle pixels, with a point for None. Empty if all are None."""
    given = [psf for psf in psfs if psf is not None]
    if not given:
        return []
    first = given[0]
    if any(psf.merged != first.merged for psf in given):
        raise ValueError("The maps' point-spread functions must be on pixels of one size.")
    shape = np.max([psf.image.shape for psf in given], axis=0)
    point = np.full((first.merged,) * len(shape), first.merged ** -len(shape), first.image.dtype)

    def padded(image: Image) -> Psf:
        before = shape // 2 - np.array(image.shape) // 2
        widths = np.transpose([before, shape - image.shape - before])
        return replace(first, image=module_for(image).pad(image, widths))

    return [padded(point if psf is None else psf.image) for psf in psfs]


def psf_between(psfs: Sequence[Psf | None], a: int, b: int) -> Psf | None:
    """What blurs the correlation between two of the maps."""
    if a == b or not (both := of_one_shape([psfs[a], psfs[b]])):
        return psfs[a]
    return replace(both[0], partner=both[1].image)


def blurred(psf: Psf | None, model: Kernel) -> Kernel:
    """The model as it is seen through a point-spread function, if there is one."""
    return model if psf is None else psf.blur_kernel(model)
