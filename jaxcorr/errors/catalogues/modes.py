"""A model and the bins in Fourier space, for a field with no edge. Lengths are over its extent."""

import math
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np

from jaxcorr.bins.kernels import Kernel, along_angle
from jaxcorr.bins.membership import Bins, Quadrature, ball_volume
from jaxcorr.support.arithmetic import matmul
from jaxcorr.support.pytree import pytree, static
from jaxcorr.support.types import Array, Float, PerBin, Scalar, Shown

# The modes are a quasi-random sample, evenly spread in ln k.
MODES, DIRECTED_MODES = 1024, 2048
GOLDEN = (math.sqrt(5) - 1) / 2
# They reach from this wave number to this many over the top of the narrowest bin.
LOWEST, HIGHEST = 1.0, 40.0
# The model is taken as level within this share of that bin, so that any slope has a spectrum.
CORE = 0.01
# Its spectrum is averaged over bands of k / SHARPNESS, which lets its transform stop at
# kr = 5 SHARPNESS. The steps in ln r resolve the waves that far.
SHARPNESS, RADIAL_STEP, BAND_STEP = 8.0, 0.025, 0.1
# With directions it has the even multipoles up to this order, from its values at so many angles.
ORDER, ANGLES = 6, 16
# Products of three or four values are summed at every so-many radii, with this many turns of a lag.
STRIDE, TURNS = 6, 12
# A lag is blurred there by this share of its length, about as its bin blurs it.
BLUR = 0.15

PerMode: TypeAlias = Float[Array, " modes"]
PerRadius: TypeAlias = Float[Array, " radii"]
Profile: TypeAlias = Float[Array, "angles radii"]


@pytree
class Modes:
    """The tables that do not depend on the model. They are made on the host."""

    extent: Scalar
    radii: PerRadius
    angles: Float[Array, " angles"]
    shares: Float[Array, " angles"]
    transform: Float[Array, "orders bands radii"]  # From each multipole to its part of P(k).
    harmonics: Float[Array, "orders angles modes"]  # From the angles to that of each mode.
    bands: Float[Array, " bands"]
    numbers: PerMode  # |k|
    measure: PerMode  # Each mode's share of ∫ d^D k / (2π)^D.
    windows: Float[Array, "shown modes"]  # The mean of cos(k·r) over each bin.
    volumes: Shown  # Of the bins' lags.
    lags: Float[Array, "2 bins"]  # Each bin's typical one, along and across the first axis.
    spread: Float[Array, "distances bins"]  # The share of each bin's pairs at every STRIDE radii.
    turns: Float[Array, " turns"]  # Cosines that are equally likely between two lags.
    ndim: int = static()

    @classmethod
    def of(cls, bins: Bins, ndim: int, extent: float, dtype: np.dtype) -> "Modes":
        """For concrete bins, in a field of so many dimensions."""
        from scipy.special import betaincinv

        r, angle, weights = bins.quadrature(ndim)
        r = np.minimum(r / extent, 1)
        lags = [np.sum(weights * r * np.abs(f(angle)), axis=0) for f in (np.cos, np.sin)]
        narrowest = min(bins.narrowest / extent, 1)
        top = HIGHEST / narrowest
        count = DIRECTED_MODES if bins.directed else MODES
        numbers = np.geomspace(LOWEST, top, count)
        measure = ndim * ball_volume(ndim) * (numbers / (2 * np.pi)) ** ndim
        measure *= math.log(top / LOWEST) / (count - 1)
        turned = (np.arange(count) + 0.5) * GOLDEN % 1
        directions = np.arccos(turned) if bins.along else np.pi * turned

        least, most = np.log([CORE**2 * narrowest, 5 * SHARPNESS / LOWEST])
        radii = np.exp(np.arange(least, most, RADIAL_STEP))
        bands = LOWEST * np.exp(np.arange(0, math.log(top / LOWEST) + BAND_STEP, BAND_STEP))
        orders = np.arange(0, ORDER + 1, 2) if bins.directed else np.zeros(1, int)
        angles, shares, harmonics = _harmonics(bins, orders, directions)

        steps = np.log(np.maximum(r, radii[0]) / radii[0]) / (STRIDE * RADIAL_STEP)
        spread = np.zeros((len(radii[::STRIDE]), bins.count))
        np.add.at(spread, (np.rint(steps).astype(int), np.arange(bins.count)), weights)
        half = max(ndim - 1, 1e-3) / 2
        tables = (
            np.asarray(extent),
            np.clip(radii, CORE * narrowest, 1),
            angles,
            shares,
            _transform(ndim, orders, bands, radii),
            harmonics,
            bands,
            numbers,
            measure,
            _windows(bins, ndim, extent, numbers, directions),
            bins.volumes(ndim, extent),
            np.array(lags),
            spread,
            2 * betaincinv(half, half, (np.arange(TURNS) + 0.5) / TURNS) - 1,
        )
        return cls(*(x.astype(dtype) for x in tables), ndim)  # type: ignore[call-arg, arg-type]

    def profile(self, model: Kernel) -> Profile:
        """The model at each angle and radius."""
        shape = len(self.angles), len(self.radii)
        r = jnp.broadcast_to(self.radii * self.extent, shape)
        return along_angle(model, r, self.angles[:, None]).astype(self.radii.dtype)

    def power(self, profile: Profile) -> PerMode:
        """P(k), less any part that is negative."""
        banded = matmul(self.transform, (profile - profile[:, -1:]).T)
        place = jnp.interp(
            self.numbers, self.bands, jnp.arange(len(self.bands), dtype=profile.dtype)
        )
        below = jnp.minimum(place.astype(int), len(self.bands) - 2)
        part = (place - below)[:, None]
        between = (1 - part) * banded[:, below] + part * banded[:, below + 1]
        return jnp.maximum(jnp.sum(between.swapaxes(1, 2) * self.harmonics, axis=(0, 1)), 0)

    def at(self, profile: Profile, r: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """The model's mean over directions at these separations."""
        return jnp.interp(r, self.radii, matmul(self.shares, profile))

    def within(self, profile: Profile, volumes: Float[Array, " cells"]) -> Float[Array, " cells"]:
        """What a cell of each volume has with itself, if its neighbours are taken at their centres.

        That is the model's mean over a ball, less the part that its curvature gives to any cell.
        """
        places = ((np.arange(32) + 0.5) / 32).astype(volumes.dtype)[:, None]
        r = (volumes / ball_volume(self.ndim)) ** (1 / self.ndim) * places**2
        shares = places[:, 0] ** (2 * self.ndim - 1)
        return matmul(shares / shares.sum(), 4 * self.at(profile, r) - self.at(profile, 2 * r)) / 3

    def beside_pairs(
        self, profile: Profile, pair_weight: PerBin, lags: Shown
    ) -> tuple[
        Float[Array, " distances"], Float[Array, " distances"], Float[Array, "shown distances"]
    ]:
        """For a point at each distance from one end of a pair with each of these lags.

        They are that distance's share of the field, the model there, and its mean to the far end.
        """
        x, r = self.radii[::STRIDE, None], lags[:, None, None]
        other = jnp.sqrt(x**2 + (1 + BLUR**2) * r**2 + 2 * x * r * self.turns)
        shares = matmul(self.spread, pair_weight)
        return shares, self.at(profile, x[:, 0]), self.at(profile, other).mean(axis=-1)


def _wave(ndim: int, order: np.ndarray | int, x: np.ndarray) -> np.ndarray:
    """The radial part of a plane wave's multipole: for order 0, its mean over directions."""
    from scipy.special import jv

    return math.gamma(ndim / 2) * (2 / x) ** (ndim / 2 - 1) * jv(order + ndim / 2 - 1, x)


def _transform(ndim: int, orders: np.ndarray, bands: np.ndarray, radii: np.ndarray) -> np.ndarray:
    # Both grids are even in the logarithm, so few products differ.
    steps, where = np.unique(
        np.rint(np.log(np.outer(bands / bands[0], radii / radii[0])) / RADIAL_STEP),
        return_inverse=True,
    )
    x = bands[0] * radii[0] * np.exp(RADIAL_STEP * steps)
    waves = (-1.0) ** (orders[:, None] // 2) * _wave(ndim, orders[:, None], x)
    shells = ndim * ball_volume(ndim) * radii**ndim * RADIAL_STEP
    return (waves * np.exp(-((x / SHARPNESS) ** 2) / 2))[:, where] * shells


def _harmonics(
    bins: Bins, orders: np.ndarray, directions: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The angles at which a model is taken, their shares, and `Modes.harmonics`."""
    from scipy.special import eval_legendre

    orders = orders[:, None, None]
    if bins.along:
        mu, shares = (x[ANGLES:] for x in np.polynomial.legendre.leggauss(2 * ANGLES))
        both = eval_legendre(orders, mu[:, None]) * eval_legendre(orders, np.cos(directions))
        return np.arccos(mu), shares, (2 * orders + 1) * both * shares[:, None]
    count = ANGLES if bins.sectors else 1
    angles = np.pi * np.arange(count) / count
    both = (1 + (orders > 0)) * np.cos(orders * (angles[:, None] - directions))
    return angles, np.full(count, 1 / count), both / count


def _windows(
    bins: Bins, ndim: int, extent: float, numbers: np.ndarray, directions: np.ndarray
) -> np.ndarray:
    from scipy.special import j0

    if not bins.directed:
        low, _, high = (np.asarray(x, float)[:, None] / extent for x in bins.limits())
        balls = [r**ndim * _wave(ndim + 2, 0, numbers * r.clip(1e-30)) for r in (low, high)]
        return (balls[1] - balls[0]) / (high**ndim - low**ndim)

    def window(r: np.ndarray, angle: np.ndarray, shares: np.ndarray) -> np.ndarray:
        lag = r / extent * np.array([np.cos(angle), np.sin(angle)])
        k = numbers * np.array([np.cos(directions), np.sin(directions)])
        # Each node stands for a cloud, or waves shorter than their spacing would see them singly.
        blur = np.exp(-np.sum((k.T * np.ptp(lag, axis=1)) ** 2, axis=1) / (4 * len(r)))
        seen = blur > 1e-4
        along, across = lag[..., None] * k[:, None, seen]
        blur[seen] *= shares @ (
            np.cos(along) * j0(across) if bins.along else np.cos(along + across)
        )
        return blur * seen

    nodes = _directed_nodes(bins, ndim)
    return np.array(list(map(window, *(x[:, bins.visible].T for x in nodes))))


def _directed_nodes(bins: Bins, ndim: int, count: int = 12) -> Quadrature:
    """About count² lags in each bin."""
    if bins.along:
        return bins.quadrature(ndim, count)  # type: ignore[call-arg]
    r, angle, shares = bins.quadrature(ndim)
    turns = ((np.arange(count) + 0.5) / count - 0.5)[:, None, None] * np.pi / bins.sectors
    spread = np.broadcast_arrays(r, angle + turns, shares / count)
    return Quadrature(*(x.reshape(-1, bins.count) for x in spread))
