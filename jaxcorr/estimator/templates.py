"""Projecting the mean, the groups' offsets, templates and trends out of a map."""

import itertools
import math
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcorr.geometry.base import Geometry
from jaxcorr.geometry.groups import Grouping
from jaxcorr.sums.groups import Groups
from jaxcorr.support.arithmetic import divide, epsilon, magnitude, matmul, nan_unless
from jaxcorr.support.arrays import module_for, whole_number
from jaxcorr.support.orthonormal import REDUNDANT_ULPS, orthonormalise
from jaxcorr.support.pytree import pytree, replace
from jaxcorr.support.types import Array, Bool, Flag, Float, Int, Map, MapOrScalar, Scalar

MAX_TREND = 4
# Templates span the polynomials of a degree if they leave less than this of their variance.
SPANNED = 0.01
ONE_GRADIENT = (
    "The templates hold a gradient in one direction, which hides part of the anisotropy; with "
    "sectors, pass trend=1 as well."
)

# For each degree from 0, whether some columns hold all polynomials up to it.
Spans: TypeAlias = Bool[Array, " degrees"]
Offsets: TypeAlias = Float[Array, "axes samples"]
Columns: TypeAlias = Float[Array, "columns samples"]


def polynomials(
    offsets: Offsets, exponents: list[tuple[int, ...]]
) -> Float[Array, "terms samples"]:
    """One row for each tuple of powers."""
    rows = [math.prod(map(pow, offsets, powers)) for powers in exponents]
    return module_for(offsets).stack(rows) if rows else offsets[:0]


def exponents_up_to(dimensions: int, degree: int, curved: bool) -> list[tuple[int, ...]]:
    """The powers of a geometry's offsets in every polynomial from the first degree to `degree`.

    On the sphere north² follows from the others, which leaves the 2ℓ + 1 harmonics.
    """
    every = itertools.product(range(degree, -1, -1), repeat=dimensions)
    wanted = [powers for powers in every if 0 < sum(powers) <= degree]
    return sorted((powers for powers in wanted if not (curved and powers[1] > 1)), key=sum)


def checked_trend(trend: int | None) -> int:
    """The degree of a trend."""
    trend = 0 if trend is None else whole_number("trend", trend, 0)
    if trend > MAX_TREND:
        raise ValueError(f"trend is at most {MAX_TREND}, but got {trend}; pass templates instead.")
    return trend


class Fitted(NamedTuple):
    """A map's fit."""

    weighted: Map  # W s / size
    size: Scalar  # It keeps float32 squares in range.
    amplitudes: Float[Array, " amplitudes"]  # The mean, and then the templates'.
    offsets: Float[Array, " offsets"]  # Each group's level less the mean, if there are groups.


@pytree
class Projection:
    """Weighted least squares on the columns F, with FᵀAF = I.

    The first columns are the groups' indicators, or the constant if the whole field is one group.
    They are not stored. The templates follow, each with a mean of zero in every group.
    """

    weights: Map  # α
    scale: Scalar  # The sum of the weights as they were given.
    basis: Float[Array, "templates samples"] | None
    mixing: Float[Array, "amplitudes amplitudes"]  # From the mean and the basis to the amplitudes.
    spans: Spans
    grouping: Grouping | None = None
    heights: Float[Array, " groups"] | None = None  # Those of the indicators.
    # The mean of each template that marks a region, as a chip's does. It stays in the map's mean.
    marks: Float[Array, " templates"] | None = None
    # How far each template's mean in each group is from that in the whole field.
    levels: Float[Array, "templates groups"] | None = None

    @classmethod
    def of_means(
        cls, alpha: Map, scale: Scalar, trend: int, grouping: Grouping | None
    ) -> "Projection":
        """The projection on the groups alone, to which a trend of this degree is still to come."""
        heights = None if grouping is None else grouping.groups.heights(alpha)
        one = jnp.ones((1, 1), alpha.dtype)
        return cls(alpha, scale, None, one, jnp.ones(1 + trend, bool), grouping, heights)

    @property
    def groups(self) -> Groups | None:
        """Those of the grouping."""
        return None if self.grouping is None else self.grouping.groups

    @property
    def inverse_shares(self) -> Float[Array, " groups"]:
        """1/A_g, if there are groups."""
        assert self.heights is not None
        return self.heights**2

    @property
    def leading(self) -> int:
        """The number of columns before the templates."""
        return 1 if self.groups is None else self.groups.count

    @property
    def count(self) -> int:
        """The number of columns."""
        return self.leading + len(self.mixing) - 1

    @property
    def constant(self) -> Float[Array, " columns"]:
        """The coefficients of a map of ones."""
        roots = jnp.ones(1) if self.heights is None else divide(1, self.heights, self.heights != 0)
        return jnp.pad(roots.astype(self.weights.dtype), (0, self.count - self.leading))

    @property
    def dense(self) -> Float[Array, "dense samples"]:
        """The columns that fill the field: the templates and, with no groups, the constant."""
        constant = jnp.ones_like(self.weights)[None][: self.groups is None]
        return constant if self.basis is None else jnp.concatenate([constant, self.basis])

    def indicators(self, chosen: Int[Array, " chosen"]) -> Float[Array, "chosen samples"]:
        """The columns of some groups."""
        assert self.groups is not None and self.heights is not None
        return (self.groups.labels == chosen[:, None]) * self.groups.spread(self.heights)

    @property
    def columns(self) -> Columns:
        """F, one row a column."""
        if self.groups is None:
            return self.dense
        return jnp.concatenate([self.indicators(jnp.arange(self.leading)), self.dense])

    @property
    def weighted(self) -> Columns:
        """u = AF."""
        return self.columns * self.weights

    def products(self, rows: Float[Array, "*rows samples"]) -> Float[Array, "*rows columns"]:
        """Fᵀ rows."""
        found = matmul(rows, self.dense.T)
        if self.groups is None or self.heights is None:
            return found
        return jnp.concatenate([self.groups.totals(rows) * self.heights, found], axis=-1)

    def pattern(self, coefficients: Float[Array, "*rows columns"]) -> Float[Array, "*rows samples"]:
        """F coefficients."""
        if self.groups is None or self.heights is None:
            return matmul(coefficients, self.dense)
        levels, others = jnp.split(coefficients, [self.leading], axis=-1)
        return self.groups.spread(levels * self.heights) + matmul(others, self.dense)

    def residual(self, rows: Float[Array, "*rows samples"]) -> Float[Array, "*rows samples"]:
        """Maps less their fit: (I − F uᵀ) rows."""
        return rows - self.pattern(self.products(rows * self.weights))

    def weighted_residual(
        self, rows: Float[Array, "*rows samples"]
    ) -> Float[Array, "*rows samples"]:
        """The residuals of maps that already carry the weights: (I − u Fᵀ) rows."""
        return rows - self.pattern(self.products(rows)) * self.weights

    def fit(self, values: Map) -> Fitted:
        """A map's weighted residual, and what was taken off it."""
        groups = self.groups
        coefficients = jnp.zeros_like(values, shape=len(self.mixing))
        offsets: Array = jnp.zeros_like(values, shape=0 if groups is None else groups.count)
        for _ in range(2):  # A large mean leaves round-off, which the second pass removes.
            found = jnp.sum(self.weights * values)[None]
            values -= found
            if groups is not None:
                levels = groups.totals(self.weights * values) * self.inverse_shares
                values, offsets = values - groups.spread(levels), offsets + levels
            if self.basis is not None:
                found = jnp.concatenate([found, matmul(self.basis, self.weights * values)])
                values -= matmul(found[1:], self.basis)
            coefficients += found
        weighted = self.weights * values
        size = (
            jnp.ones((), weighted.dtype) if weighted.dtype == jnp.float64 else magnitude(weighted)
        )
        return Fitted(weighted / size, size, *self.in_templates(coefficients, offsets))

    def in_templates(
        self, coefficients: Float[Array, " amplitudes"], offsets: Float[Array, " offsets"]
    ) -> tuple[Float[Array, " amplitudes"], Float[Array, " offsets"]]:
        """Those of `Fitted`, from the mean, the basis's coefficients, and the groups' excesses."""
        amplitudes = matmul(coefficients, self.mixing)
        if self.marks is not None:
            amplitudes = amplitudes.at[0].add(matmul(amplitudes[1:], self.marks))
        if self.levels is not None:
            offsets -= matmul(amplitudes[1:], self.levels)
        return amplitudes, offsets

    def dense_at(
        self, templates: Float[Array, "amplitudes points"], labels: Int[Array, " points"]
    ) -> Float[Array, "dense points"]:
        """`dense` at other points, from the constant and the templates there, and their groups."""
        if self.levels is not None:
            templates -= jnp.pad(jnp.asarray(self.levels)[:, labels], ((1, 0), (0, 0)))
        return matmul(self.mixing[self.groups is not None :], templates)


def _normalised(geometry: Geometry, weights: MapOrScalar) -> tuple[Map, Scalar]:
    """Weights that sum to one, and the sum that they had."""
    largest = magnitude(weights)
    weights = jnp.broadcast_to(weights / largest, (geometry.size,))
    total = nan_unless(geometry.is_sound(), weights.sum())
    return weights / total, largest * total


def project(
    geometry: Geometry,
    weights: MapOrScalar,
    templates: Float[Array, "templates samples"] | None,
    background: Map | None,
    trend: int,
    grouping: Grouping | None,
) -> Projection:
    """The projection on the groups, then `templates`, then a `background`, then the trend."""
    alpha, scale = _normalised(geometry, weights)
    side = Projection.of_means(alpha, scale, trend, grouping)
    given = [x.reshape(-1, len(alpha)) for x in (templates, background) if x is not None]
    if not given and not trend:
        return side
    curved = geometry.bins.curved
    offsets = geometry.space.offsets(alpha) * (alpha != 0)
    unit = magnitude(offsets)
    offsets = offsets / unit
    powers = exponents_up_to(len(offsets), trend, curved)
    terms = polynomials(offsets, powers)
    # With zero mean, a trend leaves the map's mean as it is.
    rows = jnp.concatenate([*given, terms - matmul(terms, alpha)[:, None]])
    side = with_templates(side, rows, 0 if templates is None else len(templates))
    if given and not geometry.space.wraps:
        # Distant groups nearly span a plane, yet leave all of it to be seen within each.
        alone = (
            with_templates(Projection.of_means(alpha, scale, 0, None), rows, 0)
            if grouping
            else side
        )
        side = replace(side, spans=spanned_degrees(offsets, alone, curved))
        if geometry.bins.sectors:
            ok = side.spans[1] | ~holds_a_gradient(offsets, alone)
            side = replace(side, scale=nan_unless(ok, scale))
    sizes = unit ** jnp.array(
        [0] * (1 + sum(map(len, given))) + list(map(sum, powers)), alpha.dtype
    )
    levels = None if side.levels is None else side.levels * sizes[1:, None]
    return replace(side, mixing=side.mixing / sizes, levels=levels)


def with_templates(side: Projection, rows: Float[Array, "rows samples"], own: int) -> Projection:
    """A projection that has no templates, with these. So many of the first are a user's `own`."""
    alpha, groups = side.weights, side.groups
    means = matmul(rows, alpha)
    seen = jnp.where(alpha != 0, lax.stop_gradient(rows), 0)
    is_level = (seen == 0) | (seen == seen.max(axis=1, keepdims=True))
    is_level = is_level.all(axis=1) & (np.arange(len(rows)) < own)
    levels = None
    if groups is not None:
        sizes = jax.vmap(magnitude)(seen)[:, None]
        rest, levels = rows - means[:, None], jnp.zeros((len(rows), groups.count), rows.dtype)
        for _ in range(2):  # The second pass removes the first one's round-off.
            found = groups.totals(rest * alpha) * side.inverse_shares
            rest, levels = rest - groups.spread(found), levels + found
        left, whole = (matmul((x / sizes) ** 2, alpha) for x in (rest, rows))
        # One that the groups span is dropped. NaN is kept, to spoil the rest.
        spanned = left <= (REDUNDANT_ULPS * epsilon(rows)) ** 2 * whole
        rows = jnp.where(spanned[:, None], 0, rest + means[:, None])
    basis, mixing, _ = orthonormalise(jnp.concatenate([jnp.ones_like(rows[:1]), rows]), alpha)
    return replace(side, basis=basis[1:], mixing=mixing, marks=is_level * means, levels=levels)


def holds_a_gradient(offsets: Offsets, side: Projection) -> Flag:
    """Whether the columns span the slope in some direction, which hides part of a directional C."""
    offsets, side = lax.stop_gradient((offsets, side))
    overlaps = side.products(orthonormalise(offsets, side.weights).rows * side.weights)
    return jnp.linalg.eigvalsh(matmul(overlaps, overlaps.T))[-1] > 1 - SPANNED


def spanned_degrees(offsets: Offsets, side: Projection, curved: bool) -> Spans:
    """For each degree from 0 that so many columns could span, whether they do."""
    counts = [len(exponents_up_to(len(offsets), k, curved)) for k in range(2, MAX_TREND + 1)]
    highest = 1 + sum(count < side.count for count in counts)
    powers = [(0,) * len(offsets), *exponents_up_to(len(offsets), highest, curved)]
    offsets, side = lax.stop_gradient((offsets, side))
    rows, _, norms = orthonormalise(polynomials(offsets, powers), side.weights)
    unspanned = 1 - jnp.sum(side.products(rows * side.weights) ** 2, axis=1)
    of_degree = jnp.array(list(map(sum, powers))) == jnp.arange(1, highest + 1)[:, None]
    spanned = matmul(of_degree, norms**2 * (unspanned - SPANNED)) <= 0
    return jnp.append(True, jnp.cumsum(~spanned) == 0)


def hidden_degrees(
    first: Bool[Array, " first"], second: Bool[Array, " second"], curved: bool
) -> Bool[Array, " powers"]:
    """For j from 0, whether projections that span these degrees hide C ∝ r^2j.

    Each term of |x − y|^2j must be of a spanned degree in x or in y.
    """
    j = jnp.arange(max(len(first), len(second)))
    if curved:  # The mode is a sum of Y(x) Y(y) up to ℓ = j.
        return j < jnp.maximum(first.sum(), second.sum())
    return 2 * j < first.sum() + second.sum()
