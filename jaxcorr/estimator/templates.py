"""Projecting the mean, templates and trends out of a map."""

import itertools
import math
from typing import TypeAlias

import jax.numpy as jnp
from jax import lax

from jaxcorr.geometry.base import Geometry
from jaxcorr.support.arithmetic import magnitude, matmul, nan_unless
from jaxcorr.support.arrays import module_for, whole_number
from jaxcorr.support.orthonormal import orthonormalise
from jaxcorr.support.pytree import pytree
from jaxcorr.support.types import Array, Bool, Flag, Float, Map, MapOrScalar, Scalar

MAX_TREND = 4
# Templates span the polynomials of a degree if they leave less than this of their variance.
SPANNED = 0.01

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


@pytree
class Projection:
    """Weighted least squares on the columns F, with FᵀAF = I. The first column is the constant."""

    weights: Map  # α
    scale: Scalar  # The sum of the weights as they were given.
    basis: Float[Array, "templates samples"] | None  # The other columns.
    mixing: Float[Array, "columns columns"]  # From coefficients of F to the templates' amplitudes.
    spans: Spans

    @property
    def count(self) -> int:
        """The number of columns."""
        return len(self.mixing)

    @property
    def columns(self) -> Columns:
        """F, one row a column."""
        constant = jnp.ones_like(self.weights)[None]
        return constant if self.basis is None else jnp.concatenate([constant, self.basis])

    @property
    def weighted(self) -> Columns:
        """u = AF."""
        return self.columns * self.weights

    def residual(self, rows: Float[Array, "*rows samples"]) -> Float[Array, "*rows samples"]:
        """Maps less their fit: (I − F uᵀ) rows."""
        return rows - matmul(matmul(rows, self.weighted.T), self.columns)

    def weighted_residual(
        self, rows: Float[Array, "*rows samples"]
    ) -> Float[Array, "*rows samples"]:
        """The same for maps that already carry the weights: (I − u Fᵀ) rows."""
        return rows - matmul(matmul(rows, self.columns.T), self.weighted)

    def fit(self, values: Map) -> tuple[Map, Scalar, Float[Array, " columns"]]:
        """W s / size, the size, and the amplitudes. The size keeps float32 squares in range."""
        coefficients = jnp.zeros_like(values, shape=self.count)
        for _ in range(2):  # A large mean leaves round-off, which the second pass removes.
            found = jnp.sum(self.weights * values)[None]
            values -= found
            if self.basis is not None:
                found = jnp.concatenate([found, matmul(self.basis, self.weights * values)])
                values -= matmul(found[1:], self.basis)
            coefficients += found
        weighted = self.weights * values
        amplitudes = matmul(coefficients, self.mixing)
        if weighted.dtype == jnp.float64:
            return weighted, jnp.ones((), weighted.dtype), amplitudes
        size = magnitude(weighted)
        return weighted / size, size, amplitudes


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
    trend: int,
) -> Projection:
    """The projection on the constant, then `templates`, then the trend."""
    alpha, scale = _normalised(geometry, weights)
    if templates is None and not trend:
        return Projection(alpha, scale, None, jnp.ones((1, 1), alpha.dtype), jnp.ones(1, bool))
    given = [jnp.ones_like(alpha)[None]] + ([] if templates is None else [templates])
    curved = geometry.bins.curved
    offsets = geometry.space.offsets(alpha) * (alpha != 0)
    unit = magnitude(offsets)
    offsets = offsets / unit
    powers = exponents_up_to(len(offsets), trend, curved)
    terms = polynomials(offsets, powers)
    terms -= matmul(terms, alpha)[
        :, None
    ]  # With zero mean, a trend leaves the map's mean as it is.
    rows, mixing, _ = orthonormalise(jnp.concatenate([*given, terms]), alpha)
    degrees = jnp.array([0] * sum(map(len, given)) + list(map(sum, powers)), alpha.dtype)
    spans: Array = jnp.ones(1 + trend, bool)
    if templates is not None and not geometry.space.wraps:
        spans = spanned_degrees(offsets, alpha, rows, curved)
        if geometry.bins.sectors:
            scale = nan_unless(spans[1] | ~_holds_a_gradient(offsets, alpha, rows), scale)
    return Projection(alpha, scale, rows[1:], mixing / unit**degrees, spans)


def _holds_a_gradient(offsets: Offsets, alpha: Map, basis: Columns) -> Flag:
    """Whether the basis spans the slope in some direction, which hides part of a directional C."""
    slopes = orthonormalise(lax.stop_gradient(offsets), alpha).rows
    overlaps = lax.stop_gradient(matmul(slopes * alpha, basis.T))
    return jnp.linalg.eigvalsh(matmul(overlaps, overlaps.T))[-1] > 1 - SPANNED


def spanned_degrees(offsets: Offsets, alpha: Map, basis: Columns, curved: bool) -> Spans:
    """For each degree from 0 that so many templates could span, whether they do."""
    counts = [len(exponents_up_to(len(offsets), k, curved)) for k in range(2, MAX_TREND + 1)]
    highest = 1 + sum(count < len(basis) for count in counts)
    powers = [(0,) * len(offsets), *exponents_up_to(len(offsets), highest, curved)]
    offsets, alpha, basis = lax.stop_gradient((offsets, alpha, basis))
    rows, _, norms = orthonormalise(polynomials(offsets, powers), alpha)
    unspanned = 1 - jnp.sum(matmul(rows * alpha, orthonormalise(basis, alpha).rows.T) ** 2, axis=1)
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
