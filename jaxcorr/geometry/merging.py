"""A model's mean between merged pixels that are not on a flat grid, as those of HEALPix.

Each is taken to be the field's typical rectangle, and to lie at any angle to the line of a pair.
"""

import jax.numpy as jnp
import numpy as np

from jaxcorr.bins.kernels import Kernel, is_directional
from jaxcorr.spaces.scattered import Scattered
from jaxcorr.support.arithmetic import matmul
from jaxcorr.support.pytree import pytree
from jaxcorr.support.types import Array, Float, Scalar

# A cell's sides are the medians for about this many samples, each with this many neighbours.
SAMPLES, NEIGHBOURS = 2000, 12
# A neighbour is along another axis than the nearest if the sine of their angle is over this.
ACROSS = 0.5
# The mean is tabulated at this many separations, each over this many angles.
NODES, ANGLES = 256, 8
# Between distinct cells, a side is divided into no more than this many parts.
MOST_PARTS = 8


def cell_sides(space: Scattered) -> Float[np.ndarray, " 2"]:
    """Those of a rectangle with the typical area and nearest neighbour of a sample."""
    from scipy.spatial import KDTree

    x = space.places_of(np.arange(space.size))
    chosen = x[:: max(1, len(x) // SAMPLES)]
    lengths, found = KDTree(x).query(chosen, range(2, min(NEIGHBOURS + 1, len(x)) + 1))
    lags = x[found] - chosen[:, None]
    along = np.einsum("ikd,id->ik", lags, lags[:, 0]) / lengths[:, :1]
    heights = np.sqrt(np.maximum(lengths**2 - along**2, 0))
    is_across = heights > ACROSS * lengths
    second = heights[np.arange(len(chosen)), is_across.argmax(axis=1)]
    second = np.where(is_across.any(axis=1), second, lengths[:, 0])
    return np.median([lengths[:, 0], second], axis=1) * float(space.scale)


@pytree
class _Averaged:
    """A kernel with a tabulated change, and with its own value for a cell with itself."""

    kernel: Kernel
    nodes: Float[Array, " nodes"]
    change: Float[Array, " nodes"]
    own: Scalar

    def __call__(self, separation: Array) -> Array:
        between = self.kernel(separation) + jnp.interp(separation, self.nodes, self.change)
        return jnp.where(separation == 0, self.own, between)


def _offsets(parts: int, steps: Float[Array, " 2"]) -> tuple[Array, np.ndarray]:
    """The distances between the parts of one cell, and their shares of its pairs."""
    lags = np.arange(parts)
    shares = (parts - lags) * np.where(lags > 0, 2, 1) / parts**2
    distances = jnp.hypot(steps[0] * lags[:, None], steps[1] * lags)
    return distances.ravel(), np.outer(shares, shares).ravel()


def averaged_over_cells(
    kernel: Kernel, merged: int, spacing: Float[Array, " 2"], extent: Scalar
) -> Kernel:
    """The kernel's mean between cells that merge so many pixels of this spacing on each axis."""
    if is_directional(kernel):
        raise ValueError("Only a flat grid's merged pixels take an anisotropic model; drop rebin.")
    distances, shares = _offsets(merged, spacing)
    own = matmul(kernel(distances), shares)
    parts = min(merged, MOST_PARTS)
    distances, shares = _offsets(parts, spacing * merged / parts)
    nodes = jnp.geomspace(spacing.min(), jnp.maximum(extent, 2 * spacing.max()), NODES)
    angles = np.pi * (np.arange(ANGLES)[:, None, None] + 0.5) / ANGLES
    seen = jnp.hypot(nodes[:, None] + distances * np.cos(angles), distances * np.sin(angles))
    return _Averaged(kernel, nodes, matmul(kernel(seen).mean(axis=0), shares) - kernel(nodes), own)
