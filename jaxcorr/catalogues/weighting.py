"""Whether it is the weighted objects that follow unweighted randoms, or the unweighted ones.

Weights for completeness even the objects out. FKP weights do not, and the randoms need them too.
The two are told apart by how the weighted density goes with the mean weight from place to place.
"""

from typing import NamedTuple

import numpy as np

from jaxcorr.spaces.base import Places
from jaxcorr.support.arrays import module_for, totals_by
from jaxcorr.support.types import Array, Flag, Float, Int

# The field is halved this many times at least and at most, to leave so many objects in a district.
FEWEST_HALVINGS, MOST_HALVINGS, DISTRICT_OBJECTS = 3, 6, 24
# So many randoms stand for a district in its covariance.
MEMBERS = 16
# The variance of clustering between districts, over that of white noise, may be any of these.
CLUSTERING = np.append(0, np.geomspace(0.03, 100, 12))
# Weights have a pattern if districts explain this share of their variance, and so many times what
# chance would. Marks such as masses follow the density, but scatter far more between neighbours.
PATTERN, OVER_CHANCE = 0.05, 6
# The pattern is in the weighted density if it raises twice the log-likelihood by this much. Chance
# gives that in one of 6,000 fields, which leaves room for those that are far from log-normal.
EVIDENCE = 13


class Districts(NamedTuple):
    """Parts of a field with equal shares of its randoms, as the leaves of a binary tree."""

    observer: np.ndarray | None
    axes: Int[np.ndarray, " nodes"]  # Node k has the children 2k and 2k + 1.
    cuts: Float[np.ndarray, " nodes"]
    randoms: Float[np.ndarray, " districts"]  # How many each has.
    modes: Float[np.ndarray, "modes districts"]  # Those of clustering, less the constant.
    variances: Float[np.ndarray, "strengths modes"]  # Theirs, for each strength of `CLUSTERING`.

    @classmethod
    def of(cls, randoms: Places, observer: np.ndarray | None, halvings: int) -> "Districts":
        """For randoms in no order. With an `observer`, every other cut is in distance."""
        from scipy.linalg import helmert
        from scipy.spatial.distance import cdist

        count, places = 2**halvings, _coordinates(randoms, observer)
        axes, cuts = np.zeros(count, int), np.zeros(count)
        parts = {1: np.arange(len(randoms))}
        for node in range(1, count):
            rows = parts.pop(node)
            spreads = places[rows].std(axis=0)
            if observer is not None:
                spreads[0] = np.inf if node.bit_length() % 2 and spreads[0] > 1e-6 else 0
            axes[node] = np.argmax(spreads)
            values = places[rows, axes[node]]
            cuts[node] = np.median(values)
            above = values > cuts[node]
            # Randoms at one place cannot be halved, and so both halves stand for them all.
            halves = (rows[~above], rows[above]) if above.any() else (rows, rows)
            parts[2 * node], parts[2 * node + 1] = halves

        # The covariance is −ln r, which has more power on large scales than any w that falls.
        members = randoms[np.concatenate([np.resize(rows, MEMBERS) for rows in parts.values()])]
        distances = cdist(members, members)
        least = np.quantile(distances, 1 / (count * MEMBERS / 2)) + 1e-12
        covariance = -np.log(distances.clip(least)).reshape(2 * (count, MEMBERS)).mean(axis=(1, 3))
        contrasts = helmert(count)
        powers, modes = np.linalg.eigh(contrasts @ covariance @ contrasts.T)
        variances = 1 + np.outer(CLUSTERING, powers.clip(0) / (powers.clip(0).mean() or 1))
        held = np.bincount(_districts(places, axes, cuts), minlength=count)
        return cls(observer, axes, cuts, held.clip(1.0), modes.T @ contrasts, variances)

    def lack(self, objects: Float[Array, "points axes"], weights: Float[Array, " points"]) -> Flag:
        """Whether the randoms lack the objects' weights. One of zero is no object."""
        xp, count = module_for(objects, weights), len(self.axes)
        where = _districts(_coordinates(objects, self.observer), self.axes, self.cuts)
        live = (weights > 0).astype(weights.dtype)
        weights = weights / weights.max()
        weights = weights * (live.sum() / weights.sum())
        numbers, sums = (totals_by(where, count, x) for x in (live, weights))

        explained = xp.sum((sums - numbers) ** 2 / numbers.clip(1))
        least = xp.maximum(PATTERN, OVER_CHANCE * count / live.sum())
        has_pattern = explained > least * xp.sum((weights - live) ** 2)

        # Half an object keeps an empty district finite.
        density, pattern = (
            xp.sum(self.modes * xp.log((sums + 0.5) / x), axis=1)
            for x in (self.randoms, numbers + 0.5)
        )

        def product(a: Array, b: Array) -> Array:
            return xp.sum(a * b / self.variances, axis=1)

        def costs(residual: Array) -> Array:
            squares = product(residual, residual) + 1e-20
            return (count - 1) * xp.log(squares) + np.log(self.variances).sum(axis=1)

        slopes = product(density, pattern) / (product(pattern, pattern) + 1e-20)
        fitted = costs(density - slopes[:, None] * pattern)
        # The slope is zero if the weighted objects follow the randoms, and one if the others do.
        is_all_there = xp.abs(slopes[xp.argmin(fitted)] - 1) < 0.5
        return has_pattern & is_all_there & (costs(density).min() - fitted.min() > EVIDENCE)


def halvings_for(objects: int) -> int:
    """How often a field is halved for so many objects; zero if they are too few to tell."""
    halvings = min((objects // DISTRICT_OBJECTS).bit_length() - 1, MOST_HALVINGS)
    return halvings if halvings >= FEWEST_HALVINGS else 0


def _coordinates(x: Float[Array, "points axes"], observer: np.ndarray | None) -> Array:
    """The positions or, from an observer, the distance and the direction."""
    if observer is None:
        return x
    xp, lines = module_for(x), x - observer
    distances = xp.linalg.norm(lines, axis=1, keepdims=True)
    return xp.concatenate([distances, lines / distances.clip(1e-20)], axis=1)


def _districts(places: Array, axes: np.ndarray, cuts: np.ndarray) -> Int[Array, " points"]:
    xp = module_for(places)
    nodes, rows = xp.ones(len(places), int), xp.arange(len(places))
    for _ in range(len(axes).bit_length() - 1):
        nodes = 2 * nodes + (places[rows, xp.asarray(axes)[nodes]] > xp.asarray(cuts)[nodes])
    return nodes - len(axes)
