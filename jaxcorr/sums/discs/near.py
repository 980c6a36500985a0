"""Exact discs, from lists of close tiles.

With few radii, every close pair of tiles is compared with each. With many, a pair goes whole into
the discs that hold it all, and is compared only with the radii that it straddles. The lists are
padded to a few fixed lengths, so that similar catalogues share a compiled program.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcorr.sums.discs.tree import WIDTH, Boxes, close_tiles
from jaxcorr.support.arithmetic import added, matmul
from jaxcorr.support.limits import require_memory
from jaxcorr.support.types import Array, Float, Int

# Each step of a loop compares about this many pairs of points.
STEP_PAIRS = 2**18
FEW_RADII = 8


class Links(NamedTuple):
    """Close tiles, in batches. Padding has a target beyond the last."""

    pairs: Int[
        Array, "steps 3 batch"
    ]  # Target, source, and the first disc that holds the whole pair.
    straddles: Int[Array, "steps 3 batch"] | None  # Target, source, and a radius between them.


def rounded_up(count: int) -> int:
    """The next of 1, 2, 3, 4, 6, 8, 12, ..."""
    step = 1 << max(0, count.bit_length() - 2)
    return max(1, -(-count // step) * step)


def link(
    targets: Boxes, sources: Boxes, radii: np.ndarray, periods: np.ndarray, width: int
) -> Links:
    """The lists for these radii, and tiles of this width."""
    pairs = []
    straddles = []
    size = 0
    targets, sources = (x.merged(width // WIDTH) for x in (targets, sources))
    for i, j, first, last in close_tiles(targets, sources, radii, periods):
        pairs.append(np.array([i, j, last], np.int32))
        size += 3 * pairs[-1].nbytes
        if len(radii) > FEW_RADII:
            repeats = last - first
            edges = np.arange(repeats.sum()) - np.repeat(np.cumsum(repeats) - last, repeats)
            straddles.append(
                np.array([np.repeat(i, repeats), np.repeat(j, repeats), edges], np.int32)
            )
            size += 3 * straddles[-1].nbytes
        require_memory("The list of close pairs", size, "Use a slop, or wider bins")
    batch = max(1, STEP_PAIRS // width**2)
    return Links(_in_batches(pairs, batch), _in_batches(straddles, batch) if straddles else None)


def _in_batches(parts: list[np.ndarray], batch: int) -> np.ndarray:
    count = sum(part.shape[1] for part in parts)
    batch = min(batch, 4 ** max(3, -(-count.bit_length() // 2)))
    table = np.zeros((3, rounded_up(-(-count // batch)) * batch), np.int32)
    table[0] = np.iinfo(np.int32).max
    if count:
        np.concatenate(parts, axis=1, out=table[:, :count])
    return np.ascontiguousarray(table.reshape(3, -1, batch).swapaxes(0, 1))


class TileSets(NamedTuple):
    """Two sets of split coordinates, and their periods."""

    targets: Float[jax.Array, "tiles 2 axes width"]
    sources: Float[jax.Array, "source_tiles 2 axes width"]
    periods: Float[Array, " axes"] | None

    def take(self, i: Array, j: Array, dtype: np.dtype) -> tuple[Array, Array]:
        """The coordinates of these tiles, as (batch, parts, D, width)."""
        both = (
            x.at[k].get(mode="clip").astype(dtype)
            for x, k in ((self.targets, i), (self.sources, j))
        )
        return tuple(x[:, :1] + x[:, 1:] if dtype == jnp.float64 else x for x in both)  # type: ignore[return-value]

    def squares(self, here: Array, there: Array) -> Array:
        """Squared distances between broadcastable results of `take`."""
        total: Array = jnp.zeros((), here.dtype)
        for axis in range(here.shape[2]):
            lag = added(here[:, k, axis] - there[:, k, axis] for k in range(here.shape[1]))
            if self.periods is not None:
                lag = jnp.minimum(
                    jnp.abs(lag), self.periods[axis].astype(here.dtype) - jnp.abs(lag)
                )
            total += lag**2
        return total


def _fold(
    step: Callable[..., Array],
    place: Callable[[Array, Array], object],
    total: jax.Array,
    batches: Array,
    tiles: int,
) -> Array:
    """Add `step(I, J, k)` into `total` at `place(I, k)`, for each batch that is not padding."""

    def one(total: jax.Array, batch: Array) -> tuple[jax.Array, None]:
        i, j, k = batch
        return total.at[place(i, k)].add(
            jax.checkpoint(step)(i, j, k, i[0] < tiles), mode="drop"
        ), None

    return lax.scan(one, total, batches)[0]


def _unless_idle(busy: Array, function: Callable[..., Array], *operands: Array) -> Array:
    # The branch also keeps the compiler from fusing the gathers into the loop, which is slow.
    blank = jax.eval_shape(function, *operands)
    return lax.cond(
        busy,
        function,
        lambda *_: jnp.zeros(blank.shape, blank.dtype) * operands[-1].ravel()[0],
        *operands,
    )


def near_discs(tiled: TileSets, links: Links, squares: Array, a: Array) -> Array:
    """(source tiles, width) to (target tiles, radii, width), for these squared radii."""
    tiles = len(tiled.targets)
    count = len(squares)

    def closer(here: Array, there: Array, limits: Array, values: Array) -> Array:
        # Written out term by term, the sum compiles to one vectorised loop.
        total: Array = jnp.zeros((), here.dtype)
        for k in range(WIDTH):
            apart = tiled.squares(here[..., None, None, :], there[..., k::WIDTH, None, None])
            total += jnp.where(apart < limits[..., None], values[:, k::WIDTH, None, None], 0)
        return total

    def step(i: Array, j: Array, k: Array, busy: Array) -> Array:
        limits = squares if links.straddles is None else squares[k, None, None]
        sums = _unless_idle(busy, closer, *tiled.take(i, j, a.dtype), limits, a[j]).sum(axis=1)
        return sums if links.straddles is None else sums[:, 0]

    blank = jnp.zeros_like(a, shape=(tiles, count, a.shape[1]))
    if links.straddles is None:
        return _fold(step, lambda i, _: i, blank, links.pairs, tiles)
    parts = _fold(step, lambda i, k: (i, k), blank, links.straddles, tiles)
    totals = a.sum(axis=1)
    wholes = _fold(
        lambda i, j, k, _: totals[j], lambda i, k: (i, k), blank[..., 0], links.pairs, tiles
    )
    return parts + jnp.cumsum(wholes, axis=1)[..., None]


def near_convolution(
    tiled: TileSets, links: Links, of_squares: Callable[[Array], Array], a: Array
) -> Array:
    """Σ of_squares(r²) a over the close pairs, for `a` of shape (source tiles, width, rows)."""

    def sums(here: Array, there: Array, values: Array) -> Array:
        return matmul(of_squares(tiled.squares(here[..., None], there[..., None, :])), values)

    def step(i: Array, j: Array, k: Array, busy: Array) -> Array:
        return _unless_idle(busy, sums, *tiled.take(i, j, a.dtype), a[j])

    blank = jnp.zeros_like(a, shape=(len(tiled.targets), *a.shape[1:]))
    return _fold(step, lambda i, _: i, blank, links.pairs, len(blank))
