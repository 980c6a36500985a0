"""Bin edges: helpers that make them, the check on them, and the hidden edges around them."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxcorr._support.arrays import is_traced, real_array, whole_number
from jaxcorr._support.foreign import conversion, split_edges
from jaxcorr._support.types import ArrayLike

MAX_BINS = 2000
GROWTH = 1.2
# How many hidden bins there are when tracing keeps us from counting them.
TRACED_BELOW = 12
TRACED_ABOVE = 28


def _keeping_units(make: Any) -> Any:
    """Let a maker of edges take quantities or durations, and give the same."""

    @functools.wraps(make)
    def wrapped(lower: Any, upper: Any, bins: int, **options: Any) -> Any:
        low, own = split_edges(lower)
        high, unit = split_edges(upper)
        if not unit and not own:
            return make(lower, upper, bins, **options)
        if not unit or (not own and low != 0):
            raise ValueError("Only one of lower and upper has a unit; give both one.")
        edges = make(low * conversion("lower", own or unit, unit), high * 1.0, bins, **options)
        if isinstance(getattr(upper, "unit", ""), str):  # A duration, which needs finer ticks.
            return (
                np.round(edges * conversion("upper", unit, "us")).astype("m8[us]")
                if unit != "ns"
                else np.round(edges).astype("m8[ns]")
            )
        return edges * upper.unit

    return wrapped


@_keeping_units
def linear_edges(lower: float, upper: float, bins: int, *, zero_lag: bool = False) -> np.ndarray:
    """Edges of `bins` bins of equal width from `lower` to `upper`.

    `zero_lag=True` puts a very narrow bin in front, which holds zero separation alone. If
    `lower` is above zero, the gap up to it becomes a bin as well.
    """
    if not 0 <= lower < upper < np.inf:
        raise ValueError(f"Linear edges need 0 <= lower < upper, but got {lower} and {upper}.")
    edges = np.linspace(lower, upper, _bin_count(bins) + 1)
    return _with_zero_lag(edges) if zero_lag else edges


@_keeping_units
def log_edges(lower: float, upper: float, bins: int, *, zero_lag: bool = False) -> np.ndarray:
    """Edges of `bins` bins of equal ratio from `lower` to `upper`.

    `zero_lag=True` puts two bins in front: one for zero separation alone, and one from there
    up to `lower`.
    """
    if not 0 < lower < upper < np.inf:
        raise ValueError(f"Logarithmic edges need 0 < lower < upper, but got {lower} and {upper}.")
    edges = np.geomspace(lower, upper, _bin_count(bins) + 1)
    return _with_zero_lag(edges) if zero_lag else edges


def _bin_count(bins: int) -> int:
    if whole_number("bins", bins) > MAX_BINS:
        raise ValueError(f"{bins:,} bins is over the limit of {MAX_BINS:,}; use fewer.")
    return bins


def _with_zero_lag(edges: np.ndarray) -> np.ndarray:
    positive = edges[edges > 0]
    return np.concatenate([[0.0, 1e-6 * positive[0]], positive])


def checked_edges(edges: ArrayLike) -> Any:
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


def _reach(width: Any, count: int) -> Any:
    """How far 1, 2, ... `count` hidden bins reach, each GROWTH times as wide as the last."""
    return width * np.cumsum(GROWTH ** np.arange(1, count + 1)).astype(width.dtype)


def _count_to_cover(width: float, gap: float) -> int:
    return max(1, int(np.ceil(np.log1p(gap / width * (1 - 1 / GROWTH)) / np.log(GROWTH) - 1e-9)))


def edges_below(edges: Any) -> Any:
    """Hidden edges under the first. They start 0, 0: the bin of no width is for self-pairs."""
    width = edges[1] - edges[0]
    if is_traced(edges):
        inner = jnp.maximum(edges[0] - _reach(width, TRACED_BELOW - 1), 0)
        return jnp.concatenate([jnp.zeros(2, edges.dtype), inner[::-1]])
    if edges[0] == 0:
        return np.zeros(0)
    inner = edges[0] - _reach(width, _count_to_cover(width, edges[0]) - 1)
    return np.concatenate([np.zeros(2), inner[::-1]])


def edges_above(edges: Any, extent: float | None, tolerance: float) -> Any:
    """Hidden edges over the last, out to `extent`. Only their number depends on the field."""
    width = edges[-1] - edges[-2]
    if is_traced(edges) or extent is None:
        count = TRACED_ABOVE
    elif extent <= edges[-1] * (1 + tolerance):
        count = 0
    else:
        count = _count_to_cover(width, extent - edges[-1])
    return edges[-1] + _reach(width, count)
