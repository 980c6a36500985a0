"""Printing, saving and plotting a result."""

import argparse
import dataclasses
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from jaxcorr._files import PathLike, check_target
from jaxcorr.cli.figures import axes_saved_to, plot_format
from jaxcorr.cli.terminal import printable
from jaxcorr.estimator.result import Estimate, unknown_part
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
    if options.reference is not None:
        estimate, settings = (
            estimate.relative_to(options.reference),
            {**settings, "reference": options.reference},
        )
        result = dataclasses.replace(result, estimate=estimate, settings=settings)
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
    for note in settings.get("notes", ()):
        print(f"# {printable(note)}")
    print(estimate)
    print(f"Separations in {result.unit or 'the units of the positions'}", end="")
    print(f"; correlation in {squared}." if squared else ".")
    print(
        f"The correlation is known up to {unknown_part(estimate)}, and "
        f"{_zero_point(options.reference)}."
    )
    if options.reference is None and (hint := _better_zero(estimate)):
        print(hint)
    if estimate.amplitudes is not None:
        print(f"Fitted: {_amplitudes(estimate, settings)}.")
    if "errors" in settings:
        print(f"Errors: {settings['errors']}.")


def _zero_point(reference: Any) -> str:
    if isinstance(reference, list):
        return "averages zero over the pairs from {:g} to {:g}".format(*reference)
    return "averages zero over the pairs" if reference == "pairs" else "is shown with zero mean"


def _better_zero(estimate: Estimate) -> str:
    """A pointer to the pair-weighted zero point, if the default one costs precision."""
    valid = np.asarray(estimate.valid)
    pairs = np.asarray(estimate.pair_weight)[valid]
    if estimate.error is None:
        ratio, cause = (
            pairs.mean() / pairs[-1] / 100,
            "The last bin is nearly empty, yet shares in the zero point",
        )
    else:
        known = valid & np.isfinite(estimate.error)
        if known.sum() < 3 or not np.any(estimate.error):
            return ""
        errors = [
            np.median(np.asarray(x.error)[known]) for x in (estimate, estimate.relative_to("pairs"))
        ]
        ratio = errors[0] / errors[1]
        cause = (
            f"Sparse bins share in the zero point, and make the errors {ratio:.1f} times as large"
        )
    return f"{cause}; --reference pairs gives a steadier one." if ratio > 1.3 else ""


def _amplitudes(estimate: Estimate, settings: dict[str, Any]) -> str:
    values = np.asarray(estimate.amplitudes).tolist()
    parts = [
        f"{printable(str(name))} x {values.pop(0):.4g}" for name in settings.get("templates", ())
    ]
    if settings.get("free_background") and "background" in settings:
        parts.append(f"background at {1 + values.pop(0):.3f} of the level given")
    return "; ".join(parts + ["trend " + ", ".join(f"{x:.4g}" for x in values)] * bool(values))
