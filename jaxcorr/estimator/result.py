"""The result of an estimate."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcorr._support.arithmetic import divide, matmul, nan_unless, safe_sqrt
from jaxcorr._support.arrays import is_traced, real_array
from jaxcorr._support.compiling import compiled, lenient
from jaxcorr._support.extras import require
from jaxcorr._support.foreign import lengths_in, unit_of
from jaxcorr._support.pytree import pytree, replace
from jaxcorr._support.types import Array, ArrayLike
from jaxcorr.bins.membership import Bins
from jaxcorr.estimator.response import Response
from jaxcorr.estimator.solve import Solver, hidden_modes, solver
from jaxcorr.estimator.tabulate import LABELS, tabulate


class Equations(NamedTuple):
    """A field's normal equations over all bins, for weights that sum to one.

    Every entry is an average over pairs, so fields stack by averaging entry by entry.
    """

    response: Response
    naive: Array  # n C0
    corrected: Array  # The same less the noise terms: the right-hand side.
    means: Array  # Of the two maps; equal for an auto-correlation.
    level: Array  # The average of C over all pairs. Data cannot tell it, and give 0.
    shot: Array  # What a catalogue's objects, paired with themselves, add to the squared mean.


@pytree
class Estimate:
    """A correlation function over the bins asked for. Invalid bins hold 0.

    Attributes:
        separation: The middle of each bin, or each node of the linear basis.
        lower: Each bin's lower limit.
        upper: Each bin's upper limit.
        correlation: The reconstructed shape: C less its mean over the valid bins. See also
            `relative_to` and `hidden_modes`.
        naive: The usual estimate C0, with the integral constraint and any white noise in it.
        mean: The weighted mean of the map less its fitted templates; for counts, the mean rate.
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
    # The rest are for the library's own use.
    # The covariance is kept as errors and coefficients: C⁴ would soon leave float32's range.
    coefficients: Array | None
    bins: Bins
    equations: Equations
    scale: Array  # The geometric mean of the two maps' summed weights.
    fitted: tuple[Array, ...] = ()  # For each map, if any had templates; the constant's first.
    reference: Array | None = None  # Each bin's share in the zero point, if not equal.
    jackknife_parts: Array | None = (
        None  # How many parts the jackknife left out, if the errors are its.
    )

    @property
    def w(self) -> Array:
        """The dimensionless shape C/μ², or C/(μ_a μ_b) for a cross-correlation."""
        return _dimensionless(self.correlation, self.equations, self.valid)

    @property
    def direction(self) -> Any:
        """With sectors, each entry's direction in radians, and otherwise None."""
        bins = self.bins
        return bins.rings()[1][bins.visible].astype(self.separation.dtype) if bins.sectors else None

    @property
    def naive_w(self) -> Array:
        """`naive` divided as `w` is. For a catalogue this is the Landy–Szalay estimate."""
        return _dimensionless(self.naive, self.equations, self.valid)

    @property
    def amplitudes(self) -> Array | None:
        """The fitted amplitudes, or None if there are none, as in a stack.

        First come the templates. Then, if the background is free, its fractional excess over the
        level given. Last is the trend: the coefficients of x, y, x², xy, y², ... about the field's
        weighted centre. A template that repeats earlier ones has amplitude 0.
        """
        return self.fitted[0][..., 1:] if self.fitted else None

    @property
    def amplitudes_b(self) -> Array | None:
        """The same for the second map of a cross-correlation."""
        return self.fitted[1][..., 1:] if self.fitted[1:] else None

    @property
    def hidden_modes(self) -> tuple[str, ...]:
        """What a trend hides of C besides the constant: ("r^2",) for a plane. Not under `jit`.

        On the sphere r is the chord.
        """
        flags: Any = np.asarray(self.equations.response.hidden)[..., 1:] > 0
        flags = flags.any(axis=tuple(range(flags.ndim - 1)))
        return tuple(f"r^{2 * j}" for j, flag in enumerate(flags, 1) if flag)

    @property
    def means(self) -> Array:
        """The means of both maps of a cross-correlation."""
        return self.equations.means

    @property
    @lenient
    def covariance(self) -> Array | None:
        """The covariance of `correlation`, or None. Bins of unknown error hold 0."""
        if self.error is None or self.coefficients is None:
            return None
        error = jnp.where(jnp.isinf(self.error), 0, self.error)
        return error[..., :, None] * self.coefficients * error[..., None, :]

    @lenient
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
        error, coefficients = _checked_split(matrix)
        result = replace(self, error=error, coefficients=coefficients, jackknife_parts=None)
        return result if self.reference is None else _errors_about(result, self.reference)

    @lenient
    def relative_to(self, reference: str | ArrayLike) -> "Estimate":
        """The same shape and errors, with another average of C called zero.

        Args:
            reference: "pairs" for the average over all pairs in the valid bins, which a nearly
                empty bin cannot disturb; (low, high) for that over the bins whose separation lies
                in this range; or "bins" for the default, in which every valid bin counts alike.
        """
        usable = self.valid if self.error is None else self.valid & ~jnp.isinf(self.error)
        pairs = self.equations.response.pair_weight[..., self.bins.visible]
        if isinstance(reference, str):
            if reference not in ("pairs", "bins"):
                raise ValueError(
                    f"reference must be 'pairs', 'bins' or (low, high), not {reference!r}."
                )
            shares = usable * (pairs if reference == "pairs" else jnp.ones_like(pairs))
        else:
            stated = unit_of(reference)
            limits = real_array(
                "reference",
                lengths_in(self.bins.unit, "reference", reference) if stated else reference,
            )
            if limits.shape != (2,):
                raise ValueError(
                    f"reference must be 'pairs', 'bins' or (low, high), not {reference}."
                )
            shares = (
                usable * pairs * ((limits[0] <= self.separation) & (self.separation <= limits[1]))
            )
        if not is_traced(shares) and not np.any(shares, axis=-1).all():
            raise ValueError(f"No valid bin lies in the reference {reference}; widen it.")
        return about(self, shares / shares.sum(axis=-1, keepdims=True))

    def __getitem__(self, index: Any) -> "Estimate":
        """One estimate of a batch, or a part of the batch."""
        batch = np.shape(self.scale)
        if not batch:
            raise TypeError(
                "This is one estimate, not a batch; index its arrays, as in correlation[0]."
            )
        chosen = index if is_traced(index) else np.arange(math.prod(batch)).reshape(batch)[index]
        leading = batch if is_traced(index) else (math.prod(batch),)
        return jax.tree.map(lambda x: x.reshape(*leading, *x.shape[len(batch) :])[chosen], self)

    def columns(self) -> dict[str, Any]:
        """What a table shows, with directions in degrees."""
        if np.ndim(self.valid) != 1:
            raise ValueError("This is a batch of estimates; index it or stack it first.")
        names = ["separation", "lower", "upper", "naive", "correlation"] + ["error"] * (
            self.error is not None
        )
        directions = {} if self.direction is None else {"direction": np.degrees(self.direction)}
        return directions | {name: np.asarray(getattr(self, name)) for name in names}

    def _all_columns(self) -> dict[str, Any]:
        valid = np.asarray(self.valid)
        columns = {
            name: x if name in LABELS else np.ma.masked_array(x, ~valid)
            for name, x in self.columns().items()
        }
        return columns | {"pair_weight": np.asarray(self.pair_weight), "valid": valid}

    def to_table(self) -> Any:
        """An astropy table of the bins, masked where invalid. Directions are in degrees."""
        require("astropy", "to_table")
        from astropy.table import Table

        units = dict.fromkeys(("separation", "lower", "upper"), self.bins.unit or None)
        units |= {} if self.direction is None else {"direction": "deg"}
        columns = self._all_columns()
        return Table(
            columns, units=units, meta={"mean": float(self.mean), "known_up_to": unknown_part(self)}
        )

    def to_pandas(self) -> Any:
        """The same as a pandas data frame, with NaN where invalid."""
        import pandas

        return pandas.DataFrame(self._all_columns())

    def __repr__(self) -> str:
        shape = getattr(self.correlation, "shape", None)
        known = all(isinstance(x, np.ndarray | np.generic | Array) for x in jax.tree.leaves(self))
        if not known or is_traced(self) or shape is None or len(shape) != 1:
            return f"Estimate(correlation of shape {shape})"
        lines = [tabulate(self.columns(), self.valid), f"mean {float(self.mean):.6g}"]
        if self.hidden_modes:
            lines.append(f"correlation is known up to {unknown_part(self)}")
        return "\n".join(lines)


def unknown_part(estimate: Estimate) -> str:
    """What the estimate leaves open of C, in words."""
    terms = [f"{b} {mode}" for b, mode in zip("bcde", estimate.hidden_modes, strict=False)]
    directed = ", with coefficients that depend on direction" * bool(estimate.bins.sectors)
    return " + ".join(["a", *terms]) + directed if terms else "a constant"


def split_covariance(matrix: Array) -> tuple[Array, Array]:
    """Standard errors, and correlation coefficients."""
    error = safe_sqrt(matrix.diagonal(axis1=-2, axis2=-1))
    inverse = divide(1, error, error > 0)
    return error, inverse[..., :, None] * matrix * inverse[..., None, :]


@compiled(light=True)
def _checked_split(matrix: Array) -> tuple[Array, Array]:
    error, coefficients = split_covariance(matrix)
    return nan_unless(matrix.diagonal(axis1=-2, axis2=-1) >= 0, error), coefficients


@compiled(light=True)
def about(estimate: Estimate, shares: Array) -> Estimate:
    """The estimate less its average with these shares, which sum to one."""
    zero = jnp.sum(shares * estimate.correlation, axis=-1, keepdims=True)
    moved = replace(
        estimate, correlation=(estimate.correlation - zero) * estimate.valid, reference=shares
    )
    return moved if estimate.error is None else _errors_about(moved, shares)


@compiled(light=True)
def _errors_about(estimate: Estimate, shares: Array) -> Estimate:
    assert estimate.error is not None
    unknown = jnp.isinf(estimate.error)
    error = jnp.where(unknown, 0, estimate.error)
    unit = lax.stop_gradient(jnp.max(error, axis=-1, keepdims=True))
    shift = jnp.eye(error.shape[-1], dtype=error.dtype) - shares[..., None, :]
    shift *= (estimate.valid & ~unknown)[..., None] * divide(error, unit, unit > 0)[..., None, :]
    error, coefficients = split_covariance(matmul(matmul(shift, estimate.coefficients), shift.mT))
    return replace(
        estimate, error=jnp.where(unknown, jnp.inf, error * unit), coefficients=coefficients
    )


@compiled(light=True)
@lenient
def _dimensionless(correlation: Array, sums: Equations, valid: Array) -> Array:
    means = jnp.where(valid[..., None], sums.means[..., None, :], 1)
    distinct = 1 - jnp.where(valid, sums.shot[..., None], 0) / means[..., 0] / means[..., 1]
    return (
        correlation
        / means[..., 0]
        / means[..., 1]
        / jnp.where(sums.shot[..., None] == 0, 1, distinct)
    )


def make_equations(
    response: Response, naive: Array, noise: Array | float, *means: Array
) -> Equations:
    """The sums of a measured field with one mean or two."""
    naive, corrected = (jnp.where(response.populated, x, 0) for x in (naive, naive - noise))
    # Masking must not hide a NaN.
    sound = jnp.all(jnp.isfinite(naive - noise)) & jnp.isfinite(means[0] + means[-1])
    pair = jnp.stack([means[0], means[-1]])
    return Equations(
        response, naive, nan_unless(sound, corrected), pair, *jnp.zeros(2, naive.dtype)
    )


def assemble(bins: Bins, sums: Equations, scale: Array, solved: Solver | None = None) -> Estimate:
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
        coefficients=None,
        bins=bins,
        equations=sums,
        scale=scale,
    )


@compiled(static="shown", light=True)
def showing_self_pairs(estimate: Estimate, shown: bool = True) -> Estimate:
    """The estimate solved again, without errors, with the bin of self-pairs shown or hidden."""
    return assemble(
        replace(estimate.bins, shows_self_pairs=shown), estimate.equations, estimate.scale
    )


def shown_modes(estimate: Estimate) -> Array:
    """The hidden modes besides the constant, over the bins asked for."""
    return hidden_modes(estimate.equations.response, estimate.bins)[:, estimate.bins.visible]


def implied_offset(estimate: Estimate) -> Array:
    """The constant that `correlation` lacks, if the average of C over all pairs is known."""
    sums = estimate.equations
    solved = solver(sums.response, estimate.bins)
    full = matmul(solved.inverse, sums.corrected)
    full += sums.level - matmul(sums.response.pair_weight, full)
    return jnp.mean(full[estimate.bins.visible] - estimate.correlation, where=solved.valid)
