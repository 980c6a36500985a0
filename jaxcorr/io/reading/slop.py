"""The slop for a catalogue whose pairs are too many for exact sums.

A slop takes some pairs across the edges of their bins, which adds a share of the shot noise to the
estimate, and blurs it. Both are foreseen from a rough estimate, made with a few of the pairs.
"""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from jaxcorr.io.reading.placing import NARROW_SLOP, WIDE_BIN
from jaxcorr.io.reading.points import Listed
from jaxcorr.io.sampling import Sampling
from jaxcorr.spaces.angles import unit_vectors
from jaxcorr.sums.tree.planting import FIELD_CELLS

# The slop may move the estimate by this share of its peak. A lower peak of w than the second number
# counts as that high, or unclustered objects would need exact sums.
TOLERANCE, LEAST_PEAK = 0.005, 0.01
# Each slop takes about half as long again as the one before.
SLOPS = 0.3, 0.2, 0.1, 0.07, 0.05, 0.03, 0.02, 0.015, 0.01, 0.007, 0.005
# The largest error among the bins is at most this many times the shot noise, times the slop's root.
MIGRATION = 3.0
# The blur is at most this many times the second difference between bins, times the slop's square.
BLUR = 0.7
# A bin is exact if the slop allows it less error than this many distances between neighbours.
EXACT = 1.4
# The widest bins may hold so few pairs that only exact sums keep them within the tolerance. With
# over so many points those take too long, and the bins beyond this share of the pairs are let go.
AFFORDABLE, RIM = 2_000_000, 0.999
# Each look takes about this many pairs, among this many times the last one's points, up to so many.
PAIRS, FIRST_POINTS, GROWTH, MOST_POINTS = 2**18, 512, 3, 2**15


# A catalogue's objects, and their randoms.
Field: TypeAlias = tuple[Listed, Listed]


def automatic_slop(sampling: Sampling, fields: Sequence[Field], edges: np.ndarray) -> float:
    """The largest that keeps within `TOLERANCE`. The sampling is that of all the randoms."""
    widths = np.diff(edges)
    slops = [x for x in SLOPS if x <= NARROW_SLOP or np.all(widths > WIDE_BIN * edges[1:])]
    if sampling.pi is not None:  # Bins of π are always exact.
        return slops[0]
    radii, ndim = edges, sampling.coordinates.shape[1]
    if sampling.kind == "sphere":
        radii = 2 * np.sin(np.radians(np.minimum(edges / sampling.scale, 180)) / 2)
    w, errors, variances = _look(fields, radii)
    peak = max(np.max(np.abs(w) - 3 * errors), LEAST_PEAK)
    bends = np.abs(np.diff(np.pad(w, 1, "reflect", reflect_type="odd"), 2))
    bends = np.clip(bends - np.sqrt(6) * errors, 0, peak)
    # A part of a ring has fewer pairs, and two more edges for them to cross.
    divisions = sampling.mu or sampling.sectors or 1
    variances *= divisions * min(divisions, 2)
    nearest, widest = sampling.reach(())
    is_rim = (radii[:-1] > _rim(sampling)) & (edges[:-1] < widest)
    variances[is_rim] = np.inf if len(sampling.coordinates) <= AFFORDABLE else 0
    allowed = np.minimum(widths, widest / FIELD_CELLS ** (1 / ndim))

    def error(slop: float) -> float:
        shares = slop * allowed / widths
        each = np.hypot(MIGRATION * np.sqrt(shares * variances), BLUR * shares**2 * bends)
        return each[slop * allowed > EXACT * nearest].max(initial=0)

    return next((x for x in slops if error(x) <= TOLERANCE * peak), slops[-1])


def _rim(sampling: Sampling) -> float:
    """The straight distance that all but the widest pairs are within."""
    from scipy.spatial.distance import pdist

    return float(np.quantile(pdist(_some(sampling, FIRST_POINTS)[0]), RIM))


def _some(sampling: Sampling, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The places in flat space of at most so many points, and which they are."""
    every = len(sampling.coordinates)
    chosen = np.random.default_rng(0).choice(every, min(count, every), replace=False)
    x = sampling.coordinates[chosen]
    return np.asarray(unit_vectors(*x.T)) if sampling.kind == "sphere" else x, chosen


def _look(fields: Sequence[Field], radii: np.ndarray) -> np.ndarray:
    """A rough w, its error, and the shot variance that the whole catalogue will have.

    Ever more points are paired within ever fewer bins, so that every bin gets enough pairs.
    """
    from scipy.spatial import KDTree

    count, bins = FIRST_POINTS, len(radii) - 1
    found = np.zeros((3, bins))
    most = min(MOST_POINTS, max(len(table.weights) for field in fields for table in field))
    while bins and count < GROWTH * most:
        ends = [_thinned(field, count) for field in fields]
        trees, (first, last) = [KDTree(x) for x, _ in ends], (ends[k][1] for k in (0, -1))
        pairs = trees[0].sparse_distance_matrix(trees[-1], radii[bins], output_type="ndarray")
        pairs = pairs[pairs["v"] > radii[0]]
        rings = np.searchsorted(radii, pairs["v"]) - 1
        sums, weights, squares, rough = (
            np.bincount(rings, a[pairs["i"]] * b[pairs["j"]], bins)
            for a, b in zip(first, last, strict=True)
        )
        # One field has each of its pairs twice.
        copies, weights = 3 - len(fields), np.where(weights > 0, weights, np.inf)
        found[:, :bins] = sums, np.sqrt(copies * rough), copies * squares / weights
        found[:, :bins] /= weights
        held = np.cumsum(np.bincount(rings, minlength=bins))
        count, bins = GROWTH * count, int(np.sum(held * GROWTH**2 <= PAIRS))
    return found


def _thinned(field: Field, count: int) -> tuple[np.ndarray, np.ndarray]:
    """So many objects and as many randoms, and four rows whose products are summed over pairs.

    They give Landy–Szalay's numerator, RR, the numerator's variance, and that for so few points.
    """
    places, rows = [], []
    for table, sign in zip(field, (1, -1), strict=True):
        x, chosen = _some(table.sampling, count)
        few = table.weights[chosen] / table.weights[chosen].sum()
        places.append(x)
        rows.append([sign * few, few * (sign < 0), few**2 * len(x) / len(table.weights), few**2])
    return np.concatenate(places), np.concatenate(rows, axis=1)
