"""Which of an estimate's bins a fit takes, and whether it sums them into multipoles or w_p."""

from collections.abc import Sequence
from typing import TypeAlias, TypeVar

import numpy as np

from jaxcorr.bins.membership import Bins
from jaxcorr.estimator.moments import legendre_weights, projection_weights
from jaxcorr.estimator.result import Estimate
from jaxcorr.estimator.variogram import Variogram
from jaxcorr.support.arrays import is_traced, real_array
from jaxcorr.support.foreign import lengths_in, unit_of
from jaxcorr.support.pytree import replace
from jaxcorr.support.types import Array, ArrayLike, Float

# Each row sums a ring's bins of μ or π into one entry. With None, the bins are fitted themselves.
Sums: TypeAlias = Float[Array, "sums divisions"] | None
Binned = TypeVar("Binned", Estimate, Variogram)


def sums_for(bins: Bins, orders: Sequence[int] | None, projected: bool) -> Sums:
    """Those that give these multipoles, or w_p."""
    if orders is None:
        return projection_weights(bins)[None] if projected else None
    if projected:
        raise ValueError("Pass orders or projected, not both.")
    return legendre_weights(bins, sorted(set(np.atleast_1d(orders).tolist())))


def within(found: Binned, between: ArrayLike | None) -> Binned:
    """A copy in which only the bins whose `separation` is in this range are valid."""
    if between is None:
        return found
    if unit_of(between):
        between = lengths_in(getattr(found, "estimate", found).bins.unit, "between", between)
    limits = real_array("between", between)
    if limits.shape != (2,) or not is_traced(limits) and not limits[0] < limits[1]:
        raise ValueError(f"between must be two separations, the lower first, but is {between}.")
    inside = (limits[0] <= found.separation) & (found.separation <= limits[1])
    return replace(found, valid=found.valid & inside)


def require_enough(found: Estimate, sums: Sums, parameters: int) -> None:
    """Refuse more free parameters than there are entries to fit."""
    valid = np.ones(found.valid.shape, bool) if is_traced(found.valid) else np.asarray(found.valid)
    count = valid.sum()
    if sums is not None:
        count = len(sums) * valid.reshape(len(found.pairs), sums.shape[1], -1).all(axis=1).sum()
    if parameters > count:
        raise ValueError(
            f"The model has {parameters:,} free parameters, but there are {count:,} bins to fit. "
            "Fit more bins, or hold some parameters with `fixed` (--fix). For a table's amplitude "
            "and dilation alone, wrap it in models.Scaled."
        )
