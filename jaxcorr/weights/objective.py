"""What a search for weights minimises, and how long it goes on."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcorr.bins.kernels import Kernel
from jaxcorr.errors.covariances import ScaledCovariance
from jaxcorr.estimator.expectation import forward
from jaxcorr.estimator.measurement import Measurement
from jaxcorr.estimator.scatter import split_covariance
from jaxcorr.estimator.solve import hidden_modes
from jaxcorr.fitting.least_squares import Fisher, parameter_covariance
from jaxcorr.fitting.likelihood import whitener
from jaxcorr.fitting.parameters import Coordinates
from jaxcorr.models.entries import from_vector, select_parameters
from jaxcorr.support.arithmetic import matmul
from jaxcorr.support.arrays import whole_number
from jaxcorr.support.types import Array, ArrayLike, Bool, Scalar
from jaxcorr.weights.descent import Optimizer

# Up to this many samples the objective is exact and every weight is free.
EXACT_SAMPLES = 1024
# The most steps by default. An exact step costs the cube of the samples; one on a copy does not.
SMALL_SAMPLES = 512
SMALL_STEPS, EXACT_STEPS, COARSE_STEPS = 80, 32, 48


class Search(NamedTuple):
    """The options that shape the compiled program."""

    chosen: tuple[bool, ...]  # The bins, or the parameters, whose variances are summed.
    of_parameters: bool
    objective: Callable[[Array], Array] | None
    optimizer: Optimizer | None
    steps: int
    smoothing: float

    @classmethod
    def checked(
        cls,
        measurement: Measurement,
        model: Kernel,
        bins: ArrayLike | None,
        parameter: str | None,
        objective: Callable[[Array], Array] | None,
        optimizer: Optimizer | None,
        steps: int | None,
        smoothing: float | None,
    ) -> "Search":
        """The search for a user's arguments; see `optimize_weights`."""
        if sum(choice is not None for choice in (bins, parameter, objective)) > 1:
            raise ValueError(
                "bins, parameter and objective each set the objective; pass one of them."
            )
        if smoothing is not None and not 0 <= smoothing < np.inf:
            raise ValueError(f"smoothing must be a length, zero or more, but got {smoothing}.")
        if parameter is None:
            chosen = _chosen_bins(len(measurement.coupling.solver.valid), bins)
        else:
            chosen = select_parameters(model, parameter)
        return cls(
            chosen=tuple(chosen.tolist()),
            of_parameters=parameter is not None,
            # A fresh wrapper, since what the user's function refers to may have changed.
            objective=objective and functools.partial(objective),
            optimizer=optimizer,
            steps=_default_steps(measurement.geometry.size)
            if steps is None
            else whole_number("steps", steps),
            smoothing=float(smoothing or 0),
        )

    def goal(
        self,
        measurement: Measurement,
        model: Kernel,
        found: ScaledCovariance,
        blurred: Callable[[Kernel], Kernel] = lambda model: model,
    ) -> Scalar:
        """The objective for this covariance. A copy has no PSF, so is told how models blur."""
        if self.objective is not None:
            return self.objective(found.covariance * found.unit * found.unit)
        covariance = found.covariance
        if self.of_parameters:
            covariance = _of_parameters(measurement, model, found, blurred)
        return jnp.sum(jnp.diagonal(covariance) * np.array(self.chosen))


def _of_parameters(
    measurement: Measurement,
    model: Kernel,
    found: ScaledCovariance,
    blurred: Callable[[Kernel], Kernel],
) -> Fisher:
    """The covariance of the model's parameters, in steps of their `Coordinates`."""
    place = Coordinates.about(model, measurement.geometry.extent)
    predict = forward(measurement)

    def shape(step: Array) -> Array:
        return predict(blurred(from_vector(model, place.values(step))), 0 * found.unit).correlation

    modes = hidden_modes(predict.response, predict.bins)[:, predict.bins.visible]
    whiten = whitener(*split_covariance(found.covariance), predict.solver.valid, modes)
    slopes = jax.vmap(whiten, 1)(jax.jacfwd(shape)(0 * place.sizes) / found.unit)
    return parameter_covariance(matmul(slopes, slopes.T), jnp.ones(len(slopes), bool))


def _default_steps(size: int) -> int:
    if size > EXACT_SAMPLES:
        return COARSE_STEPS
    return SMALL_STEPS if size <= SMALL_SAMPLES else EXACT_STEPS


def _chosen_bins(count: int, bins: ArrayLike | None) -> Bool[np.ndarray, " shown"]:
    chosen = np.zeros(count, bool)
    try:
        chosen[slice(None) if bins is None else bins] = True
    except IndexError as error:
        raise ValueError(f"bins must select from the {count} bins: {error}") from error
    if not chosen.any():
        raise ValueError("bins selects no bin; choose at least one.")
    return chosen
