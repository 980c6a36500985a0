"""The density that is fitted to a catalogue, and its pairs with the objects and with itself.

No object is its own neighbour, even if it is in both catalogues. So each meets the fit that the
others give, and the fit's pairs lose the part in which one object stands at both ends.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp

from jaxcorr.bins.membership import Bins
from jaxcorr.catalogues.selection import Selection, Weighted, distinct_pairs
from jaxcorr.estimator.templates import Projection
from jaxcorr.sums.counter import Counter, Placed
from jaxcorr.sums.groups import Groups
from jaxcorr.support.arithmetic import divide, matmul
from jaxcorr.support.pytree import replace
from jaxcorr.support.types import Array, Bool, ByPatch, Float, Int, Scalar

# The closest pairs of a field, which hold its clustering, are about this share of them all.
CLOSE_SHARE = 0.01


class DensityFit(NamedTuple):
    """One catalogue's fit. Its groups' part is the randoms, scaled to the objects in each."""

    side: Projection  # Of its randoms.
    objects: Projection  # The same columns at the objects, with their weights, which sum to one.

    @classmethod
    def of(
        cls, side: Projection, u: Array, objects: Weighted, labels: Int[Array, " objects"]
    ) -> "DensityFit":
        """For objects in these groups."""
        grouping = side.grouping and replace(side.grouping, groups=Groups(labels, side.leading))
        basis = side.dense_at(objects.templates, labels)[side.groups is None :]
        return cls(side, replace(side, weights=u, basis=basis, grouping=grouping))

    @property
    def u(self) -> Float[Array, " objects"]:
        """The objects' weights."""
        return self.objects.weights

    @property
    def coefficients(self) -> Float[Array, " columns"]:
        """The fit's, which are Σ_i u_i F_mi."""
        return self.objects.products(self.u)

    @property
    def levels(self) -> Float[Array, " _groups"]:
        """Each group's share of the objects over its share of the randoms, if there are groups."""
        groups = self.objects.groups
        return self.u[:0] if groups is None else groups.totals(self.u) * self.side.inverse_shares

    @property
    def lost(self) -> Bool[Array, " _groups"]:
        """The groups that have objects but no randoms."""
        if (groups := self.objects.groups) is None:
            return jnp.zeros(0, bool)
        return (groups.totals(self.u) > 0) & (self.side.heights == 0)

    def in_contrast(self) -> "DensityFit":
        """With each group's objects weighted up to its share of the randoms.

        The pairs then measure the contrast of the density, however deep each group is.
        """
        if (groups := self.objects.groups) is None:
            return self
        u = self.u * groups.spread(divide(1, self.levels, self.levels > 0))
        return self._replace(objects=replace(self.objects, weights=u))

    def in_templates(self) -> tuple[Array, Array]:
        """The amplitudes and the offsets, as shares of the mean density."""
        side = self.side
        if side.heights is None:
            return side.in_templates(self.coefficients, self.levels)
        found = jnp.append(1, self.coefficients[side.leading :])
        return side.in_templates(found, self.levels - (side.heights != 0))

    def ends(self, u: Float[Array, " objects"]) -> tuple[Array, Array]:
        """Channels at some objects and at the randoms, whose pairs are the objects' with the fit.

        What an object adds to its own group's level is left to `fitted_pairs`.
        """
        side, own = self.side, self.u * self.objects.dense
        rows = u * (own.sum(axis=1, keepdims=True) - own), side.weights * side.dense
        if side.groups is None:
            return rows
        scaled = side.weights * side.groups.spread(self.levels)
        return jnp.concatenate([u[None], rows[0]]), jnp.concatenate([scaled[None], rows[1]])


def fitted_pairs(
    counter: Counter, selection: Selection, placed: Placed, fits: Sequence[DensityFit]
) -> ByPatch:
    """The pairs of the fit with itself, and what `DensityFit.ends` left of the self-pairs."""
    first, last = fits[0], fits[-1]
    shared = first.u * last.u
    coefficients = [fit.coefficients for fit in fits]
    whole = coefficients[0][:, None] * coefficients[-1]
    own, in_groups = _self_pairs(first.objects, last.objects)
    if not len(in_groups):
        sums = _contracted(whole - own, selection.ragged)
        marks = [fit.side.marks for fit in fits if fit.side.marks is not None]
        if not marks:
            return sums
        is_divided = jnp.any(jnp.concatenate(marks) != 0)  # The templates are then groups.
        return sums + is_divided * _of_randoms(first.side, last.side, selection.ragged)

    # N has no patches then, so with them the fit's pairs are counted afresh.
    products, rr = selection.pairs.products, selection.pairs.rr
    pairs = distinct_pairs([fit.side.weights for fit in fits])
    has_templates = len(first.side.dense) + len(last.side.dense) > 0
    is_known = not counter.has_patches and not (counter.far and has_templates)
    fitted = [x.side.weights * x.side.pattern(c) for x, c in zip(fits, coefficients, strict=True)]
    near = _contracted(whole, products) * pairs if is_known else None
    sums = counter.among_randoms(fitted[0], fitted[1] if fits[1:] else None, near) / pairs

    # The rest is of order one over a group's objects, and is shared between patches as RR is.
    rest = (_of_randoms(first.side, last.side, products) - _contracted(own, products))[0, 0]
    if counter.randoms.slop:  # The objects' pairs with their own group's randoms are as theirs.
        rest += 2 * matmul(jnp.diagonal(products[:, :, 0, 0])[:, : len(in_groups)], in_groups)
    else:
        for fit in fits:
            side, groups = fit.side, fit.objects.groups
            assert side.groups is not None and groups is not None
            ends = shared * groups.spread(side.inverse_shares), side.groups, side.weights
            rest += counter.within(placed, groups.labels, *ends) * 2 / len(fits)
    n = rr.sum(axis=(0, 1))
    return sums + rr * divide(rest, n, n > 0)


def close_pairs(selection: Selection, fits: Sequence[DensityFit], bins: Bins) -> Scalar:
    """The weight of the objects' distinct pairs over the randoms', if nothing is clustered.

    A group of N objects lacks 1/N of its own pairs, and an empty one lacks all. That
    depends on the separation, and is taken at the closest pairs.
    """
    first, last = fits[0], fits[-1]
    count, n = first.side.leading, selection.pairs.rr.sum(axis=(0, 1))
    rings = bins.rings()[0]
    is_close = jnp.sum(n * (rings < rings[:, None]), axis=1) < CLOSE_SHARE
    whole = first.coefficients[:count, None] * last.coefficients[:count]
    kept = whole - jnp.diag(_self_pairs(first.objects, last.objects)[1])
    between = matmul(selection.pairs.products[:count, :count, 0, 0], is_close.astype(n.dtype))
    return jnp.sum(kept * between) / jnp.sum(n * is_close)


def _self_pairs(first: Projection, last: Projection) -> tuple[Array, Array]:
    """Σ_i u_i u′_i F_mi F′_ni, and its diagonal for the groups. Two groups share no point."""
    shared = first.weights * last.weights
    rows = last.products(shared * first.dense)
    if first.groups is None or first.heights is None or last.heights is None:
        return rows, shared[:0]
    in_groups = first.groups.totals(shared) * first.heights * last.heights
    beside = first.products(shared * last.dense)[:, : first.leading].T
    return jnp.vstack([jnp.hstack([jnp.diag(in_groups), beside]), rows]), in_groups


def _of_randoms(first: Projection, last: Projection, products: Array) -> Array:
    """What the pairs in a group of R randoms lack, 1/R of them, beyond the whole field's share."""
    own = _self_pairs(first, last)[0]
    whole = matmul(first.weights, last.weights) * first.constant[:, None] * last.constant
    return _contracted(own - whole, products)


def _contracted(matrix: Array, products: Array) -> Array:
    return jnp.sum(matrix[..., None, None, None] * products, axis=(0, 1))
