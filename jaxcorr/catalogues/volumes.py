"""The linear basis in a field with no edge. This runs on the host."""

import numpy as np

from jaxcorr.bins.corners import hats, turn_hats, turn_nodes, under_hats
from jaxcorr.bins.membership import Bins, ball_volume
from jaxcorr.support.types import Float


def continued(nodes: np.ndarray, x: np.ndarray, ends: tuple[int, ...]) -> np.ndarray:
    """`hats` that go on in a straight line beyond these ends: 0 for the first, −1 for the last."""
    shares = hats(nodes, x)
    for end in ends * (len(nodes) > 1):
        inner = -2 if end else 1
        excess = np.maximum((x - nodes[end]) / (nodes[end] - nodes[inner]), 0)
        shares[..., end] += excess
        shares[..., inner] -= excess
    return shares


def turn_shares(bins: Bins, x: np.ndarray, is_continued: bool) -> np.ndarray:
    """The share of each bin of μ or π in these values. The last of π fades, or is `continued`."""
    nodes, owners = turn_nodes(bins)
    if is_continued:
        return continued(nodes[1:-1], x, (-1,) * (bins.along == "pi"))
    return hats(nodes, x) @ (owners[:, None] == np.arange(bins.divisions))


def shared_volumes(
    bins: Bins, ndim: int, is_continued: bool = True
) -> Float[np.ndarray, "shown shown"]:
    """On the linear basis, each node's sum for a C that is one at another and zero at the rest.

    No hidden node is solved for, so beyond the first and last C goes on in a straight line. If it
    is not `continued` so, it fades as the shares do, and the result is their H.
    """
    edges, is_pi = np.asarray(bins.edges), bins.along == "pi"
    about = np.r_[edges[0], edges[:-1]], edges, np.r_[edges[1:], edges[-1]]
    r, weights = under_hats(*(x[bins.asked] for x in about))
    ndim = 2 if is_pi else ndim
    weights *= ndim * ball_volume(ndim) * r ** (ndim - 1)
    shares = hats(edges, r)[..., bins.asked]
    shares = continued(edges[bins.asked], r, (0, -1)) if is_continued else shares
    radial = np.einsum("gp,gpq->pq", weights, shares)
    if not bins.along:
        return np.kron(np.eye(bins.divisions) / bins.divisions, radial)
    along, spans = turn_hats(bins)
    turns = np.einsum("gp,gpq->pq", spans, turn_shares(bins, along, is_continued))
    return np.kron((1 + is_pi) * turns, radial)
