"""The estimator's exact ensemble mean."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxcorr._support.arithmetic import matmul
from jaxcorr._support.compiling import compiled
from jaxcorr._support.pytree import pytree, static
from jaxcorr._support.types import Array
from jaxcorr.bins.kernels import Kernel
from jaxcorr.bins.membership import Bins
from jaxcorr.estimator.measurement import Measurement
from jaxcorr.estimator.response import Response
from jaxcorr.estimator.result import Estimate, assemble, make_equations
from jaxcorr.estimator.solve import Solver
from jaxcorr.estimator.terms import Coupling, couple, each_column


@pytree
class Direct:
    """A model's pair sums tr(d_p W C W), and its average over all pairs, by convolution.

    For the mean alone this is Σ_ij d_ij(p) α_i α_j (C_ij − 2 B¹_i + B²), in the paper's symbols.
    """

    coupling: Coupling
    psf: Any

    def __call__(self, model: Kernel) -> tuple[Array, Array]:
        engine = self.coupling.engine
        sides = self.coupling.sides
        kernel = model if self.psf is None else self.psf.blur_kernel(model)
        spread = [engine.convolve(side.weighted, kernel) for side in sides]

        def mixed(k: int) -> Array:
            pairs = (sides[-1 - k].weights * spread[k], sides[k].weighted)
            return each_column(lambda x: engine.pair_sums(*x), pairs).sum(axis=0)

        inner = matmul(spread[0], sides[-1].weighted.T)
        direct = engine.times(kernel).pair_sums(
            sides[0].weights, sides[1].weights if sides[1:] else None
        )
        both = 2 * mixed(0) if len(sides) == 1 else mixed(0) + mixed(1)
        return direct - both + self.coupling.contracted(inner), inner[0, 0]


@pytree
class Stepped:
    """The same from the response to C in steps much finer than the bins."""

    matrix: Array
    separations: Array
    pair_weight: Array

    def __call__(self, model: Kernel) -> tuple[Array, Array]:
        values = model(self.separations).astype(self.matrix.dtype)
        return matmul(self.matrix, values), matmul(self.pair_weight, values)


@pytree
class Forward:
    """A measurement as a function from a model to its mean estimate, without noise."""

    bins: Bins
    response: Response
    solver: Solver
    scale: Array
    signal: Direct | Stepped
    relative: bool = static(default=False)  # Whether models are in units of the squared mean.
    signed: bool = static(default=False)  # Whether they may be negative, as between two maps.

    def __call__(self, model: Kernel, mean: Array, noise: Array | float = 0.0) -> Estimate:
        means = jnp.broadcast_to(mean, 2)
        signal, level = self.signal(model)
        if self.relative:
            signal, level = (x * means[0] * means[1] for x in (signal, level))
        sums = make_equations(self.response, signal, 0.0, *means)
        sums = sums._replace(
            naive=sums.naive + jnp.where(self.response.populated, noise, 0), level=level
        )
        return assemble(self.bins, sums, self.scale, self.solver)


mean_estimate = compiled(light=True)(Forward.__call__)


def forward(measurement: Measurement) -> Forward:
    """The forward model of a measurement of maps."""
    coupling = measurement.coupling
    signal: Direct | Stepped = Direct(coupling, measurement.psf)
    if stepped := coupling.engine.stepped():
        engine, steps = stepped
        fine = couple(engine, coupling.sides).response
        signal = Stepped(
            matmul(steps.fold.astype(measurement.dtype), fine.normal),
            steps.separations,
            fine.pair_weight,
        )
    return Forward(
        measurement.geometry.bins,
        coupling.response,
        measurement.coupling.solver,
        coupling.scale,
        signal,
        signed=measurement.crossed,
    )


def expectation(measurement: Measurement, model: Kernel, mean: Array) -> Estimate:
    """The mean estimate, noise included, for a field with this C and this mean or these two."""
    coupling = measurement.coupling
    noise = measurement.coupling.noise.sum(axis=0)
    if measurement.counted and not measurement.crossed:
        detector = measurement.detectors[0]
        rows = measurement.coupling.noise
        if measurement.projects:
            rows = jax.vmap(coupling.white_noise)(detector.excesses(coupling.weights))
        noise = (mean.ravel()[0] * rows[0] + rows[1] / detector.unit) / detector.unit
    return forward(measurement)(model, mean, noise)
