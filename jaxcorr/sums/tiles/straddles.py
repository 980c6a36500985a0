"""Exact top-hat sums over tiled points.

Every pair of tiles first goes whole into the highest bin that it reaches, which needs only the
tiles' totals. Then, for each edge that it straddles, the pairs closer than that edge move down
one bin. The number of straddles depends on the data, so they run in a `while` loop, which JAX
cannot transpose. The sums are linear, though, so they carry their own derivative rules.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import PartitionSpec

from jaxcorr.spaces.scattered import squared_distance
from jaxcorr.sums.extent import UNROLL, Tiles
from jaxcorr.support.arithmetic import matmul
from jaxcorr.support.compiling import lenient
from jaxcorr.support.types import Array, Float, Map, Neighbours, PerBin

# Each step of the loop compares about this many pairs of points.
STEP_PAIRS = 2**21

ByTile: TypeAlias = Float[Array, "tiles width"]
Abstract: TypeAlias = jax.core.ShapedArray


class Layout(NamedTuple):
    """Tiles with their coordinates, and the squared inner edges."""

    tiles: Tiles
    x: Float[Array, "parts axes tiles width"]
    squares: Float[Array, " inner_edges"]


def layout(
    tiles: Tiles, coordinates: Float[Array, "2 axes samples"], squares: Float[Array, " inner_edges"]
) -> Layout:
    """Arrange split coordinates by tile. Top-hat sums are flat in positions and edges."""
    if coordinates.dtype == jnp.float64:
        coordinates = coordinates.sum(axis=0, keepdims=True)
    tiles = jax.tree.map(jnp.asarray, tiles)
    return Layout(tiles, *lax.stop_gradient((coordinates[..., tiles.members], squares)))


def _by_tile(tiles: Tiles, a: Map) -> ByTile:
    real = jnp.arange(tiles.members.size).reshape(tiles.members.shape) < len(a)
    return jnp.where(real, a[tiles.members], 0)


def _whole_tiles(layout: Layout, a: ByTile) -> Float[Array, "bins tiles"]:
    """The total of `a` over the tiles whose highest bin from tile I is p."""
    totals = a.sum(axis=1)
    bins = len(layout.squares) + 1
    rows = lax.map(
        lambda top: jax.ops.segment_sum(totals, top.astype(jnp.int32), bins),
        layout.tiles.top,
        batch_size=16,
    )
    return rows.T


def _move_down(closer: Float[Array, " inner_edges *rest"]) -> Float[Array, " bins *rest"]:
    """The change to each bin when what is closer than each inner edge moves below it."""
    zero = jnp.zeros((1, *closer.shape[1:]), closer.dtype)
    return jnp.diff(jnp.concatenate([zero, closer, zero]), axis=0)


def _each_straddle(layout: Layout, maps: int, step: Callable[..., Array], total: Array) -> Array:
    """Fold `step(total, I, J, edge, share)` over batches of straddling tile pairs.

    `share` is ½ where I = J, as the steps count both directions, and 0 for a batch's padding.
    """
    tiles, x, squares = layout
    if len(squares) == 0:
        return total
    width = x.shape[-1]
    listed = tiles.pairs.shape[1]
    # Many maps share a matrix of comparisons, which must stay in the cache.
    batch = min(listed, max(1, STEP_PAIRS // (width * (width + maps) * (1 if maps == 1 else 4))))

    def one_depth(depth: Array, total: Array) -> Array:
        def one_batch(number: Array, total: Array) -> Array:
            index = number * batch + jnp.arange(batch, dtype=jnp.int32)
            first, second, lowest = tiles.pairs[:, jnp.minimum(index, listed - 1)].astype(jnp.int32)
            edge = jnp.minimum(lowest + depth, len(squares) - 1)
            share = (index < tiles.depth[depth]) * jnp.where(first == second, 0.5, 1)
            return step(total, first, second, edge, share.astype(total.dtype))

        return lax.fori_loop(jnp.int32(0), -(-tiles.depth[depth] // batch), one_batch, total)

    return lax.fori_loop(jnp.int32(0), jnp.sum(tiles.depth > 0, dtype=jnp.int32), one_depth, total)


def _near(layout: Layout, target: Array, source: Array, edge: Array, values: Array) -> Array:
    """For each point of the target tiles, Σ values over source points closer than the edge."""
    here = layout.x[:, :, target]
    there = layout.x[:, :, source]
    squares = layout.squares[edge][:, None, None]
    if values.shape[-1] > 1:
        closer = squared_distance(here[..., None], there[..., None, :]) < squares
        return matmul(closer.astype(values.dtype), values)

    def unrolled(here: Array, there: Array, squares: Array, values: Array) -> Array:
        # Written out term by term, the sum compiles to one vectorised loop.
        total: Array | float = 0.0
        for k in range(UNROLL):
            closer = squared_distance(here[..., None, :], there[..., k::UNROLL, None]) < squares
            total += jnp.where(closer, values[:, k::UNROLL], 0)
        return jnp.asarray(total)

    def never(*operands: Array) -> Array:
        return jnp.zeros_like(
            values, shape=(len(values), values.shape[1] // UNROLL, values.shape[1])
        )

    # The branch keeps the compiler from fusing the gathers into that loop, which halves its speed.
    return lax.cond(edge[0] >= 0, unrolled, never, here, there, squares, values).sum(1)[..., None]


@lenient
def _closer_sums(a: Array, *leaves: Array, transposed: bool) -> Array:
    """(tiles, width, maps) to (edges, tiles, width, maps), or the transpose of that map."""
    layout = Layout(Tiles(*leaves[:-2]), *leaves[-2:])

    def step(total: jax.Array, i: Array, j: Array, edge: Array, share: Array) -> Array:
        target, source, edge, share = (
            jnp.concatenate(both) for both in ((i, j), (j, i), (edge, edge), (share, share))
        )
        values = (a[edge, source] if transposed else a[source]) * share[:, None, None]
        sums = _near(layout, target, source, edge, values)
        return total.at[target if transposed else (edge, target)].add(sums)

    shape = _closer_shape(jax.typeof(a), *leaves, transposed=transposed).shape
    return _each_straddle(layout, a.shape[-1], step, jnp.zeros_like(a, shape=shape))


def _like(a: Abstract, shape: tuple[int, ...]) -> Abstract:
    """An abstract array of another shape, which varies between the same devices as `a`."""
    return a.update(shape=shape, weak_type=False, sharding=a.sharding.update(spec=PartitionSpec()))


def _closer_shape(a: Abstract, *leaves: Abstract | Array, transposed: bool) -> Abstract:
    return _like(a, a.shape[1:] if transposed else leaves[-1].shape + a.shape)


@lenient
def _closer_pairs(a: Array, b: Array, *leaves: Array, same: bool) -> Array:
    """Σ a_i b_j over straddling pairs closer than each edge: (edges, maps)."""
    layout = Layout(Tiles(*leaves[:-2]), *leaves[-2:])

    def step(total: jax.Array, i: Array, j: Array, edge: Array, share: Array) -> Array:
        sums = (a[i] * _near(layout, i, j, edge, b[j])).sum(axis=1)
        sums += sums if same else (b[i] * _near(layout, i, j, edge, a[j])).sum(axis=1)
        # A total for each tile keeps float32 sums short.
        return total.at[edge, i].add(sums * share[:, None])

    zeros = jnp.zeros_like(a + b, shape=(len(layout.squares), len(a), a.shape[-1]))
    return _each_straddle(layout, a.shape[-1], step, zeros).sum(axis=1)


def _primitive(
    function: Callable[..., Array], shape: Callable[..., Abstract], linear: int
) -> Primitive:
    """A primitive under whose vmap the first `linear` arguments gain maps on their last axis."""
    primitive = Primitive("jaxcorr" + function.__name__)

    def batch(
        args: Sequence[Array], axes: Sequence[int | None], **flags: bool
    ) -> tuple[Array, int]:
        size = next(x.shape[axis] for x, axis in zip(args, axes, strict=True) if axis is not None)
        bind = functools.partial(primitive.bind, **flags)

        def batched(count: int) -> list[Array]:
            return [
                jnp.broadcast_to(x, (size, *x.shape)) if axis is None else jnp.moveaxis(x, axis, 0)
                for x, axis in zip(args[:count], axes[:count], strict=True)
            ]

        if any(axis is not None for axis in axes[linear:]):
            return lax.map(lambda each: bind(*each), batched(len(args))), 0
        maps = args[0].shape[-1] if axes[0] != args[0].ndim - 1 else args[0].shape[-2]
        merged = [
            jnp.moveaxis(x, 0, -1).reshape(*x.shape[1:-1], maps * size) for x in batched(linear)
        ]
        result = bind(*merged, *args[linear:])
        return result.reshape(*result.shape[:-1], maps, size), result.ndim

    primitive.def_impl(function)
    primitive.def_abstract_eval(shape)
    mlir.register_lowering(primitive, mlir.lower_fun(function, multiple_results=False))
    batching.primitive_batchers[primitive] = batch
    return primitive


def _pairs_shape(a: Abstract, *others: Abstract, same: bool) -> Abstract:
    return _like(a, (*others[-1].shape, a.shape[-1]))


_sums_p = _primitive(_closer_sums, _closer_shape, linear=1)
_pairs_p = _primitive(_closer_pairs, _pairs_shape, linear=2)


def _sums_jvp(
    primals: Sequence[Array], tangents: Sequence[Array | ad.Zero], *, transposed: bool
) -> tuple[Array, Array]:
    tangent = _sums_p.bind(ad.instantiate_zeros(tangents[0]), *primals[1:], transposed=transposed)
    return _sums_p.bind(*primals, transposed=transposed), tangent


def _sums_transpose(
    cotangent: Array | ad.Zero, a: object, *leaves: Array, transposed: bool
) -> list[Array | None]:
    cotangent = ad.instantiate_zeros(cotangent)
    return [_sums_p.bind(cotangent, *leaves, transposed=not transposed), *[None] * len(leaves)]


@lenient
def _pairs_jvp(
    primals: Sequence[Array], tangents: Sequence[Array | ad.Zero], *, same: bool
) -> tuple[Array, Array]:
    a, b, *leaves = primals

    def change(tangent: Array | ad.Zero, other: Array) -> Array:
        closer = _sums_p.bind(other, *leaves, transposed=False)
        return (closer * ad.instantiate_zeros(tangent)).sum(axis=(1, 2))

    first = change(tangents[0], b)
    return _pairs_p.bind(*primals, same=same), first + (first if same else change(tangents[1], a))


ad.primitive_jvps[_sums_p] = _sums_jvp
ad.primitive_transposes[_sums_p] = _sums_transpose
ad.primitive_jvps[_pairs_p] = _pairs_jvp


def neighbour_sums(layout: Layout, a: Map) -> Neighbours:
    """Σ_j d_ij(p) a_j."""
    a = _by_tile(layout.tiles, a)
    closer = _sums_p.bind(a[..., None], *jax.tree.leaves(layout), transposed=False)[..., 0]
    sums = _whole_tiles(layout, a)[..., None] + _move_down(closer)
    return sums.reshape(len(sums), -1)[:, layout.tiles.slots]


def pair_sums(layout: Layout, a: Map, b: Map | None) -> PerBin:
    """Σ_ij d_ij(p) a_i b_j, with b = a by default."""
    first = _by_tile(layout.tiles, a)
    second = first if b is None else _by_tile(layout.tiles, b)
    leaves = jax.tree.leaves(layout)
    if b is not None:  # In a shard_map both must vary between the same devices.
        first += 0 * lax.stop_gradient(second)
    closer = _pairs_p.bind(first[..., None], second[..., None], *leaves, same=b is None)[:, 0]
    return matmul(_whole_tiles(layout, second), first.sum(axis=1)) + _move_down(closer)
