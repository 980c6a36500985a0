"""The pass over a tree's pairs, and the sums that are made with it."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax

from jaxcorr.spaces.sight import Sight
from jaxcorr.sums.tree.listing import Listed, Lists
from jaxcorr.sums.tree.locator import Locate, Locator, pick
from jaxcorr.sums.tree.nodes import TILE_LEVEL, WIDTH
from jaxcorr.support import progress
from jaxcorr.support.arithmetic import added, divide, magnitude, safe_sqrt
from jaxcorr.support.arrays import module_for
from jaxcorr.support.pytree import pytree, static
from jaxcorr.support.types import Array, Bool, ByPatch, Float, Int

# A pass over more pairs than this takes longer to run than to compile.
LONG_PASS = 2**24
# The levels of a tree above this many are small. They share a loop, which is quicker to compile.
WIDE_LEVELS = 4
# Terms are of order one, and so can be divided by anything larger than this.
LEAST_UNIT = 1e-12

PerPoint: TypeAlias = Float[Array, " points"]
PerNode: TypeAlias = Float[Array, " nodes"]
Channels: TypeAlias = Float[Array, "channels points"]
# Sums for each node: over the pairs within its patch and, if there are patches, over the others.
Table: TypeAlias = Float[Array, "rows sides bins"]
# A factor for each pair, from its lag.
Weighting: TypeAlias = Callable[[list[Array]], Array]


class Meeting(NamedTuple):
    """A batch of pairs of tiles, or of single nodes.

    Pairs have the shape (second, first, batch). With the batch last, additions in a row go to
    different sums, and none waits for the one before it.
    """

    ends: Int[Array, "2 batch"]
    nodes: Int[Array, "2 width batch"]
    side: Int[Array, " batch"]  # One if the ends are in different patches.
    lag: list[Float[Array, "width width batch"]]
    counted: Bool[Array, "width width batch"]  # False for self-pairs, repeats and padding.
    bins: Int[Array, "width width batch"]

    def values(self, a: PerNode) -> tuple[Array, Array]:
        """`a` at the first and second ends, to broadcast with the pairs."""
        return _spread(pick(a, self.nodes))

    def weighted(self, x: Array, weighting: Weighting | None) -> Float[Array, "width width batch"]:
        """`x` for each pair, times any weighting."""
        if weighting is not None:
            x = x * weighting([jnp.where(self.counted, along, 1) for along in self.lag]).astype(
                x.dtype
            )
        return jnp.broadcast_to(x, self.bins.shape)


Visit: TypeAlias = Callable[[Array, Meeting], Array]


def _spread(ends: Array) -> tuple[Array, Array]:
    return ends[0][None], ends[1][:, None]


def _add(table: Array, index: Array, values: Array) -> jax.Array:
    entries = jnp.asarray(table).at[index]
    return entries.add(values, mode="promise_in_bounds", wrap_negative_indices=False)


def _add_rows(table: Array, starts: Array, rows: Array) -> jax.Array:
    """A flat table with rows added from these starts on. No entry needs an index of its own."""
    layout = lax.ScatterDimensionNumbers((starts.ndim,), (), (0,))
    return lax.scatter_add(
        table, starts[..., None], rows.astype(table.dtype), layout, mode="promise_in_bounds"
    )


def _report_tenths(done: Array, step: float) -> None:
    """Report if this step of a pass completes a tenth of it."""
    tenths = jnp.floor(10 * (done + step))
    tell = functools.partial(jax.debug.callback, progress.report, tenths / 10)
    lax.cond(tenths > jnp.floor(10 * done), tell, lambda: None)


@pytree
class Tree:
    """Points in a k-d tree, with their pairs listed. Every sum is over distinct points.

    A block is a node of the level `block_level`, counted from the points. Each lies in one patch.
    """

    slots: Int[Array, " points"]  # Each point's node.
    centres: Float[Array, "parts axes nodes"]
    periods: Float[Array, " axes"] | None
    lists: Lists
    locator: Locator
    patches: Int[Array, " tiles"] | None  # Each tile's.
    sight: Sight | None
    patch_count: int = static()
    levels: int = static()
    block_level: int = static()
    reports: bool = static(default=False)  # Whether a pass tells `support.progress` how far it is.

    @property
    def visits(self) -> int:
        """How many pairs of nodes a pass visits."""
        widths = zip(self.lists, (WIDTH, WIDTH, 1), strict=True)
        return sum(ends.size // 2 * width**2 for ends, width in widths if ends is not None)

    @property
    def scatters(self) -> bool:
        """Whether `support.compiling` should spend the time to make a pass fast."""
        return self.visits > LONG_PASS

    @property
    def leaves(self) -> int:
        """How many nodes the lowest level has."""
        return self.centres.shape[-1] // 2

    @property
    def labels(self) -> Int[Array, " points"]:
        """Each point's patch."""
        assert self.patches is not None
        return module_for(self).take(self.patches, self.slots >> TILE_LEVEL)

    # Between points and nodes

    def _gathered(self, a: PerPoint) -> PerNode:
        """Each node's total."""

        def added_up(heap: Array, start: int, stop: int) -> Array:
            children = heap[2 * start : 2 * stop]
            return lax.dynamic_update_slice(heap, children[::2] + children[1::2], [start])

        totals: Array = _add(jnp.zeros_like(a, shape=2 * self.leaves), self.slots, a)
        size = self.leaves
        for _ in range(WIDE_LEVELS):
            totals = added_up(totals, size // 2, size)
            size //= 2
        top = lax.fori_loop(
            WIDE_LEVELS + 1, self.levels, lambda _, x: added_up(x, 0, size), totals[: 2 * size]
        )
        return lax.dynamic_update_slice(totals, top, [0])

    def _handed_down(self, table: Float[Array, " nodes *rest"]) -> Float[Array, " lowest *rest"]:
        """For each node of a table's lowest level, the total over it and its ancestors."""
        roots = self.leaves >> (self.levels - 1)
        levels = (len(table) // roots).bit_length() - 1
        looped = max(1, levels - WIDE_LEVELS)
        size = roots << (looped - 1)
        top = table[: 2 * size]
        total = lax.fori_loop(1, looped, lambda _, x: top + jnp.repeat(x[:size], 2, axis=0), top)[
            size:
        ]
        while (size := 2 * size) < len(table):
            total = jnp.repeat(total, 2, axis=0) + table[size : 2 * size]
        return total

    def _ancestors(self, nodes: Array, level: int) -> Array:
        """Each node's ancestor of this level, or the node itself if it is no lower."""
        steps = [(nodes >= self.leaves >> k).astype(nodes.dtype) for k in range(level)]
        return nodes >> added(steps) if steps else nodes

    def by_patch(self, table: Table, start: int) -> ByPatch:
        """The totals of a table whose rows are the nodes from `start` on."""
        rows = jnp.arange(len(table), dtype=jnp.int32)
        labels = (
            0
            if self.patches is None
            else pick(self.patches, self._ancestors(start + rows, TILE_LEVEL))
        )
        # In float32 one long sum of like terms would drift, so each patch has many short ones.
        count = max(1, self.patch_count)
        lanes = math.isqrt(len(table) // count) + 1
        sums = jax.ops.segment_sum(table, labels * lanes + rows % lanes, count * lanes)
        return sums.reshape(count, lanes, *table.shape[1:]).sum(axis=1)

    # The pass

    def _meeting(self, locate: Locate, ends: Int[Array, "2 batch"], width: int) -> Meeting:
        nodes = ends[:, None] * width + jnp.arange(width, dtype=ends.dtype)[:, None]
        places = [[pick(row, nodes) for row in part] for part in self.centres]

        def lag() -> list[Array]:
            along = [
                added(jnp.subtract(*_spread(x)) for x in parts)
                for parts in zip(*places, strict=True)
            ]
            if self.periods is None:
                return along
            periods = self.periods.astype(self.centres.dtype)
            return [x - side * jnp.round(x / side) for x, side in zip(along, periods, strict=True)]

        def sight() -> tuple[Array, Array]:
            assert self.sight is not None
            return self.sight.split(lag(), lambda: [jnp.add(*_spread(x)) for x in places[0]])

        def counted() -> Array:
            return jnp.less(*_spread(nodes))

        side = 0 * ends[0]
        if self.patches is not None:
            side += jnp.not_equal(*pick(self.patches, ends))
        bins = locate(lag, counted, ends[0, 0] >= 0, sight)
        given = lag() if self.sight is None else [sight()[0], safe_sqrt(sight()[1])]
        return Meeting(ends, nodes, side, given, counted(), bins)

    def _fold(self, table: Array, visit: Visit, narrow: Visit | None = None) -> Array:
        """What visits add to a table over all pairs. Narrow tiles may have their own."""
        tree = jax.tree.map(jnp.asarray, self)
        locate = tree.locator.for_squares(tree.centres.dtype)

        tiles, narrows, nodes = tree.lists
        stages = [([nodes], 1, visit), ([tiles, narrows], WIDTH, visit)]
        if narrow is not None:
            stages[1:] = [([tiles], WIDTH, visit), ([narrows], WIDTH, narrow)]

        def over(table: Array, steps: Listed, width: int, visit: Visit, done: float) -> Array:
            # Without the checkpoint, reverse mode would keep every pair.
            @functools.partial(jax.checkpoint, prevent_cse=False)
            def visited(table: Array, ends: Array) -> Array:
                return visit(table, Tree._meeting(tree, locate, ends, width))

            def step(table: Array, each: tuple[Array, Array]) -> tuple[Array, None]:
                if self.reports:
                    share = steps.shape[-1] * width**2 / self.visits
                    _report_tenths(done + share * each[0], share)
                return visited(table, each[1]), None

            return lax.scan(step, table, (jnp.arange(len(steps)), steps))[0]

        done = 0.0
        for lists, width, visit in stages:
            if listed := [steps for steps in lists if steps is not None]:
                steps = jnp.concatenate(listed)
                table = over(table, steps, width, visit, done)
                done += steps.size // 2 * width**2 / self.visits
        return table

    # Tables are flat during a pass, or each step would copy them.

    @property
    def _row(self) -> tuple[int, int]:
        """A node's sums: within its patch and across, by bin and then for uncounted pairs."""
        return 1 if self.patches is None else 2, self.locator.bins.count + 1

    def _table(self, like: Array, level: int, visit: Visit, narrow: Visit | None = None) -> Table:
        """The sums of a pass, for the nodes down to a level."""
        blank = jnp.zeros_like(like, shape=(2 * self.leaves >> level) * math.prod(self._row))
        return self._fold(blank, visit, narrow).reshape(-1, *self._row)[..., :-1]

    def _starts(self, meeting: Meeting, nodes: Array, level: int) -> Array:
        """Where the nodes' sums start in a flat table."""
        sides, columns = self._row
        return (self._ancestors(nodes, level) * sides + meeting.side) * columns

    def _added_by_tile(
        self, table: Array, meeting: Meeting, terms: Array, level: int, factors: Array | None = None
    ) -> Array:
        """The table with each pair added for both of its tiles, times a factor for each tile."""
        starts = self._starts(meeting, meeting.ends, level)
        if len(terms) == 1:
            return _add(table, starts + meeting.bins[0], terms[0])
        # One histogram for each pair of tiles serves both ends, and keeps float32 sums short.
        batch, columns = terms.shape[-1], self._row[1]
        index = meeting.bins + columns * jnp.arange(batch, dtype=jnp.int32)
        unit: Array | int = 1
        if terms.dtype == jnp.float32:  # Equal terms become ones, whose sum does not drift.
            unit = lax.stop_gradient(jnp.where(jnp.abs(terms[0, 0]) > LEAST_UNIT, terms[0, 0], 1))
        sums = _add(
            jnp.zeros_like(table, shape=columns * batch), index.ravel(), (terms / unit).ravel()
        )
        scales = jnp.broadcast_to(unit * (1 if factors is None else factors), starts.shape)
        return _add_rows(table, starts, scales[..., None] * sums.reshape(batch, columns))

    # Sums

    def pair_sums(
        self, a: Channels, b: Channels | None = None, weighting: Weighting | None = None
    ) -> ByPatch:
        """Σ_c Σ_ij d_ij(p) a_ci b_cj, with b = a by default. Each end's patch has half a pair."""
        level = max(self.block_level, TILE_LEVEL)
        # Even weights become whole numbers, whose sums in float32 have no drift.
        units = magnitude(a), magnitude(a if b is None else b)
        firsts = [self._gathered(row / units[0]) for row in a]
        seconds = firsts if b is None else [self._gathered(row / units[1]) for row in b]

        def visit(table: Array, meeting: Meeting) -> Array:
            both = list(zip(map(meeting.values, firsts), map(meeting.values, seconds), strict=True))
            products = added(x[0] * y[1] for x, y in both)
            if b is not None:
                products = (products + added(x[1] * y[0] for x, y in both)) / 2
            return self._added_by_tile(table, meeting, meeting.weighted(products, weighting), level)

        return (
            self.by_patch(self._table(firsts[0][:1] * seconds[0][:1], level, visit), 0)
            * units[0]
            * units[1]
        )

    def block_totals(self, a: PerPoint) -> Float[Array, " blocks"]:
        """The sum over each block."""
        unit = magnitude(a)
        blocks = self.leaves >> self.block_level
        index = (self.slots >> self.block_level) - blocks
        return _add(jnp.zeros_like(a, shape=blocks), index, a / unit) * unit

    def block_sums(self, a: PerPoint, weights: PerPoint) -> Float[Array, "blocks sides bins"]:
        """S_Ip = Σ_{i∈I} weights_i K_pi for the blocks I. It is faster if `a` is `weights`."""
        level = self.block_level
        blocks = self.leaves >> level
        units = magnitude(a), magnitude(weights)
        sources = self._gathered(a / units[0])
        totals = sources if a is weights else self._gathered(weights / units[1])

        def targets(nodes: Array) -> Array:
            # A node above the blocks keeps its K, to hand down to them.
            return jnp.where(nodes < blocks, 1, pick(totals, nodes))

        def narrow(table: Array, meeting: Meeting) -> Array:
            terms = meeting.weighted(jnp.multiply(*meeting.values(sources)), None)
            total = pick(totals, meeting.ends)
            factors = jnp.where(meeting.ends < blocks, divide(1, total, total != 0), 1)
            return self._added_by_tile(table, meeting, terms, level, factors)

        visits = self._by_node(sources, targets, level, None), narrow if a is weights else None
        table = jnp.asarray(self._table(sources[:1] * totals[:1], level, *visits))
        inherited = self._handed_down(table.at[blocks:].set(0))
        sums = table[blocks:] + totals[blocks : 2 * blocks, None, None] * inherited
        return sums * units[0] * units[1]

    def neighbour_sums(
        self, a: PerPoint, weighting: Weighting | None = None
    ) -> Float[Array, "bins points"]:
        """K_pi = Σ_j d_ij(p) a_j."""
        unit = magnitude(a)
        sources = self._gathered(a / unit)
        table = self._table(sources, 0, self._by_node(sources, None, 0, weighting))
        return pick(self._handed_down(table.sum(axis=1)), self.slots - self.leaves).T * unit

    def _by_node(
        self,
        sources: PerNode,
        targets: Callable[[Array], Array] | None,
        level: int,
        weighting: Weighting | None,
    ) -> Visit:
        """The visit that adds the far end's source, times the near one's target, at each end."""

        def visit(table: Array, meeting: Meeting) -> Array:
            starts = _spread(self._starts(meeting, meeting.nodes, level))
            factors = (1, 1) if targets is None else _spread(targets(meeting.nodes))
            for start, far, near in zip(
                starts, meeting.values(sources)[::-1], factors, strict=True
            ):
                terms = meeting.weighted(far * near, weighting)
                table = _add(table, (start + meeting.bins).ravel(), terms.ravel())
            return table

        return visit

    def convolve(self, rows: Channels, weighting: Weighting) -> Channels:
        """Σ_j weighting_ij a_j for each row a."""
        sources = jax.vmap(self._gathered, out_axes=1)(rows)
        product = functools.partial(jnp.einsum, precision=lax.Precision.HIGHEST)

        def visit(table: Array, meeting: Meeting) -> Array:
            matrix = meeting.weighted(meeting.counted.astype(rows.dtype), weighting)
            first, second = pick(sources, meeting.nodes)
            sums = product("jib,jbr->ibr", matrix, second), product("jib,ibr->jbr", matrix, first)
            return _add(table, meeting.nodes, jnp.stack(sums))

        table = self._fold(jnp.zeros_like(sources), visit)
        return pick(self._handed_down(table), self.slots - self.leaves).T
