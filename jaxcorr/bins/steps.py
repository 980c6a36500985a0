"""Bins cut so finely that a model is nearly level in each."""

import itertools
import math

import jax.numpy as jnp
import numpy as np

from jaxcorr.bins.kernels import TOUCHING, Kernel, along_angle
from jaxcorr.bins.membership import Bins, Quadrature
from jaxcorr.bins.sight import SightBins
from jaxcorr.support.pytree import pytree, replace, static
from jaxcorr.support.types import Array, Float, Int, Shaped

# A bin has at least this many steps, each no wider than this in ln r.
STEPS, WIDEST_LOG = 4, 0.12
# A bin that starts at zero is cut at these shares of its width.
FROM_ZERO = np.array([1 / 16, 1 / 4, 1 / 2, 3 / 4, 1])
# A model is averaged over this many angles in a sector's step.
ANGLES = 4
# Along a line of sight it is averaged over this many values of each coordinate.
NODES = 3
# Steps of π are even up to the narrowest bin, or up to this share of the last edge.
LEAST_CORE = 1e-3
# Steps that resolve direction have at least this many sectors, or bins of |μ|.
DIRECTIONS = 20


@pytree
class Steps:
    """The steps of some bins. The first is for self-pairs."""

    bins: Bins
    lags: Quadrature  # Where a model is taken in each.
    rings: Int[Array, " rings"]  # For each ring of steps, the ring of bins that it is part of.
    owners: Int[Array, " steps"]  # The bin that each step is part of.
    owner_count: int = static()
    # On the linear basis, the share of each step that goes to the node `stride` after its owner.
    shares: Float[Array, " steps"] | None = None
    stride: int = static(default=1)

    @classmethod
    def of(cls, bins: Bins, dimensions: int, directions: int = DIRECTIONS) -> "Steps":
        """For concrete bins. If they have directions, steps have at least so many."""
        if bins.basis != "tophat":
            cut = cls.of(
                replace(bins, basis="tophat", shown=bins.shown - 1), dimensions, directions
            )
            ring, edges = bins.rings()[0][cut.owners], np.asarray(bins.edges)
            widths = np.where(ring >= 0, np.diff(edges)[ring], 0)
            shares = (cut.lags.separations[0] - edges[ring]) / np.where(widths, widths, np.inf)
            return replace(cut, owner_count=bins.count, shares=shares, stride=bins.stride)
        fine, rings = _finer_rings(bins)
        fine, divisions = _finer_divisions(fine, directions)
        owners = np.zeros(fine.count, np.int32)
        steps = fine.bin_of(*np.ix_(np.arange(1, len(rings)), np.arange(len(divisions))))
        owners[steps] = bins.bin_of(*np.ix_(rings[1:], divisions))
        if isinstance(fine, SightBins):
            lags = fine.quadrature(dimensions, NODES)
        else:
            lags = _typical_lags(fine, dimensions)
        lags.separations[:, 0] = 0
        return cls(fine, lags, rings, owners, bins.count)

    @property
    def fold(self) -> Shaped[Array, "bins steps"]:
        """How much of a step is part of a bin."""
        owned = self.owners == jnp.arange(self.owner_count)[:, None]
        if self.shares is None:
            return owned
        return owned * (1 - self.shares) + jnp.roll(owned * self.shares, self.stride, axis=0)

    def values(self, model: Kernel) -> Float[Array, " steps"]:
        """The model in each step."""
        separations, angles, shares = self.lags
        return jnp.sum(shares * along_angle(model, separations, angles), axis=0)


def _finer_rings(bins: Bins) -> tuple[Bins, Int[np.ndarray, " rings"]]:
    """The bins with their rings cut, and the ring of each part. Old edges keep their rule."""
    own = int(bins.below > 0)
    cuts = [_cuts(low, high) for low, high in itertools.pairwise(np.asarray(bins.edges)[own:])]
    counts = list(map(len, cuts))
    rings = np.append(0, own + np.repeat(np.arange(len(cuts)), counts))
    starts = np.cumsum([1, *counts])
    below = int(starts[bins.below - own]) if own or bins.along else 2
    fine = replace(
        bins,
        edges=np.concatenate([[0, 0], *cuts]),
        slack=np.append(np.asarray(bins.slack)[rings], bins.slack[-1]),
        below=below,
        shown=int(starts[bins.below - own + bins.shown]) - below,
    )
    return fine, rings


def _finer_divisions(bins: Bins, directions: int) -> tuple[Bins, Int[np.ndarray, " divisions"]]:
    """The bins in at least so many directions, and the old division of each new one."""
    count = bins.divisions
    parts = math.ceil(directions / count)
    if bins.sectors:
        parts |= 1  # Sectors are centred on their directions, so only an odd number of parts nest.
        passed = (np.arange(parts * count + 1) + parts // 2) // parts
        return replace(bins, sectors=parts * count), np.append(passed, count + 1)
    if not isinstance(bins, SightBins):
        return bins, np.zeros(1, int)
    cuts, each = np.array(bins.cuts), np.full(count, parts)
    if bins.along == "pi":  # A model peaks at π = 0, over a width of r_p.
        core = max(bins.narrowest, LEAST_CORE * cuts[-1])
        cuts = np.arcsinh(cuts / core)
        each = np.maximum(parts, np.ceil(np.diff(cuts) / WIDEST_LOG).astype(int))
    starts = np.cumsum([0, *each])
    cuts = np.interp(np.arange(starts[-1] + 1), starts, cuts)
    cuts = core * np.sinh(cuts) if bins.along == "pi" else cuts
    cuts[starts] = bins.cuts
    hidden = parts * count if bins.along == "mu" else directions
    fine = replace(bins, cuts=tuple(cuts.tolist()), hidden_divisions=hidden)
    beyond = np.arange(fine.all_divisions - starts[-1]) * bins.hidden_divisions // hidden
    return fine, np.append(np.repeat(np.arange(count), each), count + beyond)


def _typical_lags(fine: Bins, k: int) -> Quadrature:
    """The mean separation of each step in k dimensions, at a few angles if it is a sector."""
    edges = np.asarray(fine.edges)
    ratio = edges[1:-1] / edges[2:]
    typical = np.append(0, edges[2:] * k / (k + 1) * (1 - ratio ** (k + 1)) / (1 - ratio**k))
    rings, angles = fine.rings()
    count = ANGLES if fine.sectors else 1
    angles = angles + ((np.arange(count)[:, None] + 0.5) / count - 0.5) * np.pi / fine.stride
    separations = np.where(rings >= 0, typical[rings], TOUCHING) + 0 * angles
    return Quadrature(separations, angles, np.full_like(angles, 1 / count))


def _cuts(low: float, high: float) -> Float[np.ndarray, " cuts"]:
    """The tops of a bin's steps."""
    if low < 1e-3 * high:
        return high - (high - low) * (1 - FROM_ZERO)
    count = max(STEPS, math.ceil(math.log(high / low) / WIDEST_LOG))
    return np.geomspace(low, high, count + 1)[1:]
