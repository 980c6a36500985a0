"""`jaxcorr estimate`."""

import argparse
import dataclasses
import inspect
from collections.abc import Callable, Iterable

import jax
import numpy as np

from jaxcorr.bins.kernels import Kernel
from jaxcorr.cli.error_bars import check_patches, with_catalogue_errors, with_errors
from jaxcorr.cli.report import check_outputs, report
from jaxcorr.cli.terminal import working
from jaxcorr.errors.samples import Samples
from jaxcorr.estimator.variogram import variogram_of
from jaxcorr.geometry.patches import Patches
from jaxcorr.io import Observation, Result, read, read_catalogue
from jaxcorr.io.reading.catalogue import Catalogue
from jaxcorr.io.reading.patches import Asked, Axes, write_centres
from jaxcorr.io.saving.arrays import Settings
from jaxcorr.models.text import parse_model
from jaxcorr.support.messages import warn

NOT_FOR_READING = ("command", "path", "others", "reference", "output", "plot", "no_cache", "joint")
FOR_FITS = ("model", "anisotropic", "fix", "covariance")
FOR_ERRORS = ("errors", "error_model")
FOR_MAPS = ("counts", "bands", "variogram", *FOR_ERRORS)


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


def warn_of_unused(options: argparse.Namespace, used: Iterable[str], kind: str) -> None:
    """Warn of each option for reading that was given, and is not among those `used`."""
    known = {*NOT_FOR_READING, *FOR_FITS, *used}
    for name, value in vars(options).items():
        if name not in known and value not in (None, False, "tophat"):
            warn(f"--{name.replace('_', '-')} does not apply to {kind}, and is ignored.")


def _keywords(
    reader: Callable[..., object], options: argparse.Namespace, used: tuple[str, ...], kind: str
) -> Settings:
    """The options that `reader` takes."""
    taken = inspect.signature(reader).parameters
    warn_of_unused(options, (*taken, *used, "save_patches"), kind)
    return {name: value for name, value in vars(options).items() if name in taken}


def map_keywords(options: argparse.Namespace) -> Settings:
    """The options that `read` takes."""
    keywords = _keywords(read, options, FOR_MAPS, "a map without --randoms")
    return keywords | ({"exposure": 1.0} if options.counts and options.exposure is None else {})


def catalogue_keywords(options: argparse.Namespace) -> Settings:
    """The options that `read_catalogue` takes."""
    keywords = _keywords(read_catalogue, options, FOR_ERRORS, "a catalogue")
    return keywords | {"basis": options.basis or "tophat"}


def measure_catalogue(
    options: argparse.Namespace, catalogue: Catalogue, model: Kernel | None, is_first: bool = True
) -> Result:
    """A catalogue's result. Patches are saved and checked for the first of many alone."""
    with working(
        f"summing the pairs of {len(catalogue.randoms.weights):,} randoms and the objects"
    ):
        result = _on_the_host(catalogue.measure())
    if is_first:
        save_patches(options, catalogue.plan.patches, catalogue.axes)
    if options.errors or model is not None:
        with working("computing error bars"):
            result = with_catalogue_errors(catalogue.plan, result, model)
    elif is_first and options.command == "estimate":  # A fit checks them against its own model.
        with working("checking the patches"):
            check_patches(catalogue, result.estimate)
    return result


def _of_a_map(options: argparse.Namespace, model: Kernel | None) -> tuple[Result, Observation]:
    with working("reading"):
        data = read(**map_keywords(options))
    check_outputs(options, data.inputs)
    with working(f"summing the pairs of {data.geometry.size:,} samples"):
        result = _on_the_host(data.measure())
        if options.variogram:
            found = variogram_of(
                data.plan.measurement, [x.values for x in data.maps], result.estimate
            )
            result = dataclasses.replace(result, variogram=jax.device_get(found))
    if options.cross is None:
        Samples.of(data.plan.measurement, data.values).warn_if_bright()
    save_patches(options, data.plan.patches, data.axes)
    if options.sectors and options.sectors > 1 and options.cross is None:
        with working("testing isotropy"):
            try:
                result.settings["isotropy"] = data.plan.isotropy(data.values)._asdict()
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
            warn("The patches were given as labels, so their centres will give other patches.")
        write_centres(options.save_patches, np.asarray(patches.centres), axes)


def _on_the_host(result: Result) -> Result:
    return dataclasses.replace(result, estimate=jax.device_get(result.estimate))
