"""What the rest of the library may ask of a geometry."""

import abc
import math
from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcorr._support.arithmetic import matmul
from jaxcorr._support.arrays import is_traced, real_array
from jaxcorr._support.compiling import lenient
from jaxcorr._support.foreign import with_gaps
from jaxcorr._support.pytree import replace
from jaxcorr._support.types import Array
from jaxcorr.bins.kernels import Kernel, Pairs, evaluate
from jaxcorr.bins.membership import Bins
from jaxcorr.geometry.methods import Method
from jaxcorr.sums.gram import moments_of

Reducer = Callable[[Pairs, Array], Array]


class Geometry(abc.ABC):
    """Sample positions with separation bins: the base of `Grid`, `Points`, `Sphere` and `Healpix`.

    Its attributes `shape`, `size`, `bins` and `extent` are public. The methods are for the
    library's own use: they take flat, finite arrays of `size` entries and do no checking. Sums
    run over ordered pairs, i = j included, and over all bins, hidden ones included. A `kernel`
    multiplies each pair's term.
    """

    shape: tuple[int, ...]
    bins: Bins
    footprint: Any
    axes: tuple[str, ...] | None = None  # As xarray names them, if the footprint did.

    @property
    def size(self) -> int:
        """The number of samples."""
        return math.prod(self.shape)

    @property
    def maps_at_once(self) -> int:
        """How many maps' pair sums are best computed together."""
        return max(1, 2**17 // self.size)

    @property
    def work(self) -> int:
        """About how many operations a sum over pairs takes."""
        return self.size**2

    @property
    def probe_factor(self) -> int:
        """A stochastic covariance takes this many times the probes asked for."""
        return 2

    @property
    def wraps(self) -> bool:
        """Whether any axis is periodic."""
        return False

    @property
    def has_directions(self) -> bool:
        """Whether pairs have a lag vector in a plane, as anisotropic models need."""
        return False

    @property
    @abc.abstractmethod
    def extent(self) -> Any:
        """An upper bound on the separations."""

    @abc.abstractmethod
    def neighbour_sums(self, a: Array, kernel: Kernel | None = None) -> Array:
        """K_pi = Σ_j d_ij(p) a_j, of shape (bins, size)."""

    @abc.abstractmethod
    def convolve(self, a: Array, kernel: Kernel) -> Array:
        """Σ_j kernel(r_ij) a_j for each row of `a`, of shape (rows, size)."""

    @abc.abstractmethod
    def pairs_among(self, samples: Array) -> Pairs:
        """Every pair of the samples with these indices, in square arrays."""

    @abc.abstractmethod
    def offsets(self, weights: Array) -> Array:
        """Coordinates about the weighted centre, (dimensions, size), in units of separation."""

    @abc.abstractmethod
    def round_off(self, a: Array, b: Array, pair_weight: Array) -> Array:
        """For each bin, the pair weight of `a` and `b` below which it cannot be trusted."""

    @abc.abstractmethod
    def field_methods(self, kernel: Kernel) -> list[Method]:
        """The ways to simulate a field with this covariance, cheapest first."""

    @abc.abstractmethod
    def _reduce_pairs(
        self, reducer: Reducer, a: Array, b: Array | None, kernel: Kernel | None
    ) -> Array:
        """The total of `reducer(pairs, a_i b_j kernel)` over rows of pairs."""

    @lenient
    def separations(self) -> Array:
        """Every r_ij, of shape (size, size)."""
        return self.pairs_among(jnp.arange(self.size)).separation

    def matrix(self, kernel: Kernel) -> Array:
        """The kernel for every pair, of shape (size, size)."""
        return evaluate(kernel, self.pairs_among(jnp.arange(self.size)))

    def pair_sums(self, a: Array, b: Array | None = None, kernel: Kernel | None = None) -> Array:
        """Σ_ij d_ij(p) a_i b_j, with b = a by default."""
        return self._reduce_pairs(self.bins.sums, a, b, kernel)

    def neighbour_moments(self, a: Array, weights: Array, rows: Array) -> tuple[Array, Array]:
        """For the neighbour sums K of `a`: Σ_i weights_i K_pi K_qi, and rows · K_p."""
        return moments_of(self.neighbour_sums(a), weights, rows)

    def neighbour_sums_of_rows(self, a: Array) -> Array:
        """`neighbour_sums` of each row of `a`, of shape (rows, bins, size)."""
        return lax.map(self.neighbour_sums, a, batch_size=min(len(a), self.maps_at_once))

    def sums_between(self, a: Array, b: Array | None = None) -> Array:
        """`pair_sums` of each row of `a` with each of `b`, of shape (rows, rows, bins)."""
        others = a if b is None else b
        most = max(1, min(self.maps_at_once, 2**25 // (self.size * self.bins.count)))
        groups = -(-len(a) // most)
        padded = jnp.pad(a, ((0, -len(a) % groups), (0, 0))).reshape(groups, -1, self.size)
        sums = lax.map(lambda rows: matmul(self.neighbour_sums_of_rows(rows), others.T), padded)
        return sums.reshape(-1, *sums.shape[2:])[: len(a)].swapaxes(1, 2)

    def overlap(self, a: Array, b: Array | None = None, kernel: Kernel | None = None) -> Array:
        """H_pq = Σ_ij d_ij(p) d_ij(q) a_i b_j."""
        if self.bins.basis == "tophat":
            return jnp.diag(self.pair_sums(a, b, kernel))
        diagonal, beside = self._reduce_pairs(self.bins.products, a, b, kernel)
        above = jnp.diag(beside[: -self.bins.stride], self.bins.stride)
        return jnp.diag(diagonal) + above + above.T

    def twins(self, kernel: Kernel, dtype: Any) -> Callable[[Array], Array] | None:
        """A cheap way, if any, to draw two fields of like size with ⟨x x′ᵀ⟩ = kernel + const."""
        return None

    def blurring(self, psf: Any) -> Any:
        """The checked point-spread function, as an object that blurs kernels and maps."""
        raise ValueError(
            f"A psf is an image on a Grid's pixels, but the geometry is a {type(self).__name__}; "
            "smooth the model instead."
        )

    def stepped(self) -> tuple[Self, Any] | None:
        """If kernels are taken in steps: the geometry with those as its bins, and the steps."""
        return None

    def with_bins(self, bins: Bins) -> Self:
        """The geometry with the same full set of bins, shown otherwise."""
        return replace(self, bins=bins)

    def cached(self, dtype: Any) -> Self:
        """An equal geometry that keeps whatever speeds up repeated sums."""
        return self

    def is_sound(self) -> Array:
        """False if traced positions, spacings or edges were bad."""
        return jnp.all(jnp.isfinite(self.bins.edges)) & jnp.isfinite(self.extent)


def require_geometry(geometry: Any) -> None:
    """Raise TypeError unless `geometry` is one."""
    if not isinstance(geometry, Geometry):
        raise TypeError(
            f"geometry must be a Grid, Points, Sphere or Healpix, but got "
            f"{type(geometry).__name__}; "
            "build one first, as in Grid(values.shape, edges)."
        )


def checked_footprint(footprint: Any, shape: tuple[int, ...]) -> Any:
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
