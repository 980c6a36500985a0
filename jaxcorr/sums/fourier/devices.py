"""Sharing a lattice's neighbour sums between devices."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec

from jaxcorr.sums.engine import NeighbourMoments, Rows, moments_of
from jaxcorr.sums.fourier.engine import Fourier
from jaxcorr.support.pytree import pytree, static
from jaxcorr.support.types import Array, Map


@pytree
class SpreadFourier(Fourier):
    """Each device convolves its share of the bins, and trades it for a share of the samples."""

    mesh: Mesh = static(default=None)

    @property
    def _neighbours_held(self) -> int:
        return self.work // self.mesh.size

    def cached(self, dtype: np.dtype) -> Self:
        return self  # Every device would hold every bin's spectrum.

    def neighbour_moments(self, a: Map, weights: Map, rows: Rows) -> NeighbourMoments:
        axes = self.mesh.axis_names
        devices = self.mesh.size
        count = self.bins.count

        def padded(x: Array) -> Array:
            return jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, -len(a) % devices)])

        def mine(x: Array) -> Array:
            share = x.shape[-1] // devices
            return lax.dynamic_slice_in_dim(x, lax.axis_index(axes) * share, share, -1)

        def on_one_device(
            engine: Fourier, a: Array, weights: Array, rows: Array
        ) -> tuple[Array, Array]:
            bins = mine(jnp.minimum(jnp.arange(count + -count % devices), count - 1))
            sums = padded(lax.map(engine.neighbours_in_bin(a), bins))
            sums = lax.all_to_all(sums, axes, split_axis=1, concat_axis=0, tiled=True)[:count]
            return lax.psum(moments_of(sums, mine(padded(weights)), mine(padded(rows))), axes)

        whole = PartitionSpec()
        run = jax.shard_map(
            on_one_device, mesh=self.mesh, in_specs=whole, out_specs=whole, check_vma=False
        )
        return run(self, a, weights, rows)
