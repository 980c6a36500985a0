"""Sums of an estimate along the line of sight: multipoles, and the projected function."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxcorr.bins.membership import Bins
from jaxcorr.estimator.curves import Curves, dimensionless, end_to_end
from jaxcorr.estimator.origin import sums_of_shapes
from jaxcorr.estimator.scatter import Scatter, by_pair, flat, scaled, scatter_of, transformed
from jaxcorr.estimator.tabulate import named_pairs
from jaxcorr.support.arithmetic import matmul
from jaxcorr.support.arrays import whole_number
from jaxcorr.support.compiling import compiled
from jaxcorr.support.pytree import pytree, replace, static
from jaxcorr.support.types import Array, Bool, Float


@pytree
class Moments:
    """Multipoles, with one row for each order; or w_p, with no such axis. Invalid bins hold 0.

    Those of a joint estimate have an axis for its pairs before these, in all but `separation`.

    Attributes:
        separation: The middle of each bin of s, or of r_p.
        correlation: The corrected values, in the field's zero unless `relative_to` chose another.
        naive: Those of the usual estimate.
        w: `correlation` over the squared mean: a catalogue's ξ_ℓ or w_p.
        naive_w: `naive` over the squared mean, as from Landy–Szalay.
        valid: Whether the data determine every cell that goes into each bin.
        pair_shares: The share of the field's pairs in each bin's emptiest cell.
        constant: What adding one to the estimate would add. It is 1 for the monopole, 0 for the
            other multipoles, and twice the range of π for w_p.
        error: The standard error of `correlation`, or None.
        w_error: That of `w`.
        covariance: That of `correlation`, flattened pair after pair and order after order.
        w_covariance: That of `w`.
        naive_covariance: That of `naive`, if the errors in the field's zero are known.
        orders: Each row's ℓ, or None for w_p.
        pair_names: For a joint estimate, the names of each pair's two maps.
    """

    separation: Float[Array, "*batch rings"]
    correlation: Float[Array, "..."]
    naive: Float[Array, "..."]
    w: Float[Array, "..."]
    naive_w: Float[Array, "..."]
    valid: Bool[Array, "... rings"]
    pair_shares: Float[Array, "... rings"]
    constant: Float[Array, "..."]
    error: Float[Array, "..."] | None
    w_error: Float[Array, "..."] | None
    covariance: Float[Array, "..."] | None
    w_covariance: Float[Array, "..."] | None
    naive_covariance: Float[Array, "..."] | None
    orders: tuple[int, ...] | None = static()
    is_catalogue: bool = static(default=False)
    pair_names: tuple[tuple[str, str], ...] = static(default=())

    def as_shown(self) -> "Moments":
        """For tables and plots: a catalogue's dimensionless values take the others' places."""
        if not self.is_catalogue:
            return self
        shown = replace(self, correlation=self.w, naive=self.naive_w)
        return replace(shown, error=self.w_error, covariance=self.w_covariance)


def legendre_weights(bins: Bins, orders: Sequence[int]) -> Float[np.ndarray, "orders divisions"]:
    """(2ℓ + 1) times the integral of each Legendre polynomial over each bin of |μ|."""
    if bins.along != "mu":
        raise ValueError("Multipoles need bins of mu; pass mu to the geometry or the catalogue.")
    if not len(orders) or any(whole_number("An order", x, 0) % 2 for x in orders):
        raise ValueError(f"Bins of |mu| give only even orders, but got {orders}.")
    if max(orders) >= 2 * bins.divisions:
        raise ValueError(
            f"{bins.divisions} bins of mu cannot tell the order {max(orders)}; use more."
        )
    integrals = [
        (2 * x + 1) * np.polynomial.Legendre.basis(x).integ()(np.array(bins.cuts)) for x in orders
    ]
    return np.diff(integrals)


def projection_weights(bins: Bins) -> Float[np.ndarray, " divisions"]:
    """2 Δπ."""
    if bins.along != "pi":
        raise ValueError("w_p needs bins of pi; pass pi to the geometry or the catalogue.")
    return 2 * np.diff(bins.cuts)


@compiled(static="orders", light=True)
def summed(found: Curves, weights: Array, orders: tuple[int, ...] | None) -> Moments:
    """The sums over each ring's cells with these weights, which have a row for any `orders`."""
    bins, batch, pairs = found.bins, found.valid.shape[:-1], len(found.origins)
    leading = (*batch, pairs) if found.names else batch
    cells = (*batch, pairs, bins.divisions, bins.shown)
    valid = found.valid.reshape(cells).all(axis=-2)
    weights = weights.astype(found.correlation.dtype)
    rows = jnp.atleast_2d(weights)
    used = jnp.tile(valid, len(rows))

    def added(curve: Array) -> Array:
        each = curve.reshape(*curve.shape[:-1], *cells[-3:])
        return flat(jnp.where(used, flat(matmul(rows, each)), 0))

    def divided(curve: Array) -> Array:
        return dimensionless(curve, flat(used), [x.equations for x in found.origins])

    correlation, naive = added(found.correlation), added(found.naive)
    curves = {"correlation": correlation, "naive": naive, "error": None, "w_error": None}
    curves |= {"w": divided(correlation), "naive_w": divided(naive)}
    covariance = w_covariance = naive_covariance = None
    if found.deviations is None:
        own, biased = _from_matrices(found, rows, used)
    else:
        own, biased = _from_deviations(found, added)
    if own is not None:
        error, coefficients = own
        curves |= {"error": error, "w_error": jnp.abs(divided(error))}
        covariance, w_covariance = (scaled(coefficients, x) for x in (error, divided(error)))
    if biased is not None:
        naive_covariance = scaled(biased[1], biased[0])
    return Moments(
        **jax.tree.map(lambda x: x.reshape(*leading, *weights.shape[:-1], -1), curves),
        separation=found.separation[..., : bins.shown],
        valid=valid.reshape(*leading, -1),
        pair_shares=found.pair_shares.reshape(cells).min(axis=-2).reshape(*leading, -1),
        constant=weights.sum(axis=-1).round(5) if orders else weights.sum(),
        covariance=covariance,
        w_covariance=w_covariance,
        naive_covariance=naive_covariance,
        orders=orders,
        is_catalogue=found.is_catalogue,
        pair_names=tuple(named_pairs(found)),
    )


def _from_matrices(
    found: Curves, rows: Array, used: Array
) -> tuple[Scatter | None, Scatter | None]:
    """The scatter of the corrected sums and of the naive ones, as far as each is known."""
    if found.error is None or found.coefficients is None:
        return None, None
    matrices = jnp.kron(rows, jnp.eye(found.bins.shown, dtype=rows.dtype)) * used[..., None]
    own = transformed(matrices, found.error, found.coefficients)
    if found.field_error is None or found.field_coefficients is None:
        return own, None
    biased = matmul(matrices, jnp.stack([x.naive_response for x in found.origins], axis=-3))
    return own, transformed(biased, found.field_error, found.field_coefficients)


def _from_deviations(found: Curves, added: Callable[[Array], Array]) -> tuple[Scatter, Scatter]:
    """Both scatters, from deviations in too many bins for a matrix. They are `added` as values."""
    assert found.deviations is not None and found.error is not None
    shapes = by_pair(jnp.moveaxis(found.deviations, -2, 0), len(found.origins))
    naive = []
    for k, origin in enumerate(found.origins):
        response, bins = origin.equations.response, origin.bins
        sums = sums_of_shapes(shapes[..., k, :], response, bins)
        naive.append(response.average(sums)[..., bins.visible])
    if found.reference is not None:
        shares = by_pair(found.reference, len(found.origins))
        shapes -= jnp.sum(shares * shapes, axis=-1, keepdims=True)
    is_lost = jnp.isnan(added(jnp.where(jnp.isinf(found.error), jnp.nan, 0)))

    def scatter(deviations: Array) -> Scatter:
        error, coefficients = scatter_of(jnp.moveaxis(added(deviations), 0, -2))
        return jnp.where(is_lost, jnp.inf, error), coefficients

    return scatter(flat(shapes)), scatter(end_to_end(naive))
