"""Bin edges: helpers that make them, the check on them, and the hidden edges around them."""

from typing import TypeAlias

import jax.numpy as jnp
import numpy as np

from jaxcorr.support.arrays import is_traced, real_array, whole_number
from jaxcorr.support.foreign import conversion, split_edges
from jaxcorr.support.types import Array, ArrayLike, Float, Scalar

MAX_BINS = 2000
# Each hidden bin is this much wider than the last, so that a few smooth steps reach far.
GROWTH = 1.2
# How many hidden bins there are when tracing keeps us from counting them.
TRACED_BELOW = 12
TRACED_ABOVE = 28
# The bin for zero separation ends at this share of the next edge.
ZERO_LAG_WIDTH = 1e-6

Edges: TypeAlias = Float[Array, " edges"]


def linear_edges(
    lower: ArrayLike, upper: ArrayLike, bins: int, *, zero_lag: bool = False
) -> np.ndarray:
    """Edges of `bins` bins of equal width from `lower` to `upper`, which may have a unit.

    `zero_lag=True` puts a very narrow bin in front, which holds zero separation alone. If
    `lower` is above zero, the gap up to it becomes a bin as well.
    """
    low, high = _in_one_unit(lower, upper)
    if not 0 <= low < high < np.inf:
        raise ValueError(f"Linear edges need 0 <= lower < upper, but got {lower} and {upper}.")
    edges = np.linspace(low, high, _bin_count(bins) + 1)
    return _with_unit_of(upper, _with_zero_lag(edges) if zero_lag else edges)


def log_edges(
    lower: ArrayLike, upper: ArrayLike, bins: int, *, zero_lag: bool = False
) -> np.ndarray:
    """Edges of `bins` bins of equal ratio from `lower` to `upper`, which may have a unit.

    `zero_lag=True` puts two bins in front: one for zero separation alone, and one from there
    up to `lower`.
    """
    low, high = _in_one_unit(lower, upper)
    if not 0 < low < high < np.inf:
        raise ValueError(f"Logarithmic edges need 0 < lower < upper, but got {lower} and {upper}.")
    edges = np.geomspace(low, high, _bin_count(bins) + 1)
    return _with_unit_of(upper, _with_zero_lag(edges) if zero_lag else edges)


def _in_one_unit(lower: ArrayLike, upper: ArrayLike) -> tuple[float, float]:
    """Both limits as plain numbers, in the unit of `upper`."""
    low, lower_unit = split_edges(lower)
    high, unit = split_edges(upper)
    if not unit and not lower_unit:
        return lower, upper
    if not unit or (not lower_unit and low != 0):
        raise ValueError("Only one of lower and upper has a unit; give both one.")
    return low * conversion("lower", lower_unit or unit, unit), high * 1.0


def _with_unit_of(upper: ArrayLike, edges: np.ndarray) -> np.ndarray:
    unit = split_edges(upper)[1]
    if not unit:
        return edges
    if not isinstance(getattr(upper, "unit", ""), str):
        return edges * upper.unit
    tick = "ns" if unit == "ns" else "us"  # Durations are whole numbers, so they need fine ticks.
    return np.round(edges * conversion("upper", unit, tick)).astype(f"m8[{tick}]")


def _bin_count(bins: int) -> int:
    if whole_number("bins", bins) > MAX_BINS:
        raise ValueError(f"{bins:,} bins is over the limit of {MAX_BINS:,}; use fewer.")
    return bins


def _with_zero_lag(edges: np.ndarray) -> np.ndarray:
    positive = edges[edges > 0]
    return np.concatenate([[0.0, ZERO_LAG_WIDTH * positive[0]], positive])


def checked_edges(edges: ArrayLike) -> Edges:
    """The user's edges as an array. Traced edges that are bad become NaN."""
    edges = real_array("edges", edges)
    if edges.ndim != 1 or len(edges) < 2:
        raise ValueError(
            f"edges must be a 1-D array of two or more separations, but has shape {edges.shape}. "
            "For n equal bins pass linear_edges(0, largest_separation, n)."
        )
    _bin_count(len(edges) - 1)
    if is_traced(edges):
        ok = jnp.all(jnp.diff(edges) > 0) & (edges[0] >= 0) & jnp.isfinite(edges[-1])
        return edges * jnp.where(ok, 1.0, jnp.nan)
    edges = edges.astype(float)
    if not np.isfinite(edges).all():
        raise ValueError("edges must be finite, but holds NaN or infinity; remove those entries.")
    if (np.diff(edges) <= 0).any():
        at = int(np.argmax(np.diff(edges) <= 0))
        raise ValueError(
            f"edges must be strictly increasing, but {edges[at]:g} is followed by "
            f"{edges[at + 1]:g}; sort them and drop repeats."
        )
    if edges[0] < 0:
        raise ValueError(f"edges must not be negative, but starts at {edges[0]:g}; start at 0.")
    return edges


def _reach(width: Scalar, count: int) -> Float[Array, " count"]:
    """How far 1, 2, ... `count` hidden bins reach, each GROWTH times as wide as the last."""
    return width * np.cumsum(GROWTH ** np.arange(1, count + 1)).astype(width.dtype)


def _count_to_cover(width: Scalar, gap: Scalar) -> int:
    exact = np.log1p(gap / width * (1 - 1 / GROWTH)) / np.log(GROWTH)
    return max(1, int(np.ceil(exact - 1e-9)))  # Round-off must not add a bin.


def edges_below(edges: Edges) -> Float[Array, " below"]:
    """Hidden edges under the first. They start 0, 0: the bin of no width is for self-pairs."""
    width = edges[1] - edges[0]
    if is_traced(edges):
        inner = jnp.maximum(edges[0] - _reach(width, TRACED_BELOW - 1), 0)
        return jnp.concatenate([jnp.zeros(2, edges.dtype), inner[::-1]])
    if edges[0] == 0:
        return np.zeros(0)
    inner = edges[0] - _reach(width, _count_to_cover(width, edges[0]) - 1)
    return np.concatenate([np.zeros(2), inner[::-1]])


def edges_above(edges: Edges, extent: float | None, tolerance: float) -> Float[Array, " above"]:
    """Hidden edges over the last, out to `extent`. Only their number depends on the field."""
    width = edges[-1] - edges[-2]
    if is_traced(edges) or extent is None:
        count = TRACED_ABOVE
    elif extent <= edges[-1] * (1 + tolerance):
        count = 0
    else:
        count = _count_to_cover(width, extent - edges[-1])
    return edges[-1] + _reach(width, count)
