"""The linear basis along a line of sight, where a pair is shared between four nodes.

One coordinate is s or r_p, whose nodes are the edges. The other is |μ| or |π|, whose nodes are the
middles of its bins. So no sum jumps as a pair moves, and derivatives in the positions miss nothing.
"""

import numpy as np

from jaxcorr.bins.membership import Bins
from jaxcorr.support.pytree import pytree, replace
from jaxcorr.support.types import Array, Float, Int

# A function is integrated at this many points on each side of a node.
GAUSS = 4


def turn_nodes(bins: Bins) -> tuple[Float[np.ndarray, " cuts"], Int[np.ndarray, " cuts"]]:
    """The middles of the bins of μ or π, with one more at each end; and the bin of each, or −1.

    The first and last bins are level out to an end that no pair can pass, and otherwise fade.
    """
    cuts = np.array(bins.cuts)
    middles = (cuts[1:] + cuts[:-1]) / 2
    is_mu = bins.along == "mu"
    low, high = max(0, 2 * cuts[0] - middles[0]), 1 if is_mu else 2 * cuts[-1] - middles[-1]
    owners = np.r_[-int(cuts[0] > 0), : len(middles), len(middles) - 1 if is_mu else -1]
    return np.r_[low, middles, high], owners


def hats(nodes: Float[np.ndarray, " nodes"], x: np.ndarray) -> np.ndarray:
    """Each node's share of each number, along a new last axis."""
    return np.stack([np.interp(x, nodes, row) for row in np.eye(len(nodes))], axis=-1)


def under_hats(
    low: np.ndarray,
    middle: np.ndarray,
    high: np.ndarray,
    at_low: np.ndarray | int = 0,
    at_high: np.ndarray | int = 0,
) -> tuple[np.ndarray, np.ndarray]:
    """Gauss's points, and their weights times each function that is one at its middle."""
    t, w = (x[:, None] / 2 for x in np.polynomial.legendre.leggauss(GAUSS))
    sides = (low, at_low), (high, at_high)
    points = [middle + (end - middle) * (t + 0.5) for end, _ in sides]
    weights = [w * abs(end - middle) * (1 + (value - 1) * (t + 0.5)) for end, value in sides]
    return np.concatenate(points), np.concatenate(weights)


def turn_hats(bins: Bins) -> tuple[np.ndarray, np.ndarray]:
    """`under_hats` for each bin of μ or π."""
    cuts, owners = turn_nodes(bins)
    level = owners[:-2] == owners[1:-1], owners[2:] == owners[1:-1]
    return under_hats(cuts[:-2], cuts[1:-1], cuts[2:], *(1.0 * x for x in level))


@pytree
class Corners:
    """The top-hat cells between the nodes, and the nodes at their corners."""

    cells: Bins
    # The corners are the lower and upper node of s or r_p, for the lower and then the upper turn.
    fold: Float[Array, "4 cells bins"]

    @classmethod
    def of(cls, bins: Bins) -> "Corners":
        """For concrete bins."""
        cuts, owners = turn_nodes(bins)
        below = max(bins.below - 1, 0)
        shown = bins.below + bins.shown - below
        cells = replace(bins, basis="tophat", below=below, shown=shown, cuts=tuple(cuts.tolist()))
        edges, rings = np.asarray(bins.edges), cells.rings()[0]
        hidden = bins.count - len(edges)
        distinct = int(bins.below > 0)  # Then the first node is that of the self-pairs.
        inside = np.arange(cells.count)[cells.visible]
        outside = np.arange(inside[-1] + 1, cells.count)
        fold = np.zeros((2, 2, cells.count, bins.count), np.float32)
        fold[:, :, 0, 0] = 1
        for turn, step in np.ndindex(2, 2):
            fold[turn, step, outside, hidden + rings[outside] + step] = 1
            node, cut = rings[inside] + step, (inside - 1) // shown + turn
            own = (node >= bins.below) & (node < bins.below + bins.shown) & (owners[cut] >= 0)
            cell = 1 + owners[cut] * bins.shown + node - bins.below
            fold[turn, step, inside[own], cell[own]] = 1
            # A corner beyond the bins gives its share to the hidden nodes about its separation.
            s = np.hypot(edges[node], cuts[cut] * (bins.along == "pi"))[~own]
            shares = np.round(hats(edges[distinct:], s) * 2**20) / 2**20  # These add up exactly.
            fold[turn, step, inside[~own], hidden + distinct :] = shares
        return cls(cells, fold.reshape(4, cells.count, bins.count))
