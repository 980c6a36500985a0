"""Printing, saving and plotting a result."""

import dataclasses
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from jaxcorr import Estimate
from jaxcorr.cli.commands import Reporting, Saving
from jaxcorr.cli.figures import draw, moment_columns, plot_format, squared_unit
from jaxcorr.cli.terminal import show
from jaxcorr.estimator.tabulate import LABELS, Columns, printed_names, tabulate, unknown_part
from jaxcorr.io import Result, save
from jaxcorr.io.saving.arrays import Settings
from jaxcorr.io.saving.table import has_negative_background, shown_columns
from jaxcorr.options.declaring import listed
from jaxcorr.support.arrays import require_in_range
from jaxcorr.support.files import PathLike, check_target

# A correction is called negligible under this share of the peak.
NEGLIGIBLE = 1e-4
# The offsets of up to this many groups are printed.
LISTED_GROUPS = 20


def check_outputs(command: Saving, inputs: Iterable[PathLike]) -> None:
    """Refuse bad outputs before the work is done."""
    paths = command.output, command.plot, getattr(command, "save_patches", None)
    outputs, inputs = [path for path in paths if path], list(inputs)
    for path in outputs:
        check_target(path, inputs)
    if len({Path(path).resolve() for path in outputs}) < len(outputs):
        raise ValueError("Two outputs have the same name; give them one each.")
    if command.plot:
        plot_format(command.plot)


def print_notes(result: Result) -> None:
    """What was read, and what was chosen."""
    show(*(f"# {note}" for note in result.settings.get("notes", ())))


def in_zero(result: Result, reference: str | list[float] | None) -> Result:
    """The result with the zero point that was asked for, if any."""
    if reference is None:
        return result
    estimate, settings = result.estimate.relative_to(reference), {"reference": reference}
    return dataclasses.replace(result, estimate=estimate, settings=result.settings | settings)


def with_merged_bins(result: Result, factors: list[int] | None) -> Result:
    """The result in any wider bins that were asked for."""
    if factors is None:
        return result
    along = dict(zip([result.estimate.bins.along or "mu"], factors[1:], strict=False))
    return result.rebin(factors[0], **along)


def report(command: Reporting, result: Result) -> None:
    """Write the files that were asked for, then print the table of each pair."""
    require_in_range(result.estimate.correlation)
    if not np.any(result.estimate.valid):
        raise ValueError("No bin holds enough pairs; check --unit, --min-sep and --max-sep.")
    result = in_zero(result, command.reference)
    if command.output:
        save(command.output, result)
    if command.plot:
        draw(command.plot, result)
    print_notes(result)
    estimate, parts, names = result.estimate, result.parts, result.estimate.names
    for (a, b), part in zip(estimate.pairs, parts, strict=True):
        if names:
            show("", f"{names[a]} x {names[b]}")
        _print_pair(part, is_own=a == b)
    if names:
        show("")
    _print_zero(parts[0], command.reference)
    if test := result.settings.get("isotropy"):
        show(
            f"Isotropy: p = {test['p_value']:.3g}, by simulation (chi2 {test['chi2']:.1f} for "
            f"{test['dof']} differences)."
        )
    if "errors" in result.settings:
        show(f"Errors: {result.settings['errors']}.")
    if estimate.coefficients is not None and len(parts) > 1:
        show(_correlated_errors(estimate))


def _print_pair(result: Result, is_own: bool) -> None:
    """One correlation's table. What was fitted to a map is said with that map's own."""
    estimate, squared = result.estimate, squared_unit(result)
    show(*tabulate(_columns(result), estimate.valid).splitlines())
    if estimate.bins.along:
        moments, columns = moment_columns(result)
        entered = "w_p, in every bin alike" if moments.orders is None else "the monopole alone"
        show("", *tabulate(columns, moments.valid).splitlines())
        show(f"The unknown constant enters {entered}.")
    if is_own and has_negative_background(result):
        show(
            "The mean and w are not given, since the fitted background is negative: its pattern is "
            "too faint to fit, or has taken up a source. Exclude that, or drop --free-background."
        )
    elif is_own:
        show(f"mean {float(estimate.mean):.6g}")
    lengths = f"Separations in {result.unit or 'the units of the positions'}"
    show(f"{lengths}; correlation in {squared}." if squared else f"{lengths}.")
    show(_correction(estimate))
    if is_own and estimate.amplitudes is not None:
        show(f"Fitted: {_amplitudes(estimate, result.settings)}.")
    if is_own and estimate.offsets is not None:
        show(_offsets(estimate))
    if lost := int(np.sum(~np.asarray(estimate.valid) & (np.asarray(estimate.pair_weight) > 0))):
        show(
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


def _print_zero(result: Result, reference: str | list[float] | None) -> None:
    """What the columns of a table are measured from."""
    estimate, columns = result.estimate, shown_columns(result)
    naive = "naive_w is the Landy-Szalay" if estimate.is_catalogue else "naive is the usual"
    zero = _zero_point("field" if estimate.reference is None else reference)
    show(f"{printed_names(estimate)[0]} is the corrected estimate, and {naive} one.")
    show(f"The correlation is known up to {unknown_part(estimate)}. It is shifted so that {zero}.")
    if "direction" in columns:
        axes = (
            "position_angle is east of north"
            if "position_angle" in columns
            else "direction runs from the first axis towards the second"
        )
        show(f"Angles in degrees: {axes}.")


def _correlated_errors(found: Estimate) -> str:
    pairs = len(found.pairs)
    shown = found.valid.size // pairs
    blocks = np.asarray(found.coefficients).reshape(pairs, shown, pairs, shown)
    alike = blocks.diagonal(axis1=1, axis2=3)[np.triu_indices(pairs, 1)]
    low, high = np.percentile(alike[alike != 0] if alike.any() else 0, [5, 95])
    return (
        f"In one bin, the errors of different pairs are mostly correlated by {low:.2f} to "
        f"{high:.2f}. A saved ECSV or FITS file holds the joint covariance."
    )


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


def _zero_point(reference: str | list[float] | None) -> str:
    if reference == "field":
        return "its mean over all pairs in the field is zero, as the usual estimate's is"
    if isinstance(reference, list):
        return "its mean over the pairs from {:g} to {:g} is zero".format(*reference)
    return f"its mean over the {'pairs in the bins' if reference == 'pairs' else 'bins'} is zero"


def _offsets(estimate: Estimate) -> str:
    """Each group's or, of many, the extremes. A catalogue's are shares of its density."""
    offsets = np.asarray(estimate.offsets) / (estimate.mean if estimate.is_catalogue else 1)
    each = [f"{label}: {x:+.4g}" for label, x in zip(estimate.group_labels, offsets, strict=True)]
    what = "as shares of the mean density" if estimate.is_catalogue else "from the mean"
    if len(each) > LISTED_GROUPS:
        each = [f"lowest, {each[offsets.argmin()]}", f"highest, {each[offsets.argmax()]}"]
        each.append(f"rms {offsets.std():.4g}; a saved ECSV file has them all")
    return f"Offsets of the {len(offsets):,} group(s), {what}: {'; '.join(each)}."


def _amplitudes(estimate: Estimate, settings: Settings) -> str:
    values = np.asarray(estimate.amplitudes).tolist()
    parts = [f"{name} x {values.pop(0):.4g}" for name in listed(settings.get("templates"))]
    if settings.get("free_background") and "background" in settings:
        level = 1 + values.pop(0)
        parts.append(f"background at {level:.3f} of the level given")
    if values:
        parts.append("trend " + ", ".join(f"{x:.4g}" for x in values))
    return "; ".join(parts)
