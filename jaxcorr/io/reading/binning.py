"""The bins that the options ask for."""

from typing import NamedTuple

import numpy as np

from jaxcorr.bins.edges import checked_edges, linear_edges, log_edges
from jaxcorr.io.reading.options import Options
from jaxcorr.io.sampling import Sampling
from jaxcorr.io.units import factor_between
from jaxcorr.support.foreign import split_edges
from jaxcorr.support.types import ArrayLike

DEFAULT_BINS = 32
# By default there are at most this many logarithmic bins to a factor of e.
BINS_PER_E = 3


class Binning(NamedTuple):
    """The options on the bins. Lengths may be quantities."""

    edges: ArrayLike = None
    bins: int | None = None
    min_sep: ArrayLike = None
    max_sep: ArrayLike = None
    log: bool = False
    zero_lag: bool = False

    @classmethod
    def of(cls, options: Options) -> "Binning":
        """Those among a reader's options."""
        return cls(*(getattr(options, name) for name in cls._fields))

    @property
    def about(self) -> int:
        """About how many bins there will be."""
        return int(np.size(self.edges)) if self.edges is not None else self.bins or DEFAULT_BINS

    def for_field(
        self, sampling: Sampling, shape: tuple[int, ...], unit: str, spacing: float = 0.0
    ) -> np.ndarray:
        """The edges, in the unit of separations. `spacing` overrides that of the samples."""
        edges, lower, upper = (_in_unit(x, unit) for x in (self.edges, self.min_sep, self.max_sep))
        if edges is not None:
            if self.log or self.zero_lag or any(x is not None for x in (self.bins, lower, upper)):
                raise ValueError(
                    "Explicit edges leave no room for other options on the bins; drop some."
                )
            return np.asarray(checked_edges(edges))
        bins = self.bins
        nearest, widest = sampling.reach(shape)
        nearest = spacing or nearest
        if widest == 0:
            raise ValueError(
                "The observed samples all lie at one position; there are no separations."
            )
        lower = (nearest if self.log else 0.0) if lower is None else lower
        upper = widest if upper is None else upper
        if bins is None and 0 <= lower < upper < np.inf:
            # No bin so narrow that it falls between neighbouring separations.
            steps = (
                BINS_PER_E * np.log(upper / max(lower, nearest))
                if self.log
                else (upper - lower) / nearest
            )
            bins = int(np.clip(min(steps, np.prod(shape) / 2), 2, DEFAULT_BINS))
        return (log_edges if self.log else linear_edges)(
            lower, upper, bins or 0, zero_lag=self.zero_lag
        )


def _in_unit(lengths: ArrayLike, unit: str) -> ArrayLike:
    numbers, stated = split_edges(lengths)
    if not stated:
        return lengths
    if (factor := factor_between(stated, unit)) is None:
        raise ValueError(
            f"The bins are in {stated}, but the separations in {unit or 'no known unit'}."
        )
    return numbers * factor
