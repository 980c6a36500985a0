"""`jaxcorr stack`."""

import argparse
from pathlib import Path

from jaxcorr import io
from jaxcorr.cli import joint
from jaxcorr.cli.report import check_outputs, report
from jaxcorr.cli.terminal import working


def run(options: argparse.Namespace) -> None:
    """Load, stack, and report."""
    check_outputs(options, options.results)
    if len({Path(path).resolve() for path in options.results}) < len(options.results):
        raise ValueError("A result is listed twice, which would shrink the errors; list each once.")
    with working(f"stacking {len(options.results)} results"):
        loaded = [io.load(path) for path in options.results]
        result = io.stack(loaded, options.weights, errors=options.errors)
    if isinstance(result, io.JointResult):
        joint.report(options, result)
        return
    if any(each.variogram is not None for each in loaded):
        result.settings["notes"] = [
            "variograms are stacked as their corrected shapes, C = const - semivariance"
        ]
    if result.estimate.prefers_model and any(each.estimate.error is None for each in loaded):
        result.settings["errors"] += (
            ". So few fields give rough errors; estimate each with --errors for better ones"
        )
    report(options, result)
