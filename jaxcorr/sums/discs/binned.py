"""Discs as a geometry's bins: their layout for given bins, and rings as neighbour sums."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxcorr.bins.membership import Bins
from jaxcorr.bins.steps import Steps
from jaxcorr.sums.discs.layout import Layout, Sorted, lay_out
from jaxcorr.support.arrays import is_traced
from jaxcorr.support.pytree import replace
from jaxcorr.support.types import Array, Float, PerBin

ROUND_OFF_MARGIN = 16


def checked_slop(slop: float, basis: str = "tophat", *placing: object) -> float:
    """The slop, after checking that it suits the basis, the positions and the edges."""
    if isinstance(slop, bool) or not 0 <= slop < np.inf:
        raise ValueError(f"slop must be a share of a bin's width, zero or more, but got {slop}.")
    if slop and basis != "tophat":
        raise ValueError("A slop moves pairs between top-hat bins; drop it, or basis='linear'.")
    if slop and is_traced(placing):
        raise ValueError(
            "With a slop, points are sorted on the host; build the geometry outside jit."
        )
    return float(slop)


def widest(points: Sorted, periods: np.ndarray) -> float:
    """An upper bound on the distance between two points."""
    low = points.boxes.low.min(axis=1)
    high = points.boxes.high.max(axis=1)
    middle = (low + high)[:, None] / 2
    corners = np.maximum(points.boxes.high - middle, middle - points.boxes.low)
    box = np.linalg.norm(np.minimum(high - low, periods / 2))
    return float(min(box, 2 * np.linalg.norm(corners, axis=0).max()))


def layout_for(
    points: Sorted, bins: Bins, unit: float, slop: float, periods: np.ndarray, margin: float = 0.0
) -> tuple[Layout, Steps]:
    """The layout of these bins, for coordinates in `unit`s of separation, and its steps."""
    curved = bins.radius is not None
    lead = int(bins.below > 0)
    if slop and len(points.x) > 3:
        raise ValueError(f"A slop needs at most three dimensions, but there are {len(points.x)}.")
    inner = np.maximum(bins.thresholds()[lead:] / unit, 1e-18)
    edges = np.concatenate([[0], inner, [bins.edges[-1] / unit]])
    layout = lay_out(points, edges, slop, periods, curved, margin)
    low = layout.step_edges[:-1]
    high = layout.step_edges[1:]
    k = len(points.x) - curved
    ratio = low / high
    typical = high * k / (k + 1) * (1 - ratio ** (k + 1)) / (1 - ratio**k)
    owners = np.append(0, lead + np.searchsorted(inner, (low + high) / 2))
    fine = np.append(0, layout.step_edges) * unit
    steps = replace(bins, edges=fine, slack=0 * fine, below=2, shown=len(fine) - 3)
    return layout, Steps(
        steps, np.append(0, typical) * unit, owners == np.arange(bins.count)[:, None]
    )


def with_self_bin(
    bins: Bins, rings: Float[Array, " rings *rest"], own: Float[Array, "*rest"]
) -> Float[jax.Array, " bins *rest"]:
    """Rings go by distance alone; hand `own`, the self-pairs, to their bin if there is one."""
    rings = jnp.asarray(rings)
    return jnp.concatenate([own[None], rings.at[0].add(-own)]) if bins.below else rings


def noise_floor(pair_weight: PerBin) -> PerBin:
    """A bin is a difference of discs, and a disc of running sums along whole rows."""
    within = jnp.cumsum(jnp.abs(pair_weight))
    return ROUND_OFF_MARGIN * jnp.finfo(pair_weight.dtype).eps * (within + jnp.sqrt(within) / 64)
