"""Plots of a shape or a variogram against separation."""

import itertools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxcorr.bins.kernels import TOUCHING, along_angle
from jaxcorr.bins.merging import widened
from jaxcorr.errors.intervals import Limits
from jaxcorr.estimator.rebin import in_wider_bins
from jaxcorr.estimator.result import Estimate
from jaxcorr.estimator.tabulate import named_pairs, product_in_words, unknown_part
from jaxcorr.estimator.variogram import Variogram
from jaxcorr.estimator.zeros import about
from jaxcorr.fitting.result import Fit
from jaxcorr.plot.axes import (
    DECADE,
    axes_or_new,
    is_logarithmic,
    name_axes,
    scale_falling,
    scaled_by,
    use_log_separations,
    well_filled,
    where_valid,
    with_unit,
)
from jaxcorr.support.pytree import replace
from jaxcorr.support.types import ArrayLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The bins of μ or π of an estimate that has very many are merged into so many curves.
FEW_CURVES = 4


class _Drawn(NamedTuple):
    """The entries of an estimate or a variogram as they are drawn, with gaps where invalid."""

    estimate: Estimate
    y: np.ndarray
    errors: np.ndarray | None
    predicted: np.ndarray  # By any fit, and otherwise `y`.
    naive: np.ndarray | None

    @classmethod
    def of(cls, result: Estimate | Variogram, fit: Fit | None) -> "_Drawn":
        if np.ndim(result.valid) != 1:
            raise ValueError("result is a batch of estimates; stack it, or plot one of them.")
        if isinstance(result, Variogram):
            found, y = result.estimate, result.semivariance
            angle = 0.0 if result.direction is None else result.direction
            model = y if fit is None else _semivariance(fit, np.asarray(result.separation), angle)
            columns: tuple[ArrayLike, ...] = y, result.error, model, None
        else:
            found, columns = _in_one_zero(result, result if fit is None else fit.predicted)
        gapped = (None if x is None else where_valid(result.valid, x) for x in columns)
        return cls(found, *gapped)  # type: ignore[arg-type]

    @property
    def x(self) -> np.ndarray:
        return np.asarray(self.estimate.separation)

    @property
    def filled(self) -> np.ndarray:
        return well_filled(self.estimate.pair_shares, self.x, self.y, self.errors)

    @property
    def is_logarithmic(self) -> bool:
        return is_logarithmic(self.estimate.bins.edges[self.estimate.bins.asked])

    def curves(self, directions: Sequence[str] | None) -> list[tuple[slice, str, str]]:
        """For each direction of each pair: its entries, its colour and its name."""
        bins = self.estimate.bins
        count, rings = bins.divisions, bins.shown
        if bins.along:
            middles = getattr(self.estimate, bins.along)[: count * rings : rings]
            directions = [f"{bins.along} {x:.3g}" for x in middles]
        directions = directions or [f"{180 * k / count:g}°" * (count > 1) for k in range(count)]
        pairs = [f"{a} x {b}" for a, b in named_pairs(self.estimate)] or [""]
        return [
            (slice(k * rings, (k + 1) * rings), f"C{k}", ", ".join(filter(None, words)))
            for k, words in enumerate(itertools.product(pairs, directions[:count]))
        ]

    def points(self, ax: "Axes", part: slice, colour: str, name: str, joined: bool) -> None:
        bars = None if self.errors is None else self.errors[part]
        style = "o-" if joined else "o"
        ax.errorbar(self.x[part], self.y[part], bars, fmt=style, color=colour, ms=4, label=name)

    def name(self, ax: "Axes", unit: str, quantity: str, value_unit: str | None = None) -> None:
        """Name the axes. An empty unit is that which the estimate states, if its pairs agree."""
        stated = {product_in_words(x.value_units) for x in self.estimate.origins}
        if value_unit == "" and len(stated) == 1:
            value_unit = stated.pop()
        x = with_unit("separation", unit or self.estimate.bins.unit)
        name_axes(ax, x, with_unit(quantity, value_unit or ""))


def _in_one_zero(result: Estimate, predicted: Estimate) -> tuple[Estimate, tuple[ArrayLike, ...]]:
    """The estimate in the zero that is shown, and the columns of `_Drawn` there.

    A catalogue's are dimensionless. A result without errors takes any that the fit implies.
    """
    if result.reference is None:
        result, predicted = result.as_shown(), replace(predicted, reference=None).as_shown()
    else:
        predicted = about(predicted, result.reference)
        result = replace(result, naive=result.naive - np.sum(result.reference * result.naive))
    if result.error is None and predicted.error is not None:
        result = replace(result, error=predicted.error, field_error=predicted.field_error)
    if result.is_catalogue:
        return result, (result.w, result.w_error, predicted.w, result.naive_w)
    return result, (result.correlation, result.error, predicted.correlation, result.naive)


def _in_few_curves(result: Estimate, fit: Fit | None) -> Estimate:
    """An estimate in the bins that any fit took, or else with very many merged along μ or π."""
    bins = wanted = result.bins
    if fit is not None and fit.predicted.bins.is_rebinned:
        wanted = fit.predicted.bins
    elif bins.solved_in:
        wanted = widened(bins, bins.shown, min(bins.divisions, FEW_CURVES))
    return result if wanted.layout == bins.layout else in_wider_bins(result, wanted)


def _semivariance(fit: Fit, r: np.ndarray, angle: np.ndarray | float) -> np.ndarray:
    return np.asarray(fit.model(0.0) - along_angle(fit.model, np.maximum(r, TOUCHING), angle))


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
    Invalid bins are left out, and nearly empty ones may be off the scale. With sectors or several
    maps there is a curve for each direction of each pair, and no naive one. In logarithmic bins, a
    shape that is positive and falls is drawn on logarithmic axes. Over 2,000 bins are merged along
    μ or π into four curves.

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
    result = _in_few_curves(result, fit)
    drawn, ax = _Drawn.of(result, fit), axes_or_new(ax)
    shown, x, curves = drawn.estimate, drawn.x, drawn.curves(directions)
    known = f"up to {unknown_part(result)}"
    # Errors and limits that were found in another zero lack the uncertainty of this one.
    alone = " of the shape alone"
    label = f"corrected, {known}" + f"; errors{alone}" * shown.errs_in_shape_alone
    is_moved = shown.in_field_zero and not result.in_field_zero
    shift = result.field_correlation - result.correlation if is_moved else 0
    limits = [np.where(result.valid, limit + shift, np.nan) for limit in intervals or ()]
    band = [where_valid(result.valid, limit) for limit in limits]
    naive = [drawn.naive] * (len(curves) == 1)
    with scaled_by(ax, drawn.filled, drawn.y, drawn.errors, drawn.predicted, *band, *naive):
        if len(curves) == 1 and drawn.naive is not None:
            ax.plot(x, drawn.naive, "s--", color="C1", markersize=3, label="naive")
        for part, colour, name in curves:
            if band:  # A limit that the data do not set runs off the plot.
                beyond = DECADE**2 * np.nanmax(np.abs([drawn.y, *band]))
                low, high = np.clip(limits, -beyond, beyond)[:, part]
                words = None if part.start else "interval" + alone * is_moved
                ax.fill_between(x[part], low, high, color=colour, alpha=0.15, lw=0, label=words)
            drawn.points(ax, part, colour, name or label, fit is None)
            if fit is not None:
                ax.plot(x[part], drawn.predicted[part], color=colour, label=None if name else "fit")
    ax.axhline(0, color="0.8", linewidth=0.8, zorder=0)
    drawn.name(ax, unit, *(("w", None) if result.is_catalogue else ("C", value_unit)))
    if drawn.is_logarithmic:
        use_log_separations(ax)
        scale_falling(ax, *(each[np.asarray(result.valid)] for each in (x, drawn.y)))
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
    """The semivariance in each direction, and a fit's model. It takes what `estimate` does."""
    drawn, ax = _Drawn.of(result, fit), axes_or_new(ax)
    curves = drawn.curves(directions)
    r = np.linspace(drawn.x.min() / 2 if drawn.is_logarithmic else 0, drawn.x.max(), 500)
    with scaled_by(ax, drawn.filled, drawn.y, drawn.errors, drawn.predicted):
        for k, (part, colour, name) in enumerate(curves):
            drawn.points(ax, part, colour, name or "measured", fit is None)
            if fit is not None:
                model = _semivariance(fit, r, k * np.pi / len(curves))
                ax.plot(r, model, color=colour, label=None if name else "fit")
    ax.set_ylim(bottom=min(0, ax.get_ylim()[0]))
    drawn.name(ax, unit, "semivariance", value_unit)
    if drawn.is_logarithmic:
        use_log_separations(ax)
    ax.legend(loc="lower right" if ax.get_ylim()[0] == 0 else "best")  # "best" ignores error bars.
    return ax


def triangle(
    result: Estimate,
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
        own = fit and replace(fit, model=fit.model[a, b], predicted=fit.predicted[a, b])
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


def residuals(
    result: Estimate | Variogram, fit: Fit, ax: "Axes | None" = None, *, unit: str = ""
) -> "Axes":
    """The measurement less a fit's prediction, with the estimate's errors if it has any."""
    result = result if isinstance(result, Variogram) else _in_few_curves(result, fit)
    drawn, ax = _Drawn.of(result, fit), axes_or_new(ax)
    left = drawn._replace(y=drawn.y - drawn.predicted)
    with scaled_by(ax, drawn.filled, left.y, left.errors):
        for part, colour, name in left.curves(None):
            left.points(ax, part, colour, name, joined=False)
    ax.axhline(0, color="0.6", linewidth=0.8, zorder=0)
    left.name(ax, unit, "data − fit")
    return ax
