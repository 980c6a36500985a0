"""From a command's files to a result with its errors, for one map, catalogues or several."""

import dataclasses
import itertools
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from jaxcorr import models
from jaxcorr.bins.edges import MAX_BINS
from jaxcorr.cli.commands import FitCommand, Measuring
from jaxcorr.cli.report import check_outputs
from jaxcorr.cli.terminal import working
from jaxcorr.io import Result
from jaxcorr.io.reading.dataset import Dataset
from jaxcorr.io.reading.patches import Asked, write_centres
from jaxcorr.io.reading.several import read_together, variants
from jaxcorr.models.text import parse_model
from jaxcorr.options.reading import CatalogueOptions, MapOptions
from jaxcorr.support.messages import warn

# The share of fields whose truth lies within the limits that are printed.
LEVEL = 0.95


def refuse_unused(command: Measuring, used: Iterable[str], kind: str) -> None:
    """Refuse any option for reading or measuring that was given, and is not among those `used`."""
    given = command.reading | {name: getattr(command, name) for name in Measuring.own_flags()}
    fields = MapOptions.declared() | CatalogueOptions.declared() | Measuring.declared()
    flags = MapOptions.flags() | CatalogueOptions.flags() | Measuring.flags()
    unused = [
        flags[name].giving(value)
        for name, value in given.items()
        if name not in used and value != fields[name].default
    ]
    if unused:
        raise ValueError(f"{', '.join(unused)} does not apply to {kind}; drop it.")


def reader_options(command: Measuring) -> Any:
    """The reader's record for the first file, after a check that the options go together."""
    record = CatalogueOptions if command.is_catalogue else MapOptions
    own = ("joint", "errors", "error_model", "save_patches")
    if command.is_catalogue:
        refuse_unused(command, (*record.flags(), *own), "a catalogue")
    else:
        refuse_unused(
            command, (*record.flags(), *own, "counts", "bands"), "a map without --randoms"
        )
    patches = command.reading.get("patches")
    if command.save_patches and (patches is None or Asked.of(patches).column):
        raise ValueError("--save-patches saves centres, so it needs --patches N or their table.")
    if patches is not None and (command.errors or command.error_model):
        raise ValueError("Errors come from --patches or from a model (--errors), not from both.")
    if command.bands is not None and ("energy" in command.reading or len(command.bands) < 3):
        raise ValueError("--bands takes three edges or more, in place of --energy.")
    if command.is_catalogue and command.joint and len(command.files) < 2:
        raise ValueError("--joint takes two catalogues or more.")
    if command.error_model is not None:
        parse_model(command.error_model, complete=True)
    taken = {name: x for name, x in command.reading.items() if name in record.flags()}
    return record(path=command.files[0], **taken)


def read(command: Measuring) -> Dataset:
    """What the files hold, once it is sure that the outputs can be written."""
    given = reader_options(command)
    check_outputs(command, command.files)
    with working("reading"):
        each = variants(given, command.files, list(itertools.pairwise(command.bands or ())))
        if command.counts:
            each = {k: x.but(exposure=x.exposure or 1.0) for k, x in each.items()}
        data = read_together(each)
    check_outputs(command, data.inputs)
    return data


def measured(command: Measuring, data: Dataset, reference: Any = None) -> Result:
    """The result, with the errors that were asked for. Any limits are in the `reference` zero."""
    sampling, rings = data.field.sampling, len(data.settings["edges"]) - 1
    cells = rings * (sampling.mu or len(sampling.pi or ()) - 1)
    if cells > MAX_BINS and (command.errors or command.error_model):
        raise ValueError(
            f"A model gives the errors of at most {MAX_BINS:,} bins, and there are {cells:,}; use "
            "--patches, or fewer bins."
        )
    with working("summing the pairs"):
        result = jax.block_until_ready(data.measure())
    plan, estimate = data.plan, result.estimate
    if command.save_patches:
        _save_patches(command.save_patches, data)
    if data.maps is not None:
        plan.warn_if_bright(data.maps)
    if data.maps is not None and (estimate.bins.sectors or 1) > 1:
        with working("testing isotropy"):
            try:
                result.settings["isotropy"] = plan.isotropy(as_given(data.maps))._asdict()
            except ValueError as error:
                warn(f"Isotropy was not tested: {error}")
    # A catalogue's patches may be too narrow for a jackknife. A fit takes its own model's errors.
    has_doubt = estimate.is_catalogue and plan.patches and not isinstance(command, FitCommand)
    if command.errors or command.error_model or has_doubt:
        with working("computing error bars"):
            result = _with_errors(result, data, command.error_model, reference)
    return dataclasses.replace(result, estimate=jax.device_get(result.estimate))


def as_given(maps: list[np.ndarray]) -> Any:
    """Maps as a plan takes them: one alone, or a list of more."""
    return maps if len(maps) > 1 else maps[0]


def _with_errors(result: Result, data: Dataset, text: str | None, reference: Any) -> Result:
    model: Any = None if text is None else parse_model(text, complete=True)
    if model is not None and (
        count := len(result.estimate.names)
    ):  # It is the correlation of every pair.
        model = models.Coregional([(np.ones((count, count)), model)])
    bars = data.plan.error_bars(result.estimate, model, data.maps)
    settings = result.settings | ({"errors": bars.assumption} if bars.assumption else {})
    result = dataclasses.replace(result, estimate=bars.estimate, settings=settings)
    if bars.limits is None:
        return result
    settings["errors"] += f". low and high are {LEVEL:.0%} limits that allow for C being uncertain"
    return dataclasses.replace(
        result, intervals=bars.limits(LEVEL, reference), field_intervals=bars.limits(LEVEL, "field")
    )


def _save_patches(path: str, data: Dataset) -> None:
    patches = data.plan.patches
    assert patches is not None
    if patches.names:
        raise ValueError(
            "The patches were given as labels, and their centres would give other patches; drop "
            "--save-patches, and pass the labels again."
        )
    write_centres(path, np.asarray(patches.centres), data.axes)
