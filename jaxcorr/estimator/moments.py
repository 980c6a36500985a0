"""Sums of an estimate along the line of sight: multipoles, and the projected function."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from jaxcorr.bins.membership import Bins
from jaxcorr.estimator.scatter import split_covariance
from jaxcorr.support.arithmetic import magnitude, matmul
from jaxcorr.support.arrays import whole_number
from jaxcorr.support.pytree import pytree, replace, static
from jaxcorr.support.types import Array, Bool, Float


@pytree
class Moments:
    """Multipoles, with one row for each order; or w_p, with no such axis. Invalid bins hold 0.

    Attributes:
        separation: The middle of each bin of s, or of r_p.
        correlation: The corrected values, in the field's zero unless `relative_to` chose another.
        naive: Those of the usual estimate.
        w: `correlation` over the squared mean: a catalogue's ξ_ℓ or w_p.
        naive_w: The same for `naive`, from Landy–Szalay.
        valid: Whether the data determine every cell that goes into each bin.
        pair_shares: The share of the field's pairs in each bin's emptiest cell.
        constant: What adding one to the estimate would add. It is 1 for the monopole, 0 for the
            other multipoles, and twice the range of π for w_p.
        error: The standard error of `correlation`, or None.
        w_error: That of `w`.
        covariance: That of `correlation`, flattened order after order.
        w_covariance: That of `w`.
        naive_covariance: That of `naive`, if the errors in the field's zero are known.
        orders: Each row's ℓ, or None for w_p.
    """

    separation: Float[Array, "*batch rings"]
    correlation: Float[Array, "..."]
    naive: Float[Array, "..."]
    w: Float[Array, "..."]
    naive_w: Float[Array, "..."]
    valid: Bool[Array, "*batch rings"]
    pair_shares: Float[Array, "*batch rings"]
    constant: Float[Array, "..."]
    error: Float[Array, "..."] | None
    w_error: Float[Array, "..."] | None
    covariance: Float[Array, "..."] | None
    w_covariance: Float[Array, "..."] | None
    naive_covariance: Float[Array, "..."] | None
    orders: tuple[int, ...] | None = static()
    is_catalogue: bool = static(default=False)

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


def summed_covariance(matrix: Array, error: Array, coefficients: Array) -> tuple[Array, Array]:
    """The errors and covariance of `matrix` times a shape. An unknown error stays unknown."""
    unknown = jnp.isinf(error)
    error = jnp.where(unknown, 0, error)
    unit = magnitude(error)
    scaled = matrix * (error / unit)[..., None, :]
    covariance = matmul(matmul(scaled, coefficients), scaled.mT)
    lost = jnp.any((matrix != 0) & unknown[..., None, :], axis=-1)
    return jnp.where(
        lost, jnp.inf, split_covariance(covariance)[0] * unit
    ), covariance * unit * unit
