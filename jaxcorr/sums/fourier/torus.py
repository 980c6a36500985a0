"""Padded FFTs that skip the lines known to be zero and the lines that would be discarded.

Each transform goes one axis at a time, always along the last, and rotates the axes in between.
Spectra stay in the rotated order, where axis 0 of the map comes last. An array that is even in
every axis is held as its *corner*: indices 0 to length // 2.
"""

import dataclasses
import math
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcorr.bins.kernels import Pairs
from jaxcorr.spaces.lattice import Lattice
from jaxcorr.support.types import Array, Complex, Float, Int, Real

Corner: TypeAlias = Float[Array, "..."]
Image: TypeAlias = Float[Array, "..."]
Spectrum: TypeAlias = Complex[Array, "..."]


def fast_length(least: int) -> int:
    """The smallest length from `least` up that has no prime factor above 5."""
    odd = (3**i * 5**j for i in range(6) for j in range(4))
    return min(factor << max(0, math.ceil(least / factor) - 1).bit_length() for factor in odd)


def mirror_counts(length: int) -> Int[np.ndarray, " half"]:
    """How many of a ring's `length` entries each entry of its corner stands for."""
    counts = np.full(length // 2 + 1, 2, np.int8)
    counts[0] = 1
    if length % 2 == 0:
        counts[-1] = 1
    return counts


def along(vector: Real[Array, " n"], axis: int, ndim: int) -> Real[Array, "..."]:
    """`vector` shaped to broadcast along one axis."""
    return jnp.reshape(vector, [-1 if i == axis else 1 for i in range(ndim)])


def mirror(corner: Array, length: int, axis: int) -> Array:
    """Complete one axis of an even array."""
    back = lax.slice_in_dim(corner, 1, (length + 1) // 2, axis=axis)
    return jnp.concatenate([corner, jnp.flip(back, axis)], axis)


def _halves(full: Array, axis: int) -> tuple[Array, Array]:
    """The corner along one axis, and its entries' mirror images; zero where there is none."""
    length = full.shape[axis]
    half = length // 2 + 1
    back = jnp.flip(lax.slice_in_dim(full, half, length, axis=axis), axis)
    widths = [(1, 1 - length % 2) if i == axis else (0, 0) for i in range(full.ndim)]
    return lax.slice_in_dim(full, 0, half, axis=axis), jnp.pad(back, widths)


@dataclasses.dataclass(frozen=True)
class Torus:
    """Maps of `shape`, zero-padded to rings of `lengths`."""

    shape: tuple[int, ...]
    lengths: tuple[int, ...]

    @property
    def volume(self) -> int:
        """The number of cells, padding included."""
        return math.prod(self.lengths)

    @property
    def corner(self) -> tuple[int, ...]:
        """The shape of an even array's corner."""
        return tuple(length // 2 + 1 for length in self.lengths)

    def lags(self) -> list[Array]:
        """The corner's lags in pixels, as one broadcastable array for each axis."""
        return [along(jnp.arange(n), axis, len(self.shape)) for axis, n in enumerate(self.corner)]

    def _halved(self, dtype: np.dtype) -> Corner:
        """The weight of each entry of a spectrum in Parseval's sum."""
        ndim = len(self.shape)
        counts = along(mirror_counts(self.lengths[-1]), (ndim - 2) % ndim, ndim)
        return counts.astype(dtype) / float(self.volume)

    def _full_axes(self) -> list[tuple[int, int]]:
        """(position in a spectrum, length) of the axes that the real FFT has not halved."""
        ndim = len(self.shape)
        return [((axis - 1) % ndim, self.lengths[axis]) for axis in range(ndim - 1)]

    def forward(self, x: Image) -> Spectrum:
        """The spectrum of a map."""
        x = jnp.fft.rfft(x, self.lengths[-1])
        for length in self.lengths[-2::-1]:
            x = jnp.fft.fft(jnp.moveaxis(x, -1, 0), length)
        return x

    def inverse(self, x: Spectrum) -> Image:
        """The map with this spectrum, without its padding."""
        for size in self.shape[:-1]:
            x = jnp.moveaxis(jnp.fft.ifft(x)[..., :size], 0, -1)
        return jnp.fft.irfft(x, self.lengths[-1])[..., : self.shape[-1]]

    def even_forward(self, corner: Corner) -> Corner:
        """The spectrum of an even array, which is real and even: corner to corner."""
        return self.forward_of_rows(self.whole_rows(corner))

    def whole_rows(self, corner: Array) -> Array:
        """An even array with its last axis completed."""
        return mirror(corner, self.lengths[-1], corner.ndim - 1)

    def forward_of_rows(self, rows: Image) -> Corner:
        """`even_forward` of `whole_rows`."""
        corner = jnp.fft.rfft(rows).real
        for length in self.lengths[-2::-1]:
            corner = jnp.fft.rfft(mirror(jnp.moveaxis(corner, -1, 0), length, corner.ndim - 1)).real
        return corner

    def even_inverse(self, corner: Corner) -> Corner:
        """The inverse of `even_forward`."""
        for step, length in enumerate(self.lengths):
            corner = jnp.moveaxis(corner, 0, -1) if step else corner
            corner = jnp.fft.rfft(mirror(corner, length, corner.ndim - 1)).real / length
        return corner

    def unfold(self, corner: Corner) -> Image:
        """An even spectrum in the layout that `forward` gives."""
        for axis, length in self._full_axes():
            corner = mirror(corner, length, axis)
        return corner

    def filtered(self, spectrum: Spectrum, corner: Corner) -> Image:
        """The map whose spectrum is the product of a map's and an even one."""
        factor = self.unfold(corner)
        return self.inverse(lax.complex(spectrum.real * factor, spectrum.imag * factor))

    def power(self, first: Spectrum, second: Spectrum) -> Corner:
        """The cross power of two maps' spectra, summed over mirror images onto the corner.

        By Parseval, its dot product with `even_forward(k)` is Σ_ij k(i − j) a_i b_j.
        """
        power = first.real * second.real + first.imag * second.imag
        for axis, _ in self._full_axes():
            power = jnp.add(*_halves(power, axis))
        return power * self._halved(power.dtype)

    def real_parts(self, spectrum: Spectrum) -> Float[Array, "parts corner"]:
        """Summed over parts, a product of two is their `power`."""
        parts = jnp.stack([spectrum.real, spectrum.imag])
        parts *= jnp.sqrt(self._halved(parts.dtype))
        for axis, _ in self._full_axes():
            parts = jnp.concatenate(_halves(parts, axis + 1))
        return parts.reshape(len(parts), -1)

    def multiplicity(self, dtype: np.dtype) -> Corner:
        """How many lags each entry of the corner stands for."""
        counts = jnp.ones((), dtype)
        for axis, length in enumerate(self.lengths):
            counts = counts * along(mirror_counts(length), axis, len(self.shape))
        return counts

    def lag_products(self, power: Corner) -> Corner:
        """From `power`, Σ a_i b_j over the pairs at each lag of the corner and its mirrors."""
        counts = self.multiplicity(power.dtype)
        power = power / jnp.moveaxis(counts, 0, -1)
        return self.even_inverse(power) * (counts * float(self.volume))


class DirectedTorus(Torus):
    """A torus for arrays that are even only as a whole, whose corner is therefore every lag."""

    @property
    def corner(self) -> tuple[int, ...]:
        return self.lengths

    def lags(self) -> list[Array]:
        axes = zip(super().lags(), self.lengths, strict=True)
        return [jnp.where(2 * lag > length, lag - length, lag) for lag, length in axes]

    def _full_axes(self) -> list[tuple[int, int]]:
        return []

    def whole_rows(self, corner: Array) -> Array:
        return corner

    def forward_of_rows(self, rows: Image) -> Corner:
        return self.forward(rows).real

    def even_inverse(self, corner: Corner) -> Corner:
        return Torus(self.lengths, self.lengths).inverse(lax.complex(corner, 0 * corner))

    def multiplicity(self, dtype: np.dtype) -> Corner:
        return jnp.ones(self.lengths, dtype)

    def lag_products(self, power: Corner) -> Corner:
        return self.even_inverse(power / self._halved(power.dtype))


def torus_for(lattice: Lattice, directed: bool) -> Torus:
    """The padding that keeps pairs from wrapping round an open axis."""
    axes = zip(lattice.shape, lattice.periodic, strict=True)
    lengths = tuple(n if wraps else fast_length(2 * n - 1) for n, wraps in axes)
    return (DirectedTorus if directed else Torus)(lattice.shape, lengths)


def corner_pairs(lattice: Lattice, torus: Torus) -> Pairs:
    """The pairs at the corner's lags, clamped so that no kernel is asked beyond the field."""
    limits = zip(torus.lags(), lattice.longest_lags, strict=True)
    return lattice.pairs_at([jnp.clip(lag, -most, most) for lag, most in limits])
