"""How far wide bins bend the shape once groups or templates are removed. This runs on the host.

M takes C to be level within a bin, or straight between nodes. What a smooth C does beyond that is
pushed through the estimator on some hundreds of the samples.
"""

from typing import NamedTuple

import numpy as np

from jaxcorr.bins.membership import Bins, Located
from jaxcorr.estimator.response import Response
from jaxcorr.estimator.solve import Solver
from jaxcorr.estimator.templates import Projection
from jaxcorr.spaces.base import Space
from jaxcorr.support.compiling import compiled
from jaxcorr.support.messages import warn
from jaxcorr.support.types import Array, Float, Int

# The samples are drawn from at most so many groups.
SAMPLES, GROUPS = 768, 64
# A smooth C is a Gaussian whose length is this share of the field's width.
LENGTH = 1 / 8
# A larger bias draws a warning. It is a share of the shape's range.
TOLERATED = 0.05
# The bias is looked for only where the inverse of M magnifies some mode this many times.
MAGNIFIED = 5
# A bin with fewer pairs of the samples than this cannot be judged.
FEWEST_PAIRS = 16

_BIASES: dict[int, float] = {}  # The last one found.


class _Sample(NamedTuple):
    indices: Int[np.ndarray, " drawn"]
    weights: Float[np.ndarray, " drawn"]
    basis: Float[np.ndarray, "drawn columns"]  # u

    @classmethod
    def of(cls, side: Projection) -> "_Sample":
        from scipy.linalg import orth

        alpha = np.asarray(side.weights, float)
        labels = (
            np.zeros(len(alpha), int) if side.groups is None else np.asarray(side.groups.labels)
        )
        kept = np.unique(labels[alpha > 0])
        kept = kept[np.unique(np.linspace(0, len(kept) - 1, GROUPS).round().astype(int))]
        indices = np.flatnonzero((alpha > 0) & np.isin(labels, kept))
        weights = alpha[indices]
        if len(indices) > SAMPLES:  # Even steps in weight, so that each group has its share.
            order = np.argsort(labels[indices], kind="stable")
            running = np.cumsum(weights[order])
            steps = (np.arange(SAMPLES) + np.random.default_rng(0).random(SAMPLES)) / SAMPLES
            drawn = indices[order[np.searchsorted(running, steps * running[-1])]]
            indices, weights = np.unique(drawn, return_counts=True)
        weights = weights / weights.sum()
        columns = [labels[indices] == kept[:, None]]
        columns += [] if side.basis is None else [np.asarray(side.basis, float)[:, indices]]
        roots = np.sqrt(weights)[:, None]
        return cls(indices, weights, roots * orth(roots * np.vstack(columns).T, 1e-6))

    def projected(self, matrix: np.ndarray) -> np.ndarray:
        """W · matrix · W."""
        for _ in range(2):
            matrix = (matrix * self.weights - matrix @ self.basis @ self.basis.T).T
        return matrix


@compiled(light=True)
def _located(space: Space, bins: Bins, indices: Int[Array, " drawn"]) -> tuple[Array, Located]:
    pairs = space.pairs_between(indices, indices)
    return bins.chord(pairs.separation), bins.locate(pairs)


def binning_bias(
    space: Space, bins: Bins, side: Projection, response: Response, solved: Solver
) -> float:
    """The largest bias of a smooth C's shape, as a share of its range."""
    from scipy.sparse import csr_array

    sample = _Sample.of(side)
    size = len(sample.indices)
    # One program serves every sample of a field.
    r, (index, share) = _located(space, bins, np.resize(sample.indices, min(SAMPLES, space.size)))
    r, index, share = (
        np.asarray(x)[:size, :size].ravel() for x in (r, index, 0 * r if share is None else share)
    )
    ends = np.c_[index, np.minimum(index + bins.stride, bins.count - 1)].ravel()
    table = np.c_[1 - share, share].ravel(), ends, np.arange(0, len(ends) + 1, 2)
    d = csr_array(table, (size**2, bins.count), float)
    pairs = np.outer(sample.weights, sample.weights).ravel()
    # A square of side L has a mean square distance of L²/3.
    model = np.exp(-0.5 * (r / LENGTH) ** 2 / (3 * pairs @ r**2))
    overlap = (d.T @ d.multiply(pairs[:, None])).toarray()
    scale = np.where(overlap.diagonal() > 0, overlap.diagonal(), 1) ** -0.5
    shape = (
        scale * np.linalg.lstsq(scale[:, None] * overlap * scale, scale * (pairs * model @ d))[0]
    )

    sums = sample.projected((model - d @ shape).reshape(size, size)).ravel() @ d
    judged = d.sum(axis=0) >= min(FEWEST_PAIRS, size / 8)
    sums *= judged * np.asarray(response.pair_weight) / np.where(judged, pairs @ d, 1)
    shown = judged[bins.visible] & np.asarray(solved.valid)
    if shown.sum() < 2:
        return 0.0
    bias = (np.asarray(solved.shape, float) @ sums)[shown]
    return float(np.abs(bias - bias.mean()).max() / np.ptp(shape[judged]))


def magnification(response: Response, solved: Solver) -> float:
    """The largest factor by which the solution exceeds the naive estimate, in any mode."""
    roots = np.sqrt(np.asarray(response.norm, float))
    return float(np.linalg.norm(roots[:, None] * np.asarray(solved.inverse, float) * roots, 2))


def warn_of_wide_bins(
    space: Space, bins: Bins, side: Projection, response: Response, solved: Solver
) -> None:
    """Warn if the bins of a concrete measurement are too wide for its groups or templates."""
    is_linear = bins.basis != "tophat"
    if side.count == 1 or is_linear and bins.along or not np.isfinite(solved.inverse).all():
        return
    if magnification(response, solved) < MAGNIFIED:
        return
    # A loop over maps makes the same plan again and again.
    key = hash(np.asarray(response.normal).tobytes())
    if key not in _BIASES:
        _BIASES.clear()
        _BIASES[key] = binning_bias(space, bins, side, response, solved)
    if (bias := _BIASES[key]) > TOLERATED:
        cause = "templates" if side.groups is None else "groups"
        remedy = "narrower bins"
        remedy += "" if is_linear or bins.along else ", or basis='linear' (--basis linear)"
        warn(
            f"The {cause} magnify the bias of wide bins: the shape of a smooth C would be off by "
            f"about {bias:.0%} of its range. Use {remedy}."
        )
