"""`jaxcorr estimate` on several maps or tracers together."""

import argparse
import dataclasses
import itertools
from pathlib import Path

import jax
import numpy as np

from jaxcorr import io
from jaxcorr.cli.estimate import catalogue_keywords, checked_model, map_keywords, save_patches
from jaxcorr.cli.figures import draw_jointly
from jaxcorr.cli.report import check_outputs, print_notes, print_pair, print_zero, saved_as_asked
from jaxcorr.cli.terminal import printable, working
from jaxcorr.estimator.joint_result import JointEstimate
from jaxcorr.io.reading.observation import COMPANIONS
from jaxcorr.io.reading.several import Several, read_maps, read_tracers, split
from jaxcorr.plans.plan import Plan


def run(options: argparse.Namespace) -> None:
    """Read, estimate, and report."""
    if options.others and not options.joint and Path(options.output or "?").is_dir():
        raise ValueError(
            "With a folder for -o, several files must be catalogues, with --randoms or --periodic. "
            "Several maps give one result, so name a file for it."
        )
    check_outputs(options, [options.path, *options.others])
    report(options, measured(options)[0])


def measured(options: argparse.Namespace) -> tuple[io.JointResult, Several]:
    """The joint result, and what was read."""
    data = _read(options)
    check_outputs(options, data.inputs)
    with working(f"summing the pairs of {len(data.members)} maps or catalogues"):
        result = data.measure()
    plan = data.plan
    save_patches(options, plan.patches, data.each[0].axes)
    if not plan.is_catalogue:
        plan.warn_if_bright(data.values)
        if options.variogram:
            each = zip(result.labels, plan.variograms(data.values).values(), strict=True)
            labels = tuple(dataclasses.replace(x, variogram=jax.device_get(y)) for x, y in each)
            result = dataclasses.replace(result, labels=labels)
        if options.errors:
            with working("computing error bars"):
                result = _with_errors(plan, result)
    return dataclasses.replace(result, estimate=jax.device_get(result.estimate)), data


def _read(options: argparse.Namespace) -> Several:
    if checked_model(options) is not None:
        raise ValueError("--error-model is one map's model; use --errors or --patches for several.")
    if options.cross is not None:
        raise ValueError("Several maps are all cross-correlated; list them, and drop --cross.")
    paths = {"path": [options.path, *options.others]}
    with working("reading"):
        if options.randoms is None and options.periodic is None:
            keywords = map_keywords(options) | paths
            keywords |= {x: split(keywords[x]) for x in ("column", "psf", *COMPANIONS)}
            if options.bands is not None:
                if options.energy is not None or len(options.bands) < 3:
                    raise ValueError("--bands takes three edges or more, in place of --energy.")
                keywords["energy"] = list(itertools.pairwise(options.bands))
            return read_maps(keywords)
        if options.errors or not options.others:
            raise ValueError("--joint takes two catalogues or more, with errors from --patches.")
        return read_tracers(
            catalogue_keywords(options) | paths | {"randoms": split(options.randoms)}
        )


def _with_errors(plan: Plan, result: io.JointResult) -> io.JointResult:
    estimate, errors, _ = plan.error_bars(result.estimate)
    return dataclasses.replace(
        result, estimate=estimate, settings=result.settings | {"errors": errors}
    )


def report(options: argparse.Namespace, result: io.JointResult) -> None:
    """Write the files that were asked for, then print each pair's table."""
    result = saved_as_asked(options, result, draw_jointly)
    print_notes(result.settings)
    found = result.estimate
    for (a, b), part in zip(found.pairs, result.parts, strict=True):
        print(f"\n{printable(found.names[a])} x {printable(found.names[b])}")
        print_pair(part, is_alone=False)
    print()
    print_zero(result.parts[0], options.reference)
    if "errors" in result.settings:
        print(f"Errors: {result.settings['errors']}.")
    if found.coefficients is not None and len(found.estimates) > 1:
        print(_correlated_errors(found))


def _correlated_errors(found: JointEstimate) -> str:
    pairs, shown = len(found.estimates), found.estimates[0].valid.size
    blocks = np.asarray(found.coefficients).reshape(pairs, shown, pairs, shown)
    alike = blocks.diagonal(axis1=1, axis2=3)[np.triu_indices(pairs, 1)]
    low, high = np.percentile(alike[alike != 0] if alike.any() else 0, [5, 95])
    return (
        f"In one bin, the errors of different pairs are mostly correlated by {low:.2f} to "
        f"{high:.2f}. A saved ECSV or FITS file holds the joint covariance."
    )
