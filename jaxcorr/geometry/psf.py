"""A point-spread function on a grid's pixels."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxcorr._support.arithmetic import nan_unless
from jaxcorr._support.arrays import is_traced, real_array
from jaxcorr._support.pytree import pytree, replace
from jaxcorr._support.types import Array
from jaxcorr.bins.kernels import Kernel, evaluate
from jaxcorr.sums.fourier.torus import along, fast_length


@pytree
class LagTable:
    """A kernel tabulated at every lag of a grid, with zero lag in the middle."""

    values: Any
    spacing: Any

    directional = True

    def __call__(self, separation: Array, lag: tuple[Array, ...] | None = None) -> Array:
        lag = (separation, *[0 * separation] * (self.values.ndim - 1)) if lag is None else lag
        steps = [jnp.round(x / self.spacing[axis]).astype(int) for axis, x in enumerate(lag)]
        return self.values[tuple(x + n // 2 for x, n in zip(steps, self.values.shape, strict=True))]


def _convolve_inside(image: Array, window: Array) -> Array:
    """The convolution wherever `window` lies wholly inside `image`."""
    lengths = [fast_length(n) for n in image.shape]
    whole = jnp.fft.irfftn(jnp.fft.rfftn(image, lengths) * jnp.fft.rfftn(window, lengths), lengths)
    return whole[tuple(slice(k - 1, n) for k, n in zip(window.shape, image.shape, strict=True))]


@pytree
class Psf:
    """An image that sums to one. Its centre does not matter to a homogeneous field."""

    image: Any

    @classmethod
    def checked(cls, psf: Any, ndim: int) -> "Psf":
        """Check and normalise a user's image."""
        image = real_array("psf", psf) * 1.0
        if image.ndim != ndim or image.size == 0:
            raise ValueError(
                f"psf has shape {image.shape}, but the grid has {ndim} axes; pass an image of a "
                "point source on the grid's pixels."
            )
        total = image.sum()
        ok = (total > 0) & (total < np.inf)
        if is_traced(ok):
            return cls(nan_unless(ok, image / total))
        if not ok:
            raise ValueError("psf must be finite and have a positive sum; fill its gaps with 0.")
        return cls(image / total)

    def blur_kernel(self, grid: Any, kernel: Kernel) -> LagTable:
        """The kernel convolved with the image's autocorrelation."""
        image = jnp.asarray(self.image)
        ndim = len(grid.shape)
        reach = [n - 1 for n in image.shape]
        window = _convolve_inside(jnp.pad(image, [(n, n) for n in reach]), jnp.flip(image))
        widest = np.add(grid.longest_lags, reach)
        lags = [along(jnp.arange(-n, n + 1), axis, ndim) for axis, n in enumerate(widest)]
        values = evaluate(kernel, grid.pairs_at(lags))
        return LagTable(_convolve_inside(values, window), jnp.asarray(grid.spacing))

    def widen(self, grid: Any) -> Any:
        """The grid with the margin from which light reaches it; for simulating only."""
        margins = np.where(grid.periodic, 0, np.subtract(self.image.shape, 1))
        shape = tuple(int(n) for n in grid.shape + margins)
        return replace(grid, shape=shape, footprint=None, spectra=None)

    def blur_map(self, grid: Any, wide: Array) -> Array:
        """A map on `widen(grid)`, as it is seen on the grid."""
        margins = np.where(grid.periodic, np.subtract(self.image.shape, 1), 0)
        wide = jnp.pad(wide, [(n // 2, n - n // 2) for n in margins], "wrap")
        return _convolve_inside(wide, jnp.asarray(self.image, wide.dtype))
