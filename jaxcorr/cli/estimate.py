"""`jaxcorr estimate`."""

import os

from jaxcorr.cli import mocks
from jaxcorr.cli.commands import EstimateCommand
from jaxcorr.cli.measuring import measured, read
from jaxcorr.cli.report import report


def run(command: EstimateCommand) -> int:
    """Read, estimate, and report."""
    are_many, output = len(command.files) > 1 and not command.joint, command.output or ""
    if command.is_catalogue and not command.joint and (are_many or output.endswith(os.sep)):
        return mocks.run(command)
    if are_many and os.path.isdir(output):
        raise ValueError(
            "With a folder for -o, several files must be catalogues, with --randoms or --periodic. "
            "Several maps give one result, so name a file for it."
        )
    report(command, measured(command, read(command), command.reference))
    return 0
