"""The engines that sum over a tree."""

import functools

import jax
import jax.numpy as jnp

from jaxcorr.bins.kernels import Kernel, Pairs, evaluate
from jaxcorr.bins.steps import Steps
from jaxcorr.sums.all_pairs import ByDistance
from jaxcorr.sums.engine import Engine, NeighbourMoments, Rows, moments_of
from jaxcorr.sums.gram import gram
from jaxcorr.sums.tree.locator import Locator, squared
from jaxcorr.sums.tree.tree import Tree, Weighting
from jaxcorr.support.arithmetic import divide, matmul, safe_sqrt
from jaxcorr.support.pytree import pytree, replace, static
from jaxcorr.support.types import Array, Map, Neighbours, PerBin, Scalar

# Maps share the look-up of bins, but each needs its own tables, so a batch holds this many samples.
BATCH_SAMPLES = 2**18
MOST_MAPS = 16


@pytree
class OnTree(ByDistance):
    """Exact sums, for periodic boxes and for bins of direction."""

    tree: Tree

    @property
    def maps_at_once(self) -> int:
        return min(MOST_MAPS, max(1, BATCH_SAMPLES // self.space.size))

    def _own(self, dtype: jnp.dtype) -> PerBin:
        """What a sample paired with itself adds to each bin. The tree leaves those pairs out."""
        return self.bins.self_pairs(dtype)

    @property
    def _weighting(self) -> Weighting | None:
        return None

    def neighbour_sums(self, a: Map) -> Neighbours:
        return self.tree.neighbour_sums(a, self._weighting) + self._own(a.dtype)[:, None] * a

    def pair_sums(self, a: Map, b: Map | None = None) -> PerBin:
        sums = self.tree.pair_sums(a[None], None if b is None else b[None], self._weighting)
        return sums.sum(axis=(0, 1)) + self._own(a.dtype) * jnp.sum(a * (a if b is None else b))


@pytree
class Ragged(OnTree):
    """Sums with a slop: far pairs meet as nodes, G comes from blocks, and models go in steps."""

    steps: Steps | None  # Bins along a line of sight have none.
    step_locator: Locator | None
    slop: float = static()
    kernel: Kernel | None = None

    def stepped(self) -> tuple[Engine, Steps] | None:
        if self.steps is None or self.step_locator is None:
            return None
        tree = replace(self.tree, locator=self.step_locator)
        return replace(self, bins=self.steps.bins, tree=tree), self.steps

    def times(self, kernel: Kernel) -> Engine:
        return replace(self, kernel=kernel)

    def _at(self, kernel: Kernel, lag: list[Array]) -> Array:
        separation = self.space.separation(safe_sqrt(squared(lag)))
        return evaluate(kernel, Pairs(separation, False, tuple(self.space.scale * x for x in lag)))

    def _at_zero(self, kernel: Kernel, dtype: jnp.dtype) -> Scalar:
        zero = jnp.zeros((), dtype)
        return evaluate(kernel, Pairs(zero, True, (zero, zero))).astype(dtype)

    def _own(self, dtype: jnp.dtype) -> PerBin:
        return super()._own(dtype) * (
            1 if self.kernel is None else self._at_zero(self.kernel, dtype)
        )

    @property
    def _weighting(self) -> Weighting | None:
        return None if self.kernel is None else functools.partial(self._at, self.kernel)

    def convolve(self, rows: Rows, kernel: Kernel) -> Rows:
        others = self.tree.convolve(rows, functools.partial(self._at, kernel))
        return others + self._at_zero(kernel, rows.dtype) * rows

    def neighbour_moments(self, a: Map, weights: Map, rows: Rows) -> NeighbourMoments:
        tree = self.tree
        if not tree.block_level:
            return moments_of(self.neighbour_sums(a), weights, rows)
        own = self._own(a.dtype)
        sums = tree.block_sums(a, weights).sum(axis=1)
        totals = tree.block_totals(weights)
        inverse = divide(1, totals, totals > 0)
        # A row is taken to follow the weights within each block.
        dots = matmul(jax.vmap(tree.block_totals)(rows) * inverse, sums)
        sums += tree.block_totals(a * weights)[:, None] * own
        return gram(sums.T, inverse), dots + matmul(rows, a)[:, None] * own
