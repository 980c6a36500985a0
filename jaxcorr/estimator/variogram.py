"""The variogram, an independent route to the same shape."""

from collections.abc import Iterable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxcorr.bins.kernels import Kernel, Mapped
from jaxcorr.bins.steps import Steps
from jaxcorr.estimator.describe import checked_maps
from jaxcorr.estimator.measurement import Measurement
from jaxcorr.estimator.response import make_response
from jaxcorr.estimator.result import Estimate
from jaxcorr.estimator.scatter import Curve, Valid
from jaxcorr.estimator.solve import Solver, solver
from jaxcorr.sums.differences import Differences
from jaxcorr.sums.engine import Engine
from jaxcorr.support.arithmetic import epsilon, magnitude, matmul, nan_unless
from jaxcorr.support.arrays import require_in_range
from jaxcorr.support.compiling import compiled, lenient
from jaxcorr.support.pytree import fill, pytree, replace, with_attributes
from jaxcorr.support.types import Array, ArrayLike, Float, Map, Shown

# Self-pairs are subtracted from their bin, which leaves this many units in the last place.
SELF_ULPS = 64


class _Columns(NamedTuple):
    separation: Curve
    semivariance: Curve
    correlation: Curve
    valid: Valid


@with_attributes("estimate")
class Variogram(_Columns):
    """A variogram over the bins asked for. Invalid bins hold 0. It unpacks as its first four.

    Attributes:
        separation: The middle of each bin, or each node.
        semivariance: γ = C(0) − C.
        correlation: −γ less its mean over the valid bins, to compare with `Estimate.correlation`.
        valid: Whether the data determine each bin.
        estimate: The corrected `Estimate` from the same pairs, which fits and stacks use.
        direction: With sectors, each entry's direction in radians, and otherwise None.
    """

    estimate: Estimate

    @classmethod
    def of(cls, columns: Iterable[Array], estimate: Estimate) -> "Variogram":
        """The variogram with these four columns."""
        return fill(cls(*columns), estimate=estimate)

    @property
    def direction(self) -> np.ndarray | None:
        return self.estimate.direction


@lenient
def variogram_of(measurement: Measurement, values: ArrayLike, estimate: Estimate) -> Variogram:
    """The variogram of a map of values whose estimate is known."""
    if measurement.counted or measurement.crossed or measurement.projects:
        raise ValueError(
            "A variogram is of one map of values, with no templates, trend or groups; otherwise "
            "use the corrected estimate, which is the same shape upside down."
        )
    maps, _ = checked_maps(measurement, values)
    columns = _variogram(measurement, maps[0])
    require_in_range(columns.semivariance)
    return Variogram.of(columns, estimate)


def _solver(measurement: Measurement) -> Solver:
    """From half the sums of squared differences to γ: itself in `inverse`, centred in `shape`."""
    engine = measurement.coupling.engine
    bins = measurement.geometry.bins
    alpha = measurement.coupling.weights
    # H γ = halves. Taking the average over all pairs out of both sides leaves the same kind of
    # system as the estimator's, with the same treatment of undetermined bins.
    overlap = engine.overlap(alpha)
    self_weight = bins.self_pairs(alpha.dtype) * jnp.sum(alpha**2)
    round_off = engine.round_off(alpha, alpha, overlap.sum(axis=1))
    round_off += SELF_ULPS * epsilon(alpha) * self_weight
    overlap -= jnp.diag(self_weight)
    total = jnp.where(jnp.sum(alpha != 0) > 1, overlap.sum(), 1)
    overlap = overlap / total
    n = overlap.sum(axis=1)
    response = make_response(overlap - jnp.outer(n, n), n, jnp.diagonal(overlap), round_off / total)
    solved = solver(response, bins)
    inverse, shape = (x - matmul(x, n)[:, None] for x in (solved.inverse, solved.shape))
    return Solver((inverse + 1 - matmul(n, inverse)) / total, shape / total, solved.valid)


@compiled(light=True)
def _variogram(measurement: Measurement, values: Map) -> _Columns:
    engine = measurement.coupling.engine
    bins = measurement.geometry.bins
    detector = measurement.detectors[0]
    side = measurement.coupling.sides[0]
    alpha = side.weights
    values = jnp.where(alpha != 0, side.residual(side.residual(values)), 0)
    unit = magnitude(values)
    values = values / unit
    noise = 0 if detector.noise_variance is None else detector.noise_variance / unit / unit
    halves = engine.pair_sums(alpha, alpha * (values**2 - noise)) - engine.pair_sums(alpha * values)
    halves += bins.self_pairs(alpha.dtype) * jnp.sum(alpha**2 * noise)
    solved = _solver(measurement)
    semivariance = jnp.where(solved.valid, matmul(solved.inverse[bins.visible], halves), 0)
    sound = jnp.all(jnp.isfinite(halves))
    return _Columns(
        separation=bins.limits()[1].astype(alpha.dtype),
        semivariance=nan_unless(sound, semivariance * unit * unit),
        correlation=nan_unless(sound, -matmul(solved.shape, halves) * unit * unit),
        valid=solved.valid & sound,
    )


@pytree
class Semivariances:
    """A measurement whose shape is the semivariance, and the function from a model to its mean."""

    measurement: Measurement  # Its engine takes differences, so it has the variogram's covariance.
    steps: Steps | None
    step_weights: Float[Array, " steps"] | None

    def __call__(self, model: Kernel) -> Shown:
        coupling = self.measurement.coupling
        kernel = self.measurement.blurred(model)
        variance = kernel(jnp.zeros(()))
        kernel = Mapped(kernel, lambda c: (variance - c).astype(self.measurement.dtype))
        if self.steps is None or self.step_weights is None:
            halves = self.measurement.geometry.engine.times(kernel).pair_sums(coupling.weights)
        else:
            halves = (self.steps.fold * self.step_weights * self.steps.values(kernel)).sum(axis=1)
        return matmul(coupling.solver.shape, halves)


def semivariances(measurement: Measurement) -> Semivariances:
    """Those of a measurement that has a variogram."""
    return _semivariances(measurement, *(measurement.coupling.engine.stepped() or (None, None)))


@compiled(light=True)
def _semivariances(
    measurement: Measurement, fine: Engine | None, steps: Steps | None
) -> Semivariances:
    coupling = measurement.coupling
    solved = _solver(measurement)
    shape = solved.inverse[measurement.geometry.bins.visible] * solved.valid[:, None]
    engine = Differences.of(coupling.engine, coupling.weights)
    differenced = replace(coupling, engine=engine, solver=replace(solved, shape=shape))
    step_weights = None if fine is None else fine.pair_sums(coupling.weights)
    return Semivariances(replace(measurement, coupling=differenced), steps, step_weights)
