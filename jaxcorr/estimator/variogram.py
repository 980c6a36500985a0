"""The variogram, an independent route to the same shape."""

from collections.abc import Iterable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxcorr.estimator.describe import checked_maps
from jaxcorr.estimator.measurement import Measurement
from jaxcorr.estimator.response import make_response
from jaxcorr.estimator.result import Estimate
from jaxcorr.estimator.scatter import Curve, Valid
from jaxcorr.estimator.solve import solver
from jaxcorr.support.arithmetic import epsilon, magnitude, matmul, nan_unless
from jaxcorr.support.arrays import require_in_range
from jaxcorr.support.compiling import compiled, lenient
from jaxcorr.support.pytree import fill, with_attributes
from jaxcorr.support.types import Array, ArrayLike, Map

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
            "A variogram is of one map of values, with no templates or trend; otherwise use the "
            "corrected estimate, which is the same shape upside down."
        )
    maps, _ = checked_maps(measurement, values)
    columns = _variogram(measurement, maps[0])
    require_in_range(columns.semivariance)
    return Variogram.of(columns, estimate)


@compiled(light=True)
def _variogram(measurement: Measurement, values: Map) -> _Columns:
    engine = measurement.coupling.engine
    bins = measurement.geometry.bins
    detector = measurement.detectors[0]
    side = measurement.coupling.sides[0]
    alpha = side.weights
    own = bins.self_pairs(alpha.dtype)
    values = jnp.where(alpha != 0, side.residual(side.residual(values)), 0)
    unit = magnitude(values)
    values = values / unit
    noise = 0 if detector.noise_variance is None else detector.noise_variance / unit / unit
    halves = engine.pair_sums(alpha, alpha * (values**2 - noise))
    halves += own * jnp.sum(alpha**2 * noise) - engine.pair_sums(alpha * values)

    # H γ = halves. Taking the average over all pairs out of both sides leaves the same kind of
    # system as the estimator's, with the same treatment of undetermined bins.
    overlap = engine.overlap(alpha)
    self_weight = own * jnp.sum(alpha**2)
    round_off = engine.round_off(alpha, alpha, overlap.sum(axis=1))
    round_off += SELF_ULPS * epsilon(alpha) * self_weight
    overlap -= jnp.diag(self_weight)
    total = jnp.where(jnp.sum(alpha != 0) > 1, overlap.sum(), 1)
    overlap = overlap / total
    halves = halves / total
    n = overlap.sum(axis=1)
    response = make_response(overlap - jnp.outer(n, n), n, jnp.diagonal(overlap), round_off / total)
    solved = solver(response, bins)
    sums = halves - n * halves.sum()
    full = matmul(solved.inverse, sums)
    full += halves.sum() - matmul(n, full)
    semivariance = jnp.where(solved.valid, full[bins.visible], 0)
    sound = jnp.all(jnp.isfinite(halves))
    return _Columns(
        separation=bins.limits()[1].astype(alpha.dtype),
        semivariance=nan_unless(sound, semivariance * unit * unit),
        correlation=nan_unless(sound, -matmul(solved.shape, sums) * unit * unit),
        valid=solved.valid & sound,
    )
