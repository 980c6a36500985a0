"""Whether randoms suit their objects, and the patches for a jackknife. This runs on the host."""

from typing import Any

import numpy as np

from jaxcorr._support.messages import warn

SAMPLE = 2000


def _some(x: np.ndarray, count: int) -> np.ndarray:
    return (
        x if len(x) <= count else x[np.random.default_rng(0).choice(len(x), count, replace=False)]
    )


class Footprint:
    """Where the randoms are, from a sample of them."""

    def __init__(self, randoms: np.ndarray) -> None:
        from scipy.spatial import KDTree

        self.count = len(randoms)
        self.sample = _some(randoms, 25 * SAMPLE)
        self.tree = KDTree(self.sample)
        gaps = self.tree.query(_some(self.sample, SAMPLE), 2)[0][:, 1]
        self.widest_gap = 2 * np.quantile(gaps, 0.99)

    def check(self, name: str, objects: np.ndarray) -> None:
        """Refuse or warn of randoms that are too few, or that lie elsewhere than the objects."""
        from scipy.spatial import KDTree

        ratio = self.count / len(objects)
        some = _some(objects, SAMPLE)
        if ratio < 5:
            few = f"There are only {ratio:.2g} randoms for each of the {name}"
            if ratio < 0.5:
                raise ValueError(f"{few}; use ten or more, and check that the objects come first.")
            warn(
                f"{few}. They leave no bias, but raise the shot-noise errors {1 + 1 / ratio:.2g} "
                f"times; use more."
            )
        stray = self.tree.query(some, distance_upper_bound=self.widest_gap)[0] == np.inf
        if stray.sum() > 2 and stray.mean() > 0.005:
            problem = missing_footprint(name, f"{stray.mean():.1%}")
            if stray.mean() > 0.05:
                raise ValueError(problem)
            warn(problem)
        # Clustering leaves voids, but not ones several times as wide as any among the randoms.
        probes = _some(self.sample[::-1], SAMPLE)
        if len(probes) > 100 and len(some) > 100:
            alike = _some(self.sample, len(some))
            reach = 3 * np.quantile(KDTree(alike).query(probes)[0], 0.99)
            if (
                empty := np.mean(
                    KDTree(some).query(probes, distance_upper_bound=reach)[0] == np.inf
                )
            ) > 0.2:
                warn(
                    f"{empty:.0%} of the randoms lie far from any of the {name}. If they cover "
                    "more than was surveyed, the difference is measured as clustering."
                )

    def patch_centres(self, count: int) -> np.ndarray:
        """The centres of compact patches of like size, by k-means."""
        from scipy.cluster.vq import kmeans2

        if not 2 <= count <= len(self.sample) // 10:
            raise ValueError(
                f"patches must lie between 2 and {len(self.sample) // 10:,} for these randoms, but "
                f"is {count}."
            )
        return kmeans2(_some(self.sample, 10 * SAMPLE), count, 30, minit="++", seed=0)[0]


def missing_footprint(name: str, share: str) -> str:
    """The complaint about objects that no random is near."""
    return (
        f"The randoms miss the objects' footprint: {share} of the {name} lie far from any random. "
        "Check that both have one mask, unit and frame."
    )


def patches_of(x: np.ndarray, centres: Any) -> np.ndarray:
    """Each point's nearest centre; all 0 if there are none."""
    from scipy.cluster.vq import vq

    return np.zeros(len(x), np.int32) if centres is None else vq(x, centres)[0].astype(np.int32)
