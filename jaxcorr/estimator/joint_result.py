"""The result for several maps or catalogues."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcorr.estimator.measurement import maps_in, pairs_of
from jaxcorr.estimator.result import Estimate, is_field, number_of
from jaxcorr.estimator.scatter import checked_split, scaled, split_covariance
from jaxcorr.estimator.tabulate import IN_UNITS, MATRICES
from jaxcorr.sums.engine import MapPairs
from jaxcorr.support.arithmetic import centre, divide, matmul
from jaxcorr.support.arrays import is_traced, module_for, real_array
from jaxcorr.support.compiling import compiled, numpy_promotion
from jaxcorr.support.pytree import pytree, replace, static
from jaxcorr.support.types import Array, ArrayLike, Bool, Float

if TYPE_CHECKING:
    from astropy.table import Table
    from pandas import DataFrame

JointMatrix: TypeAlias = Float[Array, "*#batch entries entries"]


def _end_to_end(name: str) -> Any:
    """A property that joins an attribute of every pair."""

    def of_all(self: "JointEstimate") -> Array | None:
        each = [getattr(estimate, name) for estimate in self.estimates]
        if any(x is None for x in each):
            return None
        return module_for(each).concatenate(each, axis=-1)

    return property(of_all, doc=f"Each pair's `{name}`, one pair after another.")


@pytree
class JointEstimate:
    """The auto- and cross-correlations of several maps, with their joint covariance.

    `found[a, b]` is the `Estimate` of two maps, given by their numbers or names. The arrays are
    flat: they hold the pairs (0, 0), (0, 1), ..., (1, 1), ... one after another.

    Attributes:
        estimates: Those of the `pairs`.
        names: The maps' names; by default their numbers.
    """

    estimates: tuple[Estimate, ...]
    names: tuple[str, ...] = static()
    # The errors' correlation coefficients, in the present zero and in the field's.
    coefficients: JointMatrix | None = None
    field_coefficients: JointMatrix | None = None

    separation = _end_to_end("separation")
    correlation = _end_to_end("correlation")
    error = _end_to_end("error")
    naive = _end_to_end("naive")
    valid = _end_to_end("valid")
    field_correlation = _end_to_end("field_correlation")
    field_error = _end_to_end("field_error")
    w = _end_to_end("w")
    w_error = _end_to_end("w_error")
    naive_w = _end_to_end("naive_w")
    field_w = _end_to_end("field_w")
    field_w_error = _end_to_end("field_w_error")
    replicas = _end_to_end("replicas")

    @property
    def pairs(self) -> MapPairs:
        """The two maps of each of the `estimates`."""
        return pairs_of(maps_in(len(self.estimates)))

    @property
    def means(self) -> Float[Array, "*batch maps"]:
        """Each map's `mean`."""
        own = [self[k, k].mean for k in range(len(self.names))]
        return module_for(own).stack(own, axis=-1)

    @property
    def covariance(self) -> JointMatrix | None:
        """The covariance of `correlation`, or None. Bins of unknown error hold 0."""
        return scaled(self.coefficients, self.error)

    @property
    def w_covariance(self) -> JointMatrix | None:
        """The covariance of `w`, or None."""
        return scaled(self.coefficients, self._signed(self.w_error))

    @property
    def field_covariance(self) -> JointMatrix | None:
        """The covariance of `field_correlation`, or None if it is not known."""
        return scaled(self.field_coefficients, self.field_error)

    @property
    def field_w_covariance(self) -> JointMatrix | None:
        """The covariance of `field_w`, or None."""
        return scaled(self.field_coefficients, self._signed(self.field_w_error))

    def _signed(self, error: Array | None) -> Array | None:
        """A dimensionless error with the sign of the product of means that it was divided by."""
        signs = jnp.stack([jnp.sign(x.equations.squared_mean) for x in self.estimates], axis=-1)
        return None if error is None else error * signs.repeat(self._shown, axis=-1)

    @property
    def _shown(self) -> int:
        return self.estimates[0].valid.shape[-1]

    def __getitem__(self, index: ArrayLike) -> Any:
        """The `Estimate` of a pair of maps or, for one index, a part of a batch."""
        if not isinstance(index, tuple):
            if not np.ndim(self.estimates[0].scale):
                raise TypeError("This is no batch; index it with two maps, as in found[0, 1].")
            matrices = self.coefficients, self.field_coefficients
            chosen = jax.tree.map(lambda x: x[index], matrices)
            return JointEstimate(tuple(x[index] for x in self.estimates), self.names, *chosen)
        a, b = (number_of(key, self.names) for key in index)
        found = self.estimates[self.pairs.index((min(a, b), max(a, b)))]
        return found if a <= b else _reversed(found)

    @numpy_promotion
    def with_covariance(
        self, covariance: ArrayLike, *, reference: str | None = None, check_units: bool = True
    ) -> "JointEstimate":
        """A copy that carries this covariance of `correlation`. See `Estimate.with_covariance`."""
        matrix = real_array("covariance", covariance) * 1.0
        expected = self.valid.shape[-1:] * 2
        if matrix.shape[-2:] != expected:
            raise ValueError(
                f"covariance has shape {matrix.shape}, but {len(self.estimates)} pairs of "
                f"{self._shown} bins need {expected}; compute it with the joint plan."
            )
        if not is_traced(matrix) and not np.isfinite(matrix).all():
            raise ValueError("covariance holds NaN or infinity; recompute it.")
        blocks = [slice(k, k + self._shown) for k in range(0, expected[0], self._shown)]
        estimates = tuple(
            x.with_covariance(matrix[..., own, own], reference=reference, check_units=check_units)
            for x, own in zip(self.estimates, blocks, strict=True)
        )
        error, coefficients = checked_split(matrix)
        result = JointEstimate(estimates, self.names, coefficients)
        if is_field(reference):
            result = replace(result, field_coefficients=coefficients)
        elif estimates[0].reference is None and not estimates[0].in_field_zero:
            return result
        return _moved(result, error, coefficients)

    @numpy_promotion
    def relative_to(self, reference: str | ArrayLike) -> "JointEstimate":
        """Every pair with another zero. See `Estimate.relative_to`."""
        moved = replace(self, estimates=tuple(x.relative_to(reference) for x in self.estimates))
        return moved if self.coefficients is None else _moved(moved, self.error, self.coefficients)

    def to_table(self) -> "Table":
        """An astropy table of every pair's bins, with the names of its two maps in front."""
        from astropy.table import vstack

        tables = [estimate.to_table() for estimate in self.estimates]
        for table, (a, b) in zip(tables, self.pairs, strict=True):
            table.meta = {}
            if len({x.value_units for x in self.estimates}) > 1:  # A column has only one.
                for name in set(IN_UNITS) & set(table.colnames):
                    table[name].unit = None
            table.add_columns([self.names[a], self.names[b]], [0, 0], ["first", "second"])
        table = vstack(tables)
        table.meta["means"] = np.asarray(self.means).tolist()
        table.meta["value_units"] = [self[k, k].value_units[0] for k in range(len(self.names))]
        for name in set(MATRICES) & set(table.colnames):
            table[name] = np.asarray(getattr(self, name))
        return table

    def to_pandas(self) -> "DataFrame":
        """The same as a pandas data frame, without the covariance."""
        import pandas

        keys = [(self.names[a], self.names[b]) for a, b in self.pairs]
        frames = [estimate.to_pandas() for estimate in self.estimates]
        frame = pandas.concat(frames, keys=keys, names=["first", "second", None])
        return frame.reset_index([0, 1]).reset_index(drop=True)

    def __repr__(self) -> str:
        named = zip(self.pairs, self.estimates, strict=True)
        return "\n\n".join(f"{self.names[a]} x {self.names[b]}\n{x!r}" for (a, b), x in named)


def _moved(found: JointEstimate, error: Array, coefficients: JointMatrix) -> JointEstimate:
    """With the coefficients in the pairs' own zero, from these errors in another."""
    if found.estimates[0].in_field_zero and found.field_coefficients is not None:
        return replace(found, coefficients=found.field_coefficients)
    return replace(found, coefficients=_in_their_zero(found.estimates, error, coefficients))


def _reversed(estimate: Estimate) -> Estimate:
    """That of the same two maps in the other order."""
    equations = estimate.equations
    tally = equations.tally and replace(equations.tally, shot=equations.tally.shot[..., ::-1])
    counts = estimate.pair_counts
    if counts is not None:
        replicas = counts.replicas and replace(
            counts.replicas, dr=counts.replicas.rd, rd=counts.replicas.dr
        )
        counts = replace(counts, dr=counts.rd, rd=counts.dr, replicas=replicas)
    return replace(
        estimate,
        mean=equations.means[..., 1],
        equations=replace(equations, means=equations.means[..., ::-1], tally=tally),
        fitted=estimate.fitted[::-1],
        levels=None if estimate.levels is None else estimate.levels[..., ::-1, :],
        pair_counts=counts,
        value_units=estimate.value_units[::-1],
    )


def transformed(
    influence: Float[Array, "*batch fields pairs shown shown"],
    errors: Float[Array, "*batch fields entries"],
    coefficients: Float[Array, "*batch fields entries entries"],
) -> JointMatrix:
    """The coefficients of a sum over fields, in which a matrix acts on each pair's shape."""
    *batch, pairs, shown = influence.shape[:-1]
    influence *= jnp.where(jnp.isinf(errors), 0, errors).reshape(*batch, pairs, 1, shown)
    unit = lax.stop_gradient(jnp.abs(influence).max(axis=(-4, -2, -1), keepdims=True))
    influence = divide(influence, unit, unit > 0)
    blocks = coefficients.reshape(*batch, pairs, shown, pairs, shown)
    total = jnp.einsum(
        "...faip,...fapbq,...fbjq->...aibj", influence, blocks, influence, precision="highest"
    )
    return split_covariance(total.reshape(*batch[:-1], pairs * shown, pairs * shown))[1]


@compiled(light=True)
def _in_their_zero(
    estimates: Sequence[Estimate], error: Array, coefficients: JointMatrix
) -> JointMatrix:
    def shift(estimate: Estimate) -> Array:
        usable = (estimate.valid & (estimate.error != np.inf)).astype(error.dtype)
        shares = usable * (estimate.pair_shares if estimate.in_field_zero else 1)
        shares = shares if estimate.reference is None else estimate.reference
        total = shares.sum(axis=-1, keepdims=True)
        identity = jnp.eye(usable.shape[-1], dtype=error.dtype)
        return usable[..., None] * (identity - divide(shares, total, total > 0)[..., None, :])

    shifts = jnp.stack(list(map(shift, estimates)), axis=-3)
    batch = shifts.shape[:-3]
    error = jnp.broadcast_to(error, (*batch, error.shape[-1]))
    coefficients = jnp.broadcast_to(coefficients, (*batch, *coefficients.shape[-2:]))
    return transformed(
        shifts[..., None, :, :, :], error[..., None, :], coefficients[..., None, :, :]
    )


def with_joint_spread(
    found: JointEstimate,
    shapes: Sequence[Float[Array, "parts shown"]],
    used: Sequence[Bool[Array, " parts"]],
) -> JointEstimate:
    """For pairs whose errors are the scatter of these shapes in the field's zero."""
    own, field = _coefficients_of(found.estimates, shapes, used)
    return replace(found, coefficients=own, field_coefficients=field)


def joined(estimates: Sequence[Estimate], names: tuple[str, ...]) -> Any:
    """One estimate from those of the pairs of these maps. With no names, there is one pair."""
    return with_joint_jackknife(JointEstimate(tuple(estimates), names)) if names else estimates[0]


def with_joint_jackknife(found: JointEstimate) -> JointEstimate:
    """For pairs that have each left out the same patches or fields, if they have."""
    if found.estimates[0].about_field.replicas is None:
        return found
    own, field = _coefficients_of(found.estimates, None, None)
    return replace(found, coefficients=own, field_coefficients=field)


@compiled(light=True)
def _coefficients_of(
    estimates: Sequence[Estimate], shapes: Sequence[Array] | None, used: Sequence[Array] | None
) -> tuple[JointMatrix, JointMatrix]:
    if shapes is None or used is None:  # A part that a pair has no share in changes nothing.
        shapes = [x.about_field.replicas - x.field_correlation for x in estimates]  # type: ignore[operator]
        used = [jnp.any(changes != 0, axis=1) for changes in shapes]
    known = [x.valid & (x.error != np.inf) for x in estimates]

    def coefficients(each: Sequence[Array]) -> JointMatrix:
        rows = jnp.concatenate([centre(x.T, parts) for x, parts in zip(each, used, strict=True)])
        unit = lax.stop_gradient(jnp.abs(rows).max(axis=1, keepdims=True))
        rows = divide(rows, unit, unit > 0)
        return split_covariance(matmul(rows, rows.T))[1]

    own = coefficients(list(map(centre, shapes, known)))
    return own, coefficients([jnp.where(k, x, 0) for x, k in zip(shapes, known, strict=True)])
