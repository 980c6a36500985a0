"""The engines that take a bin as the difference of two discs."""

import functools

import jax.numpy as jnp

from jaxcorr.bins.kernels import Kernel
from jaxcorr.sums.all_pairs import MAPS_AT_ONCE, ByDistance
from jaxcorr.sums.discs.binned import noise_floor, with_self_bin
from jaxcorr.sums.discs.sums import Discs
from jaxcorr.sums.engine import Engine, NeighbourMoments, Rows, Steps
from jaxcorr.support.arithmetic import matmul, safe_sqrt
from jaxcorr.support.pytree import pytree
from jaxcorr.support.types import Array, Float, Map, Neighbours, PerBin

# Each map needs its own grids of cells, so a batch holds about this many samples.
BATCH_SAMPLES = 2**18


@pytree
class Rings(ByDistance):
    """Exact sums in a periodic box."""

    discs: Discs

    @property
    def maps_at_once(self) -> int:
        return min(MAPS_AT_ONCE, max(1, BATCH_SAMPLES // self.space.size))

    def neighbour_sums(self, a: Map) -> Neighbours:
        return with_self_bin(self.bins, self.discs.rings(a), a)

    def pair_sums(self, a: Map, b: Map | None = None) -> PerBin:
        other = a if b is None else b
        return with_self_bin(self.bins, self.discs.pair_sums(a, other), jnp.sum(a * other))

    def neighbour_moments(self, a: Map, weights: Map, rows: Rows) -> NeighbourMoments:
        return self.discs.moments(a, weights, rows, functools.partial(with_self_bin, self.bins))

    def round_off(self, a: Map, b: Map, pair_weight: PerBin) -> PerBin:
        return noise_floor(pair_weight)


@pytree
class RaggedRings(Rings):
    """Sums with a slop: wide edges are applied to cells, and kernels are taken in steps."""

    steps: Steps

    def stepped(self) -> tuple[Engine, Steps]:
        return _FineRings(self.space, self.steps.bins, self.discs.refined()), self.steps

    def times(self, kernel: Kernel) -> Engine:
        fine, steps = self.stepped()
        return _Folded(self.space, self.bins, fine, steps.fold * kernel(steps.separations))

    def convolve(self, rows: Rows, kernel: Kernel) -> Rows:
        def of_squares(squares: Array) -> Array:
            return kernel(self.space.separation(safe_sqrt(squares))).astype(rows.dtype)

        in_steps = kernel(self.steps.separations[1:]).astype(rows.dtype)
        return self.discs.convolve(rows, of_squares, in_steps)


@pytree
class _FineRings(Rings):
    """The steps as bins."""

    def round_off(self, a: Map, b: Map, pair_weight: PerBin) -> PerBin:
        # Steps are added into bins afterwards, so none may be dropped.
        return jnp.full_like(pair_weight, -jnp.inf)


@pytree
class _Folded(ByDistance):
    """Sums over the steps, each times a kernel, added into the bins."""

    fine: Engine
    fold: Float[Array, "bins steps"]

    def neighbour_sums(self, a: Map) -> Neighbours:
        return matmul(self.fold.astype(a.dtype), self.fine.neighbour_sums(a))

    def pair_sums(self, a: Map, b: Map | None = None) -> PerBin:
        return matmul(self.fold.astype(a.dtype), self.fine.pair_sums(a, b))
