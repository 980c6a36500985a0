"""Printing, saving and plotting a result."""

import argparse
import dataclasses
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TypeVar

import numpy as np

from jaxcorr.cli.arguments import Reference
from jaxcorr.cli.figures import draw, moment_columns, plot_format, squared_unit
from jaxcorr.cli.terminal import printable
from jaxcorr.estimator.result import Estimate, printed_names, unknown_part
from jaxcorr.estimator.tabulate import LABELS, Columns, tabulate
from jaxcorr.io import JointResult, Result, save
from jaxcorr.io.saving.arrays import Settings
from jaxcorr.io.saving.table import has_negative_background, shown_columns
from jaxcorr.options.declaring import listed
from jaxcorr.support.arrays import require_in_range
from jaxcorr.support.files import PathLike, check_target

# A correction is called negligible under this share of the peak.
NEGLIGIBLE = 1e-4
# The offsets of up to this many groups are printed.
LISTED_GROUPS = 20

AnyResult = TypeVar("AnyResult", Result, JointResult)


def check_outputs(options: argparse.Namespace, inputs: Iterable[PathLike]) -> None:
    """Refuse bad outputs before the work is done."""
    paths = options.output, options.plot, getattr(options, "save_patches", None)
    outputs = [path for path in paths if path]
    inputs = list(inputs)
    for path in outputs:
        check_target(path, inputs)
    if len({Path(path).resolve() for path in outputs}) < len(outputs):
        raise ValueError("Two outputs have the same name; give them one each.")
    if options.plot:
        plot_format(options.plot)


def print_notes(settings: Settings) -> None:
    """What was read, and what was guessed."""
    for note in settings.get("notes", ()):
        print(f"# {printable(note)}")


def saved_as_asked(
    options: argparse.Namespace, result: AnyResult, plot: Callable[[str, AnyResult], None]
) -> AnyResult:
    """The result in the zero that was asked for, once its table and its plot are written."""
    if not np.any(result.estimate.valid):
        raise ValueError("No bin holds enough pairs; check --unit, --min-sep and --max-sep.")
    if options.reference is not None:
        estimate = result.estimate.relative_to(options.reference)
        settings = {**result.settings, "reference": options.reference}
        result = dataclasses.replace(result, estimate=estimate, settings=settings)
    if options.output:
        save(options.output, result)
    if options.plot:
        plot(options.plot, result)
    return result


def report(options: argparse.Namespace, result: Result) -> None:
    """Write the files that were asked for, then print the table."""
    require_in_range(result.estimate.correlation)
    result = saved_as_asked(options, result, draw)
    settings = result.settings
    print_notes(settings)
    print_pair(result)
    print_zero(result, options.reference)
    if test := settings.get("isotropy"):
        print(
            f"Isotropy: p = {test['p_value']:.3g}, by simulation (chi2 {test['chi2']:.1f} for "
            f"{test['dof']} differences)."
        )
    if "errors" in settings:
        print(f"Errors: {settings['errors']}.")


def print_pair(result: Result, is_alone: bool = True) -> None:
    """One correlation's table, and what was fitted. Among others, that is a map's own to say."""
    estimate, settings = result.estimate, result.settings
    print(tabulate(_columns(result), estimate.valid))
    if estimate.bins.along:
        _print_moments(result)
    is_own = is_alone or "cross_unit" not in settings
    if is_own and has_negative_background(result):
        print(
            "The mean and w are not given, since the fitted background is negative: its pattern is "
            "too faint to fit, or has taken up a source. Exclude that, or drop --free-background."
        )
    elif is_own:
        print(f"mean {float(estimate.mean):.6g}")
    print(f"Separations in {result.unit or 'the units of the positions'}", end="")
    print(f"; correlation in {squared}." if (squared := squared_unit(result)) else ".")
    print(_correction(estimate))
    if is_own and estimate.amplitudes is not None:
        print(f"Fitted: {_amplitudes(estimate, settings)}.")
    if is_own and estimate.offsets is not None:
        print(_offsets(estimate))
    if lost := int(np.sum(~np.asarray(estimate.valid) & (np.asarray(estimate.pair_weight) > 0))):
        print(
            f"{lost} bin(s) hold pairs but are left blank: once the offsets and templates are "
            "removed, too little is left to tie them to the others."
        )


def _columns(result: Result) -> Columns:
    """The bins, the corrected shape with its errors, the naive estimate, and any variogram."""
    saved = shown_columns(result)
    shape, error, *others = printed_names(result.estimate)
    prefix = "field_" * shape.startswith("field_")
    wanted = [shape, error, prefix + "low", prefix + "high", *others, prefix + "w"]
    places = [x for x in saved if x in LABELS]
    return {x: saved[x] for x in (*places, *wanted, "semivariance", "pairs") if x in saved}


def print_zero(result: Result, reference: Reference) -> None:
    """What the columns of a table are measured from."""
    estimate, columns = result.estimate, shown_columns(result)
    naive = "naive_w is the Landy-Szalay" if estimate.is_catalogue else "naive is the usual"
    zero = _zero_point("field" if estimate.reference is None else reference)
    print(f"{printed_names(estimate)[0]} is the corrected estimate, and {naive} one.")
    print(f"The correlation is known up to {unknown_part(estimate)}. It is shifted so that {zero}.")
    if "direction" in columns:
        axes = (
            "position_angle is east of north"
            if "position_angle" in columns
            else "direction runs from the first axis towards the second"
        )
        print(f"Angles in degrees: {axes}.")


def _print_moments(result: Result) -> None:
    moments, columns = moment_columns(result)
    print(f"\n{tabulate(columns, moments.valid)}")
    entered = "w_p, in every bin alike" if moments.orders is None else "the monopole alone"
    print(f"The unknown constant enters {entered}.")


def _correction(estimate: Estimate) -> str:
    """How far the corrected shape is from the naive one, in the same zero."""
    shape = np.asarray(estimate.field_correlation)
    change = np.abs(shape - estimate.naive)
    share = change.max() / (max(np.abs(shape).max(), np.abs(estimate.naive).max()) or 1.0)
    if share < NEGLIGIBLE:
        return "The correction does not change the shape."
    equations = estimate.equations
    noisy = not estimate.is_catalogue and np.any(equations.naive != equations.corrected)
    return (
        f"The correction{', noise included,' * bool(noisy)} is at most {100 * share:.3g}% of the "
        f"peak, at a separation of {estimate.separation[change.argmax()]:.4g}."
    )


def _zero_point(reference: Reference) -> str:
    if reference == "field":
        return "its mean over all pairs in the field is zero, as the usual estimate's is"
    if isinstance(reference, list):
        return "its mean over the pairs from {:g} to {:g} is zero".format(*reference)
    return f"its mean over the {'pairs in the bins' if reference == 'pairs' else 'bins'} is zero"


def _offsets(estimate: Estimate) -> str:
    """Each group's or, of many, the extremes. A catalogue's are shares of its density."""
    offsets = np.asarray(estimate.offsets) / (estimate.mean if estimate.is_catalogue else 1)
    each = [
        f"{printable(str(label))}: {x:+.4g}"
        for label, x in zip(estimate.group_labels, offsets, strict=True)
    ]
    what = "as shares of the mean density" if estimate.is_catalogue else "from the mean"
    if len(each) > LISTED_GROUPS:
        each = [f"lowest, {each[offsets.argmin()]}", f"highest, {each[offsets.argmax()]}"]
        each.append(f"rms {offsets.std():.4g}; a saved ECSV file has them all")
    return f"Offsets of the {len(offsets):,} group(s), {what}: {'; '.join(each)}."


def _amplitudes(estimate: Estimate, settings: Settings) -> str:
    values = np.asarray(estimate.amplitudes).tolist()
    parts = [
        f"{printable(str(name))} x {values.pop(0):.4g}"
        for name in listed(settings.get("templates"))
    ]
    if settings.get("free_background") and "background" in settings:
        level = 1 + values.pop(0)
        parts.append(f"background at {level:.3f} of the level given")
    if values:
        parts.append("trend " + ", ".join(f"{x:.4g}" for x in values))
    return "; ".join(parts)
