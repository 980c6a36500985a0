"""`jaxcorr estimate`."""

import argparse
import dataclasses

import jax

from jaxcorr.cli.error_bars import error_covariance, parse_model
from jaxcorr.cli.report import check_outputs, report
from jaxcorr.cli.terminal import working
from jaxcorr.io import read

NOT_FOR_READING = ("command", "counts", "errors", "error_model", "reference", "output", "plot")


def run(options: argparse.Namespace) -> None:
    """Read, estimate, and report."""
    reading = {key: value for key, value in vars(options).items() if key not in NOT_FOR_READING}
    if options.counts and options.exposure is None:
        reading["exposure"] = 1.0
    model = None if options.error_model is None else parse_model(options.error_model)
    wants_errors = options.errors or model is not None
    if wants_errors and options.cross:
        raise ValueError("A cross-correlation gets error bars only from `jaxcorr stack`.")
    check_outputs(options, [options.path])
    with working("reading"):
        observation = read(**reading)
    check_outputs(options, observation._inputs)
    with working(f"summing the pairs of {observation.geometry.size:,} samples"):
        result = observation.measure()
        result = dataclasses.replace(result, estimate=jax.device_get(result.estimate))
    if wants_errors:
        with working("computing error bars"):
            covariance, assumption = error_covariance(observation, result.estimate, model)
        result = dataclasses.replace(
            result,
            estimate=result.estimate.with_covariance(covariance),
            settings={**result.settings, "errors": assumption},
        )
    report(options, result)
