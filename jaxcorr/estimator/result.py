"""The result of an estimate."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcorr._arrays import ArrayLike, divide, is_traced, matmul, nan_unless, real_array, safe_sqrt
from jaxcorr._pytree import pytree, replace
from jaxcorr.estimator.solve import Solver, solver
from jaxcorr.estimator.terms import Response
from jaxcorr.geometry.bins import Bins


class Sums(NamedTuple):
    """A field's normal equations over all bins, for weights that sum to one.

    Every entry is an average over pairs, so fields stack by averaging entry by entry.
    """

    response: Response
    naive: Array  # n C0
    corrected: Array  # The same less the noise terms: the right-hand side.
    means: Array  # Of the two maps; equal for an auto-correlation.
    level: Array  # The average of C over all pairs. Data cannot tell it, and give 0.


@pytree
class Estimate:
    """A correlation function over the bins asked for. Invalid bins hold 0.

    Attributes:
        separation: The middle of each bin, or each node of the linear basis.
        lower: Each bin's lower limit.
        upper: Each bin's upper limit.
        correlation: The reconstructed shape: C less its mean over the valid bins.
        naive: The usual estimate C0, with the integral constraint and any white noise in it.
        mean: The weighted mean of the map; for counts, the mean rate.
        pair_weight: n, the sum of α_i α_j over the ordered pairs in each bin.
        valid: Whether the data determine each bin.
        error: The standard error of `correlation`, or None. See `stack` and `with_covariance`.
    """

    separation: Array
    lower: Array
    upper: Array
    correlation: Array
    naive: Array
    mean: Array
    pair_weight: Array
    valid: Array
    error: Array | None
    # The covariance is kept as errors and coefficients: C⁴ would soon leave float32's range.
    _coefficients: Array | None
    _bins: Bins
    _sums: Sums
    _scale: Array  # The geometric mean of the two maps' summed weights.

    @property
    def w(self) -> Array:
        """The dimensionless shape C/μ², or C/(μ_a μ_b) for a cross-correlation."""
        return _dimensionless(self.correlation, self._sums.means, self.valid)

    @property
    def means(self) -> Array:
        """The means of both maps of a cross-correlation."""
        return self._sums.means

    @property
    def covariance(self) -> Array | None:
        """The covariance of `correlation`, or None. Bins of unknown error hold 0."""
        if self.error is None or self._coefficients is None:
            return None
        error = jnp.where(jnp.isinf(self.error), 0, self.error)
        return error[..., :, None] * self._coefficients * error[..., None, :]

    def with_covariance(self, covariance: ArrayLike) -> "Estimate":
        """A copy that carries this covariance of `correlation`, for tables, plots and fits."""
        matrix = real_array("covariance", covariance)
        expected = self.valid.shape[-1:] * 2
        if matrix.shape[-2:] != expected:
            raise ValueError(
                f"covariance has shape {matrix.shape}, but the estimate needs {expected}; "
                "compute it with the same bins."
            )
        variance = matrix.diagonal(axis1=-2, axis2=-1)
        if not is_traced(matrix) and not (np.isfinite(matrix).all() and (variance >= 0).all()):
            raise ValueError("covariance holds NaN, infinity or a negative variance; recompute it.")
        error = nan_unless(variance >= 0, safe_sqrt(variance))
        inverse = divide(1, error, error > 0)
        coefficients = inverse[..., :, None] * matrix * inverse[..., None, :]
        return replace(self, error=error, _coefficients=coefficients)

    def __repr__(self) -> str:
        shape = getattr(self.correlation, "shape", None)
        if is_traced(self) or shape is None or len(shape) != 1:
            return f"Estimate(correlation of shape {shape})"
        names = ["separation", "lower", "upper", "naive", "correlation"]
        names += [] if self.error is None else ["error"]
        columns = [np.asarray(getattr(self, name)) for name in names]
        lines = ["".join(f"{name:>13}" for name in names)]
        for row, valid in enumerate(np.asarray(self.valid)):
            cells = [f"{c[row]:.5g}" if valid or k < 3 else "--" for k, c in enumerate(columns)]
            lines.append("".join(f"{cell:>13}" for cell in cells))
        return "\n".join([*lines, f"mean {float(self.mean):.6g}"])


@jax.jit
def _dimensionless(correlation: Array, means: Array, valid: Array) -> Array:
    means = jnp.where(valid[..., None], means[..., None, :], 1)
    return correlation / means[..., 0] / means[..., 1]


def make_sums(response: Response, naive: Array, noise: Array | float, *means: Array) -> Sums:
    """The sums of a measured field with one mean or two."""
    naive, corrected = (jnp.where(response.populated, x, 0) for x in (naive, naive - noise))
    # Masking must not hide a NaN.
    sound = jnp.all(jnp.isfinite(naive - noise)) & jnp.isfinite(means[0] + means[-1])
    pair = jnp.stack([means[0], means[-1]])
    return Sums(response, naive, nan_unless(sound, corrected), pair, jnp.zeros((), naive.dtype))


def assemble(bins: Bins, sums: Sums, scale: Array, solved: Solver | None = None) -> Estimate:
    """Solve a field's equations."""
    solved = solver(sums.response, bins) if solved is None else solved
    sound = jnp.all(jnp.isfinite(sums.corrected)) & jnp.all(jnp.isfinite(solved.shape))
    lower, separation, upper = (x.astype(sums.naive.dtype) for x in bins.limits())
    naive = jnp.where(solved.valid, sums.response.average(sums.naive)[bins.visible], 0)
    return Estimate(
        separation=separation,
        lower=lower,
        upper=upper,
        correlation=nan_unless(sound, matmul(solved.shape, sums.corrected)),
        naive=nan_unless(sound, naive),
        mean=nan_unless(sound, sums.means[0]),
        pair_weight=sums.response.pair_weight[bins.visible] * scale * scale,
        valid=solved.valid & sound,
        error=None,
        _coefficients=None,
        _bins=bins,
        _sums=sums,
        _scale=scale,
    )


def implied_offset(estimate: Estimate) -> Array:
    """The constant that `correlation` lacks, if the average of C over all pairs is known."""
    sums = estimate._sums
    solved = solver(sums.response, estimate._bins)
    full = matmul(solved.inverse, sums.corrected)
    full += sums.level - matmul(sums.response.pair_weight, full)
    return jnp.mean(full[estimate._bins.visible], where=solved.valid)
