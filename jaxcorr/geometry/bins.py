"""The membership d_ij(p) of a pair in a bin, over the full set of bins."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcorr._arrays import ArrayLike, default_float, divide, is_traced, real_array
from jaxcorr._pytree import pytree, static
from jaxcorr.geometry.edges import checked_edges, edges_above, edges_below
from jaxcorr.geometry.kernels import Pairs

# A separation this many units in the last place from an edge counts as on it.
ULPS = 4


def rounding_of(array: Any) -> float:
    """The relative round-off already in an input."""
    floating = jnp.issubdtype(array.dtype, jnp.floating)
    return float(jnp.finfo(array.dtype if floating else np.float64).eps)


@pytree
class Bins:
    """The bins asked for, between the hidden ones that make them cover every separation.

    Attributes:
        edges: All edges, or all nodes of the linear basis.
        slack: For each edge, the round-off inherited from the inputs.
        basis: "tophat" or "linear".
        below: The number of hidden bins in front.
        shown: The number of bins asked for.
        radius: The sphere's radius in units of separation, or None in flat space.
        unit: The unit that the edges stated, or "".
    """

    edges: Any
    slack: Any
    basis: str = static()
    below: int = static()
    shown: int = static()
    radius: float | None = static(default=None)
    unit: str = static(default="")

    @classmethod
    def covering(
        cls,
        edges: ArrayLike,
        basis: str,
        extent: float | None,
        *,
        rounding: float = 0.0,
        jitter: Any = 0.0,
        **labels: Any,
    ) -> "Bins":
        """Extend `edges` over a field whose largest separation is `extent` (None if unknown).

        `rounding` and `jitter` are the relative and absolute round-off in the separations.
        """
        if basis not in ("tophat", "linear"):
            raise ValueError(f"basis must be 'tophat' or 'linear', but got {basis!r}.")
        rounding = ULPS * max(rounding, rounding_of(real_array("edges", edges)))
        edges = checked_edges(edges)
        xp: Any = jnp if is_traced(edges, jitter) else np
        if extent is not None and xp is np:
            extent -= min(jitter, 1e-3 * (edges[-1] - edges[-2]))
        below = edges_below(edges)
        full = xp.concatenate([below, edges, edges_above(edges, extent, rounding)])
        # Coarse coordinates must not be allowed to move an edge by a visible amount.
        gaps = xp.diff(full)
        nearest = xp.minimum(xp.append(gaps, gaps[-1]), xp.append(gaps[0], gaps))
        slack = rounding * full + xp.minimum(jitter, 1e-3 * nearest)
        return cls(full, slack, basis, len(below), len(edges) - (basis == "tophat"), **labels)

    @property
    def count(self) -> int:
        """The number of bins, hidden ones included."""
        return self.edges.shape[-1] - (self.basis == "tophat")

    @property
    def visible(self) -> slice:
        """Selects the bins asked for from the full set."""
        return slice(self.below, self.below + self.shown)

    def limits(self) -> tuple[Array, Array, Array]:
        """Lower limit, middle and upper limit of each bin asked for."""
        edges = jnp.asarray(self.edges)
        if self.basis == "tophat":
            lower, upper = edges[:-1][self.visible], edges[1:][self.visible]
            return lower, (lower + upper) / 2, upper
        padded = jnp.concatenate([edges[:1], edges, edges[-1:]])
        return padded[:-2][self.visible], edges[self.visible], padded[2:][self.visible]

    def chord(self, separation: Array) -> Array:
        """The straight distance at a separation."""
        if self.radius is None:
            return separation
        return 2 * self.radius * jnp.sin(jnp.minimum(separation / self.radius, np.pi) / 2)

    def trend_modes(self, degree: int) -> list[Array]:
        """The shapes, over all bins, that a trend of this degree is the first to hide."""
        edges = jnp.asarray(self.edges)
        middles = (edges[:-1] + edges[1:]) / 2 if self.basis == "tophat" else edges
        r = self.chord(middles)
        return [
            (r / self.chord(edges[self.below + self.shown - 1 + (self.basis == "tophat")]))
            ** (2 * degree)
        ]

    def tolerance(self) -> Any:
        """How close to each edge a separation counts as on it."""
        traced = is_traced(self)
        edges, slack = (
            lax.stop_gradient((self.edges, self.slack)) if traced else (self.edges, self.slack)
        )
        return slack + ULPS * np.finfo(edges.dtype if traced else default_float()).eps * edges

    def thresholds(self) -> Any:
        """The separation at which each interval after the first begins."""
        side = -np.ones(self.edges.shape[-1], np.int8)
        if self.basis == "tophat":
            side[self.below + self.shown] = 1  # The last bin asked for is closed above.
        edges = lax.stop_gradient(self.edges) if is_traced(self) else self.edges
        return (edges + side * self.tolerance())[1:-1]

    def zero_bin(self) -> Array:
        """The bin that holds distinct samples at the same position."""
        return jnp.sum(self.thresholds() <= 0)

    def self_bin(self) -> Array:
        """The bin that holds self-pairs: their own, if the first edge is above zero."""
        return jnp.where(jnp.asarray(self.edges)[self.below] > 0, 0, self.zero_bin())

    def locate(self, pairs: Pairs) -> tuple[Array, Array | None]:
        """Each pair's bin and, on the linear basis, the share that goes to the next bin."""
        separation, same, _ = pairs
        method = "compare_all" if self.count <= 48 else "scan"
        index = jnp.searchsorted(
            self.thresholds(), lax.stop_gradient(separation), side="right", method=method
        )
        index = jnp.where(same, self.self_bin(), index).astype(jnp.int32)
        if self.basis == "tophat":
            return index, None
        edges, tolerance = jnp.asarray(self.edges), jnp.asarray(self.tolerance())
        start, end = edges[index], edges[index + 1]
        share = divide(separation - start, end - start, end > start)
        # Snap to the nodes, or round-off would populate a neighbour that holds no pair.
        share = jnp.where(separation >= end - tolerance[index + 1], 1, share)
        return index, jnp.where(same | (separation <= start + tolerance[index]), 0, share)

    def membership(self, located: tuple[Array, Array | None], p: Any, dtype: Any) -> Array:
        """d(p) for pairs that `locate` has placed."""
        index, share = located
        if share is None:
            return (index == p).astype(dtype)
        upper = jnp.where(index == p - 1, share, 0)
        return jnp.where(index == p, 1 - share, upper).astype(dtype)

    def sums(self, pairs: Pairs, values: Array) -> Array:
        """Σ d(p) values along each row: (rows, columns) to (rows, bins)."""
        index, share = self.locate(pairs)
        if share is None:
            return self._scatter(values, index)
        share = share.astype(values.dtype)
        return self._scatter(values * (1 - share), index) + self._scatter(values * share, index + 1)

    def products(self, pairs: Pairs, values: Array) -> Array:
        """Σ d(p) d(p) values and Σ d(p) d(p + 1) values on the linear basis: (rows, 2, bins)."""
        index, share = self.locate(pairs)
        assert share is not None
        share = share.astype(values.dtype)
        squares = self._scatter(values * (1 - share) ** 2, index)
        squares += self._scatter(values * share**2, index + 1)
        return jnp.stack([squares, self._scatter(values * share * (1 - share), index)], axis=1)

    def _scatter(self, values: Array, index: Array) -> Array:
        # A sum for each row keeps float32 totals short, and so accurate.
        return jax.vmap(lambda v, i: jax.ops.segment_sum(v, i, self.count))(values, index)
