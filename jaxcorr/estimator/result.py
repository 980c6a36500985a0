"""The result of an estimate."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from jaxcorr.bins.membership import Bins
from jaxcorr.estimator.equations import Equations
from jaxcorr.estimator.moments import (
    Moments,
    legendre_weights,
    projection_weights,
    summed_covariance,
)
from jaxcorr.estimator.pair_counts import KINDS, PairCounts
from jaxcorr.estimator.scatter import (
    Curve,
    CurveMatrix,
    Valid,
    checked_split,
    errors_about,
    from_field_zero,
    scaled,
)
from jaxcorr.estimator.tabulate import (
    DIMENSIONLESS,
    IN_UNITS,
    LABELS,
    MATRICES,
    Columns,
    as_table,
    is_printable,
    masked,
    named,
    tabulate,
)
from jaxcorr.estimator.units import require_right_units
from jaxcorr.geometry.labels import Names
from jaxcorr.support.arithmetic import divide, matmul, nan_unless
from jaxcorr.support.arrays import is_false, is_traced, real_array
from jaxcorr.support.compiling import compiled, numpy_promotion
from jaxcorr.support.foreign import lengths_in, unit_of
from jaxcorr.support.pytree import pytree, replace, static
from jaxcorr.support.types import Array, ArrayLike, Float, Scalar

if TYPE_CHECKING:
    from astropy.table import Table
    from pandas import DataFrame

# Hidden bins with less than this share of the pairs hardly move the field's zero.
FEW_HIDDEN = 0.01


@pytree
class AboutField:
    """A shape in the field's zero. Its errors also hold those of that zero, or are None."""

    correlation: Curve
    error: Curve | None = None
    coefficients: CurveMatrix | None = None
    replicas: Float[Array, "*#batch parts shown"] | None = None


@pytree
class Estimate:
    """A correlation function over the bins asked for. Invalid bins hold 0.

    Attributes:
        separation: The middle of each bin, or each node of the linear basis.
        lower: Each bin's lower limit.
        upper: Each bin's upper limit.
        correlation: The corrected shape: C less its mean over the valid bins. See also
            `relative_to` and `hidden_modes`.
        naive: The usual estimate C0, with the integral constraint and any white noise in it.
        mean: The whole field's weighted mean; for counts, the mean rate. Fitted templates are
            taken off first, but not those that mark a region with one value, as for a chip.
        pair_weight: n, the sum of α_i α_j over the ordered pairs in each bin.
        valid: Whether the data determine each bin.
        error: The standard error of `correlation`, or None. See `stack` and `with_covariance`.
        pair_counts: For a catalogue, its DD, DR, RD and RR; otherwise None.
        group_labels: The labels of any groups, in the order of `offsets`.
        value_units: The units of the two maps' values or rates, or "" where none was stated.
    """

    separation: Curve
    lower: Curve
    upper: Curve
    correlation: Curve
    naive: Curve
    mean: Float[Array, "*#batch"]
    pair_weight: Curve
    valid: Valid
    error: Curve | None
    # The rest are for the library's own use.
    coefficients: CurveMatrix | None  # The errors' correlation coefficients.
    bins: Bins
    equations: Equations
    scale: Float[Array, "*#batch"]  # The geometric mean of the two maps' summed weights.
    about_field: AboutField
    fitted: tuple[Array, ...] = ()  # If any map had templates, each one's mean and amplitudes.
    levels: Float[Array, "*batch maps groups"] | None = None  # Each map's `offsets`.
    reference: Curve | None = None  # Each bin's share in the zero point, if not equal.
    jackknife_parts: Float[Array, "*#batch"] | None = None  # If the errors are a jackknife's.
    pair_counts: PairCounts | None = None
    group_labels: Names = static(default=())
    value_units: tuple[str, str] = static(default=("", ""))
    in_field_zero: bool = static(default=False)
    prefers_model: bool = static(default=False)  # Whether a fit sets these errors aside.

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the maps of a joint estimate. That of one pair has none."""
        return ()

    @property
    def pairs(self) -> tuple[tuple[int, int], ...]:
        """The two maps of each of the `estimates`."""
        return ((0, 0),)

    @property
    def estimates(self) -> tuple["Estimate", ...]:
        """That of each of the `pairs`."""
        return (self,)

    def with_origin(self, **changes: object) -> "Estimate":
        """A copy with other equations, units or fitted amplitudes."""
        return replace(self, **changes)

    @property
    def is_catalogue(self) -> bool:
        """Whether it is of objects, so that `correlation` is in units of their squared density."""
        return self.equations.tally is not None

    @property
    def field_correlation(self) -> Curve:
        """C less its mean over all the field's pairs. This is the zero that `naive` has."""
        return self.about_field.correlation

    @property
    def field_error(self) -> Curve | None:
        """The standard error of `field_correlation`, or None if it is not known."""
        return self.about_field.error

    @property
    def field_covariance(self) -> CurveMatrix | None:
        """The covariance of `field_correlation`, or None if it is not known."""
        return scaled(self.about_field.coefficients, self.field_error)

    @property
    def field_w_covariance(self) -> CurveMatrix | None:
        """The covariance of `field_w`, or None."""
        return scaled(self.about_field.coefficients, self.field_w_error)

    @property
    def field_w(self) -> Curve:
        """`field_correlation` divided as `w` is. For a catalogue, this is the one to plot."""
        return _dimensionless(self.field_correlation, self.equations, self.valid)

    @property
    def field_w_error(self) -> Curve | None:
        """The standard error of `field_w`, or None."""
        return _dimensionless_error(self.field_error, self)

    @property
    def w(self) -> Curve:
        """The dimensionless shape C/μ², or C/(μ_a μ_b) for a cross-correlation."""
        return _dimensionless(self.correlation, self.equations, self.valid)

    @property
    def w_error(self) -> Curve | None:
        """The standard error of `w`, or None."""
        return _dimensionless_error(self.error, self)

    @property
    def w_covariance(self) -> CurveMatrix | None:
        """The covariance of `w`, or None."""
        return scaled(self.coefficients, self.w_error)

    @property
    @numpy_promotion
    def replicas(self) -> Float[Array, "*batch parts shown"] | None:
        """With a jackknife's errors, `correlation` without each patch or field in turn; or None.

        For P of them, `covariance` is (P − 1)/P times the sum of their squared deviations.
        """
        shapes = self.about_field.replicas
        if shapes is None or self.field_error is None or self.in_field_zero:
            return shapes
        changes = shapes - self.field_correlation[..., None, :]
        known = (self.valid & jnp.isfinite(self.field_error))[..., None, :]
        shares = known if self.reference is None else self.reference[..., None, :]
        zero = jnp.sum(shares * changes, axis=-1) / jnp.sum(shares, axis=-1).astype(changes.dtype)
        return self.correlation[..., None, :] + jnp.where(known, changes - zero[..., None], 0)

    @property
    @numpy_promotion
    def w_replicas(self) -> Float[Array, "*batch parts shown"] | None:
        """`replicas` divided as `w` is."""
        if (shapes := self.replicas) is None:
            return None
        return (
            shapes
            * _dimensionless(self.valid.astype(shapes.dtype), self.equations, self.valid)[
                ..., None, :
            ]
        )

    @property
    def direction(self) -> Float[np.ndarray, " shown"] | None:
        """With sectors, each entry's direction in radians, and otherwise None."""
        bins = self.bins
        return bins.rings()[1][bins.visible].astype(self.separation.dtype) if bins.sectors else None

    @property
    def mu(self) -> Float[np.ndarray, " shown"] | None:
        """With bins of μ, the middle of each entry's, and otherwise None."""
        return self.bins.rings()[1][self.bins.visible] if self.bins.along == "mu" else None

    @property
    def pi(self) -> Float[np.ndarray, " shown"] | None:
        """The same for π."""
        return self.bins.rings()[1][self.bins.visible] if self.bins.along == "pi" else None

    @property
    def naive_w(self) -> Curve:
        """`naive` divided as `w` is. For a catalogue this is the Landy–Szalay estimate."""
        return _dimensionless(self.naive, self.equations, self.valid)

    @property
    def amplitudes(self) -> Float[Array, "*batch templates"] | None:
        """The fitted amplitudes, or None if there are none, as in a stack.

        First come the templates. Then, if the background is free, its fractional excess over the
        level given. Last is the trend: the coefficients of x, y, x², xy, y², ... about the field's
        weighted centre. A template that repeats earlier ones has amplitude 0.
        """
        return self.fitted[0][..., 1:] if self.fitted else None

    @property
    def amplitudes_b(self) -> Float[Array, "*batch templates"] | None:
        """The same for the second map of a cross-correlation."""
        return self.fitted[1][..., 1:] if self.fitted[1:] else None

    @property
    def offsets(self) -> Float[Array, "*batch groups"] | None:
        """Each group's fitted level less `mean`, or None if there are no groups, as in a stack."""
        return None if self.levels is None else self.levels[..., 0, :]

    @property
    def offsets_b(self) -> Float[Array, "*batch groups"] | None:
        """The same for the second map of a cross-correlation."""
        return None if self.levels is None else self.levels[..., -1, :]

    @property
    def hidden_modes(self) -> tuple[str, ...]:
        """What is hidden of C besides the constant. Not under `jit`.

        A plane hides "r^2", where on the sphere r is the chord. If bins have directions, shells
        hide "f(pi)", any function of π alone, and a grid's rows "f(lag[0])".
        """
        response = self.equations.response
        hidden = np.asarray(response.hidden)
        modes = [f"r^{2 * j}" for j in range(1, hidden.shape[-1]) if hidden[..., j].any()]
        for part in () if response.layers is None else np.unique(np.nonzero(response.layers)[-1]):
            modes.append("f(pi)" if self.bins.along else f"f(lag[{part}])")
        return tuple(modes)

    @property
    def pair_shares(self) -> Curve:
        """`pair_weight` for weights that sum to one, which cannot overflow."""
        return self.equations.response.pair_weight[..., self.bins.visible]

    @property
    def means(self) -> Float[Array, "*batch 2"]:
        """The means of both maps of a cross-correlation."""
        return self.equations.means

    @property
    def covariance(self) -> CurveMatrix | None:
        """The covariance of `correlation`, or None. Bins of unknown error hold 0."""
        return scaled(self.coefficients, self.error)

    @numpy_promotion
    def with_covariance(
        self, covariance: ArrayLike, *, reference: str | None = None, check_units: bool = True
    ) -> "Estimate":
        """A copy that carries this covariance of `correlation`, for tables, plots and fits.

        `reference="field"` says that the matrix is for that zero, as from `Plan.covariance`.
        With `check_units`, a catalogue refuses a matrix that has the size of that of `w`.
        """
        result = _with_true_errors(self.carrying(covariance, reference))
        return _checked_for_units(result) if check_units else result

    @numpy_promotion
    def with_w_covariance(
        self, covariance: ArrayLike, *, reference: str | None = None, check_units: bool = True
    ) -> "Estimate":
        """The same for a covariance of the dimensionless `w` or `field_w`."""
        result = _with_true_errors(self.carrying(covariance, reference))
        unit = jnp.abs(self.equations.squared_mean)[..., None]
        error, field_error = jax.tree.map(lambda x: x * unit, (result.error, result.field_error))
        about_field = replace(result.about_field, error=field_error)
        result = replace(result, error=error, about_field=about_field)
        return _checked_for_units(result) if check_units else result

    def carrying(self, covariance: ArrayLike, reference: str | None = None) -> "Estimate":
        """`with_covariance` for the library's own matrices, whose units and zero need no check."""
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
        error, coefficients = checked_split(matrix * 1.0)
        known = AboutField(self.about_field.correlation)
        shares = self.reference
        if is_field(reference):
            known = AboutField(known.correlation, error, coefficients)
            if shares is None:
                shares = self.valid / self.valid.sum(axis=-1, keepdims=True).astype(error.dtype)
        if shares is not None:
            error, coefficients = errors_about(error, coefficients, self.valid, shares)
        result = replace(self, error=error, coefficients=coefficients, about_field=known)
        result = replace(result, jackknife_parts=None, prefers_model=False)
        return result.as_shown() if self.in_field_zero else result

    @numpy_promotion
    def relative_to(self, reference: str | ArrayLike) -> "Estimate":
        """The same shape and errors, with another average of C called zero.

        Args:
            reference: "field" for the average over all the field's pairs, hidden bins included,
                which is the zero of `naive`; "pairs" for that over the pairs in the valid bins;
                (low, high) for that over the bins whose separation lies in this range; or "bins"
                for the default, in which every valid bin counts alike.
        """
        if isinstance(reference, str) and reference == "field":
            return _with_true_errors(self._in_field_zero())
        usable = self.valid if self.error is None else self.valid & (self.error != np.inf)
        shares = usable * self._reference_weights(reference)
        if not is_traced(shares) and not np.any(shares, axis=-1).all():
            raise ValueError(f"No valid bin lies in the reference {reference}; widen it.")
        return about(self, shares / shares.sum(axis=-1, keepdims=True))

    def as_shown(self) -> "Estimate":
        """In the zero that `relative_to` chose, or else in the field's. It is for plots.

        Where `errs_in_shape_alone`, the errors leave out that of the field's zero.
        """
        return self if self.reference is not None else self._in_field_zero()

    @property
    def errs_in_shape_alone(self) -> bool:
        """Whether it is shown in the field's zero, but has errors only for another."""
        return self.reference is None and self.error is not None and self.field_error is None

    def _in_field_zero(self) -> "Estimate":
        errors: Estimate | AboutField = self.about_field
        if self.error is not None and errors.error is None:
            errors = self.relative_to("pairs")
        return replace(
            self,
            correlation=self.about_field.correlation,
            error=errors.error,
            coefficients=errors.coefficients,
            reference=None,
            in_field_zero=True,
        )

    def _reference_weights(self, reference: str | ArrayLike) -> Curve:
        if isinstance(reference, str):
            if reference in ("pairs", "bins"):
                return self.pair_shares if reference == "pairs" else jnp.ones_like(self.pair_shares)
        else:
            if unit_of(reference):
                reference = lengths_in(self.bins.unit, "reference", reference)
            limits = real_array("reference", reference)
            if limits.shape == (2,):
                within = (limits[0] <= self.separation) & (self.separation <= limits[1])
                return self.pair_shares * within
        raise ValueError(
            f"reference must be 'field', 'pairs', 'bins' or (low, high), not {reference!r}."
        )

    @numpy_promotion
    def multipoles(self, orders: Sequence[int] = (0, 2, 4)) -> Moments:
        """ξ_ℓ(s), from bins of μ, in the field's zero unless `relative_to` chose another.

        The unknown constant enters the monopole alone.
        """
        orders = tuple(np.atleast_1d(orders).tolist())
        weights = legendre_weights(self.bins, orders)
        shown = _with_true_errors(self.as_shown()) if 0 in orders else self
        return _moments(shown, weights, orders=orders)

    @numpy_promotion
    def projected(self) -> Moments:
        """w_p(r_p) = 2 Σ ξ Δπ, from bins of π, in the zero that `multipoles` takes.

        The unknown constant enters every bin alike.
        """
        weights = projection_weights(self.bins)
        return _moments(_with_true_errors(self.as_shown()), weights, orders=None)

    def __getitem__(self, index: ArrayLike) -> "Estimate":
        """One estimate of a batch, or a part of the batch."""
        batch = np.shape(self.scale)
        if not batch:
            raise TypeError(
                "This is one estimate, not a batch; index its arrays, as in correlation[0]."
            )
        if is_traced(index):
            return jax.tree.map(lambda x: x[index], self)
        # NumPy raises beyond the end, where JAX would clamp, and so iteration stops.
        count = math.prod(batch)
        chosen = np.arange(count).reshape(batch)[index]
        return jax.tree.map(lambda x: x.reshape(count, *x.shape[len(batch) :])[chosen], self)

    def columns(self) -> dict[str, np.ndarray]:
        """What a table shows, with directions in degrees."""
        if np.ndim(self.valid) != 1:
            raise ValueError("This is a batch of estimates; index it or stack it first.")
        names = ("separation", "lower", "upper", "naive", *IN_UNITS)
        directions = {} if self.direction is None else {"direction": np.degrees(self.direction)}
        if self.bins.along:
            directions = {self.bins.along: getattr(self, self.bins.along)}
        return directions | named(self, names)

    def _all_columns(self) -> Columns:
        further = named(self, DIMENSIONLESS * self.is_catalogue)
        weights = named(self, ("pair_weight", "valid"))
        shapes = masked(self.columns(), self.valid) | weights | masked(further, self.valid)
        return shapes | named(self.pair_counts, KINDS)

    def to_table(self) -> "Table":
        """An astropy table of the bins, masked where invalid. Directions are in degrees.

        A catalogue's has the dimensionless columns too, and their covariances if they are known.
        """
        matrix = named(self, MATRICES * self.is_catalogue)
        meta = {"mean": float(self.mean), "known_up_to": unknown_part(self)}
        return as_table(self._all_columns() | matrix, self.bins.unit, self.value_units, meta)

    def to_pandas(self) -> "DataFrame":
        """The same as a pandas data frame, with NaN where invalid, and without the covariance."""
        import pandas

        return pandas.DataFrame(self._all_columns())

    def __repr__(self) -> str:
        if not is_printable(self, self.correlation):
            return f"Estimate(correlation of shape {getattr(self.correlation, 'shape', None)})"
        columns = places_of(self) | named(self, printed_names(self))
        lines = [tabulate(columns, self.valid), f"mean {float(self.mean):.6g}"]
        if self.hidden_modes:
            lines.append(f"correlation is known up to {unknown_part(self)}")
        return "\n".join(lines)


def number_of(key: int | str, names: Sequence[str]) -> int:
    """A map's number, from its name or its number."""
    if isinstance(key, str) and key in names:
        return names.index(key)
    if isinstance(key, int | np.integer) and -len(names) <= key < len(names):
        return int(key) % len(names)
    raise IndexError(f"There is no map {key!r}; the maps are {list(names)}, numbered from 0.")


def is_field(reference: str | None) -> bool:
    """Whether a covariance is for the field's zero, and not for the default one."""
    if reference not in (None, "field"):
        raise ValueError(
            f"A covariance's reference is None or 'field', not {reference!r}; relative_to gives "
            "the errors for any other."
        )
    return reference is not None


def _with_true_errors(estimate: Estimate) -> Estimate:
    """Refuse errors that are called those of the field's zero, but leave out pairs that set it."""
    if estimate.error is None or not (estimate.in_field_zero and estimate.errs_in_shape_alone):
        return estimate
    ok = estimate.pair_shares.sum(axis=-1, keepdims=True) >= 1 - FEW_HIDDEN
    if is_false(ok.all()):
        raise ValueError(
            "The covariance does not give the errors in the field's zero, which depends on pairs "
            "beyond the bins. Pass reference='field' to both covariance and with_covariance, or "
            "choose another zero, as with relative_to('pairs')."
        )
    return replace(estimate, error=nan_unless(ok, estimate.error))


def _checked_for_units(estimate: Estimate) -> Estimate:
    error = estimate.error
    if estimate.is_catalogue and error is not None and error.ndim == 1 and not is_traced(estimate):
        used = np.asarray(estimate.valid) & (np.asarray(error) > 0)
        curves = estimate.correlation, error, estimate.pair_shares
        require_right_units(estimate.equations, *(np.asarray(x)[used] for x in curves))
    return estimate


def places_of(estimate: Estimate) -> Columns:
    """The columns that say where each bin is."""
    return {name: x for name, x in estimate.columns().items() if name in LABELS}


def printed_names(estimate: Estimate) -> tuple[str, ...]:
    """The shape and its error in the zero that is shown, and the naive estimate.

    Errors that are known only in the default zero follow, with the shape that they belong to.
    """
    names = DIMENSIONLESS if estimate.is_catalogue else IN_UNITS
    if estimate.reference is not None:
        return (*names[3:], names[2])
    return names if estimate.errs_in_shape_alone else names[:3]


def unknown_part(estimate: Estimate) -> str:
    """What the estimate leaves open of C, in words."""
    modes = estimate.hidden_modes
    if not modes:
        return "a constant"
    powers = [x for x in modes if x.startswith("r^")]
    terms = [f"{b} {x}" for b, x in zip("bcde", powers, strict=False)] + list(modes[len(powers) :])
    is_directed = estimate.bins.sectors and powers
    directed = ", with coefficients that depend on direction" if is_directed else ""
    return " + ".join(["a", *terms]) + directed


@compiled(light=True)
def about(estimate: Estimate, shares: Curve) -> Estimate:
    """The estimate less its average with these shares, which sum to one."""
    zero = jnp.sum(shares * estimate.correlation, axis=-1, keepdims=True)
    correlation = (estimate.correlation - zero) * estimate.valid
    moved = replace(estimate, correlation=correlation, reference=shares, in_field_zero=False)
    if estimate.error is None or estimate.coefficients is None:
        return moved
    error, coefficients = errors_about(estimate.error, estimate.coefficients, moved.valid, shares)
    return replace(moved, error=error, coefficients=coefficients)


@compiled(light=True)
@numpy_promotion
def _dimensionless(correlation: Curve, equations: Equations, valid: Valid) -> Curve:
    """C over the product of the means, less what a catalogue's self-pairs add to that."""
    first, second = (jnp.where(valid, equations.means[..., k, None], 1) for k in (0, 1))
    shot = jnp.where(valid, equations.shot[..., None], 0)
    distinct = jnp.where(shot == 0, 1, 1 - shot / first / second)
    return correlation / first / second / distinct


def _dimensionless_error(error: Curve | None, estimate: Estimate) -> Curve | None:
    return (
        None
        if error is None
        else jnp.abs(_dimensionless(error, estimate.equations, estimate.valid))
    )


@compiled(static="orders", light=True)
def _moments(estimate: Estimate, weights: Array, orders: tuple[int, ...] | None) -> Moments:
    bins = estimate.bins
    batch = estimate.valid.shape[:-1]
    valid = jnp.all(estimate.valid.reshape(*batch, bins.divisions, bins.shown), axis=-2)
    weights = weights.astype(estimate.correlation.dtype)
    rows = jnp.atleast_2d(weights)
    matrix = jnp.kron(rows, jnp.eye(bins.shown, dtype=rows.dtype))
    matrix *= jnp.tile(valid, len(rows))[..., None]

    def shaped(x: Array) -> Array:
        return x.reshape(*batch, *weights.shape[:-1], bins.shown)

    def summed(x: Array) -> Array:
        return shaped(matmul(matrix, x[..., None]))

    error = w_error = covariance = w_covariance = naive_covariance = None
    if estimate.error is not None and estimate.coefficients is not None:
        error, covariance = summed_covariance(matrix, estimate.error, estimate.coefficients)
        relative = _dimensionless(estimate.error, estimate.equations, estimate.valid)
        w_error, w_covariance = summed_covariance(matrix, relative, estimate.coefficients)
    known = estimate.about_field
    if known.error is not None and known.coefficients is not None:
        response = estimate.equations.response
        bias = divide(
            response.normal, response.pair_weight[..., None], response.populated[..., None]
        )
        bias = matmul(bias[..., bins.visible, :], from_field_zero(bins, response.pair_weight))
        naive_covariance = summed_covariance(matmul(matrix, bias), known.error, known.coefficients)[
            1
        ]
    return Moments(
        separation=estimate.separation[..., : bins.shown],
        correlation=summed(estimate.correlation),
        naive=summed(estimate.naive),
        w=summed(estimate.w),
        naive_w=summed(estimate.naive_w),
        valid=valid,
        pair_shares=estimate.pair_shares.reshape(*batch, bins.divisions, bins.shown).min(axis=-2),
        constant=weights.sum(axis=-1).round(5) if orders else weights.sum(),
        error=None if error is None else shaped(error),
        w_error=None if w_error is None else shaped(w_error),
        covariance=covariance,
        w_covariance=w_covariance,
        naive_covariance=naive_covariance,
        orders=orders,
        is_catalogue=estimate.is_catalogue,
    )


def implied_offset(estimate: Estimate) -> Scalar:
    """The constant that `correlation` lacks, if the average of C over all pairs is known."""
    lacking = estimate.about_field.correlation - estimate.correlation
    return estimate.equations.level + jnp.mean(lacking, where=estimate.valid)
