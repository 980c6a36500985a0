"""Whether randoms suit their objects."""

import functools

import jax.numpy as jnp
import numpy as np

from jaxcorr.spaces.base import Places
from jaxcorr.support.arrays import is_traced
from jaxcorr.support.messages import warn
from jaxcorr.support.types import Array, Bool, Flag, Float

# The checks look at this many points of a catalogue, and at 25 times as many randoms.
SAMPLE = 2000
# Footprints and means are taken from this many.
LARGE_SAMPLE = 25 * SAMPLE
# Under a trace they compare so many objects with so many randoms.
TRACED_OBJECTS, TRACED_RANDOMS = 256, 4096
# With fewer randoms for each object than these, there is a warning, and then a refusal.
FEW_RANDOMS, TOO_FEW_RANDOMS = 5, 0.5
# The same for the share of the objects that lie far from any random.
SOME_STRAYS, TOO_MANY_STRAYS = 0.005, 0.05
# Clustering leaves voids, but not this many times as wide as any among the randoms, nor so many.
VOID_WIDTH, VOID_SHARE = 3, 0.2
# With no more points than this, voids say nothing.
FEW_POINTS = 100
# An end of a field is empty if its gap is this many times any other, and over this share of it.
END_GAP, END_SHARE = 4, 0.02
# Randoms draw a warning if over this share of them repeat others.
REPEATS = 0.01
# Weights draw one if they take the objects' centre this many standard errors from the randoms'.
PULL = 6


def some_of(x: Places, count: int) -> Float[np.ndarray, "chosen axes"]:
    """At most so many of the rows."""
    if len(x) <= count:
        return x
    return x[np.random.default_rng(0).choice(len(x), count, replace=False)]


def is_empty_end(share: float, places: Float[np.ndarray, " points"]) -> bool:
    """Whether a share of a field beyond some points is more than their own gaps would leave."""
    gaps = np.diff(np.sort(places))
    return len(places) > FEW_POINTS and share > max(END_SHARE, END_GAP * gaps.max())


class Footprint:
    """Where the randoms are, from a sample of those that have weight."""

    def __init__(
        self, randoms: Places, weights: Array | None = None, observer: np.ndarray | None = None
    ) -> None:
        """In open space, distances from an `observer` are checked too."""
        from scipy.spatial import KDTree

        self.observer, self.is_weighted = observer, weights is not None
        if weights is not None and not is_traced(weights):
            self.is_weighted = bool(np.ptp(weights[weights > 0]) > 0)
            randoms = randoms if weights.all() else randoms[weights > 0]
        self.count = len(randoms)
        self.sample = some_of(randoms, LARGE_SAMPLE)
        self.tree = KDTree(self.sample)
        probes = some_of(self.sample, SAMPLE)
        gaps = self.tree.query(probes, 2)[0][:, 1]
        self.repeats = float(np.mean(gaps == 0))
        if self.repeats:
            gaps = KDTree(np.unique(self.sample, axis=0)).query(probes, 2)[0][:, 1]
        self.widest_gap = 2 * np.quantile(gaps, 0.99)

    def check(self, name: str, objects: Places, weights: Float[np.ndarray, " points"]) -> None:
        """Refuse or warn of randoms that are too few, or that lie elsewhere than the objects."""
        ratio = self.count / len(objects)
        few = f"There are only {ratio:.2g} randoms for each of the {name}"
        if ratio < TOO_FEW_RANDOMS:
            raise ValueError(f"{few}; use ten or more, and check that the objects come first.")
        if ratio < FEW_RANDOMS:
            warn(
                f"{few}. They leave no bias, but raise the shot-noise errors {1 + 1 / ratio:.2g} "
                "times; use more."
            )
        if self.repeats > REPEATS:
            warn(
                f"At least {self.repeats:.0%} of the randoms repeat another's position. They add "
                "pairs at zero separation, and no precision; list each random once."
            )
        some = some_of(objects, SAMPLE)
        stray = self.tree.query(some, distance_upper_bound=self.widest_gap)[0] == np.inf
        if stray.sum() > 2 and stray.mean() > SOME_STRAYS:
            problem = (
                f"The randoms miss the objects' footprint: {stray.mean():.1%} of the {name} lie "
                "far from any random. Check that both have one mask, unit and frame."
            )
            if stray.mean() > TOO_MANY_STRAYS:
                raise ValueError(problem)
            warn(problem)
        if (empty := self._share_in_voids(some)) > VOID_SHARE:
            warn(
                f"{empty:.0%} of the randoms lie far from any of the {name}. If they cover "
                "more than was surveyed, the difference is measured as clustering."
            )
        else:
            self._check_ends(name, some)
        if not self.is_weighted and weights.min() < weights.max():
            self._check_weights(name, some_of(np.c_[objects, weights], LARGE_SAMPLE))

    def _coordinates(self, x: Places) -> dict[str, Float[np.ndarray, " points"]]:
        found = {f"along axis {k}": column for k, column in enumerate(x.T)}
        if self.observer is None:
            return found
        return {"in distance or redshift": np.linalg.norm(x - self.observer, axis=1)} | found

    def _check_ends(self, name: str, objects: Places) -> None:
        ours = self._coordinates(objects)
        for where, theirs in self._coordinates(self.sample).items():
            ranks = np.searchsorted(np.sort(theirs), ours[where]) / len(theirs)
            share = max(np.mean(theirs < ours[where].min()), np.mean(theirs > ours[where].max()))
            if is_empty_end(share, ranks):
                warn(
                    f"{share:.0%} of the randoms lie beyond all the {name} {where}, and so far "
                    "from any. That is measured as clustering; give both the same limits."
                )
                return

    def _check_weights(self, name: str, weighted: Places) -> None:
        """Weights for completeness bring the objects nearer to the randoms, and others do not."""
        weights = weighted[:, -1] / weighted[:, -1].sum()
        theirs = self._coordinates(self.sample)
        for where, x in self._coordinates(weighted[:, :-1]).items():
            centre, error = (
                theirs[where].mean(),
                np.linalg.norm((weights - weights.mean()) * (x - x.mean())),
            )
            if (
                abs(weights @ x - centre) - abs(x.mean() - centre)
                > PULL * error + 1e-9 * np.abs(x).max()
            ):
                warn(
                    f"The weights of the {name} change {where}, but the randoms have no weights, "
                    "so that change is measured as clustering. Unless that is meant, give the "
                    "randoms the same kind of weights with random_weights (--random-weights)."
                )
                return

    @functools.cached_property
    def _thinned(self) -> "Footprint":
        return Footprint(some_of(self.sample, TRACED_RANDOMS))

    def suits(self, objects: Float[Array, "points axes"], live: Bool[Array, " points"]) -> Flag:
        """Under a trace, whether `check` would let the `live` objects pass. It looks at fewer."""
        passed = jnp.cumsum(live)
        ranks = (np.arange(TRACED_OBJECTS) + 0.5) / TRACED_OBJECTS * passed[-1]
        some = objects[jnp.searchsorted(passed, ranks, side="right")]
        squares = sum(
            (x[:, None] - y) ** 2 for x, y in zip(some.T, self._thinned.sample.T, strict=True)
        )
        strays = jnp.mean(jnp.min(squares, axis=1) > self._thinned.widest_gap**2)
        few_strays = (strays <= TOO_MANY_STRAYS) | (strays * passed[-1] < 2.5)
        return few_strays & (self.count >= TOO_FEW_RANDOMS * passed[-1])

    def _share_in_voids(self, objects: Places) -> float:
        from scipy.spatial import KDTree

        probes = some_of(self.sample[::-1], SAMPLE)
        if min(len(probes), len(objects)) <= FEW_POINTS:
            return 0.0
        unclustered = KDTree(some_of(self.sample, len(objects)))
        reach = VOID_WIDTH * np.quantile(unclustered.query(probes)[0], 0.99)
        return float(
            np.mean(KDTree(objects).query(probes, distance_upper_bound=reach)[0] == np.inf)
        )
