"""Printing, saving and plotting a result."""

import argparse
import dataclasses
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from jaxcorr.cli.arguments import Reference
from jaxcorr.cli.figures import draw, moment_columns, plot_format, squared_unit
from jaxcorr.cli.terminal import printable
from jaxcorr.estimator.result import Estimate, printed_columns, unknown_part
from jaxcorr.estimator.tabulate import (
    DIMENSIONLESS,
    IN_UNITS,
    tabulate,
)
from jaxcorr.io import Result, save
from jaxcorr.io.saving.arrays import Settings
from jaxcorr.io.saving.table import shown_columns
from jaxcorr.support.arrays import require_in_range
from jaxcorr.support.files import PathLike, check_target
from jaxcorr.support.messages import warn

# The default zero point is pointed out if it makes errors this many times as large. Without errors,
# a last bin with one in SPARSE of the usual pairs counts as making them as large.
WORTH_SAYING = 1.3
SPARSE = 100
# The offsets of up to this many groups are printed.
LISTED_GROUPS = 20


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


def report(options: argparse.Namespace, result: Result) -> None:
    """Write the files that were asked for, then print the table."""
    estimate = result.estimate
    settings = result.settings
    require_in_range(estimate.correlation)
    if not np.any(estimate.valid):
        raise ValueError("No bin holds enough pairs; check --unit, --min-sep and --max-sep.")
    if options.reference is not None:
        estimate = estimate.relative_to(options.reference)
        settings = {**settings, "reference": options.reference}
        result = dataclasses.replace(result, estimate=estimate, settings=settings)
    if options.output:
        save(options.output, result)
    if options.plot:
        draw(options.plot, result)
    print_notes(settings)
    print_pair(result)
    print_zero(result, options.reference)
    if options.reference is None and (hint := _better_zero(estimate)):
        print(hint)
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
    unshown = *IN_UNITS, *DIMENSIONLESS, "field_low", "field_high"
    further = {name: x for name, x in shown_columns(result).items() if name not in unshown}
    angles = {name: x for name, x in further.items() if name == "position_angle"}
    print(tabulate(angles | printed_columns(estimate) | further, estimate.valid))
    if estimate.bins.along:
        _print_moments(result)
    is_own = is_alone or "cross_unit" not in settings
    if is_own:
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


def print_zero(result: Result, reference: Reference) -> None:
    """What the columns of a table are measured from."""
    estimate, columns = result.estimate, shown_columns(result)
    print(f"The correlation is known up to {unknown_part(estimate)}, and {_zero_point(reference)}.")
    if estimate.is_catalogue:
        print("naive_w is the Landy-Szalay estimate, and field_w the corrected one.")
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
    print(f"The unknown constant enters {entered}. Its default is the field's zero.")


def _correction(estimate: Estimate) -> str:
    """How far the corrected shape is from the naive one, in the same zero."""
    is_catalogue = estimate.is_catalogue
    ours, naive = ("field_w", "naive_w") if is_catalogue else ("field_correlation", "naive")
    shape = np.asarray(estimate.field_correlation)
    change = np.abs(shape - estimate.naive)
    peak = max(np.abs(shape).max(), np.abs(estimate.naive).max()) or 1.0
    noisy = not is_catalogue and np.any(estimate.equations.naive != estimate.equations.corrected)
    return (
        f"{ours} has the zero of {naive}, over all the field's pairs. The correction"
        f"{', noise included,' if noisy else ''} is at most {100 * change.max() / peak:.3g}% of "
        f"the peak, at a separation of {estimate.separation[change.argmax()]:.4g}."
    )


def _zero_point(reference: Reference) -> str:
    if reference == "field":
        return "averages zero over all the field's pairs"
    if isinstance(reference, list):
        return "averages zero over the pairs from {:g} to {:g}".format(*reference)
    return "averages zero over the pairs" if reference == "pairs" else "is shown with zero mean"


def _better_zero(estimate: Estimate) -> str:
    """A pointer to the pair-weighted zero point, if the default one costs precision."""
    valid = np.asarray(estimate.valid)
    pairs = np.asarray(estimate.pair_weight)[valid]
    if estimate.error is None:
        ratio = pairs.mean() / pairs[-1] / SPARSE
        cause = "The last bin is nearly empty, yet shares in the zero point"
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
    return f"{cause}; --reference pairs gives a steadier one." if ratio > WORTH_SAYING else ""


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
        f"{printable(str(name))} x {values.pop(0):.4g}" for name in settings.get("templates", ())
    ]
    if settings.get("free_background") and "background" in settings:
        level = 1 + values.pop(0)
        parts.append(f"background at {level:.3f} of the level given")
        if level < 0:
            warn(
                "The fitted background is negative: its pattern has taken up something else, such "
                "as an extended source, or is too faint to fit. The shape allows for that, but the "
                "mean and w are not the sky's."
            )
    if values:
        parts.append("trend " + ", ".join(f"{x:.4g}" for x in values))
    return "; ".join(parts)
