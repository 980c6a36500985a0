"""An estimate in each of its zeros. A change of zero takes a weighted average off every pair."""

from typing import TypeAlias, TypeVar

import jax.numpy as jnp
import numpy as np

from jaxcorr.estimator.curves import Curves
from jaxcorr.estimator.scatter import (
    Curve,
    CurveMatrix,
    PairMatrices,
    Scatter,
    Valid,
    by_pair,
    error_of,
    flat,
    split_covariance,
    transformed,
)
from jaxcorr.support.arithmetic import nan_unless
from jaxcorr.support.arrays import is_false, is_traced, module_for, real_array
from jaxcorr.support.compiling import compiled
from jaxcorr.support.foreign import lengths_in, unit_of
from jaxcorr.support.pytree import replace
from jaxcorr.support.types import Array, ArrayLike, Float

# Hidden bins with less than this share of the pairs hardly move the field's zero.
FEW_HIDDEN = 0.01

Shaping = TypeVar("Shaping", bound=Curves)
# Each bin's share in its pair's zero.
Shares: TypeAlias = Float[Array, "... pairs _shown"]


def relative_to(found: Shaping, reference: str | ArrayLike) -> Shaping:
    """The estimate in a zero that a user names, other than the field's."""
    shares = _shares(found, found.error, _weights_of(found, reference))
    if not is_traced(shares) and np.any(found.valid) and not np.any(shares, axis=-1).all():
        raise ValueError(f"No valid bin lies in the reference {reference}; widen it.")
    return about(found, flat(shares))


def about(found: Shaping, shares: Curve) -> Shaping:
    """The estimate less each pair's average with these shares, which sum to one in each."""
    error, coefficients = found.error, found.coefficients
    scatter = None if error is None or coefficients is None else (error, coefficients)
    each = by_pair(shares, len(found.origins))
    correlation, scatter = _shifted(found.valid, each, found.correlation, scatter)
    moved = replace(found, correlation=correlation, reference=shares, in_field_zero=False)
    if error is not None and found.deviations is not None:
        return replace(moved, error=_error_about(found.valid, each, error, found.deviations))
    return moved if scatter is None else replace(moved, error=scatter[0], coefficients=scatter[1])


def in_field_zero(found: Shaping) -> Shaping:
    """The estimate in the field's zero. Errors not known there are those about its own pairs."""
    moved = replace(found, correlation=found.field_correlation, reference=None, in_field_zero=True)
    if found.field_error is not None:
        return replace(moved, error=found.field_error, coefficients=found.field_coefficients)
    if found.error is None or found.coefficients is None:
        return moved
    return with_scatter(moved, found.error, found.coefficients, is_field=False)


def with_scatter(
    found: Shaping, error: Curve, coefficients: CurveMatrix, is_field: bool
) -> Shaping:
    """The estimate with errors that are for the field's zero, or else for the default one."""
    field = (error, coefficients) if is_field else (None, None)
    is_default = found.reference is None and not found.in_field_zero
    if not (found.in_field_zero if is_field else is_default):
        shares = _present_shares(found, error)
        _, moved = _shifted(found.valid, shares, error, (error, coefficients))
        assert moved is not None
        error, coefficients = moved
    found = replace(found, field_error=field[0], field_coefficients=field[1], field_replicas=None)
    return replace(found, error=error, coefficients=coefficients)


def with_true_errors(found: Shaping) -> Shaping:
    """Refuse errors that are called those of the field's zero, but leave out pairs that set it."""
    if found.error is None or not (found.in_field_zero and found.errs_in_shape_alone):
        return found
    shown = by_pair(found.pair_shares, len(found.origins)).sum(axis=-1)
    ok = (shown >= 1 - FEW_HIDDEN).all(axis=-1, keepdims=True)
    if is_false(ok.all()):
        raise ValueError(
            "The covariance does not give the errors in the field's zero, which depends on pairs "
            "beyond the bins. Pass reference='field' to both covariance and with_covariance, or "
            "choose another zero, as with relative_to('pairs')."
        )
    return replace(found, error=nan_unless(ok, found.error))


def replicas_of(found: Curves) -> Float[Array, "... parts entries"] | None:
    """Any replicas, in the zero of `correlation`."""
    replicas, error = found.field_replicas, found.field_error
    if replicas is None or error is None or found.in_field_zero:
        return replicas
    known = (found.valid & (error != np.inf))[..., None, :]
    shares = _present_shares(found, error)[..., None, :, :]
    changes = replicas - found.field_correlation[..., None, :]
    return found.correlation[..., None, :] + _shifted(known, shares, changes, None)[0]


@compiled(light=True)
def checked_split(matrix: CurveMatrix, units: Curve | None) -> Scatter:
    """The scatter of a covariance in these units, with NaN for a negative variance."""
    error, coefficients = split_covariance(matrix * 1.0)
    error = nan_unless(matrix.diagonal(axis1=-2, axis2=-1) >= 0, error)
    if units is None:
        return error, coefficients
    signs = jnp.sign(units)
    return error * jnp.abs(units), signs[..., :, None] * coefficients * signs[..., None, :]


def _weights_of(found: Curves, reference: str | ArrayLike) -> Curve | int:
    if isinstance(reference, str):
        if reference in ("pairs", "bins"):
            return found.pair_shares if reference == "pairs" else 1
    else:
        if unit_of(reference):
            reference = lengths_in(found.bins.unit, "reference", reference)
        limits = real_array("reference", reference)
        if limits.shape == (2,):
            within = (limits[0] <= found.separation) & (found.separation <= limits[1])
            return found.pair_shares * within
    raise ValueError(
        f"reference must be 'field', 'pairs', 'bins' or (low, high), not {reference!r}."
    )


def _shares(found: Curves, error: Curve | None, weights: Curve | int) -> Shares:
    """Those of an average with these weights, over the bins whose value and error are known."""
    xp = module_for(found, error, weights)
    usable = xp.asarray(found.valid) & (error is None or xp.asarray(error) != np.inf)
    weights = usable.astype(found.correlation.dtype) * weights
    weights = by_pair(xp.asarray(weights), len(found.origins))
    totals = weights.sum(axis=-1, keepdims=True)
    return weights / xp.where(totals == 0, 1, totals)


def _present_shares(found: Curves, error: Curve) -> Shares:
    """Those of the zero of `correlation`, as far as the bins shown can give it."""
    if found.reference is not None:
        return by_pair(found.reference, len(found.origins))
    return _shares(found, error, found.pair_shares if found.in_field_zero else 1)


@compiled(light=True)
def _shifted(
    valid: Valid, shares: Shares, curve: Curve, scatter: Scatter | None
) -> tuple[Curve, Scatter | None]:
    pairs, shown = shares.shape[-2:]
    each = by_pair(curve, pairs)
    curve = flat(each - jnp.sum(shares * each, axis=-1, keepdims=True)) * valid
    if scatter is None:
        return curve, None
    shift: PairMatrices = jnp.eye(shown, dtype=shares.dtype) - shares[..., None, :]
    shift *= by_pair(valid, pairs)[..., None]
    return curve, transformed(shift, *scatter)


@compiled(light=True)
def _error_about(
    valid: Valid, shares: Shares, error: Curve, deviations: Float[Array, "... _rows _entries"]
) -> Curve:
    """That of `_shifted`, from deviations. An error that is not known stays so."""
    shifted, _ = _shifted(valid[..., None, :], shares[..., None, :, :], deviations, None)
    return jnp.where(jnp.isfinite(error), error_of(shifted), error)
