"""Sums over a map of which only some pixels take part."""

from collections.abc import Sequence
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxcorr.bins.kernels import Kernel
from jaxcorr.bins.membership import Bins
from jaxcorr.bins.refinement import Cut
from jaxcorr.bins.steps import Steps
from jaxcorr.spaces.subset import Subset
from jaxcorr.sums.engine import Engine, MapPairs, NeighbourMoments, Others, PatchMoments, Rows
from jaxcorr.sums.groups import GroupMoments, Groups
from jaxcorr.support.arrays import is_traced
from jaxcorr.support.pytree import pytree, replace, static
from jaxcorr.support.types import Array, BinMatrix, ByPatch, Float, Int, Map, Neighbours, PerBin


@pytree
class Masked(Engine):
    """An `inner` engine for the observed `pixels` of a map. The others cost no time."""

    shape: tuple[int, ...] = static()
    pixels: Int[Array, " observed"]
    inner: Engine

    @property
    def space(self) -> Subset:  # type: ignore[override]
        return Subset(self.shape, self.pixels, self.inner.space)

    @property
    def bins(self) -> Bins:  # type: ignore[override]
        return self.inner.bins

    def _seen(self, *maps: Array | None) -> list[Array]:
        return jax.tree.map(self.space.seen, list(maps))

    def neighbour_sums(self, a: Map) -> Neighbours:
        return self.space.whole(self.inner.neighbour_sums(*self._seen(a)))

    def convolve(self, rows: Rows, kernel: Kernel) -> Rows:
        return self.space.whole(self.inner.convolve(self.space.seen(rows), kernel))

    def times(self, kernel: Kernel) -> "Masked":
        return replace(self, inner=self.inner.times(kernel))

    def pair_sums(self, a: Map, b: Map | None = None) -> PerBin:
        return self.inner.pair_sums(*self._seen(a, b))

    def sums_of_pairs(self, maps: Sequence[Map], pairs: MapPairs) -> Float[Array, "pairs bins"]:
        return self.inner.sums_of_pairs(self._seen(*maps), pairs)

    def overlap(self, a: Map, b: Map | None = None) -> BinMatrix:
        return self.inner.overlap(*self._seen(a, b))

    def neighbour_moments(self, a: Map, weights: Map, rows: Rows) -> NeighbourMoments:
        matrix, dots = self.patch_moments(a, weights, rows)
        return matrix, dots.sum(axis=(1, 2))

    def sums_between(self, a: Rows, b: Others | None = None) -> Float[Array, "rows others bins"]:
        return self.inner.sums_between(*self._seen(a, b))

    def in_patches(self, labels: Int[np.ndarray, " samples"], count: int) -> "Masked":
        return replace(self, inner=self.inner.in_patches(labels[self.pixels], count))

    def patch_sums(self, a: Rows, b: Rows | None = None) -> ByPatch:
        return self.inner.patch_sums(*self._seen(a, b))

    def patch_moments(self, a: Map, weights: Map, rows: Rows) -> PatchMoments:
        sources, targets, rows = self._seen(a, weights, rows)
        return self.inner.patch_moments(targets if a is weights else sources, targets, rows)

    def lay_out(self, labels: Int[np.ndarray, " samples"], count: int) -> Groups:
        if is_traced(self.pixels):
            return super().lay_out(labels, count)
        return Groups(labels.clip(0), count, self.inner.lay_out(labels[self.pixels], count))

    def _inner_groups(self, groups: Groups) -> Groups:
        return groups.layout or replace(groups, labels=jnp.asarray(groups.labels)[self.pixels])

    def group_sums(self, groups: Groups, a: Map, b: Map) -> PerBin:
        return self.inner.group_sums(self._inner_groups(groups), *self._seen(a, b))

    def group_moments(self, groups: Groups, a: Map, weights: Map, rows: Rows) -> GroupMoments:
        sources, targets, rows = self._seen(a, weights, rows)
        sources = targets if a is weights else sources
        return self.inner.group_moments(self._inner_groups(groups), sources, targets, rows)

    def round_off(self, a: Map, b: Map, pair_weight: PerBin) -> PerBin:
        return self.inner.round_off(self.space.seen(a), self.space.seen(b), pair_weight)

    @property
    def maps_at_once(self) -> int:
        return self.inner.maps_at_once

    @property
    def name(self) -> str:
        return self.inner.name

    def stepped(self) -> tuple[Engine, Steps] | None:
        found = self.inner.stepped()
        return found and (replace(self, inner=found[0]), found[1])

    def recut(self, cut: Cut) -> Self:
        return replace(self, inner=self.inner.recut(cut))

    def as_in(self, groups: Groups | None) -> Self:
        inner = self.inner.as_in(groups and self._inner_groups(groups))
        return self if inner is self.inner else replace(self, inner=inner)

    def with_bins(self, bins: Bins) -> Self:
        return replace(self, inner=self.inner.with_bins(bins))
