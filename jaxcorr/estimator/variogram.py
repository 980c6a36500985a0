"""The variogram, an independent route to the same shape."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcorr._support.arithmetic import magnitude, matmul, nan_unless
from jaxcorr._support.arrays import require_in_range
from jaxcorr._support.compiling import compiled, lenient
from jaxcorr._support.pytree import fill
from jaxcorr._support.types import Array, ArrayLike
from jaxcorr.estimator.describe import checked_maps
from jaxcorr.estimator.measurement import Measurement
from jaxcorr.estimator.response import make_response
from jaxcorr.estimator.result import Estimate
from jaxcorr.estimator.solve import solver


class _Columns(NamedTuple):
    separation: Array
    semivariance: Array
    correlation: Array
    valid: Array


@jax.tree_util.register_pytree_node_class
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
    def of(cls, columns: Any, estimate: Estimate) -> "Variogram":
        """The variogram with these four columns."""
        return fill(cls(*columns), estimate=estimate)

    @property
    def direction(self) -> Any:
        return self.estimate.direction

    def tree_flatten(self) -> tuple[Any, None]:
        return (tuple(self), vars(self).get("estimate")), None

    @classmethod
    def tree_unflatten(cls, _: None, children: Any) -> "Variogram":
        return cls.of(*children)


@lenient
def variogram_of(measurement: Measurement, values: ArrayLike, estimate: Estimate) -> Variogram:
    """The variogram of a map of values whose estimate is known."""
    if measurement.counted or measurement.crossed or measurement.projects:
        raise ValueError(
            "A variogram is of one map of values, with no templates or trend; otherwise use the "
            "corrected estimate, which is the same shape upside down."
        )
    columns = _variogram(measurement, checked_maps(measurement, values)[0][0])
    require_in_range(columns.semivariance)
    return Variogram.of(columns, estimate)


@compiled(light=True)
def _variogram(measurement: Measurement, values: Array) -> _Columns:
    engine = measurement.coupling.engine
    bins = measurement.geometry.bins
    detector = measurement.detectors[0]
    side = measurement.coupling.sides[0]
    alpha = side.weights
    own = jnp.arange(bins.count) == bins.self_bin()
    values = jnp.where(alpha != 0, side.residual(side.residual(values)), 0)
    unit = magnitude(values)
    values = values / unit
    noise = 0 if detector.noise_variance is None else detector.noise_variance / unit / unit
    halves = engine.pair_sums(alpha, alpha * (values**2 - noise))
    halves += own * jnp.sum(alpha**2 * noise) - engine.pair_sums(alpha * values)

    # H γ = halves. Taking the average over all pairs out of both sides leaves the same kind of
    # system as the estimator's, with the same treatment of undetermined bins.
    overlap = engine.overlap(alpha)
    round_off = engine.round_off(alpha, alpha, overlap.sum(axis=1))
    round_off += 64 * jnp.finfo(alpha.dtype).eps * own * jnp.sum(alpha**2)
    overlap -= jnp.diag(own * jnp.sum(alpha**2))
    total = jnp.where(jnp.sum(alpha != 0) > 1, overlap.sum(), 1)
    overlap = overlap / total
    halves = halves / total
    n = overlap.sum(axis=1)
    response = make_response(overlap - jnp.outer(n, n), n, jnp.diagonal(overlap), round_off / total)
    solved = solver(response, bins)
    sums = halves - n * halves.sum()
    full = matmul(solved.inverse, sums)
    semivariance = jnp.where(solved.valid, (full + halves.sum() - matmul(n, full))[bins.visible], 0)
    sound = jnp.all(jnp.isfinite(halves))
    return _Columns(
        bins.limits()[1].astype(alpha.dtype),
        nan_unless(sound, semivariance * unit * unit),
        nan_unless(sound, -matmul(solved.shape, sums) * unit * unit),
        solved.valid & sound,
    )
