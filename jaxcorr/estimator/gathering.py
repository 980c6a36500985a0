"""The fields of a stack along one leading axis, whether they came singly or in batches."""

import operator
from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import numpy as np

from jaxcorr.bins.membership import SAME_EDGE, Bins
from jaxcorr.estimator.equations import Equations
from jaxcorr.estimator.result import Estimate
from jaxcorr.support.arithmetic import nan_unless
from jaxcorr.support.arrays import is_false, is_traced, module_for
from jaxcorr.support.pytree import replace
from jaxcorr.support.types import Array, Float, PyTree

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
    layout = operator.attrgetter("layout", "below")
    for number, part in enumerate(parts):
        bins = part.bins
        if bins.unit and widest.unit and bins.unit != widest.unit:
            raise ValueError(
                f"The estimates' edges are in {bins.unit} and in {widest.unit}; give them one unit."
            )
        same = layout(bins) == layout(widest) and xp.allclose(
            xp.asarray(bins.edges)[..., bins.asked], widest.edges[bins.asked], SAME_EDGE, 0
        )
        if is_false(same):
            raise ValueError(
                f"The estimates' bins differ (see estimate {number}); give every field's "
                "geometry the same edges, basis, sectors, mu and pi."
            )
        if bins.hides_directions != widest.hides_directions:
            raise ValueError(
                f"In estimate {number} or another, far pairs have no direction, as in a periodic "
                "box; such estimates stack only with each other, or as results from io.load."
            )
        if is_traced(same):
            widest = replace(widest, edges=nan_unless(same, widest.edges))
    return widest


def gathered_equations(parts: Sequence[Estimate], count: int) -> tuple[Equations, PerField]:
    """Every field's equations in `count` bins, and its scale."""
    xp = module_for(parts)
    responses = [part.equations.response for part in parts]
    powers = max(x.hidden.shape[-1] for x in responses)
    is_layered = any(x.layers is not None for x in responses)

    def padded(part: Estimate) -> tuple[Equations, Array]:
        own, batch = part.equations, part.valid.shape[:-1]

        def pad(x: Array, length: int = count) -> Array:
            missing, axes = length - x.shape[-1], x.ndim - len(batch)
            return xp.pad(x, [(0, 0)] * len(batch) + [(0, missing)] * axes) if missing else x

        layers = own.response.layers
        if layers is None and is_layered:
            layers = np.zeros((*batch, 2), own.naive.dtype)
        response = jax.tree.map(pad, replace(own.response, hidden=None, layers=None))
        response = replace(response, hidden=pad(own.response.hidden, powers), layers=layers)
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
