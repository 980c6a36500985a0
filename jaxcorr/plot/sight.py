"""Plots of an estimate along a line of sight."""

import itertools
from typing import TYPE_CHECKING

import numpy as np

from jaxcorr.estimator.moments import Moments
from jaxcorr.estimator.result import Estimate
from jaxcorr.plot.axes import (
    DECADE,
    axes_or_new,
    is_logarithmic,
    name_axes,
    scaled_by,
    use_log_separations,
    well_filled,
    where_valid,
    with_unit,
)
from jaxcorr.support.types import ArrayLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def moments(
    result: Moments, ax: "Axes | None" = None, *, unit: str = "", predicted: Moments | None = None
) -> "Axes":
    """s² times each multipole, or w_p, beside the naive one and any fit's `predicted`."""
    ax = axes_or_new(ax)
    result, predicted = result.as_shown(), predicted and predicted.as_shown()
    x = np.asarray(result.separation)
    factor = 1 if result.orders is None else x**2

    pairs = [f"{a} x {b}" for a, b in result.pair_names] or [""]
    orders = [f"ℓ = {order}" for order in result.orders or ()] or [""]

    def rows(values: ArrayLike) -> np.ndarray:
        shape = len(pairs), -1, len(x)
        found = where_valid(np.reshape(result.valid, shape), np.reshape(values, shape))
        return found.reshape(-1, len(x)) * factor

    shares = np.reshape(result.pair_shares, (len(pairs), -1)).repeat(len(orders), axis=0)
    for k, words in enumerate(itertools.product(pairs, orders)):
        y, naive = rows(result.correlation)[k], rows(result.naive)[k]
        errors = None if result.error is None else rows(result.error)[k]
        fitted = y if predicted is None else rows(predicted.correlation)[k]
        name = ", ".join(filter(None, words)) or "corrected"
        with scaled_by(ax, well_filled(shares[k], x, y, errors), y, errors, naive, fitted):
            ax.errorbar(x, y, errors, fmt="o", color=f"C{k}", ms=4, label=name)
            ax.plot(x, naive, "--", color=f"C{k}", label=None if k else "naive")
            if predicted is not None:
                ax.plot(x, fitted, color=f"C{k}", label=None if k else "fit")
    ax.axhline(0, color="0.8", linewidth=0.8, zorder=0)
    names = ("r_p", "w_p") if result.orders is None else ("s", "s² ξ")
    name_axes(ax, with_unit(names[0], unit), names[1])
    if is_logarithmic(x, least=3):
        use_log_separations(ax)
        if result.orders is None and np.nanmin(rows(result.correlation)) > 0:
            ax.set_yscale("log")
    ax.legend()
    return ax


def cells(result: Estimate, ax: "Axes | None" = None, *, unit: str = "") -> "Axes":
    """An estimate in bins of μ or π as a map."""
    bins = result.bins
    if not bins.along or np.ndim(result.valid) != 1 or len(result.pairs) > 1:
        raise ValueError("A map of cells needs the estimate of one pair, in bins of mu or pi.")
    from matplotlib.colors import AsinhNorm

    ax = axes_or_new(ax)
    shown = result.as_shown()
    values = where_valid(result.valid, shown.w if result.is_catalogue else shown.correlation)
    filled = well_filled(result.pair_shares, result.separation, values, None)
    reach = np.abs(values[filled]).max(initial=0) or 1
    values = values.reshape(bins.divisions, bins.shown)
    norm = AsinhNorm(reach / DECADE**2, -reach, reach)
    drawn = ax.pcolormesh(bins.edges[bins.asked], bins.cuts, values, cmap="RdBu_r", norm=norm)
    ticks = reach * np.array([-1, -1 / DECADE, 0, 1 / DECADE, 1])  # The usual ones overlap at zero.
    ax.figure.colorbar(drawn, ax=ax, label="ξ", format="%.2g", ticks=ticks)
    across = with_unit("s" if bins.along == "mu" else "r_p", unit or bins.unit)
    name_axes(ax, across, "|μ|" if bins.along == "mu" else with_unit("|π|", unit or bins.unit))
    if is_logarithmic(bins.edges[bins.asked]):
        use_log_separations(ax)
    return ax
