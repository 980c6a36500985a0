"""Saving the command's plots."""

import contextlib
import io
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxcorr import Estimate, Fit, Moments
from jaxcorr.estimator.tabulate import product_in_words
from jaxcorr.support.extras import require
from jaxcorr.support.files import write_atomically
from jaxcorr.support.pytree import replace

if TYPE_CHECKING:  # The demo runs without the extras.
    from matplotlib.figure import Figure

    from jaxcorr.io import Result

FORMATS = ("png", "pdf", "svg", "jpg", "jpeg")


def plot_format(path: str) -> str:
    """The format that the name asks for, after checking that it can be drawn."""
    require("matplotlib", "--plot")
    suffix = Path(path).suffix.lower().lstrip(".") or "png"
    if suffix not in FORMATS:
        raise ValueError(f"Cannot plot to {path}; end its name in one of {', '.join(FORMATS)}.")
    return suffix


@contextlib.contextmanager
def figure_saved_to(path: str, height: float = 4.4, width: float = 7.0) -> Iterator["Figure"]:
    """A figure that is written to `path` at the end. No display is needed."""
    kind = plot_format(path)
    from matplotlib.figure import Figure

    figure = Figure(figsize=(width, height), layout="constrained")
    stream = io.BytesIO()
    yield figure
    figure.savefig(stream, format=kind, dpi=130)
    write_atomically(path, stream.getvalue())


def squared_unit(result: "Result") -> str:
    """The unit of a result's correlation, as the file spelt it."""
    second = result.settings.get("cross_unit", result.value_unit)
    return product_in_words([result.value_unit, second])


def _moments(estimate: Estimate) -> Moments:
    if estimate.errs_in_shape_alone:  # Only an old file's can, and they are not those of a sum.
        estimate = replace(estimate, error=None, coefficients=None)
    if estimate.bins.along == "pi":
        return estimate.projected()
    return estimate.multipoles((0, 2, 4)[: estimate.bins.divisions])


def moment_columns(result: "Result") -> tuple[Moments, dict[str, np.ndarray]]:
    """A result's multipoles or w_p, and their table: dimensionless for a catalogue."""
    found = _moments(result.estimate).as_shown()
    kinds = found.naive, found.correlation, found.error
    columns = {"separation": np.asarray(found.separation)}
    for k, name in enumerate([f"xi{x}" for x in found.orders or ()] or ["w_p"]):
        for label, values in zip((f"naive_{name}", name, f"{name}_error"), kinds, strict=True):
            if values is not None:
                columns[label] = np.atleast_2d(values)[k]
    return found, columns


def draw(path: str, result: "Result", fit: Fit | None = None) -> None:
    """Plot a saved result: as w for a catalogue, and as a variogram if it holds one."""
    from jaxcorr import plot
    from jaxcorr.io.saving.table import shown_columns

    if result.estimate.names:
        return _draw_jointly(path, result, fit)
    settings = result.settings
    columns = shown_columns(result)
    estimate, intervals = result.estimate, result.intervals
    if estimate.reference is None and result.field_intervals is not None:
        estimate, intervals = estimate.as_shown(), result.field_intervals
    directions = None
    if "position_angle" in columns:
        directions = [f"PA {x:.0f}°" for x in columns["position_angle"][:: estimate.bins.shown]]
    if estimate.bins.along:
        with figure_saved_to(path, 8.0) as figure:
            top, bottom = figure.subplots(2)
            fitted = None if fit is None else _moments(fit.predicted)
            plot.moments(_moments(estimate), top, unit=result.unit, predicted=fitted)
            plot.cells(estimate, bottom, unit=result.unit)
        return
    shown = result.variogram or estimate
    with figure_saved_to(path, 4.4 if fit is None else 5.6) as figure:
        rows = [3] if fit is None else [3, 1]
        ax, *below = figure.subplots(len(rows), sharex=True, squeeze=False, height_ratios=rows).flat
        plot.estimate(
            shown,
            ax,
            unit=result.unit,
            value_unit=squared_unit(result),
            intervals=intervals,
            fit=fit,
            directions=directions,
        )
        ax.set_title(settings.get("title", ""), parse_math=False)
        if fit is not None:
            plot.residuals(shown, fit, *below, unit=result.unit)
            ax.set_xlabel("")


def _draw_jointly(path: str, result: "Result", fit: Fit | None) -> None:
    """Plot the triangle of pairs."""
    from jaxcorr import plot

    found, parts = result.estimate, result.parts
    variograms = {
        pair: x.variogram for pair, x in zip(found.pairs, parts, strict=True) if x.variogram
    }
    side = 1.2 + 2.6 * len(found.names)
    with figure_saved_to(path, 0.8 * side, side) as figure:
        units = [result[k, k].value_unit for k in range(len(found.names))]
        plot.triangle(
            found, figure, unit=result.unit, value_units=units, fit=fit, variograms=variograms
        )
