"""Regular grids, where every sum over pairs is an FFT convolution."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh

from jaxcorr._support.arithmetic import magnitude, matmul, safe_sqrt
from jaxcorr._support.arrays import default_float, is_traced, real_array, whole_number
from jaxcorr._support.compiling import lenient
from jaxcorr._support.foreign import axes_of, lengths_in, split_edges
from jaxcorr._support.limits import require_memory
from jaxcorr._support.pytree import fill, pytree, replace, static
from jaxcorr._support.types import Array, ArrayLike
from jaxcorr.bins.kernels import Kernel, Pairs, evaluate, is_directional
from jaxcorr.bins.membership import Bins, checked_sectors, rounding_of
from jaxcorr.geometry.base import Geometry, Reducer, checked_footprint
from jaxcorr.geometry.grid_fields import methods_for
from jaxcorr.geometry.grid_twins import twin_fields
from jaxcorr.geometry.methods import Method
from jaxcorr.geometry.psf import Psf
from jaxcorr.sums.fourier.devices import spread_moments
from jaxcorr.sums.fourier.torus import DirectedTorus, Torus, fast_length
from jaxcorr.sums.gram import packed_moments

# The bins' spectra are kept between sums while they hold at most this many numbers.
CACHE_ENTRIES = 2**22
# Beyond this many, float64 neighbour sums are held in half the room while G is formed.
PACKED_ENTRIES = 2**26
# A bin must stand this far above the FFT's round-off to count as populated.
ROUND_OFF_MARGIN = 128
# Products of many maps' spectra are formed this many at a time.
PRODUCT_BLOCK = 2**18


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
        mesh: Devices that share the time and memory of one estimate, each taking some bins.

    Examples:
        >>> jc.Grid((64, 48), jc.linear_edges(0, 40, 16), spacing=0.5)
        Grid(shape=(64, 48), bins=16, basis='tophat')
    """

    shape: tuple[int, ...] = static()
    periodic: tuple[bool, ...] = static()
    directed: bool = static()  # Whether lags keep their signs.
    spacing: Any
    footprint: Any
    bins: Bins
    spectra: Any
    axes: tuple[str, ...] | None = static(default=None)
    mesh: Mesh | None = static(default=None)

    @lenient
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
    ) -> None:
        sizes = _checked_shape(shape)
        wraps = tuple(bool(flag) for flag in _per_axis("periodic", periodic, len(sizes)))
        edges, unit = split_edges(edges)
        steps = _per_axis("spacing", lengths_in(unit, "spacing", spacing), len(sizes))
        fill(self, shape=sizes, periodic=wraps, spacing=_checked_spacing(steps), spectra=None)
        sectors = checked_sectors(sectors, len(sizes))
        fill(self, directed=sectors > 0, axes=axes_of(footprint), mesh=mesh)
        extent = None if is_traced(steps) else float(self.extent)
        bins = Bins.covering(
            edges, basis, extent, rounding=rounding_of(steps), unit=unit, sectors=sectors
        )
        require_memory(
            f"A grid of shape {sizes} with {bins.count} bins",
            default_float().itemsize
            * (
                (bins.count / (1 if mesh is None else mesh.size) + 8) * self.size
                + 8 * self.torus.volume
            ),
            "Rebin or crop the map, use fewer bins",
        )
        fill(self, bins=bins, footprint=checked_footprint(footprint, sizes))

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
    def work(self) -> int:
        return self.size * self.bins.count

    @property
    def probe_factor(self) -> int:
        """Twins need few probes, but on a small map more cost little."""
        return int(np.clip(2**18 // self.size, 1, 3))

    @property
    def wraps(self) -> bool:
        return any(self.periodic)

    @property
    def has_directions(self) -> bool:
        return len(self.shape) == 2

    @property
    def torus(self) -> Torus:
        """The padding that keeps pairs from wrapping round an open axis."""
        axes = zip(self.shape, self.periodic, strict=True)
        lengths = tuple(n if wraps else fast_length(2 * n - 1) for n, wraps in axes)
        return (DirectedTorus if self.directed else Torus)(self.shape, lengths)

    def suited_to(self, kernel: Kernel | None) -> Self:
        """An equal grid whose torus can hold this kernel."""
        if self.directed or not is_directional(kernel):
            return self
        return replace(self, directed=True, spectra=None)

    def pairs_at(self, offsets: Sequence[Any]) -> Pairs:
        """The pairs at offsets in pixels, given as one broadcastable array for each axis."""
        axes = list(zip(offsets, self.shape, self.periodic, strict=True))
        lags = [(x + n // 2) % n - n // 2 if wraps else x for x, n, wraps in axes]
        for axis, (_, n, wraps) in enumerate(axes):
            if wraps and n % 2 == 0 and self.has_directions:
                # Half way round, either sign would do; this one is the same from both ends.
                lags[axis] *= jnp.where((2 * lags[axis] == -n) & (lags[1 - axis] > 0), -1, 1)
        spacing = jnp.asarray(self.spacing)
        unit = magnitude(spacing)
        squares = sum((lag * (spacing[axis] / unit)) ** 2 for axis, lag in enumerate(lags))
        same = sum(abs(lag) for lag in lags) == 0
        vector = tuple(lag * spacing[axis] for axis, lag in enumerate(lags))
        return Pairs(unit * safe_sqrt(squares), same, vector)

    def pairs_among(self, samples: Array) -> Pairs:
        return self.pairs_at([x[:, None] - x for x in jnp.unravel_index(samples, self.shape)])

    def pairs_of_lattice(self, coordinates: Sequence[Any]) -> Pairs:
        """Every pair of the grid spanned by these pixel coordinates on each axis."""
        axes = jnp.meshgrid(*(jnp.asarray(x, float) for x in coordinates), indexing="ij")
        return self.pairs_at([x.ravel()[:, None] - x.ravel() for x in axes])

    @lenient
    def separations(self, coordinates: Sequence[Any] | None = None) -> Array:
        return (
            super().separations()
            if coordinates is None
            else self.pairs_of_lattice(coordinates).separation
        )

    def offsets(self, weights: Array) -> Array:
        axes = [axis for axis, size in enumerate(self.shape) if size > 1] or [0]
        pixels = jnp.indices(self.shape, weights.dtype).reshape(len(self.shape), -1)
        pixels -= matmul(pixels, weights)[:, None]
        return jnp.stack([pixels[axis] * self.spacing[axis] for axis in axes]).astype(weights.dtype)

    def occurs(self, lags: Sequence[Array]) -> Array:
        """Whether any pair has each lag."""
        limits = zip(lags, self.longest_lags, strict=True)
        return functools.reduce(jnp.logical_and, [abs(lag) <= most for lag, most in limits])

    def _lags(self) -> tuple[Pairs, Array]:
        """The pairs at the torus's corner of lags, and which of them occur."""
        lags = self.torus.lags()
        # Clamped, so that a kernel is never asked about a separation outside the field.
        limits = zip(lags, self.longest_lags, strict=True)
        return self.pairs_at([jnp.clip(lag, -most, most) for lag, most in limits]), self.occurs(
            lags
        )

    def _spectrum_of_bin(self, dtype: Any, kernel: Kernel | None = None) -> Kernel:
        """A function from a bin's index to the spectrum of its ring of lags."""
        if kernel is None and self.spectra is not None:
            return lambda p: jnp.asarray(self.spectra)[p].astype(dtype)
        pairs, occurs = self._lags()
        torus = self.torus
        index, share = self.bins.locate(pairs)
        # What all bins share is completed once. A lag that no pair has is in none of them.
        index = jnp.where(occurs, index, -1 - self.bins.stride)
        located = jax.tree.map(torus.whole_rows, (index, share))
        factor = 1 if kernel is None else torus.whole_rows(evaluate(kernel, pairs).astype(dtype))
        return lambda p: torus.forward_of_rows(self.bins.membership(located, p, dtype) * factor)

    def cached(self, dtype: Any) -> Self:
        if (
            self.spectra is not None
            or self.mesh is not None
            or self.bins.count * self.size > CACHE_ENTRIES
        ):
            return self
        spectra = lax.map(self._spectrum_of_bin(dtype), jnp.arange(self.bins.count))
        return replace(self, spectra=spectra)

    def neighbour_sums(self, a: Array, kernel: Kernel | None = None) -> Array:
        return lax.map(self.neighbours_in_bin(a, kernel), jnp.arange(self.bins.count))

    def neighbour_moments(self, a: Array, weights: Array, rows: Array) -> tuple[Array, Array]:
        if self.mesh is not None:
            return spread_moments(self.mesh, self, a, weights, rows)
        if self.work > PACKED_ENTRIES and a.dtype == jnp.float64:
            return packed_moments(self, a, weights, rows)
        return super().neighbour_moments(a, weights, rows)

    def neighbours_in_bin(self, a: Array, kernel: Kernel | None = None) -> Callable[[Array], Array]:
        """A function from a bin's index to its row of `neighbour_sums`."""
        grid = self.suited_to(kernel)
        torus = grid.torus
        spectrum_of = grid._spectrum_of_bin(a.dtype, kernel)
        spectrum = torus.forward(a.reshape(self.shape))
        return lambda p: torus.filtered(spectrum, spectrum_of(p)).ravel()

    def on_lags(self, kernel: Kernel, dtype: Any) -> Array:
        """A kernel on the torus's corner of lags; level beyond the longest that a pair has."""
        return evaluate(kernel, self._lags()[0]).astype(dtype)

    def convolve(self, a: Array, kernel: Kernel) -> Array:
        grid = self.suited_to(kernel)
        torus = grid.torus
        spectrum = torus.even_forward(grid.on_lags(kernel, a.dtype))

        def one_row(row: Array) -> Array:
            return torus.filtered(torus.forward(row.reshape(self.shape)), spectrum).ravel()

        return lax.map(one_row, a)

    def pair_sums(self, a: Array, b: Array | None = None, kernel: Kernel | None = None) -> Array:
        if kernel is not None or self.spectra is None:
            return super().pair_sums(a, b, kernel)
        power = self._power(a, b).ravel()
        return matmul(self.spectra.reshape(self.bins.count, -1).astype(a.dtype), power)

    def sums_between(self, a: Array, b: Array | None = None) -> Array:
        torus = self.torus
        rings = lax.map(self._spectrum_of_bin(a.dtype), jnp.arange(self.bins.count))
        rings = rings.reshape(len(rings), -1)
        width = min(rings.shape[1], max(16, PRODUCT_BLOCK // len(a) ** 2))

        def in_blocks(x: Array) -> Array:
            """Frequencies from the last axis to the first two, (blocks, width)."""
            x = jnp.pad(
                jnp.moveaxis(x, -1, 0), [(0, -x.shape[-1] % width)] + [(0, 0)] * (x.ndim - 1)
            )
            return x.reshape(-1, width, *x.shape[1:])

        def spectra(rows: Array) -> Array:
            each = lax.map(lambda x: torus.real_parts(torus.forward(x.reshape(self.shape))), rows)
            return in_blocks(each.swapaxes(0, 1))

        @jax.checkpoint
        def add_block(total: Array, block: Any) -> tuple[Array, None]:
            ring, x, y = block
            power = sum(x[:, k, :, None] * y[:, k, None, :] for k in range(x.shape[1]))
            return total + matmul(ring.T, jnp.reshape(power, (width, -1))), None

        first = spectra(a)
        second = first if b is None else spectra(b)
        total = jnp.zeros((len(rings), len(a) * second.shape[-1]), a.dtype)
        total, _ = lax.scan(add_block, total, (in_blocks(rings), first, second))
        return total.T.reshape(len(a), -1, len(rings))

    def twins(self, kernel: Kernel, dtype: Any) -> Callable[[Array], Array]:
        return twin_fields(self.suited_to(kernel), kernel, dtype)

    def field_methods(self, kernel: Kernel) -> list[Method]:
        return methods_for(self, kernel)

    def blurring(self, psf: Any) -> Psf:
        return Psf.checked(psf, len(self.shape))

    def _power(self, a: Array, b: Array | None) -> Array:
        first = self.torus.forward(a.reshape(self.shape))
        second = first if b is None else self.torus.forward(b.reshape(self.shape))
        return self.torus.power(first, second)

    def _reduce_pairs(
        self, reducer: Reducer, a: Array, b: Array | None, kernel: Kernel | None
    ) -> Array:
        grid = self.suited_to(kernel)
        return grid._reduce_lags(reducer, grid.torus.lag_products(grid._power(a, b)), kernel)

    def _reduce_lags(self, reducer: Reducer, products: Array, kernel: Kernel | None) -> Array:
        pairs, occurs = self._lags()
        if kernel is not None:
            products = products * evaluate(kernel, pairs).astype(products.dtype)
        width = math.isqrt(products.size)

        def in_rows(x: Array) -> Array:
            x = jnp.broadcast_to(x, products.shape)
            return jnp.pad(x.ravel(), (0, -x.size % width)).reshape(-1, width)

        return reducer(*jax.tree.map(in_rows, (pairs, jnp.where(occurs, products, 0)))).sum(axis=0)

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
