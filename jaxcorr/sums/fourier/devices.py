"""Sharing a grid's neighbour sums between the devices of a mesh."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh, PartitionSpec

from jaxcorr._support.types import Array
from jaxcorr.sums.gram import moments_of


def spread_moments(
    mesh: Mesh, grid: Any, a: Array, weights: Array, rows: Array
) -> tuple[Array, Array]:
    """A grid's `neighbour_moments`.

    Each device convolves its share of the bins, and then trades them for a share of the samples.
    """
    axes = mesh.axis_names
    count = grid.bins.count
    padding = -len(a) % mesh.size

    def mine(x: Array) -> Array:
        share = x.shape[-1] // mesh.size
        return lax.dynamic_slice_in_dim(x, lax.axis_index(axes) * share, share, -1)

    def on_one_device(grid: Any, a: Array, *others: Array) -> tuple[Array, Array]:
        bins = mine(jnp.minimum(jnp.arange(count + -count % mesh.size), count - 1))
        sums = jnp.pad(lax.map(grid.neighbours_in_bin(a), bins), ((0, 0), (0, padding)))
        sums = lax.all_to_all(sums, axes, split_axis=1, concat_axis=0, tiled=True)[:count]
        weights, rows = (mine(jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, padding)])) for x in others)
        return lax.psum(moments_of(sums, weights, rows), axes)

    whole = PartitionSpec()
    run = jax.shard_map(on_one_device, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)
    return run(grid, a, weights, rows)
