"""The variogram, an independent route to the same shape."""

from collections.abc import Sequence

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
from jaxcorr.estimator.tabulate import is_printable, named, places_of, tabulate
from jaxcorr.sums.differences import Differences
from jaxcorr.sums.engine import Engine
from jaxcorr.support.arithmetic import epsilon, magnitude, matmul, nan_unless, safe_sqrt
from jaxcorr.support.arrays import is_traced, require_in_range
from jaxcorr.support.compiling import compiled, numpy_promotion
from jaxcorr.support.pytree import pytree, replace, static
from jaxcorr.support.types import Array, ArrayLike, Float, Map, Shown

# Self-pairs are subtracted from their bin, which leaves this many units in the last place.
SELF_ULPS = 64


@pytree
class Variogram:
    """A variogram over the bins asked for. Invalid bins hold 0.

    Attributes:
        separation: The middle of each bin, or each node.
        semivariance: γ = C(0) − C.
        correlation: −γ less its mean over the valid bins, to compare with `Estimate.correlation`.
        valid: Whether the data determine each bin.
        estimate: The corrected `Estimate` from the same pairs, which fits and stacks use.
        pairs: The number of pairs of distinct samples in each bin, each counted once. It is None
            if the variogram was saved without them.
        error: The standard error of `semivariance` that a model implies, or None.
        is_cross: Whether it is the cross-variogram of two maps.
    """

    separation: Curve
    semivariance: Curve
    correlation: Curve
    valid: Valid
    estimate: Estimate
    pairs: Curve | None = None
    error: Curve | None = None
    is_cross: bool = static(default=False)

    @property
    def direction(self) -> np.ndarray | None:
        """With sectors, each entry's direction in radians, and otherwise None."""
        return self.estimate.direction

    def with_error(self, error: Curve) -> "Variogram":
        """A copy that carries these standard errors of `semivariance`."""
        return replace(self, error=error)

    def __repr__(self) -> str:
        if not is_printable(self, self.semivariance):
            return f"Variogram(semivariance of shape {getattr(self.semivariance, 'shape', None)})"
        columns = named(self, ("semivariance", "error", "pairs"))
        return tabulate(places_of(self.estimate) | columns, self.valid)


@numpy_promotion
def variogram_of(
    measurement: Measurement, given: Sequence[ArrayLike], estimate: Estimate
) -> Variogram:
    """The variogram of one map of values, or the cross-variogram of two, with this estimate."""
    if measurement.projects or any(x.exposure is not None for x in measurement.detectors):
        raise ValueError(
            "A variogram is of one map of values or two, with no templates, trend or groups; "
            "otherwise use the corrected estimate, which is the same shape upside down."
        )
    maps, _ = checked_maps(measurement, *given)
    weights = [side.weights for side in measurement.sides]
    if measurement.crossed and not is_traced(weights) and np.all(weights, axis=0).sum() < 2:
        raise ValueError(
            "A cross-variogram needs samples at which both maps are observed; without them, use "
            "the cross-correlation."
        )
    found = Variogram(
        **_variogram(measurement, maps), estimate=estimate, is_cross=measurement.crossed
    )
    require_in_range(found.semivariance)
    return found


def _common_weights(measurement: Measurement) -> Map:
    """α, or the geometric mean of two maps' own."""
    if not measurement.crossed:
        return measurement.coupling.weights
    both = safe_sqrt(measurement.sides[0].weights) * safe_sqrt(measurement.sides[1].weights)
    return both / both.sum()


def _solver(measurement: Measurement) -> Solver:
    """From half the sums of squared differences to γ: itself in `inverse`, centred in `shape`."""
    engine = measurement.coupling.engine
    bins = measurement.geometry.bins
    alpha = _common_weights(measurement)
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
def _variogram(measurement: Measurement, maps: Sequence[Map]) -> dict[str, Array]:
    engine = measurement.coupling.engine
    bins = measurement.geometry.bins
    alpha = _common_weights(measurement)
    for _ in range(2):  # The second pass removes the first one's round-off.
        maps = [jnp.where(alpha != 0, x - matmul(alpha, x), 0) for x in maps]
    units = list(map(magnitude, maps))
    maps = list(map(jnp.divide, maps, units))
    known = (
        measurement.shared_noise if measurement.crossed else measurement.detectors[0].noise_variance
    )
    noise = 0 if known is None else known / units[0] / units[-1]
    halves = engine.pair_sums(alpha, alpha * (maps[0] * maps[-1] - noise))
    halves -= engine.pair_sums(*(alpha * x for x in maps))
    halves += bins.self_pairs(alpha.dtype) * jnp.sum(alpha**2 * noise)
    solved = _solver(measurement)
    semivariance = jnp.where(solved.valid, matmul(solved.inverse[bins.visible], halves), 0)
    sound = jnp.all(jnp.isfinite(halves))
    seen = (alpha != 0).astype(alpha.dtype)
    ordered = engine.pair_sums(seen) - bins.self_pairs(alpha.dtype) * seen.sum()
    return {
        "separation": bins.limits()[1].astype(alpha.dtype),
        "semivariance": nan_unless(sound, semivariance * units[0] * units[-1]),
        "correlation": nan_unless(sound, -matmul(solved.shape, halves) * units[0] * units[-1]),
        "valid": solved.valid & sound,
        "pairs": jnp.maximum(jnp.round(ordered[bins.visible] / 2), 0),
    }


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
