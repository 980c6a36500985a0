"""Saving the command's plots."""

import contextlib
import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxcorr._extras import require
from jaxcorr._files import write_atomically

FORMATS = ("png", "pdf", "svg", "jpg", "jpeg")


def plot_format(path: str) -> str:
    """The format that the name asks for, after checking that it can be drawn."""
    require("matplotlib", "--plot")
    suffix = Path(path).suffix.lower().lstrip(".") or "png"
    if suffix not in FORMATS:
        raise ValueError(f"Cannot plot to {path}; end its name in one of {', '.join(FORMATS)}.")
    return suffix


@contextlib.contextmanager
def axes_saved_to(path: str) -> Iterator[Any]:
    """Axes whose figure is written to `path` at the end. No display is needed."""
    kind = plot_format(path)
    from matplotlib.figure import Figure

    figure, stream = Figure(figsize=(7, 4.4), layout="constrained"), io.BytesIO()
    yield figure.subplots()
    figure.savefig(stream, format=kind, dpi=130)
    write_atomically(path, stream.getvalue())
