"""`jaxcorr estimate`."""

import argparse
import dataclasses
import inspect
from collections.abc import Callable, Iterable

import jax
import numpy as np

from jaxcorr.bins.kernels import Kernel
from jaxcorr.cli.arguments import given_options
from jaxcorr.cli.error_bars import with_catalogue_errors, with_checked_patches, with_errors
from jaxcorr.cli.report import check_outputs, report
from jaxcorr.cli.terminal import working
from jaxcorr.errors.samples import Samples
from jaxcorr.geometry.patches import Patches
from jaxcorr.io import Observation, Result, read, read_catalogue
from jaxcorr.io.reading.catalogue import Catalogue
from jaxcorr.io.reading.options import flag_of
from jaxcorr.io.reading.patches import Asked, Axes, write_centres
from jaxcorr.io.saving.arrays import Settings
from jaxcorr.models.text import parse_model
from jaxcorr.support.messages import warn

FOR_ALL = ("others", "joint")
FOR_ERRORS = ("errors", "error_model")
FOR_MAPS = ("counts", "bands", *FOR_ERRORS)


def run(options: argparse.Namespace) -> None:
    """Read, estimate, and report."""
    check_outputs(options, [options.path])
    report(options, measured(options)[0])


def measured(options: argparse.Namespace) -> tuple[Result, Observation | Catalogue]:
    """The result for a file, and what was read."""
    model = checked_model(options)
    if options.randoms is None and options.periodic is None:
        return _of_a_map(options, model)
    with working("reading"):
        catalogue = read_catalogue(**catalogue_keywords(options))
    check_outputs(options, catalogue.inputs)
    return measure_catalogue(options, catalogue, model), catalogue


def checked_model(options: argparse.Namespace) -> Kernel | None:
    """The model for the errors, if any, after a check that the options go together."""
    if options.save_patches and (options.patches is None or Asked.of(options.patches).column):
        raise ValueError("--save-patches saves centres, so it needs --patches N or their table.")
    is_map = options.randoms is None and options.periodic is None
    if is_map and (options.redshift or options.distance):
        raise ValueError("A redshift or a distance is for a catalogue; pass --randoms too.")
    if options.patches is not None and (options.errors or options.error_model):
        raise ValueError("Errors come from --patches or from a model (--errors), not from both.")
    return None if options.error_model is None else parse_model(options.error_model, complete=True)


def refuse_unused(options: argparse.Namespace, used: Iterable[str], kind: str) -> None:
    """Refuse any option for reading that was given, and is not among those `used`."""
    if unused := [name for name in given_options(options) if name not in (*FOR_ALL, *used)]:
        flags = ", ".join(flag_of(name, getattr(options, name)) for name in unused)
        raise ValueError(f"{flags} does not apply to {kind}; drop it.")


def _keywords(
    reader: Callable[..., object], options: argparse.Namespace, used: tuple[str, ...], kind: str
) -> Settings:
    """The options that `reader` takes."""
    taken = inspect.signature(reader).parameters
    refuse_unused(options, (*taken, *used, "save_patches"), kind)
    return {name: value for name, value in vars(options).items() if name in taken}


def map_keywords(options: argparse.Namespace) -> Settings:
    """The options that `read` takes."""
    keywords = _keywords(read, options, FOR_MAPS, "a map without --randoms")
    return keywords | ({"exposure": 1.0} if options.counts and options.exposure is None else {})


def catalogue_keywords(options: argparse.Namespace) -> Settings:
    """The options that `read_catalogue` takes."""
    return _keywords(read_catalogue, options, FOR_ERRORS, "a catalogue")


def measure_catalogue(
    options: argparse.Namespace, catalogue: Catalogue, model: Kernel | None, is_first: bool = True
) -> Result:
    """A catalogue's result. Patches are saved for the first of many alone."""
    with working(
        f"summing the pairs of {len(catalogue.randoms.weights):,} randoms and the objects"
    ):
        result = _on_the_host(catalogue.measure())
    if is_first:
        save_patches(options, catalogue.plan.patches, catalogue.axes)
    if options.errors or model is not None:
        with working("computing error bars"):
            result = with_catalogue_errors(catalogue.plan, result, model)
    elif options.command == "estimate":  # A fit takes its own model's errors.
        with working("checking the patches"):
            result = with_checked_patches(catalogue, result)
    return result


def _of_a_map(options: argparse.Namespace, model: Kernel | None) -> tuple[Result, Observation]:
    with working("reading"):
        data = read(**map_keywords(options))
    check_outputs(options, data.inputs)
    with working(f"summing the pairs of {data.geometry.size:,} samples"):
        result = _on_the_host(data.measure())
    if options.cross is None:
        Samples.of(data.plan.measurement, data.values).warn_if_bright()
    save_patches(options, data.plan.patches, data.axes)
    if options.sectors and options.sectors > 1 and options.cross is None:
        with working("testing isotropy"):
            try:
                test = data.plan.isotropy(data.values)
                result.settings["isotropy"] = test._asdict()
            except ValueError as error:
                warn(f"Isotropy was not tested: {error}")
    if options.errors or model is not None:
        with working("computing error bars"):
            result = with_errors(data, result, model, options.reference)
    return result, data


def save_patches(options: argparse.Namespace, patches: Patches | None, axes: Axes) -> None:
    """Save their centres, if that was asked for."""
    if options.save_patches and patches is not None:
        if patches.names:
            raise ValueError(
                "The patches were given as labels, and their centres would give other patches; "
                "drop --save-patches, and pass the labels again."
            )
        write_centres(options.save_patches, np.asarray(patches.centres), axes)


def _on_the_host(result: Result) -> Result:
    estimate, variogram = jax.device_get((result.estimate, result.variogram))
    return dataclasses.replace(result, estimate=estimate, variogram=variogram)
