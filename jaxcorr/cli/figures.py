"""Saving the command's plots."""

import contextlib
import io
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from jaxcorr.estimator.result import Estimate
from jaxcorr.fitting.result import Fit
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
def figure_saved_to(path: str, height: float = 4.4) -> Iterator["Figure"]:
    """A figure that is written to `path` at the end. No display is needed."""
    kind = plot_format(path)
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, height), layout="constrained")
    stream = io.BytesIO()
    yield figure
    figure.savefig(stream, format=kind, dpi=130)
    write_atomically(path, stream.getvalue())


def squared_unit(result: "Result") -> str:
    """The unit of a result's correlation, as the file spelt it."""
    first = result.value_unit
    second = result.settings.get("cross_unit", result.value_unit)
    if not first or not second:
        return ""
    return f"({first})^2" if first == second else f"({first}) ({second})"


def draw(path: str, result: "Result", fit: Fit | None = None) -> None:
    """Plot a saved result: as w for a catalogue, and as a variogram if it holds one."""
    from jaxcorr import plot
    from jaxcorr.io.saving.table import shown_columns

    estimate, intervals = result.estimate, result.intervals
    settings = result.settings
    columns = shown_columns(result)
    directions = None
    if "position_angle" in columns:
        directions = [f"PA {x:.0f}°" for x in columns["position_angle"][:: estimate.bins.shown]]
    predicted = estimate if fit is None else fit.predicted
    if "reference" not in settings and ("error" not in columns or "field_error" in columns):
        estimate, predicted = (x.relative_to("field") for x in (estimate, predicted))
        intervals = result.field_intervals
    if settings.get("catalogue"):
        estimate, predicted = map(_dimensionless, (estimate, predicted))
    fit = None if fit is None else fit._replace(predicted=predicted)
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
        if settings.get("catalogue"):
            ax.set_ylabel("w")
        if fit is not None:
            plot.residuals(shown, fit, *below, unit=result.unit)
            ax.set_xlabel("")


def _dimensionless(estimate: Estimate) -> Estimate:
    error = None if estimate.error is None else replace(estimate, correlation=estimate.error).w
    return replace(estimate, correlation=estimate.w, naive=estimate.naive_w, error=error)
