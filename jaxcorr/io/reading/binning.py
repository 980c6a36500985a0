"""The bins that the options ask for."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxcorr.bins.edges import checked_edges, linear_edges, log_edges
from jaxcorr.estimator.inputs import Maps
from jaxcorr.io.sampling import Sampling
from jaxcorr.io.units import factor_between
from jaxcorr.options.reading import BinOptions, CatalogueOptions, MapOptions
from jaxcorr.sums.extent import diameter
from jaxcorr.support.foreign import split_edges
from jaxcorr.support.types import ArrayLike

DEFAULT_BINS = 32
# By default there are at most this many logarithmic bins to a factor of e.
BINS_PER_E = 3
# A map's first bin starts at this share of its upper edge, so that it holds no self-pairs.
ABOVE_ZERO = 1e-6


def edges_for_maps(
    given: MapOptions, sampling: Sampling, sides: Sequence[Maps], unit: str
) -> np.ndarray:
    """The edges for maps, which by default span their observed samples.

    A variogram's span half of that, since wider pairs come only from the field's rim.
    """
    if given.edges is not None:
        return _explicit(given, unit)
    observed = np.any([side.weights > 0 for side in sides], axis=0)
    nearest, widest = dataclasses.replace(sampling, slop=given.slop or 0.0).reach(observed.shape)
    if sampling.kind == "grid" and not observed.all():
        widest = _diameter_of(observed, sampling.coordinates)
    edges = _within(given, nearest, widest / (1 + given.variogram), observed.size, unit)
    # White noise would read as a correlation across the first bin. That of counts is removed.
    is_chosen = given.min_sep is None and not given.zero_lag
    if is_chosen and edges[0] == 0 and any(side.exposure is None for side in sides):
        edges[0] = ABOVE_ZERO * edges[1]
    return edges


def edges_for_catalogues(
    given: CatalogueOptions, objects: Sampling, randoms: Sampling, unit: str
) -> np.ndarray:
    """The edges for catalogues, which by default span the randoms, or half of a box."""
    if given.edges is not None:
        return _explicit(given, unit)
    if given.periodic is not None and given.max_sep is None:
        # The last node of the linear basis fades out within half the box too.
        given = given.but(max_sep=np.min(given.periodic) / (2 if given.basis == "tophat" else 5))
    count = len(objects.coordinates)
    field = objects if given.randoms is None else dataclasses.replace(randoms, slop=given.slop or 0)
    nearest, widest = field.reach((count,) if given.max_sep is None else ())
    return _within(given, objects.reach(())[0] or nearest, widest, count, unit)


def _explicit(given: BinOptions, unit: str) -> np.ndarray:
    others = given.bins, given.min_sep, given.max_sep
    if given.log or given.zero_lag or any(x is not None for x in others):
        raise ValueError("Explicit edges leave no room for other options on the bins; drop some.")
    return np.asarray(checked_edges(_in_unit(given.edges, unit)))


def _within(
    given: BinOptions, nearest: float, widest: float, samples: int, unit: str
) -> np.ndarray:
    """The edges in the unit of separations, for samples this near and this far apart."""
    if widest == 0:
        raise ValueError("The observed samples all lie at one position; there are no separations.")
    lower, upper = (_in_unit(x, unit) for x in (given.min_sep, given.max_sep))
    lower = (nearest if given.log else 0.0) if lower is None else lower
    upper, bins = widest if upper is None else upper, given.bins
    if bins is None and 0 <= lower < upper < np.inf:
        # No bin so narrow that it falls between neighbouring separations.
        e_folds = np.log(upper / max(lower, nearest))
        steps = BINS_PER_E * e_folds if given.log else (upper - lower) / nearest
        bins = int(np.clip(min(steps, samples / 2), 2, DEFAULT_BINS))
    spaced = log_edges if given.log else linear_edges
    return spaced(lower, upper, bins or 0, zero_lag=given.zero_lag)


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
