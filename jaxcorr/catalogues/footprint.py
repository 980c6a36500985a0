"""Whether randoms suit their objects."""

import functools

import jax.numpy as jnp
import numpy as np

from jaxcorr.spaces.base import Places
from jaxcorr.support.messages import warn
from jaxcorr.support.types import Array, Bool, Flag, Float

# The checks look at this many points of a catalogue, and at 25 times as many randoms.
SAMPLE = 2000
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


def _some(x: Places, count: int) -> Float[np.ndarray, "chosen axes"]:
    if len(x) <= count:
        return x
    return x[np.random.default_rng(0).choice(len(x), count, replace=False)]


class Footprint:
    """Where the randoms are, from a sample of them."""

    def __init__(self, randoms: Places) -> None:
        from scipy.spatial import KDTree

        self.count = len(randoms)
        self.sample = _some(randoms, 25 * SAMPLE)
        self.tree = KDTree(self.sample)
        gaps = self.tree.query(_some(self.sample, SAMPLE), 2)[0][:, 1]
        self.widest_gap = 2 * np.quantile(gaps, 0.99)

    def check(self, name: str, objects: Places) -> None:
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
        some = _some(objects, SAMPLE)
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

    @functools.cached_property
    def _thinned(self) -> "Footprint":
        return Footprint(_some(self.sample, TRACED_RANDOMS))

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

        probes = _some(self.sample[::-1], SAMPLE)
        if min(len(probes), len(objects)) <= FEW_POINTS:
            return 0.0
        unclustered = KDTree(_some(self.sample, len(objects)))
        reach = VOID_WIDTH * np.quantile(unclustered.query(probes)[0], 0.99)
        return float(
            np.mean(KDTree(objects).query(probes, distance_upper_bound=reach)[0] == np.inf)
        )
