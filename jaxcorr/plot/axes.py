"""The axes of a plot: their names and their scales."""

import contextlib
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from jaxcorr.support.types import ArrayLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes

DECADE = 10
# A far bin is nearly empty if it has under this share of the pairs in the fullest.
NEARLY_EMPTY = 0.05
# So is any bin whose error is this many times the median, and over its value's size.
WILD = 4
# A nearly empty bin may still widen the scale by this share on either side.
LEEWAY = 0.1
# Separations are logarithmic if the logarithms of their steps agree this well.
EVEN_STEPS = 1e-3


def axes_or_new(ax: "Axes | None") -> "Axes":
    """The axes given, or those of a new figure."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]


def name_axes(ax: "Axes", x: str, y: str) -> None:
    """The names may come from a file's header, so dollar signs are not mathematics."""
    ax.set_xlabel(x, parse_math=False)
    ax.set_ylabel(y, parse_math=False)


def with_unit(name: str, unit: str) -> str:
    """The name of an axis, with its unit if it has one."""
    return f"{name} [{unit}]" if unit else name


def where_valid(valid: ArrayLike, values: ArrayLike) -> np.ndarray:
    """The values, with gaps for those that are invalid or not finite."""
    return np.where(np.asarray(valid) & np.isfinite(values), values, np.nan)


def well_filled(
    shares: ArrayLike, r: ArrayLike, values: ArrayLike, errors: ArrayLike
) -> np.ndarray:
    """The bins that may set a plot's scale. Near ones hold few pairs by nature, and so do count."""
    shares, r = np.asarray(shares), np.asarray(r)
    is_far = r > r[shares.argmax()]
    filled = np.isfinite(values) & ~(is_far & (shares < NEARLY_EMPTY * shares.max()))
    if errors is None or not np.any(filled & np.isfinite(errors)):
        return filled
    is_wild = errors > WILD * np.nanmedian(errors[filled])
    return filled & ~(is_wild & (np.abs(values) < errors))


@contextlib.contextmanager
def scaled_by(
    ax: "Axes", filled: np.ndarray, values: ArrayLike, errors: ArrayLike, *others: ArrayLike
) -> Iterator[None]:
    """What is drawn meanwhile sets the vertical scale only by its bins that are well filled."""
    before = ax.dataLim.intervaly.copy()
    yield
    reach = 0 if errors is None else np.nan_to_num(errors)
    drawn = np.array([values - reach, values + reach, *others], float)
    solid = drawn[:, filled]
    if not np.isfinite(solid).any():
        return
    low, high = np.nanmin(solid), np.nanmax(solid)
    near = drawn[np.abs(drawn - (low + high) / 2) <= (0.5 + LEEWAY) * (high - low)]
    limits = [low, high, *near, *before[np.isfinite(before)]]
    ax.dataLim.intervaly = min(limits), max(limits)
    ax.autoscale_view()


def is_logarithmic(separations: ArrayLike, least: int = 4) -> bool:
    """Whether there are at `least` so many, each a constant multiple of the last."""
    r = np.asarray(separations)
    return bool(len(r) >= least and r[0] > 0 and np.ptp(np.diff(np.log(r))) < EVEN_STEPS)


def use_log_separations(ax: "Axes") -> None:
    """A short axis gets plain labels at 1, 2 and 5, where the usual ones would overlap."""
    from matplotlib.ticker import LogLocator, NullFormatter

    ax.set_xscale("log")
    low, high = ax.get_xlim()
    if high < DECADE**2 * low:
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_formatter(NullFormatter())


def scale_falling(ax: "Axes", separations: np.ndarray, values: np.ndarray) -> None:
    """Make the vertical axis logarithmic if the values fall, and are positive but for a tail."""
    y = values[np.argsort(separations)]
    if len(y) < 2 or y[0] <= y[-1] or y[: 1 + 2 * len(y) // 3].min() <= 0:
        return
    if y.min() > 0:
        ax.set_yscale("log")
    elif y.max() > -DECADE * y.min() > 0:  # A tail that dips below zero stays in view.
        ax.set_yscale("symlog", linthresh=-y.min(), linscale=0.5)
