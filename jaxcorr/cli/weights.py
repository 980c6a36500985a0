"""`jaxcorr weights`."""

import argparse
import dataclasses

import numpy as np

from jaxcorr.cli.terminal import working
from jaxcorr.estimator.inputs import Maps
from jaxcorr.io.reading.observation import read_exposure
from jaxcorr.io.writing import write_map
from jaxcorr.models.text import parse_model
from jaxcorr.support.files import check_target

NOT_FOR_READING = ("command", "model", "mean", "noise", "output", "no_cache")


def run(options: argparse.Namespace) -> None:
    """Read the exposure, optimise, and write."""
    model = parse_model(options.model, complete=True)
    if options.mean is None and options.background is not None:
        raise ValueError("A background is for counts; pass --mean as well.")
    check_target(options.output)
    reading = {key: value for key, value in vars(options).items() if key not in NOT_FOR_READING}
    with working("reading"):
        data = read_exposure(reading)
    check_target(options.output, data.inputs)
    main = data.contents
    exposure = np.asarray(data.exposure)
    if main.healpix is None and main.columns is not None:
        raise ValueError(
            "Weights are written for images, arrays and HEALPix maps; for a table use "
            "Plan.optimize."
        )
    with working(f"optimising {data.geometry.size:,} weights"):
        field = data.field
        if options.mean is None:
            noise = options.noise / np.where(exposure > 0, exposure, 1)
            diffuse = Maps(weights=data.weights, noise_variance=noise, templates=data.templates)
            field = dataclasses.replace(field, sides=(diffuse,), free_background=False)
        plan = field.plan_on(data.geometry)
        best = plan.optimize(model, mean=options.mean)
    # On the exposure's scale, so that the field keeps its share in a stack.
    weights = np.zeros(main.values.shape)
    weights[data.kept] = np.ravel(best.weights) * exposure.sum() / np.sum(best.weights)
    write_map(options.output, weights, main)
    print(f"The summed variance of the shape is {best.gain:.1%} below that with exposure weights.")
    print("Pass the file as --weights, with the same bins and templates.")
