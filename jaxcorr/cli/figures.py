"""Saving the command's plots."""

import contextlib
import io
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from jaxcorr.fitting.result import Fit
from jaxcorr.support.extras import require
from jaxcorr.support.files import write_atomically
from jaxcorr.support.pytree import replace

if TYPE_CHECKING:  # The demo runs without the extras.
    from matplotlib.axes import Axes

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
def axes_saved_to(path: str) -> Iterator["Axes"]:
    """Axes whose figure is written to `path` at the end. No display is needed."""
    kind = plot_format(path)
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 4.4), layout="constrained")
    stream = io.BytesIO()
    yield figure.subplots()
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

    estimate = result.estimate
    settings = result.settings
    columns = shown_columns(result)
    directions = None
    if "position_angle" in columns:
        directions = [f"PA {x:.0f}°" for x in columns["position_angle"][:: estimate.bins.shown]]
    if settings.get("catalogue"):
        estimate = replace(
            estimate,
            correlation=columns["w"],
            naive=columns["naive_w"],
            error=columns.get("w_error"),
        )
        if fit is not None:
            fit = fit._replace(predicted=replace(fit.predicted, correlation=fit.predicted.w))
    with axes_saved_to(path) as ax:
        plot.estimate(
            result.variogram or estimate,
            ax,
            unit=result.unit,
            value_unit=squared_unit(result),
            intervals=result.intervals,
            fit=fit,
            directions=directions,
        )
        ax.set_title(settings.get("title", ""), parse_math=False)
        if settings.get("catalogue"):
            ax.set_ylabel("w")
        if settings.get("log") and estimate.lower[0] > 0:
            ax.set_xscale("log")
