"""`jaxcorr weights`."""

import dataclasses
from pathlib import Path

import numpy as np

from jaxcorr.cli.commands import WeightsCommand
from jaxcorr.cli.terminal import show, working
from jaxcorr.io.reading.observation import observations
from jaxcorr.io.reading.patches import TABLE_SUFFIXES
from jaxcorr.io.writing import write_map
from jaxcorr.models.text import parse_model
from jaxcorr.options.reading import MapOptions
from jaxcorr.support.files import check_target


def run(command: WeightsCommand) -> int:
    """Read the exposure, optimise, and write."""
    model = parse_model(command.model, complete=True)
    given = MapOptions(path=command.files[0], **command.reading)
    if (command.mean is None) == (command.noise is None):
        raise ValueError("Pass either --mean, for counts, or --noise.")
    if command.mean is None and given.background is not None:
        raise ValueError("A background is for counts; pass --mean as well.")
    if Path(command.output).suffix.lower() in TABLE_SUFFIXES:
        raise ValueError(f"The weights are an array, so {command.output} must be FITS or .npy.")
    check_target(command.output)
    with working("reading"):
        (data,) = observations([given], is_exposure=True)
    check_target(command.output, data.inputs)
    exposure, field = np.asarray(data.exposure), data.field
    if command.noise is not None:
        noise = command.noise / np.where(exposure > 0, exposure, 1)
        diffuse = field.sides[0]._replace(exposure=None, spurious=None, noise_variance=noise)
        field = dataclasses.replace(field, sides=(diffuse,))
    with working(f"optimising {data.geometry.size:,} weights"):
        best = field.plan_on(data.geometry).optimize(model, mean=command.mean)
    # On the exposure's scale, so that the field keeps its share in a stack.
    weights = np.zeros(data.contents.values.shape)
    weights[data.kept] = np.ravel(best.weights) * exposure.sum() / np.sum(best.weights)
    write_map(command.output, weights, data.contents)
    show(
        f"The summed variance of the shape is {best.gain:.1%} below that with exposure weights.",
        "Pass the file as --weights, with the same bins and templates.",
    )
    return 0
