"""Plots. Each function draws on `ax`, or on a new figure, and returns the axes."""

import contextlib
import functools
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxcorr.bins.kernels import TOUCHING, along_angle
from jaxcorr.errors.intervals import Limits
from jaxcorr.estimator.joint_result import JointEstimate
from jaxcorr.estimator.moments import Moments
from jaxcorr.estimator.result import Estimate, about, unknown_part
from jaxcorr.estimator.tabulate import product_in_words
from jaxcorr.estimator.variogram import Variogram
from jaxcorr.fitting.result import Fit
from jaxcorr.simulate.ensembles import Ensemble
from jaxcorr.support.extras import require
from jaxcorr.support.pytree import replace
from jaxcorr.support.types import ArrayLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

require("matplotlib", "Plotting")

__all__ = [
    "bands",
    "bias_matrix",
    "cells",
    "estimate",
    "moments",
    "residuals",
    "triangle",
    "variogram",
    "weights",
]

DECADE = 10
# A far bin is nearly empty if it has under this share of the pairs in the fullest.
NEARLY_EMPTY = 0.05
# So is any bin whose error is this many times the median, and over its value's size.
WILD = 4
# A nearly empty bin may still widen the scale by this share on either side.
LEEWAY = 0.1


def _axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]


def _label(ax: "Axes", x: str, y: str) -> None:
    # Labels may come from a file's header, so dollar signs are not mathematics.
    ax.set_xlabel(x, parse_math=False)
    ax.set_ylabel(y, parse_math=False)


def _curves(result: Estimate, names: Sequence[str] | None) -> list[tuple[slice, str, str]]:
    """For each direction: its entries, its colour and its name."""
    if np.ndim(result.valid) != 1:
        raise ValueError("result is a batch of estimates; stack it, or plot one of them.")
    count = result.bins.divisions
    rings = result.bins.shown
    if result.bins.along:
        names = [
            f"{result.bins.along} {x:.3g}" for x in result.columns()[result.bins.along][::rings]
        ]
    names = names or [f"{180 * k / count:g}°" if count > 1 else "" for k in range(count)]
    return [(slice(k * rings, (k + 1) * rings), f"C{k}", names[k]) for k in range(count)]


def _as_drawn(result: Estimate, fit: Fit | None = None) -> tuple[Estimate, ArrayLike]:
    """The estimate, its naive one and a fit's prediction, all in the zero that is shown.

    A catalogue's become dimensionless. A result without errors takes any that the fit implies.
    """
    predicted = result if fit is None else fit.predicted
    if result.reference is None:
        result, predicted = result.as_shown(), replace(predicted, reference=None).as_shown()
    else:
        predicted = about(predicted, result.reference)
        result = replace(result, naive=result.naive - np.sum(result.reference * result.naive))
    if result.error is None and predicted.error is not None:
        result = replace(result, error=predicted.error, field_error=predicted.field_error)
    if not result.is_catalogue:
        return result, predicted.correlation
    shown = replace(result, correlation=result.w, naive=result.naive_w, error=result.w_error)
    return shown, predicted.w


def _well_filled(result: Estimate | Moments, values: ArrayLike, errors: ArrayLike) -> np.ndarray:
    """The bins that may set a plot's scale. Near ones hold few pairs by nature, and so do count."""
    shares, r = np.asarray(result.pair_shares), np.asarray(result.separation)
    is_far = r > r[shares.argmax()]
    filled = np.isfinite(values) & ~(is_far & (shares < NEARLY_EMPTY * shares.max()))
    if errors is None or not np.any(filled & np.isfinite(errors)):
        return filled
    is_wild = errors > WILD * np.nanmedian(errors[filled])
    return filled & ~(is_wild & (np.abs(values) < errors))


@contextlib.contextmanager
def _scaled_by(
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


def _bars(result: Estimate | Variogram | Moments) -> np.ndarray | None:
    return None if result.error is None else _where(result.valid, result.error)


def _where(valid: ArrayLike, values: ArrayLike) -> np.ndarray:
    return np.where(np.asarray(valid) & np.isfinite(values), values, np.nan)


def _label_in_units(ax: "Axes", unit: str, quantity: str, value_unit: str) -> None:
    x = f"separation [{unit}]" if unit else "separation"
    y = f"{quantity} [{value_unit}]" if value_unit else quantity
    _label(ax, x, y)


def _is_logarithmic(result: Estimate) -> bool:
    edges = np.asarray(result.bins.edges)[result.bins.asked]
    return bool(len(edges) > 3 and edges[0] > 0 and np.ptp(np.diff(np.log(edges))) < 1e-3)


def _use_log_separations(ax: "Axes") -> None:
    """With plain labels at 1, 2 and 5 on a short axis, where the usual ones would overlap."""
    from matplotlib.ticker import LogLocator, NullFormatter

    ax.set_xscale("log")
    low, high = ax.get_xlim()
    if high < DECADE**2 * low:
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_formatter(NullFormatter())


def _choose_scales(ax: "Axes", result: Estimate) -> None:
    if not _is_logarithmic(result):
        return
    _use_log_separations(ax)
    order = np.argsort(np.asarray(result.separation)[np.asarray(result.valid)])
    y = np.asarray(result.correlation)[np.asarray(result.valid)][order]
    if len(y) < 2 or y[0] <= y[-1] or y[: 1 + 2 * len(y) // 3].min() <= 0:
        return
    if y.min() > 0:
        ax.set_yscale("log")
    elif y.max() > -DECADE * y.min() > 0:  # A tail that dips below zero stays in view.
        ax.set_yscale("symlog", linthresh=-y.min(), linscale=0.5)


def estimate(
    result: Estimate | Variogram,
    ax: "Axes | None" = None,
    *,
    unit: str = "",
    value_unit: str = "",
    intervals: Limits | None = None,
    fit: Fit | None = None,
    directions: Sequence[str] | None = None,
) -> "Axes":
    """The corrected shape, with its errors if it has any, beside the naive estimate.

    Both have the field's zero, unless `relative_to` chose another. A catalogue's are dimensionless.
    Invalid bins are left out, and nearly empty ones may be off the scale. With sectors there is a
    curve for each, and no naive one. In logarithmic bins, a shape that is positive and falls is
    drawn on logarithmic axes.

    Args:
        result: The estimate. A variogram is drawn by `variogram`.
        ax: The axes.
        unit: The unit of separations, for the label.
        value_unit: The unit of C; by default, that which the maps stated.
        intervals: The result of `Plan.intervals` in the zero of `result.correlation`, as a band.
        fit: The result of a fit, whose prediction is drawn.
        directions: The sectors' names; by default their directions.
    """
    if isinstance(result, Variogram):
        return variogram(
            result, ax, unit=unit, value_unit=value_unit, fit=fit, directions=directions
        )
    curves = _curves(result, directions)
    drawn, predicted = _as_drawn(result, fit)
    ax = _axes(ax)
    x = np.asarray(result.separation)
    shown = functools.partial(_where, result.valid)
    y, naive, predicted = map(shown, (drawn.correlation, drawn.naive, predicted))
    errors = _bars(drawn)
    known = f"up to {unknown_part(result)}"
    # Errors and limits that were found in another zero lack the uncertainty of this one.
    alone = " of the shape alone"
    label = f"corrected, {known}" + f"; errors{alone}" * drawn.errs_in_shape_alone
    is_moved = drawn.in_field_zero and not result.in_field_zero
    shift = result.field_correlation - result.correlation if is_moved else 0
    limits = [np.where(result.valid, limit + shift, np.nan) for limit in intervals or ()]
    band = list(map(shown, limits))
    filled = _well_filled(result, y, errors)
    with _scaled_by(ax, filled, y, errors, predicted, *band, *[naive] * (len(curves) == 1)):
        if len(curves) == 1:
            ax.plot(x, naive, "s--", color="C1", markersize=3, label="naive")
        if band:  # A limit that the data do not set runs off the plot.
            beyond = DECADE**2 * np.nanmax(np.abs([y, *band]))
            low, high = np.clip(limits, -beyond, beyond)
            name = "interval" + alone * is_moved
            ax.fill_between(x, low, high, color="C0", alpha=0.15, lw=0, label=name)
        for part, colour, name in curves:
            bars, style = None if errors is None else errors[part], "o-" if fit is None else "o"
            ax.errorbar(x[part], y[part], bars, fmt=style, color=colour, ms=4, label=name or label)
            if fit is not None:
                ax.plot(x[part], predicted[part], color=colour, label=None if name else "fit")
    ax.axhline(0, color="0.8", linewidth=0.8, zorder=0)
    value_unit = value_unit or product_in_words(result.value_units)
    quantity = ("w", "") if result.is_catalogue else ("C", value_unit)
    _label_in_units(ax, unit or result.bins.unit, *quantity)
    _choose_scales(ax, drawn)
    ax.legend(title=f"shape {known.partition(',')[0]}" if len(curves) > 1 else None)
    return ax


def variogram(
    result: Variogram,
    ax: "Axes | None" = None,
    *,
    unit: str = "",
    value_unit: str = "",
    fit: Fit | None = None,
    directions: Sequence[str] | None = None,
) -> "Axes":
    """The semivariance in each direction, and a fit's model. Arguments are as for `estimate`."""
    curves = _curves(result.estimate, directions)
    ax = _axes(ax)
    x = np.asarray(result.separation)
    r = np.linspace(x.min() / 2 if _is_logarithmic(result.estimate) else 0, x.max(), 500)
    y, errors = _where(result.valid, result.semivariance), _bars(result)
    fitted = [] if fit is None else [_fitted_semivariance(result, fit)]
    with _scaled_by(ax, _well_filled(result.estimate, y, errors), y, errors, *fitted):
        for k, (part, colour, name) in enumerate(curves):
            bars, style = None if errors is None else errors[part], "o-" if fit is None else "o"
            ax.errorbar(
                x[part], y[part], bars, fmt=style, color=colour, ms=4, label=name or "measured"
            )
            if fit is not None:
                model = _semivariance(fit, r, k * np.pi / len(curves))
                ax.plot(r, model, color=colour, label=None if name else "fit")
    ax.set_ylim(bottom=min(0, ax.get_ylim()[0]))
    value_unit = value_unit or product_in_words(result.estimate.value_units)
    _label_in_units(ax, unit or result.estimate.bins.unit, "semivariance", value_unit)
    if _is_logarithmic(result.estimate):
        _use_log_separations(ax)
    ax.legend(loc="lower right" if ax.get_ylim()[0] == 0 else "best")  # "best" ignores error bars.
    return ax


def triangle(
    result: JointEstimate,
    figure: "Figure | None" = None,
    *,
    unit: str = "",
    value_units: Sequence[str] | None = None,
    fit: Fit | None = None,
    variograms: Mapping[tuple[int, int], Variogram] | None = None,
) -> np.ndarray:
    """Every pair of several maps, with each map's own on the diagonal. It returns a grid of axes.

    Args:
        result: The joint estimate.
        figure: The figure to fill.
        unit: The unit of separations.
        value_units: The unit of each map's values.
        fit: A joint fit, whose prediction is drawn.
        variograms: Those of `JointPlan.variograms`, to draw in place of the correlations.
    """
    count = len(result.names)
    if figure is None:
        import matplotlib.pyplot as plt

        figure = plt.figure(figsize=(1.2 + 2.6 * count, 1 + 2.1 * count), layout="constrained")
    axes = figure.subplots(count, count, sharex=True, squeeze=False)
    for a, b in result.pairs:
        own = fit and fit._replace(model=fit.model[a, b], predicted=fit.predicted[a, b])
        squared = product_in_words([value_units[a], value_units[b]]) if value_units else ""
        shown = (variograms or {}).get((a, b), result[a, b])
        ax = estimate(shown, axes[b, a], unit=unit, value_unit=squared, fit=own)
        names = dict.fromkeys(result.names[k] for k in (a, b))
        ax.set_title(" x ".join(names), parse_math=False, fontsize="medium")
        ax.set_xlabel(ax.get_xlabel() * (b == count - 1))
        handles = ax.get_legend_handles_labels()
        ax.legend().remove()
        if a != b:
            axes[a, b].set_axis_off()
    axes[0, -1].legend(*handles, fontsize="small")
    return axes


def _semivariance(fit: Fit, r: np.ndarray, angle: np.ndarray | float) -> np.ndarray:
    return np.asarray(fit.model(0.0) - along_angle(fit.model, np.maximum(r, TOUCHING), angle))


def _fitted_semivariance(result: Variogram, fit: Fit) -> np.ndarray:
    angle = 0.0 if result.direction is None else result.direction
    return _semivariance(fit, np.asarray(result.separation), angle)


def residuals(
    result: Estimate | Variogram, fit: Fit, ax: "Axes | None" = None, *, unit: str = ""
) -> "Axes":
    """The measurement less a fit's prediction, with the estimate's errors if it has any."""
    ax = _axes(ax)
    x = np.asarray(result.separation)
    if isinstance(result, Variogram):
        data, predicted = result.semivariance, _fitted_semivariance(result, fit)
        estimate, errors = result.estimate, _bars(result)
    else:
        estimate, predicted = _as_drawn(result, fit)
        data, errors = estimate.correlation, _bars(estimate)
    data = _where(result.valid, data)
    y = data - np.asarray(predicted)
    with _scaled_by(ax, _well_filled(estimate, data, errors), y, errors):
        for part, colour, _ in _curves(estimate, None):
            bars = None if errors is None else errors[part]
            ax.errorbar(x[part], y[part], bars, fmt="o", color=colour, markersize=4)
    ax.axhline(0, color="0.6", linewidth=0.8, zorder=0)
    _label_in_units(ax, unit or estimate.bins.unit, "data − fit", "")
    return ax


def moments(
    result: Moments, ax: "Axes | None" = None, *, unit: str = "", predicted: Moments | None = None
) -> "Axes":
    """s² times each multipole, or w_p, beside the naive one and any fit's `predicted`."""
    ax = _axes(ax)
    result, predicted = result.as_shown(), predicted and predicted.as_shown()
    x = np.asarray(result.separation)
    factor = 1 if result.orders is None else x**2

    def rows(values: ArrayLike) -> np.ndarray:
        return np.atleast_2d(_where(result.valid, values) * factor)

    for k, name in enumerate([f"ℓ = {order}" for order in result.orders or ()] or ["corrected"]):
        y, naive = rows(result.correlation)[k], rows(result.naive)[k]
        errors = None if result.error is None else rows(result.error)[k]
        fitted = y if predicted is None else rows(predicted.correlation)[k]
        with _scaled_by(ax, _well_filled(result, y, errors), y, errors, naive, fitted):
            ax.errorbar(x, y, errors, fmt="o", color=f"C{k}", ms=4, label=name)
            ax.plot(x, naive, "--", color=f"C{k}", label=None if k else "naive")
            if predicted is not None:
                ax.plot(x, fitted, color=f"C{k}", label=None if k else "fit")
    ax.axhline(0, color="0.8", linewidth=0.8, zorder=0)
    names = ("r_p", "w_p") if result.orders is None else ("s", "s² ξ")
    _label(ax, f"{names[0]} [{unit}]" if unit else names[0], names[1])
    if len(x) > 2 and np.ptp(np.diff(np.log(x))) < 1e-3:
        _use_log_separations(ax)
        if result.orders is None and np.nanmin(rows(result.correlation)) > 0:
            ax.set_yscale("log")
    ax.legend()
    return ax


def cells(result: Estimate, ax: "Axes | None" = None, *, unit: str = "") -> "Axes":
    """An estimate in bins of μ or π as a map."""
    bins = result.bins
    if not bins.along or np.ndim(result.valid) != 1:
        raise ValueError("A map of cells needs one estimate, in bins of mu or pi.")
    from matplotlib.colors import AsinhNorm

    ax = _axes(ax)
    values = _where(result.valid, _as_drawn(result)[0].correlation)
    reach = np.abs(values[_well_filled(result, values, None)]).max(initial=0) or 1
    values = values.reshape(bins.divisions, bins.shown)
    norm = AsinhNorm(reach / DECADE**2, -reach, reach)
    drawn = ax.pcolormesh(bins.edges[bins.asked], bins.cuts, values, cmap="RdBu_r", norm=norm)
    ax.figure.colorbar(drawn, ax=ax, label="ξ", format="%.2g")
    unit = f" [{unit or bins.unit}]" if unit or bins.unit else ""
    _label(ax, *((f"s{unit}", "|μ|") if bins.along == "mu" else (f"r_p{unit}", f"|π|{unit}")))
    if _is_logarithmic(result):
        _use_log_separations(ax)
    return ax


def bias_matrix(
    matrix: ArrayLike, ax: "Axes | None" = None, *, subtract_identity: bool = False
) -> "Axes":
    """M, or M − I, as an image."""
    ax = _axes(ax)
    matrix = np.asarray(matrix)
    populated = np.any(matrix != 0, axis=1)
    matrix = np.where(np.outer(populated, populated), matrix, np.nan)
    matrix = matrix - subtract_identity * np.eye(len(matrix))
    reach = np.nanmax(np.abs(matrix), initial=0) or 1
    image = ax.imshow(matrix, cmap="RdBu_r", vmin=-reach, vmax=reach)
    ax.figure.colorbar(image, ax=ax, label="M − I" if subtract_identity else "M")
    ax.locator_params(integer=True)
    _label(ax, "bin of the true C", "bin of the naive estimate")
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
    ax = _axes(ax)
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
    _label(ax, "separation", "C")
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
    ax = _axes(ax)
    if values.ndim == 1 and (x is None or x.shape[1] == 1):
        ax.plot(np.arange(len(values)) if x is None else x[:, 0], values, ".")
        _label(ax, "position", "weight")
        return ax
    drawn = (
        ax.imshow(values, origin="lower")
        if x is None
        else ax.scatter(x[:, 0], x[:, 1], c=values, s=12)
    )
    ax.figure.colorbar(drawn, ax=ax, label="weight")
    return ax
