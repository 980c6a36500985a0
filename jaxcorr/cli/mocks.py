"""`jaxcorr estimate` on many catalogues that share their randoms or their box.

Each result is written as soon as it is known, with a digest of what it was made from. A run that
finds it again leaves it as it is.
"""

import contextlib
import dataclasses
import hashlib
import json
import warnings
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxcorr import io
from jaxcorr.cli.commands import EstimateCommand
from jaxcorr.cli.measuring import measured, reader_options
from jaxcorr.cli.report import check_outputs, in_zero, report
from jaxcorr.cli.terminal import say, show, working
from jaxcorr.estimator.tabulate import LABELS
from jaxcorr.io.reading.catalogue import PER_OBJECT, Catalogue, catalogues
from jaxcorr.io.saving.files import is_result, write_table
from jaxcorr.io.saving.plans import BESIDE_RESULTS, note_of
from jaxcorr.io.saving.table import result_table
from jaxcorr.options.reading import CatalogueOptions
from jaxcorr.support.files import check_target, writing_to
from jaxcorr.support.messages import warn
from jaxcorr.support.pytree import fill

STACK, COVARIANCE = "stack.ecsv", "covariance.ecsv"
DEFAULT_FOLDER = "results"
# The exit status if some catalogues were skipped. That of a failure is 1, and of bad usage 2.
INCOMPLETE = 3
# What a catalogue that cannot be read or measured raises.
FAULTS = (ValueError, OSError)


def run(command: EstimateCommand) -> int:
    """Measure each catalogue that has no result yet, and report their stack."""
    given, paths = reader_options(command), command.files
    folder = Path(command.output or DEFAULT_FOLDER)
    targets = _targets(paths, folder)
    command = command.but(output=str(folder / STACK))
    check_target(folder / STACK if folder.exists() else folder)
    with working("reading"):
        first = _first_readable(given, paths)
    with writing_to(folder):
        folder.mkdir(exist_ok=True)
    inputs = [*first.inputs, *map(Path, paths)]
    for target in (*targets, folder / COVARIANCE, folder / BESIDE_RESULTS):
        check_target(target, inputs)
    for target in targets:
        if target.exists() and not is_result(target):
            raise ValueError(f"{target} is not a result, and is not overwritten; move it.")
    check_outputs(command, inputs)
    first = _with_kept_plan(first, folder / BESIDE_RESULTS, given)

    results, skipped = [], []
    for number, (path, target) in enumerate(zip(paths, targets, strict=True), 1):
        try:
            with _warnings_about(path):
                result, is_kept = _result_of(command, first.with_objects(path), target)
        except FAULTS as error:
            say(f"{number} of {len(paths)}: {path} is skipped: {error}")
            skipped.append(path)
            continue
        if not is_kept:
            io.save(target, result)
        say(f"{number} of {len(paths)}: {path} is {'already' if is_kept else 'now'} in {target}")
        results.append(result)
    if not results:
        raise ValueError("No catalogue could be measured.")
    _report(command, first, results, skipped)
    if skipped:
        say(f"error: {len(skipped)} of {len(paths)} catalogues were skipped: {', '.join(skipped)}")
    return INCOMPLETE if skipped else 0


def _first_readable(given: CatalogueOptions, paths: list[str]) -> Catalogue:
    """The first catalogue that can be read with the randoms."""
    faults: list[Exception] = []
    for path in paths:
        try:
            return catalogues([given.but(path=path)])[0]
        except FAULTS as error:
            if str(error) in map(str, faults):  # It is the randoms' or the options', then.
                raise
            faults.append(error)
    raise faults[0]


@contextlib.contextmanager
def _warnings_about(path: str) -> Iterator[None]:
    """Meanwhile, put the file's name on any warning that lacks it."""
    shown = warnings.showwarning

    def named(message: Warning | str, *details: Any, **more: Any) -> None:
        shown(message if path in str(message) else f"{path}: {message}", *details, **more)

    with warnings.catch_warnings():
        warnings.showwarning = named
        yield


def _result_of(
    command: EstimateCommand, catalogue: Catalogue, target: Path
) -> tuple[io.Result, bool]:
    """A catalogue's result, and whether it is an earlier run's that was made from the same."""
    chosen = [catalogue.settings[name] for name in ("plan", "edges")]
    digest = _digest(
        [*chosen, command.errors, command.error_model, command.reference],
        [
            (x.sampling.coordinates, [getattr(x, name) for name in PER_OBJECT])
            for x in catalogue.objects
        ],
    )
    with contextlib.suppress(*FAULTS):  # There is none, or it is not whole.
        if (kept := io.load(target)).settings.get("digest") == digest:
            return kept, True
    result = in_zero(measured(command, catalogue), command.reference)
    settings = result.settings | {"digest": digest}
    return dataclasses.replace(result, settings=settings, fields=()), False


def _targets(paths: list[str], folder: Path) -> list[Path]:
    """Where each catalogue's result goes."""
    if folder.exists() and not folder.is_dir() or folder.suffix in (".ecsv", ".fits", ".csv"):
        raise ValueError(f"Several catalogues need a folder for their results, but -o is {folder}.")
    names = [Path(path.removesuffix(".gz")).stem + ".ecsv" for path in paths]
    name, count = Counter([*names, STACK, COVARIANCE]).most_common(1)[0]
    if count > 1:
        raise ValueError(f"Two results would be called {name}; give each catalogue its own name.")
    return [folder / name for name in names]


def _digest(options: object, arrays: object) -> str:
    digest = hashlib.sha256(json.dumps(options, default=str).encode())
    for array in jax.tree.leaves(arrays):
        digest.update(
            np.asarray(array, str if np.asarray(array).dtype == object else None).tobytes()
        )
    return digest.hexdigest()


def _with_kept_plan(catalogue: Catalogue, path: Path, given: CatalogueOptions) -> Catalogue:
    """The catalogue with the plan that an earlier run saved, or with one that is saved now."""
    field, chosen = catalogue.field, given.but(path=None, randoms=None, engine=None).recorded()
    arrays = field.sampling.coordinates, field.sides, catalogue.patches, field.groups
    digest = _digest(sorted(chosen.items()), arrays)
    note = note_of(path)
    if note is None:
        with working(f"summing the pairs of {len(field.weights):,} randoms"):
            plan = jax.block_until_ready(catalogue.plan)
            io.save_plan(path, plan, note=digest)
    elif note == digest:
        plan = io.load_plan(path, engine=field.sampling.engine)
    else:
        raise ValueError(
            f"The results in {path.parent} were made with other randoms or options. Give -o "
            "another folder, or remove that one."
        )
    settings = {**catalogue.settings, "plan": digest, "edges": plan.region.edges.tolist()}
    return fill(dataclasses.replace(catalogue, settings=settings), plan=plan)


def _report(
    command: EstimateCommand, first: Catalogue, results: list[io.Result], skipped: list[str]
) -> None:
    if len(results) < 2:
        say("One catalogue has no scatter, so no covariance is written.")
        return
    joint, folder = io.stack(results, errors="scatter"), Path(str(command.output)).parent
    joint.settings["notes"] = first.notes + [f"{path} is skipped" for path in skipped]
    if joint.estimate.bins.solved_in:
        report(command, joint)
        show("These bins are too many for a covariance; `stack --merge-bins` gives one for fewer.")
        return
    estimate = jax.device_get(joint.estimate.relative_to("field"))
    if len(results) <= np.sum(estimate.valid):
        warn(f"{len(results)} catalogues are too few to invert the covariance of so many bins.")
    table = result_table(joint)
    table = table[[*(x for x in table.colnames if x in LABELS), "field_w"]]
    table["covariance"] = np.asarray(estimate.w_covariance)
    table.meta = {"catalogues": len(results), "covariance": "of one catalogue's field_w"}
    write_table(folder / COVARIANCE, table)
    report(command, joint)
    show(f"The covariance of one catalogue's field_w is in {folder / COVARIANCE}.")
