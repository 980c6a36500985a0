"""What a search for weights minimises, and how long it goes on."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag

from jaxcorr.bins.kernels import Kernel
from jaxcorr.errors.covariances import ScaledCovariance
from jaxcorr.estimator.expectation import Forward
from jaxcorr.estimator.scatter import split_covariance
from jaxcorr.estimator.solve import hidden_modes
from jaxcorr.fitting.least_squares import Fisher, parameter_covariance
from jaxcorr.fitting.likelihood import whitener
from jaxcorr.fitting.parameters import Coordinates
from jaxcorr.models.coregional import Coregional
from jaxcorr.models.entries import entry_names, from_vector, select_parameters
from jaxcorr.sums.engine import MapPairs
from jaxcorr.support.arithmetic import matmul
from jaxcorr.support.arrays import whole_number
from jaxcorr.support.types import Array, ArrayLike, Bool, Flag, Scalar
from jaxcorr.weights.descent import Optimizer


class Trial(NamedTuple):
    """What some weights would give."""

    found: ScaledCovariance
    forwards: Sequence[Forward]  # That of each pair.
    pairs: MapPairs
    extent: Scalar | float
    is_whole: Flag | bool = True  # Emptying a bin would lower the variance too, and must not count.
    counted: Bool[Array, "pairs shown"] | None = None  # The bins that count, if not all do.


class Search(NamedTuple):
    """The options that shape the compiled program."""

    chosen: tuple[bool, ...]  # The bins, or the parameters, whose variances are summed.
    of_parameters: bool
    objective: Callable[[Array], Array] | None
    optimizer: Optimizer | None = None
    steps: int | None = None
    smoothing: float = 0.0

    @classmethod
    def checked(
        cls,
        shown: int,
        model: Kernel,
        bins: ArrayLike | None,
        parameter: str | None,
        objective: Callable[[Array], Array] | None,
        optimizer: Optimizer | None = None,
        steps: int | None = None,
        smoothing: float | None = None,
    ) -> "Search":
        """The search for a plan with so many bins in each pair; see `Plan.optimize`."""
        if sum(choice is not None for choice in (bins, parameter, objective)) > 1:
            raise ValueError(
                "bins, parameter and objective each set the objective; pass one of them."
            )
        if smoothing is not None and not 0 <= smoothing < np.inf:
            raise ValueError(f"smoothing must be a length, zero or more, but got {smoothing}.")
        if parameter is None:
            chosen = _chosen_bins(shown, bins)
        else:
            chosen = select_parameters(model, parameter)
        return cls(
            chosen=tuple(chosen.tolist()),
            of_parameters=parameter is not None,
            # A fresh wrapper, since what the user's function refers to may have changed.
            objective=objective and functools.partial(objective),
            optimizer=optimizer,
            steps=None if steps is None else whole_number("steps", steps),
            smoothing=float(smoothing or 0),
        )

    def goal(self, trial: Trial, model: Kernel) -> Scalar:
        """The objective. Where pairs differ in their units, each counts in that of its variance."""
        found, chosen = trial.found, np.array(self.chosen)
        if self.objective is not None:
            value = self.objective(found.covariance * found.unit * found.unit[..., None])
        elif self.of_parameters:
            value = jnp.sum(jnp.diagonal(_of_parameters(trial, model)), where=chosen)
        else:
            value = _summed_variance(trial, chosen)
        return jnp.where(trial.is_whole, value, jnp.inf)


def _summed_variance(trial: Trial, chosen: Bool[np.ndarray, " shown"]) -> Scalar:
    """The shape has zero mean over the bins that count. Others are summed only if singled out."""
    matrix, summed = trial.found.covariance, np.tile(chosen, len(trial.pairs))
    if trial.counted is not None:
        means = (trial.counted / trial.counted.sum(axis=1, keepdims=True)).astype(matrix.dtype)
        centring = block_diag(*(jnp.eye(len(chosen), dtype=matrix.dtype) - x for x in means))
        valid = jnp.concatenate([x.solver.valid for x in trial.forwards])
        summed = summed & (trial.counted.ravel() if chosen.all() else valid)
        matrix = matmul(matmul(centring, matrix), centring.T)
    return jnp.sum(jnp.diagonal(matrix), where=summed)


def _of_parameters(trial: Trial, model: Kernel) -> Fisher:
    """The covariance of the model's parameters, in steps of their `Coordinates`."""
    found, forwards = trial.found, trial.forwards
    place, is_joint = Coordinates.about(model, trial.extent), isinstance(model, Coregional)

    def shapes(step: Array) -> Array:
        moved = from_vector(model, place.values(step))
        one = jnp.ones((), found.covariance.dtype)
        each = zip(forwards, trial.pairs, strict=True)
        return jnp.concatenate(
            [forward(moved[pair] if is_joint else moved, one).correlation for forward, pair in each]
        )

    modes = block_diag(*(hidden_modes(x.response, x.bins)[:, x.bins.visible] for x in forwards))
    valid = jnp.concatenate([x.solver.valid for x in forwards])
    whiten = whitener(*split_covariance(found.covariance), valid, modes, curves=len(forwards))
    slopes = jax.vmap(whiten)(jax.jacfwd(shapes)(0 * place.sizes).T / found.unit)
    # In a model of several fields each term's matrix does its amplitude's job.
    free = ~(is_joint & (entry_names(model) == "amplitude"))
    return parameter_covariance(matmul(slopes, slopes.T), free)


def _chosen_bins(count: int, bins: ArrayLike | None) -> Bool[np.ndarray, " shown"]:
    chosen = np.zeros(count, bool)
    try:
        chosen[slice(None) if bins is None else bins] = True
    except IndexError as error:
        raise ValueError(f"bins must select from the {count} bins: {error}") from error
    if not chosen.any():
        raise ValueError("bins selects no bin; choose at least one.")
    return chosen
