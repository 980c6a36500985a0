"""What the rest of the library may ask of a geometry."""

import abc
import math
from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxcorr.geometry.bins import Bins

Kernel = Callable[[Array], Array]
Reducer = Callable[[Array, Any, Array], Array]


class Geometry(abc.ABC):
    """Sample positions with separation bins.

    The methods take flat, finite arrays of `size` entries and do no checking. Sums run over
    ordered pairs, i = j included, and over all bins, hidden ones included. A `kernel` is a
    function of separation that multiplies each pair's term.
    """

    shape: tuple[int, ...]
    bins: Bins
    footprint: Any

    @property
    def size(self) -> int:
        """The number of samples."""
        return math.prod(self.shape)

    @property
    def maps_at_once(self) -> int:
        """How many maps' pair sums are best computed together."""
        return max(1, 2**17 // self.size)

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
    def separations(self) -> Array:
        """Every r_ij, of shape (size, size)."""

    @abc.abstractmethod
    def round_off(self, a: Array, b: Array, pair_weight: Array) -> Array:
        """For each bin, the pair weight of `a` and `b` below which it cannot be trusted."""

    @abc.abstractmethod
    def _reduce_pairs(
        self, reducer: Reducer, a: Array, b: Array | None, kernel: Kernel | None
    ) -> Array:
        """The total of `reducer(separation, is_self_pair, a_i b_j kernel)` over rows of pairs."""

    def pair_sums(self, a: Array, b: Array | None = None, kernel: Kernel | None = None) -> Array:
        """Σ_ij d_ij(p) a_i b_j, with b = a by default."""
        return self._reduce_pairs(self.bins.sums, a, b, kernel)

    def neighbour_sums_of_rows(self, a: Array) -> Array:
        """`neighbour_sums` of each row of `a`, of shape (rows, bins, size)."""
        return lax.map(self.neighbour_sums, a, batch_size=min(len(a), self.maps_at_once))

    def overlap(self, a: Array, b: Array | None = None, kernel: Kernel | None = None) -> Array:
        """H_pq = Σ_ij d_ij(p) d_ij(q) a_i b_j."""
        if self.bins.basis == "tophat":
            return jnp.diag(self.pair_sums(a, b, kernel))
        diagonal, beside = self._reduce_pairs(self.bins.products, a, b, kernel)
        return jnp.diag(diagonal) + jnp.diag(beside[:-1], 1) + jnp.diag(beside[:-1], -1)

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
            f"geometry must be a Grid, Points or Sphere, but got {type(geometry).__name__}; "
            "build one first, as in Grid(values.shape, edges)."
        )
