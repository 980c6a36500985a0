"""`jaxcorr stack`."""

import argparse
from pathlib import Path

from jaxcorr import io
from jaxcorr.cli.report import check_outputs, report
from jaxcorr.cli.terminal import working


def run(options: argparse.Namespace) -> None:
    """Load, stack, and report."""
    check_outputs(options, options.results)
    if len({Path(path).resolve() for path in options.results}) < len(options.results):
        raise ValueError("A result is listed twice, which would shrink the errors; list each once.")
    with working(f"stacking {len(options.results)} results"):
        result = io.stack([io.load(path) for path in options.results], options.weights)
    report(options, result)
