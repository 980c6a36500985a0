"""The result of an estimate, of one pair of maps or of many."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxcorr.bins.merging import rebinned, require_few
from jaxcorr.estimator import moments, tabulate, zeros
from jaxcorr.estimator.curves import Curves
from jaxcorr.estimator.rebin import in_wider_bins
from jaxcorr.estimator.scatter import Curve
from jaxcorr.estimator.units import require_right_units
from jaxcorr.support.arrays import is_traced, module_for, real_array
from jaxcorr.support.compiling import numpy_promotion
from jaxcorr.support.pytree import pytree, replace
from jaxcorr.support.types import Array, ArrayLike, Float, Scalar

if TYPE_CHECKING:
    from astropy.table import Table
    from pandas import DataFrame


@pytree
class Estimate(Curves):
    """A correlation function over the bins asked for. Invalid bins hold 0.

    Attributes:
        separation: The middle of each bin, or each node of the linear basis.
        lower: Each bin's lower limit.
        upper: Each bin's upper limit.
        correlation: The corrected shape: C less its mean over the valid bins. See also
            `relative_to` and `hidden_modes`.
        field_correlation: C less its mean over all the field's pairs. This is the zero that
            `naive` has.
        naive: The usual estimate C0, with the integral constraint and any white noise in it.
        mean: The whole field's weighted mean; for counts, the mean rate. Fitted templates are
            taken off first, but not those that mark a region with one value, as for a chip.
        pair_weight: n, the sum of α_i α_j over the ordered pairs in each bin.
        valid: Whether the data determine each bin.
        error: The standard error of `correlation`, or None. See `stack` and `with_covariance`.
        field_error: The standard error of `field_correlation`, or None if it is not known.
        pair_counts: For a catalogue, its DD, DR, RD and RR; otherwise None.
        group_labels: The labels of any groups, in the order of `offsets`.
        value_units: The units of the two maps' values or rates, or "" where none was stated.
        names: The names of the maps of a `JointEstimate`. Any other estimate has none.
    """

    @property
    def estimates(self) -> tuple["Estimate", ...]:
        """The estimate of each of the `pairs`."""
        return tuple(map(self._of_pair, range(len(self.origins)))) if self.names else (self,)

    @property
    @numpy_promotion
    def replicas(self) -> Float[Array, "... parts entries"] | None:
        """With a jackknife's errors, `correlation` without each patch or field in turn; or None.

        For P of them, `covariance` is (P − 1)/P times the sum of their squared deviations.
        """
        return zeros.replicas_of(self)

    @property
    @numpy_promotion
    def w_replicas(self) -> Float[Array, "... parts entries"] | None:
        """`replicas` divided as `w` is."""
        if (shapes := self.replicas) is None:
            return None
        return shapes * self._divided(self.valid.astype(shapes.dtype))[..., None, :]

    @numpy_promotion
    def with_covariance(
        self, covariance: ArrayLike, *, reference: str | None = None, check_units: bool = True
    ) -> Self:
        """A copy that carries this covariance of `correlation`, for tables, plots and fits.

        `reference="field"` says that the matrix is for that zero, as from `Plan.covariance`.
        With `check_units`, a catalogue refuses a matrix that has the size of that of `w`.
        """
        return _checked(self.carrying(covariance, reference), check_units)

    @numpy_promotion
    def with_w_covariance(
        self, covariance: ArrayLike, *, reference: str | None = None, check_units: bool = True
    ) -> Self:
        """`with_covariance` for a covariance of the dimensionless `w` or `field_w`."""
        return _checked(self.carrying(covariance, reference, self.squared_means), check_units)

    def carrying(
        self, covariance: ArrayLike, reference: str | None = None, units: Curve | None = None
    ) -> Self:
        """`with_covariance` for the library's own matrices, whose units and zero need no check."""
        require_few(self.bins, "A covariance")
        matrix = real_array("covariance", covariance)
        expected = self.valid.shape[-1:] * 2
        if matrix.shape[-2:] != expected:
            raise ValueError(
                f"covariance has shape {matrix.shape}, but the estimate needs {expected}; "
                f"compute it with the {'joint plan' if self.names else 'same bins'}."
            )
        variance = matrix.diagonal(axis1=-2, axis2=-1)
        if not is_traced(matrix) and not (np.isfinite(matrix).all() and (variance >= 0).all()):
            raise ValueError("covariance holds NaN, infinity or a negative variance; recompute it.")
        if matrix.ndim < self.valid.ndim + 1:  # One matrix may serve a whole batch.
            matrix = module_for(matrix).broadcast_to(matrix, self.valid.shape + expected[:1])
        result = zeros.with_scatter(self, *zeros.checked_split(matrix, units), is_field(reference))
        return replace(result, prefers_model=False).with_origin(jackknife_parts=None, left_out=None)

    @numpy_promotion
    def relative_to(self, reference: str | ArrayLike) -> Self:
        """The shape and its errors, with another average of C called zero in every pair.

        Args:
            reference: "field" for the average over all the field's pairs, hidden bins included,
                which is the zero of `naive`; "pairs" for that over the pairs in the valid bins;
                (low, high) for that over the bins whose separation lies in this range; or "bins"
                for the default, in which every valid bin counts alike.
        """
        if isinstance(reference, str) and reference == "field":
            return zeros.with_true_errors(zeros.in_field_zero(self))
        return zeros.relative_to(self, reference)

    @numpy_promotion
    def as_shown(self) -> Self:
        """In the zero that `relative_to` chose, or else in the field's. It is for plots.

        Where `errs_in_shape_alone`, the errors leave out that of the field's zero.
        """
        return self if self.reference is not None else zeros.in_field_zero(self)

    @numpy_promotion
    def multipoles(self, orders: Sequence[int] = (0, 2, 4)) -> moments.Moments:
        """ξ_ℓ(s), from bins of μ, in the field's zero unless `relative_to` chose another.

        The unknown constant enters the monopole alone.
        """
        orders = tuple(np.atleast_1d(orders).tolist())
        weights = moments.legendre_weights(self.bins, orders)
        shown = zeros.with_true_errors(self.as_shown()) if 0 in orders else self
        return moments.summed(shown, weights, orders=orders)

    @numpy_promotion
    def projected(self) -> moments.Moments:
        """w_p(r_p) = 2 Σ ξ Δπ, from bins of π, in the zero that `multipoles` takes.

        The unknown constant enters every bin alike.
        """
        weights = moments.projection_weights(self.bins)
        return moments.summed(zeros.with_true_errors(self.as_shown()), weights, orders=None)

    @numpy_promotion
    def rebin(self, factor: int = 1, *, mu: int | None = None, pi: int | None = None) -> Self:
        """The estimate with neighbouring bins merged, as if it had been counted in the wider ones.

        Its pair counts, errors and zero follow. The hidden bins stay as they were.

        Args:
            factor: So many bins of separation become one. It must divide their number.
            mu: So many bins of μ become one.
            pi: Or, so many bins of π.

        Examples:
            >>> grid = jc.Grid((8, 8), jc.linear_edges(0, 12, 6))
            >>> found = jc.estimate(grid, np.random.default_rng(0).normal(size=(8, 8)))
            >>> found.rebin(2).upper.tolist()
            [4.0, 8.0, 12.0]
        """
        wide = rebinned(self.bins, factor, mu, pi)
        return self if wide.layout == self.bins.layout else in_wider_bins(self, wide)

    def __getitem__(self, index: ArrayLike) -> "Estimate":
        """One estimate of a batch, or a part of it; of a joint estimate, two maps give a pair."""
        if self.names and isinstance(index, tuple):
            a, b = (number_of(key, self.names) for key in index)
            found = self._of_pair(self.pairs.index((min(a, b), max(a, b))))
            if a <= b:
                return found
            counts = found.pair_counts and found.pair_counts.reversed()
            return replace(found, origins=(found.origin.reversed(),), pair_counts=counts)
        batch = self.valid.shape[:-1]
        if not batch:
            way = "it with two maps, as in found[0, 1]"
            way = way if self.names else "its arrays, as in correlation[0]"
            raise TypeError(f"This is one estimate, not a batch; index {way}.")
        if is_traced(index):
            return jax.tree.map(lambda x: x[index], self)
        # NumPy raises beyond the end, where JAX would clamp, and so iteration stops.
        count = math.prod(batch)
        chosen = np.arange(count).reshape(batch)[index]
        return jax.tree.map(lambda x: x.reshape(count, *x.shape[len(batch) :])[chosen], self)

    def _of_pair(self, number: int) -> "Estimate":
        return Estimate(**vars(self.curves_of(number)))

    def columns(self) -> dict[str, np.ndarray]:
        """What a table shows, with directions in degrees."""
        return tabulate.columns_of(self)

    def to_table(self) -> "Table":
        """An astropy table of the bins, masked where invalid. Directions are in degrees.

        A catalogue's has the dimensionless columns too, and their covariances if they are known.
        A joint estimate's has the names of each row's two maps in front.
        """
        return tabulate.as_table(self)

    def to_pandas(self) -> "DataFrame":
        """The columns of `to_table` but for the covariances, as a data frame with NaN for gaps."""
        import pandas

        return pandas.DataFrame(tabulate.all_columns(self))

    def __repr__(self) -> str:
        if not tabulate.is_printable(self, self.correlation):
            shape = getattr(self.correlation, "shape", None)
            return f"{type(self).__name__}(correlation of shape {shape})"
        titles = [f"{a} x {b}\n" for a, b in tabulate.named_pairs(self)] or [""]
        each = zip(titles, self.estimates, strict=True)
        return "\n\n".join(title + tabulate.as_text(found) for title, found in each)


Found = TypeVar("Found", bound=Estimate)


def _checked(found: Found, check_units: bool) -> Found:
    """An estimate that has been given a user's covariance, unless that is wrong for it."""
    found = zeros.with_true_errors(found)
    if check_units and found.is_catalogue and not is_traced(found):
        for each in found.estimates:
            require_right_units(each)
    return found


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


def implied_offset(estimate: Estimate) -> Scalar:
    """The constant that one pair's `correlation` lacks, if C's average over all pairs is known."""
    lacking = estimate.field_correlation - estimate.correlation
    return estimate.equations.level + jnp.mean(lacking, where=estimate.valid)
