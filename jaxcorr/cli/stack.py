"""`jaxcorr stack`."""

from pathlib import Path

from jaxcorr import io
from jaxcorr.cli.commands import StackCommand
from jaxcorr.cli.report import check_outputs, report, with_merged_bins
from jaxcorr.cli.terminal import working


def run(command: StackCommand) -> int:
    """Load, stack, and report."""
    check_outputs(command, command.files)
    if len({Path(path).resolve() for path in command.files}) < len(command.files):
        raise ValueError("A result is listed twice, which would shrink the errors; list each once.")
    with working(f"stacking {len(command.files)} results"):
        loaded = [io.load(path) for path in command.files]
        merged = [with_merged_bins(each, command.merge_bins) for each in loaded]
        result = io.stack(merged, command.weights, errors=command.errors)
    if any(each.parts[0].variogram is not None for each in loaded):
        result.settings.setdefault("notes", []).append(
            "variograms are stacked as their corrected shapes, C = const - semivariance"
        )
    if result.estimate.prefers_model and any(each.estimate.error is None for each in loaded):
        result.settings["errors"] += (
            ". So few fields give rough errors; estimate each with --errors for better ones"
        )
    report(command, result)
    return 0
