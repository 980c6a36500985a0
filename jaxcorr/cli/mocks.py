"""`jaxcorr estimate` on many catalogues that share their randoms or their box.

Each result is written as soon as it is known, with a digest of what it was made from. A run that
finds it again leaves it as it is.
"""

import argparse
import dataclasses
import hashlib
import json
from collections import Counter
from pathlib import Path

import jax
import numpy as np
from astropy.table import Table

from jaxcorr import io
from jaxcorr.cli.estimate import catalogue_keywords, checked_model, measure_catalogue
from jaxcorr.cli.report import check_outputs, report
from jaxcorr.cli.terminal import say, working
from jaxcorr.estimator.tabulate import LABELS
from jaxcorr.io.reading.catalogue import Catalogue
from jaxcorr.io.saving.files import is_result, write_table
from jaxcorr.io.saving.plans import BESIDE_RESULTS, note_of
from jaxcorr.io.saving.table import result_table
from jaxcorr.support.files import check_target
from jaxcorr.support.messages import warn
from jaxcorr.support.pytree import fill

STACK, COVARIANCE = "stack.ecsv", "covariance.ecsv"
DEFAULT_FOLDER = "results"


def run(options: argparse.Namespace) -> None:
    """Measure each catalogue that has no result yet, and report their stack."""
    if options.cross is not None:
        raise ValueError("--cross takes one catalogue at a time.")
    model, paths = checked_model(options), [options.path, *options.others]
    folder = Path(options.output or DEFAULT_FOLDER)
    targets = _targets(paths, folder)
    with working("reading"):
        reading = catalogue_keywords(options)
        first = io.read_catalogue(**reading)
    inputs = [*first.inputs, *paths]
    folder.mkdir(exist_ok=True)
    for target in (*targets, *(folder / name for name in (COVARIANCE, BESIDE_RESULTS))):
        check_target(target, inputs)
    options.output = folder / STACK
    check_outputs(options, inputs)

    chosen = {name: x for name, x in reading.items() if name not in ("path", "randoms", "engine")}
    randoms = (
        first.randoms.sampling.coordinates,
        first.randoms.sides,
        first.patches,
        first.randoms.groups,
    )
    first = _with_kept_plan(first, folder / BESIDE_RESULTS, _digest(chosen, randoms))
    shown = options.errors, options.error_model, options.reference
    results = []
    for number, (path, target) in enumerate(zip(paths, targets, strict=True), 1):
        catalogue = first.with_objects(path)
        objects = catalogue.objects[0]
        arrays = (
            objects.sampling.coordinates,
            objects.weights,
            objects.templates,
            objects.labels,
            objects.groups,
        )
        digest = _digest([first.settings["plan"], first.settings["edges"], shown], arrays)
        result, done = _kept(target, digest), "is already in"
        if result is None:
            result, done = measure_catalogue(options, catalogue, model, number == 1), "is now in"
            estimate = result.estimate
            if options.reference is not None:
                estimate = estimate.relative_to(options.reference)
            settings = {**result.settings, "digest": digest}
            result = dataclasses.replace(result, estimate=estimate, settings=settings, fields=())
            io.save(target, result)
        say(f"{number} of {len(paths)}: {path} {done} {target}")
        results.append(result)
    _report(options, first, results)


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


def _with_kept_plan(catalogue: Catalogue, path: Path, digest: str) -> Catalogue:
    """The catalogue with the plan that an earlier run saved, or with one that is saved now."""
    note = note_of(path)
    if note is None:
        with working(f"summing the pairs of {len(catalogue.randoms.weights):,} randoms"):
            plan = jax.block_until_ready(catalogue.plan)
            io.save_plan(path, plan, note=digest)
    elif note == digest:
        plan = io.load_plan(path, engine=catalogue.randoms.sampling.engine)
    else:
        raise ValueError(
            f"The results in {path.parent} were made with other randoms or options. Give -o "
            "another folder, or remove that one."
        )
    settings = {**catalogue.settings, "plan": digest, "edges": plan.region.edges.tolist()}
    return fill(dataclasses.replace(catalogue, settings=settings), plan=plan)


def _kept(path: Path, digest: str) -> io.Result | None:
    """An earlier result, if it is whole and was made from the same."""
    if not path.exists():
        return None
    if not is_result(path):
        raise ValueError(f"{path} is not a result, and is not overwritten; move it.")
    try:
        result = io.load(path)
    except ValueError:
        return None
    return result if result.settings.get("digest") == digest else None


def _report(options: argparse.Namespace, first: Catalogue, results: list[io.Result]) -> None:
    if len(results) < 2:
        say("One catalogue has no scatter, so no covariance is written.")
        return
    joint, folder = io.stack(results, errors="scatter"), options.output.parent
    estimate = jax.device_get(joint.estimate.relative_to("field"))
    if len(results) <= np.sum(estimate.valid):
        warn(f"{len(results)} catalogues are too few to invert the covariance of so many bins.")
    table = result_table(joint)
    table = Table(table[[*(x for x in table.colnames if x in LABELS), "field_w"]], meta={})
    table["covariance"] = np.asarray(estimate.w_covariance)
    table.meta = {"catalogues": len(results), "covariance": "of one catalogue's field_w"}
    write_table(folder / COVARIANCE, table)
    joint.settings["notes"] = first.settings["notes"]
    report(options, joint)
    print(f"The covariance of one catalogue's field_w is in {folder / COVARIANCE}.")
