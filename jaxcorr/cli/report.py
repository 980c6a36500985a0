"""Printing, saving and plotting a result."""

import argparse
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from jaxcorr._files import PathLike, check_target
from jaxcorr.cli.figures import axes_saved_to, plot_format
from jaxcorr.io import Result, save


def check_outputs(options: argparse.Namespace, inputs: Iterable[PathLike]) -> None:
    """Refuse bad outputs before the work is done."""
    outputs, inputs = [path for path in (options.output, options.plot) if path], list(inputs)
    for path in outputs:
        check_target(path, inputs)
    if len({Path(path).resolve() for path in outputs}) < len(outputs):
        raise ValueError("The table and the plot have the same name; give them one each.")
    if options.plot:
        plot_format(options.plot)


def report(options: argparse.Namespace, result: Result) -> None:
    """Write the files that were asked for, then print the table."""
    estimate, settings = result.estimate, result.settings
    if not np.isfinite(estimate.correlation).all():
        raise ValueError("The values are too large to square; rescale them, or mask fill values.")
    if not np.any(estimate.valid):
        raise ValueError("No bin holds enough pairs; check --unit, --min-sep and --max-sep.")
    first, second = result.value_unit, settings.get("cross_unit", result.value_unit)
    squared = (
        ""
        if not first or not second
        else f"({first})^2"
        if first == second
        else f"({first}) ({second})"
    )
    if options.output:
        save(options.output, result)
    if options.plot:
        from jaxcorr import plot

        with axes_saved_to(options.plot) as ax:
            plot.estimate(estimate, ax, unit=result.unit, value_unit=squared)
            ax.set_title(settings.get("title", ""), parse_math=False)
            if settings.get("log") and estimate.lower[0] > 0:
                ax.set_xscale("log")
    print(estimate)
    print(f"Separations in {result.unit or 'the units of the positions'}", end="")
    print(f"; correlation in {squared}." if squared else ".")
    print("The correlation is known up to a constant, and is shown with zero mean.")
    if "errors" in settings:
        print(f"Errors: {settings['errors']}.")
