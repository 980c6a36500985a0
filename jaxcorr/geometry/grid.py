"""Regular grids, where every sum over pairs is an FFT convolution."""

import functools
import math
from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcorr._arrays import (
    ArrayLike,
    default_float,
    is_traced,
    magnitude,
    matmul,
    real_array,
    safe_sqrt,
    whole_number,
)
from jaxcorr._limits import require_memory
from jaxcorr._pytree import pytree, replace, set_fields, static
from jaxcorr.geometry.base import Geometry, Kernel, Reducer
from jaxcorr.geometry.bins import Bins, rounding_of
from jaxcorr.geometry.fourier import Torus, along, fast_length

# The bins' spectra are kept between sums while they hold at most this many numbers.
CACHE_ENTRIES = 2**24
# A bin must stand this far above the FFT's round-off to count as populated.
ROUND_OFF_MARGIN = 128


@pytree
class Grid(Geometry):
    """Pixels on a regular grid of any dimension.

    Args:
        shape: The shape of a map.
        edges: Increasing bin edges in the units of `spacing`, or the nodes of the linear basis.
        spacing: The pixel size: one number, or one for each axis.
        footprint: True where observed. Anything at other pixels is ignored.
        basis: "tophat" for ordinary bins, "linear" for a piecewise-linear function.
        periodic: Whether all axes, or each axis, wrap around.
    """

    shape: tuple[int, ...] = static()
    periodic: tuple[bool, ...] = static()
    spacing: Any
    footprint: Any
    bins: Bins
    spectra: Any

    def __init__(
        self,
        shape: int | Sequence[int],
        edges: ArrayLike,
        *,
        spacing: ArrayLike = 1.0,
        footprint: ArrayLike | None = None,
        basis: str = "tophat",
        periodic: bool | Sequence[bool] = False,
    ) -> None:
        sizes = _checked_shape(shape)
        wraps = tuple(bool(flag) for flag in _per_axis("periodic", periodic, len(sizes)))
        steps = _per_axis("spacing", spacing, len(sizes))
        set_fields(self, shape=sizes, periodic=wraps, spacing=_checked_spacing(steps), spectra=None)
        extent = None if is_traced(steps) else float(self.extent)
        bins = Bins.covering(edges, basis, extent, rounding=rounding_of(steps))
        require_memory(
            f"A grid of shape {sizes} with {bins.count} bins",
            default_float().itemsize * ((bins.count + 8) * self.size + 8 * self.torus.volume),
            "Rebin or crop the map, use fewer bins",
        )
        set_fields(self, bins=bins, footprint=_checked_footprint(footprint, sizes))

    def __repr__(self) -> str:
        return f"Grid(shape={self.shape}, bins={self.bins.shown}, basis={self.bins.basis!r})"

    @property
    def longest_lags(self) -> tuple[int, ...]:
        """The largest offset between two pixels along each axis."""
        axes = zip(self.shape, self.periodic, strict=True)
        return tuple(size // 2 if wraps else size - 1 for size, wraps in axes)

    @property
    def extent(self) -> Any:
        """The largest separation between two pixels."""
        sides = self.spacing * np.array(self.longest_lags, self.spacing.dtype)
        unit = self.spacing.max()
        return unit * ((sides / unit) ** 2).sum() ** 0.5

    @property
    def torus(self) -> Torus:
        """The padding that keeps pairs from wrapping round an open axis."""
        axes = zip(self.shape, self.periodic, strict=True)
        return Torus(self.shape, tuple(n if wraps else fast_length(2 * n - 1) for n, wraps in axes))

    def distance(self, offsets: Sequence[Any]) -> Array:
        """The separation for offsets in pixels, given as one broadcastable array for each axis."""
        spacing = jnp.asarray(self.spacing)
        unit = magnitude(spacing)
        squares = sum((lag * (spacing[axis] / unit)) ** 2 for axis, lag in enumerate(offsets))
        return unit * safe_sqrt(squares)

    def separations(self, coordinates: Sequence[Any] | None = None) -> Array:
        """Every r_ij; or the same for the grid spanned by other pixel coordinates on each axis."""
        axes = [np.arange(n) for n in self.shape] if coordinates is None else coordinates
        ndim, offsets = len(axes), []
        for axis, x in enumerate(axes):
            x = jnp.asarray(x, float)
            lag = jnp.abs(along(x, axis, 2 * ndim) - along(x, ndim + axis, 2 * ndim))
            offsets.append(jnp.minimum(lag, self.shape[axis] - lag) if self.periodic[axis] else lag)
        size = math.prod(len(x) for x in axes)
        return self.distance(offsets).reshape(size, size)

    def _lags(self) -> tuple[Array, Array, Array]:
        """For the corner of lags: separation, whether it is zero, and whether any pair has it."""
        ndim = len(self.shape)
        lags = [along(jnp.arange(n), axis, ndim) for axis, n in enumerate(self.torus.corner)]
        limits = list(zip(lags, self.longest_lags, strict=True))
        occurs = functools.reduce(jnp.logical_and, [lag <= most for lag, most in limits])
        # Clamped, so that a kernel is never asked about a separation outside the field.
        separation = self.distance([jnp.minimum(lag, most) for lag, most in limits])
        return separation, jnp.asarray(sum(lags) == 0), occurs

    def _spectrum_of_bin(self, dtype: Any, kernel: Kernel | None = None) -> Kernel:
        """A function from a bin's index to the spectrum of its ring of lags."""
        if kernel is None and self.spectra is not None:
            return lambda p: jnp.asarray(self.spectra)[p].astype(dtype)
        separation, same, occurs = self._lags()
        located = self.bins.locate(separation, same)
        factor = 1 if kernel is None else kernel(separation).astype(dtype)
        return lambda p: self.torus.even_forward(
            jnp.where(occurs, self.bins.membership(located, p, dtype) * factor, 0)
        )

    def cached(self, dtype: Any) -> Self:
        if self.spectra is not None or self.bins.count * self.size > CACHE_ENTRIES:
            return self
        spectra = lax.map(self._spectrum_of_bin(dtype), jnp.arange(self.bins.count))
        return replace(self, spectra=spectra)

    def neighbour_sums(self, a: Array, kernel: Kernel | None = None) -> Array:
        torus = self.torus
        spectrum, spectrum_of = (
            torus.forward(a.reshape(self.shape)),
            self._spectrum_of_bin(a.dtype, kernel),
        )

        def one_bin(p: Array) -> Array:
            return torus.inverse(spectrum * torus.unfold(spectrum_of(p))).ravel()

        return lax.map(one_bin, jnp.arange(self.bins.count))

    def on_lags(self, kernel: Kernel, dtype: Any) -> Array:
        """A kernel on the torus's corner of lags; level beyond the longest that a pair has."""
        return kernel(self._lags()[0]).astype(dtype)

    def convolve(self, a: Array, kernel: Kernel) -> Array:
        torus = self.torus
        spectrum = torus.even_forward(self.on_lags(kernel, a.dtype))

        def one_row(row: Array) -> Array:
            product = torus.forward(row.reshape(self.shape)) * torus.unfold(spectrum)
            return torus.inverse(product).ravel()

        return lax.map(one_row, a)

    def pair_sums(self, a: Array, b: Array | None = None, kernel: Kernel | None = None) -> Array:
        if kernel is not None or self.spectra is None:
            return super().pair_sums(a, b, kernel)
        power = self._power(a, b).ravel()
        return matmul(self.spectra.reshape(self.bins.count, -1).astype(a.dtype), power)

    def sums_between(self, rows: Array) -> Array:
        """`pair_sums` of every two different rows, with one transform a row: (pairs, bins)."""
        torus = self.torus
        spectra = lax.map(lambda row: torus.forward(row.reshape(self.shape)), rows)
        pairs = jnp.asarray(np.triu_indices(len(rows), 1)).T

        def power(pair: Array) -> Array:
            return torus.power(spectra[pair[0]], spectra[pair[1]])

        if self.spectra is None:
            return lax.map(lambda pair: self._reduce_power(self.bins.sums, power(pair)), pairs)
        # On a CPU the product is five times as fast if the transpose is not folded into it.
        rings = lax.optimization_barrier(self.spectra.reshape(self.bins.count, -1).T)
        return matmul(jax.vmap(power)(pairs).reshape(len(pairs), -1), rings.astype(rows.dtype))

    def _power(self, a: Array, b: Array | None) -> Array:
        first = self.torus.forward(a.reshape(self.shape))
        second = first if b is None else self.torus.forward(b.reshape(self.shape))
        return self.torus.power(first, second)

    def _reduce_pairs(
        self, reducer: Reducer, a: Array, b: Array | None, kernel: Kernel | None
    ) -> Array:
        return self._reduce_power(reducer, self._power(a, b), kernel)

    def _reduce_power(self, reducer: Reducer, power: Array, kernel: Kernel | None = None) -> Array:
        return self._reduce_lags(reducer, self.torus.lag_products(power), kernel)

    def _reduce_lags(self, reducer: Reducer, products: Array, kernel: Kernel | None) -> Array:
        separation, same, occurs = self._lags()
        if kernel is not None:
            products = products * kernel(separation).astype(products.dtype)
        width = math.isqrt(products.size)

        def in_rows(x: Array) -> Array:
            return jnp.pad(x.ravel(), (0, -x.size % width)).reshape(-1, width)

        rows = jax.tree.map(in_rows, (separation, same, jnp.where(occurs, products, 0)))
        return reducer(*rows).sum(axis=0)

    def round_off(self, a: Array, b: Array, pair_weight: Array) -> Array:
        # Each lag's product carries an error of its own, and one common to all lags.
        lags = self._reduce_lags(self.bins.sums, self.torus.multiplicity(a.dtype), None)
        separate = jnp.sqrt(lags) * jnp.linalg.norm(a) * jnp.linalg.norm(b)
        common = lags * (a.sum() * b.sum() / float(self.torus.volume))
        return ROUND_OFF_MARGIN * jnp.finfo(a.dtype).eps * (separate + common)


def _checked_shape(shape: Any) -> tuple[int, ...]:
    sizes = [shape] if np.ndim(shape) == 0 else shape
    if np.ndim(sizes) != 1 or len(sizes) == 0:
        raise TypeError("shape must be a tuple of sizes; for a map pass values.shape.")
    return tuple(whole_number("Each entry of shape", size) for size in sizes)


def _per_axis(name: str, value: Any, ndim: int) -> Any:
    array = real_array(name, value)
    if array.shape not in ((), (ndim,)):
        raise ValueError(
            f"{name} has shape {array.shape}, but the grid has {ndim} axes; "
            "pass one value, or one for each axis."
        )
    return (jnp if is_traced(array) else np).broadcast_to(array, (ndim,))


def _checked_spacing(spacing: Any) -> Any:
    ok = ((spacing > 0) & (spacing < np.inf)).all()
    if is_traced(spacing):
        return spacing * jnp.where(ok, 1.0, jnp.nan)
    if not ok:
        raise ValueError(
            f"spacing must be positive and finite, but got {spacing}; pass the pixel's size, "
            "without its sign."
        )
    return spacing.astype(float)


def _checked_footprint(footprint: Any, shape: tuple[int, ...]) -> Any:
    if footprint is None:
        return None
    if isinstance(footprint, np.ma.MaskedArray):
        footprint = footprint.filled(0)
    footprint = real_array("footprint", footprint)
    if footprint.shape != shape:
        raise ValueError(
            f"footprint has shape {footprint.shape}, but the grid has shape {shape}; "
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
