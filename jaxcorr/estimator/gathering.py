"""The fields of a stack along one leading axis, whether they came singly or in batches."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import numpy as np

from jaxcorr.bins.membership import SAME_EDGE, Bins
from jaxcorr.bins.merging import Merging
from jaxcorr.estimator.equations import Equations
from jaxcorr.estimator.result import Estimate
from jaxcorr.support.arithmetic import nan_unless
from jaxcorr.support.arrays import is_false, is_traced, module_for
from jaxcorr.support.pytree import replace
from jaxcorr.support.types import Array, Float, PyTree

# Hidden edges are sums of many widths, so in float32 they agree only this well.
SAME_HIDDEN_EDGE = 1e-3

PerField: TypeAlias = Float[Array, " fields"]


def gathered(
    parts: Sequence[Estimate], get: Callable[[Estimate], PyTree], missing: float | None = None
) -> PyTree:
    """Something of every field. A number may be `missing` from some, and then has that value."""
    trees = list(map(get, parts))
    xp = module_for(trees)

    def flattened(part: Estimate, tree: PyTree) -> PyTree:
        batch = part.valid.shape[:-1]
        tree = np.full(batch, missing, part.naive.dtype) if tree is None else tree
        return jax.tree.map(lambda x: xp.asarray(x).reshape(-1, *x.shape[len(batch) :]), tree)

    return jax.tree.map(lambda *each: xp.concatenate(each), *map(flattened, parts, trees))


def common_bins(parts: Sequence[Estimate]) -> Bins:
    """The bins of the widest field, which include those of every other."""
    xp = module_for(parts)
    widest = max((part.bins for part in parts), key=lambda bins: bins.count)
    widest = jax.tree.map(lambda x: xp.asarray(x).reshape(-1, x.shape[-1])[0], widest)
    is_rebinned = any(part.bins.is_rebinned for part in parts)
    for number, part in enumerate(parts):
        bins = part.bins
        if bins.unit and widest.unit and bins.unit != widest.unit:
            raise ValueError(
                f"The estimates' edges are in {bins.unit} and in {widest.unit}; give them one unit."
            )
        edges = xp.asarray(bins.edges)
        same = bins.layout == widest.layout and xp.allclose(
            edges[..., bins.asked], widest.edges[widest.asked], SAME_EDGE, 0
        )
        if is_false(same) or bins.below != widest.below and not is_rebinned:
            raise ValueError(
                f"The estimates' bins differ (see estimate {number}); give every field's "
                "geometry the same edges, basis, sectors, mu and pi."
            )
        if bins.hides_directions != widest.hides_directions:
            raise ValueError(
                f"In estimate {number} or another, far pairs have no direction, as in a periodic "
                "box; such estimates stack only with each other, or as results from io.load."
            )
        if is_rebinned:  # A box's last edge is its own.
            hidden = edges[..., :-1], widest.edges[: edges.shape[-1] - 1]
            same &= bins.below == widest.below and xp.allclose(*hidden, SAME_HIDDEN_EDGE, 0)
        if is_false(same):
            raise ValueError(
                f"Estimate {number} and another were counted in different bins, and so have "
                "different hidden bins, which rebin keeps. Count every field in the same bins."
            )
        if is_traced(same):
            widest = replace(widest, edges=nan_unless(same, widest.edges))
    return replace(widest, is_rebinned=is_rebinned)


def gathered_equations(parts: Sequence[Estimate], bins: Bins) -> tuple[Equations, PerField]:
    """Every field's equations in their `common_bins`, and its scale."""
    xp, count, solved = module_for(parts), bins.count, Merging.for_matrix(bins).size
    responses = [part.equations.response for part in parts]
    powers = max(x.hidden.shape[-1] for x in responses)
    is_layered = any(x.layers is not None for x in responses)
    is_smooth = any(part.equations.smooth is not None for part in parts)

    def padded(part: Estimate) -> tuple[Equations, Array]:
        own, batch = part.equations, part.valid.shape[:-1]

        def pad(x: Array, length: int = count) -> Array:
            missing, axes = length - x.shape[-1], x.ndim - len(batch)
            return xp.pad(x, [(0, 0)] * len(batch) + [(0, missing)] * axes) if missing else x

        layers = own.response.layers
        if layers is None and is_layered:
            layers = np.zeros((*batch, 2), own.naive.dtype)
        if own.smooth is None and is_smooth:
            own = replace(own, smooth=np.zeros(batch, own.naive.dtype))
        response = replace(
            jax.tree.map(pad, replace(own.response, normal=None, hidden=None, layers=None)),
            normal=pad(own.response.normal, solved),
            hidden=pad(own.response.hidden, powers),
            layers=layers,
        )
        own = replace(own, response=response, naive=pad(own.naive), corrected=pad(own.corrected))
        return replace(own, depths=None, objects=None, share=None), part.scale

    equations, scales = gathered(parts, padded)
    found = equations.response.hidden, equations.response.layers
    hidden = xp.concatenate([x for x in found if x is not None], axis=1) > 0
    alike = xp.all(hidden == hidden[0])
    if is_false(alike):
        raise ValueError(
            "The estimates hide different modes of C, so they share no shape; give every field "
            "the same trend, and rows, columns or shells in all or none."
        )
    return equations, nan_unless(alike, scales) if is_traced(alike) else scales
