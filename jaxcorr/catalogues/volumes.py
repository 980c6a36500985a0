"""The linear basis in a field with no edge. This runs on the host."""

import numpy as np

from jaxcorr.bins.corners import hats, turn_hats, turn_nodes, under_hats
from jaxcorr.bins.membership import Bins, ball_volume
from jaxcorr.support.types import Float


def _continued(nodes: np.ndarray, x: np.ndarray, ends: tuple[int, ...]) -> np.ndarray:
    """`hats` that go on in a straight line beyond these ends: 0 for the first, −1 for the last."""
    shares = hats(nodes, x)
    for end in ends * (len(nodes) > 1):
        inner = -2 if end else 1
        excess = np.maximum((x - nodes[end]) / (nodes[end] - nodes[inner]), 0)
        shares[..., end] += excess
        shares[..., inner] -= excess
    return shares


def shared_volumes(bins: Bins, ndim: int) -> Float[np.ndarray, "shown shown"]:
    """On the linear basis, each node's sum for a C that is one at another and zero at the rest.

    No hidden node is solved for, so beyond the first and last C goes on in a straight line.
    """
    edges, is_pi = np.asarray(bins.edges), bins.along == "pi"
    about = np.r_[edges[0], edges[:-1]], edges, np.r_[edges[1:], edges[-1]]
    r, weights = under_hats(*(x[bins.asked] for x in about))
    ndim = 2 if is_pi else ndim
    weights *= ndim * ball_volume(ndim) * r ** (ndim - 1)
    radial = np.einsum("gp,gpq->pq", weights, _continued(edges[bins.asked], r, (0, -1)))
    if not bins.along:
        return np.kron(np.eye(bins.divisions) / bins.divisions, radial)
    along, spans = turn_hats(bins)
    shares = _continued(turn_nodes(bins)[0][1:-1], along, (-1,) * is_pi)
    return np.kron((1 + is_pi) * np.einsum("gp,gpq->pq", spans, shares), radial)
