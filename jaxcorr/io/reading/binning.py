"""The bins that the options ask for."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxcorr.bins.edges import checked_edges, linear_edges, log_edges
from jaxcorr.estimator.inputs import Maps
from jaxcorr.io.sampling import Sampling
from jaxcorr.io.units import factor_between
from jaxcorr.options.reading import BinOptions
from jaxcorr.sums.extent import diameter
from jaxcorr.support.foreign import split_edges
from jaxcorr.support.types import ArrayLike

DEFAULT_BINS = 32
# By default there are at most this many logarithmic bins to a factor of e.
BINS_PER_E = 3
# A map's first bin starts at this share of its upper edge, so that it holds no self-pairs.
ABOVE_ZERO = 1e-6


class Binning(NamedTuple):
    """The options on the bins. Lengths may be quantities."""

    edges: ArrayLike = None
    bins: int | None = None
    min_sep: ArrayLike = None
    max_sep: ArrayLike = None
    log: bool = False
    zero_lag: bool = False

    @classmethod
    def of(cls, options: BinOptions) -> "Binning":
        """Those among a reader's options."""
        return cls(*(getattr(options, name) for name in cls._fields))

    @property
    def about(self) -> int:
        """About how many bins there will be."""
        return int(np.size(self.edges)) if self.edges is not None else self.bins or DEFAULT_BINS

    def for_maps(
        self, sampling: Sampling, sides: Sequence[Maps], unit: str, is_variogram: bool
    ) -> np.ndarray:
        """The edges for maps, which by default span their observed samples.

        A variogram's span half of that, since wider pairs come only from the field's rim.
        """
        observed = np.any([side.weights > 0 for side in sides], axis=0)
        if self.edges is not None:
            return self._given(unit)
        nearest, widest = sampling.reach(observed.shape)
        if sampling.kind == "grid" and not observed.all():
            widest = _diameter_of(observed, sampling.coordinates)
        edges = self._within(nearest, widest / (1 + is_variogram), observed.size, unit)
        # White noise would read as a correlation across the first bin. That of counts is removed.
        is_chosen = self.min_sep is None and not self.zero_lag
        if is_chosen and edges[0] == 0 and sides[0].exposure is None:
            edges[0] = ABOVE_ZERO * edges[1]
        return edges

    def for_field(
        self, sampling: Sampling, shape: tuple[int, ...], unit: str, spacing: float = 0.0
    ) -> np.ndarray:
        """The edges for a catalogue's randoms. `spacing` overrides that of the randoms."""
        if self.edges is not None:
            return self._given(unit)
        nearest, widest = sampling.reach(shape)
        return self._within(spacing or nearest, widest, int(np.prod(shape)), unit)

    def _given(self, unit: str) -> np.ndarray:
        others = self.bins, self.min_sep, self.max_sep
        if self.log or self.zero_lag or any(x is not None for x in others):
            raise ValueError(
                "Explicit edges leave no room for other options on the bins; drop some."
            )
        return np.asarray(checked_edges(_in_unit(self.edges, unit)))

    def _within(self, nearest: float, widest: float, samples: int, unit: str) -> np.ndarray:
        """The edges in the unit of separations, for samples this near and this far apart."""
        lower, upper = (_in_unit(x, unit) for x in (self.min_sep, self.max_sep))
        bins = self.bins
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
            bins = int(np.clip(min(steps, samples / 2), 2, DEFAULT_BINS))
        return (log_edges if self.log else linear_edges)(
            lower, upper, bins or 0, zero_lag=self.zero_lag
        )


def _diameter_of(observed: np.ndarray, spacing: np.ndarray) -> float:
    """The largest separation of a grid's observed pixels, which is between the ends of lines."""
    lines = np.argwhere(observed.any(axis=-1))
    rows = observed[tuple(lines.T)].reshape(len(lines), -1)
    ends = rows.argmax(axis=1), rows.shape[1] - 1 - rows[:, ::-1].argmax(axis=1)
    x = np.concatenate([np.c_[lines, end] for end in ends]) * spacing
    return diameter(x - x.min(axis=0))


def _in_unit(lengths: ArrayLike, unit: str) -> ArrayLike:
    numbers, stated = split_edges(lengths)
    if not stated:
        return lengths
    if (factor := factor_between(stated, unit)) is None:
        raise ValueError(
            f"The bins are in {stated}, but the separations in {unit or 'no known unit'}."
        )
    return numbers * factor
