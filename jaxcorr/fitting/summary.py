"""Which of an estimate's bins a fit takes, and whether it sums them into multipoles or w_p."""

from collections.abc import Sequence
from typing import TypeAlias, TypeVar

import numpy as np

from jaxcorr.bins.membership import Bins
from jaxcorr.estimator.moments import legendre_weights, projection_weights
from jaxcorr.estimator.result import Estimate
from jaxcorr.estimator.variogram import Variogram
from jaxcorr.support.arithmetic import ceil_div
from jaxcorr.support.arrays import is_traced, real_array
from jaxcorr.support.foreign import lengths_in, unit_of
from jaxcorr.support.pytree import replace
from jaxcorr.support.types import Array, ArrayLike, Float

# Bins that are too fine to weight are merged to at most so many of separation, and of μ or π.
RINGS, DIVISIONS = 50, 10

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


def in_fewer_bins(found: Estimate, is_costly: bool) -> Estimate:
    """The estimate as its sums are fitted: merged, if it has too many bins for a covariance.

    One that `is_costly`, as a model's is, gains nothing from many bins along the line of sight.
    """

    def factor(count: int, most: int) -> int:
        return next(
            (k for k in range(ceil_div(count, most), 4 * count // most) if not count % k), 1
        )

    bins = found.bins
    is_many = bins.shown * bins.divisions > RINGS * DIVISIONS
    if not (bins.solved_in or is_costly and is_many) or bins.basis != "tophat":
        return found
    rings = factor(bins.shown, RINGS) if bins.solved_in else 1
    return found.rebin(rings, **{bins.along: factor(bins.divisions, DIVISIONS)})


def within(found: Binned, between: ArrayLike | None) -> Binned:
    """A copy in which only the bins whose `separation` is in this range are valid."""
    if between is None:
        return found
    if unit_of(between):
        own = found.estimate if isinstance(found, Variogram) else found
        between = lengths_in(own.bins.unit, "between", between)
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
