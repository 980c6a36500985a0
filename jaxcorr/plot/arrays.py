"""Plots of plain arrays: the bias matrix, an ensemble's bands, and weights."""

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np

from jaxcorr.plot.axes import axes_or_new, name_axes
from jaxcorr.simulate.ensembles import Ensemble
from jaxcorr.support.types import ArrayLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def bias_matrix(
    matrix: ArrayLike, ax: "Axes | None" = None, *, subtract_identity: bool = False
) -> "Axes":
    """M, or M − I, as an image."""
    ax = axes_or_new(ax)
    matrix = np.asarray(matrix)
    populated = np.any(matrix != 0, axis=1)
    matrix = np.where(np.outer(populated, populated), matrix, np.nan)
    matrix = matrix - subtract_identity * np.eye(len(matrix))
    reach = np.nanmax(np.abs(matrix), initial=0) or 1
    image = ax.imshow(matrix, cmap="RdBu_r", vmin=-reach, vmax=reach)
    ax.figure.colorbar(image, ax=ax, label="M − I" if subtract_identity else "M")
    ax.locator_params(integer=True)
    name_axes(ax, "bin of the true C", "bin of the naive estimate")
    return ax


def bands(
    separation: ArrayLike,
    ensemble: Ensemble,
    ax: "Axes | None" = None,
    *,
    entry: Hashable = None,
    valid: ArrayLike = True,
    color: str = "C0",
    label: str = "ensemble mean",
) -> "Axes":
    """An ensemble's mean, inside a band for each symmetric pair of its percentiles.

    `entry` is a key or an index, for a statistic that returned a dictionary or a tuple.
    """
    ax = axes_or_new(ax)
    levels = ensemble.percentiles
    mean, limits = (
        np.where(valid, x if entry is None else x[entry], np.nan)
        for x in (ensemble.mean, ensemble.bands)
    )
    order = np.argsort(levels)
    for low, high in zip(order[: len(order) // 2], order[::-1], strict=False):
        share = f"{levels[high] - levels[low]:g}% of maps"
        ax.fill_between(
            separation, limits[low], limits[high], color=color, alpha=0.15, lw=0, label=share
        )
    ax.plot(separation, mean, color=color, label=label)
    name_axes(ax, "separation", "C")
    ax.legend()
    return ax


def weights(
    values: ArrayLike, ax: "Axes | None" = None, *, positions: ArrayLike | None = None
) -> "Axes":
    """A 1-D or 2-D map of weights; for scattered samples give their (N,) or (N, 2) positions."""
    values = np.where(np.asarray(values) > 0, values, np.nan)
    x = None if positions is None else np.asarray(positions).reshape(len(values), -1)
    if values.ndim > 2 or (x is not None and x.shape[1] > 2):
        raise ValueError("Only weights in one or two dimensions can be drawn; pass a slice.")
    ax = axes_or_new(ax)
    if values.ndim == 1 and (x is None or x.shape[1] == 1):
        ax.plot(np.arange(len(values)) if x is None else x[:, 0], values, ".")
        name_axes(ax, "position", "weight")
        return ax
    drawn = (
        ax.imshow(values, origin="lower")
        if x is None
        else ax.scatter(x[:, 0], x[:, 1], c=values, s=12)
    )
    ax.figure.colorbar(drawn, ax=ax, label="weight")
    return ax
