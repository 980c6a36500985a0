"""A model and the bins in Fourier space, for a field with no edge. Lengths are over its extent."""

import math
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np

from jaxcorr.bins.corners import hats, turn_nodes
from jaxcorr.bins.kernels import Kernel, along_angle
from jaxcorr.bins.membership import Bins, Quadrature, ball_volume
from jaxcorr.catalogues.volumes import continued, turn_shares
from jaxcorr.support.arithmetic import matmul
from jaxcorr.support.pytree import pytree, replace, static
from jaxcorr.support.types import Array, Float, Scalar, Shown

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
# A bin's window is taken at about the square of this many lags, if it has a direction.
LAGS = 12
# The linear basis is a staircase of so many steps between two nodes, each with fewer lags.
STAIRS, STAIR_LAGS = 4, 4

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
    windows: Float[Array, "shown modes"]  # What each bin or node shows of cos(k·r).
    volumes: Shown  # Of the bins' lags.
    lags: Shown  # The length of each bin's typical one.
    turns: Float[Array, " turns"]  # Cosines that are equally likely between two lags.
    ndim: int = static()

    @classmethod
    def of(cls, bins: Bins, ndim: int, extent: float, dtype: np.dtype, is_box: bool) -> "Modes":
        """For concrete bins, in a field of so many dimensions."""
        from scipy.special import betaincinv

        narrowest, radii = _narrowest(bins, extent), _radii(bins, extent)
        top = HIGHEST / narrowest
        count = DIRECTED_MODES if bins.directed else MODES
        numbers = np.geomspace(LOWEST, top, count)
        measure = ndim * ball_volume(ndim) * (numbers / (2 * np.pi)) ** ndim
        measure *= math.log(top / LOWEST) / (count - 1)
        turned = (np.arange(count) + 0.5) * GOLDEN % 1
        directions = np.arccos(turned) if bins.along else np.pi * turned

        bands = LOWEST * np.exp(np.arange(0, math.log(top / LOWEST) + BAND_STEP, BAND_STEP))
        orders = np.arange(0, ORDER + 1, 2) if bins.directed else np.zeros(1, int)
        angles, shares, harmonics = _harmonics(bins, orders, directions)

        if bins.basis == "tophat":
            windows = _windows(bins, ndim, extent, numbers, directions, LAGS)
            volumes = bins.volumes(ndim, extent)
            lags = np.hypot(*lags_of(bins, ndim, extent)[0][:, bins.visible])
        else:
            stairs, dual, volumes = _staircase(bins, ndim, extent, is_box)
            windows = dual @ _windows(stairs, ndim, extent, numbers, directions, STAIR_LAGS)
            along = np.repeat(turn_nodes(bins)[0][1:-1], bins.shown) if bins.along == "pi" else 0
            lags = np.hypot(np.asarray(bins.limits()[1]), along) / extent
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
            windows,
            volumes,
            lags,
            2 * betaincinv(half, half, (np.arange(TURNS) + 0.5) / TURNS) - 1,
        )
        return cls(*(x.astype(dtype) for x in tables), ndim)  # type: ignore[call-arg, arg-type]

    def profile(self, model: Kernel) -> Profile:
        """The model at each angle and radius."""
        shape = len(self.angles), len(self.radii)
        r = jnp.broadcast_to(self.radii * self.extent, shape)
        return along_angle(model, r, self.angles[:, None]).astype(self.radii.dtype)

    def power(self, profile: Profile) -> PerMode:
        """P(k)."""
        banded = matmul(self.transform, (profile - profile[:, -1:]).T)
        place = jnp.interp(
            self.numbers, self.bands, jnp.arange(len(self.bands), dtype=profile.dtype)
        )
        below = jnp.minimum(place.astype(int), len(self.bands) - 2)
        part = (place - below)[:, None]
        between = (1 - part) * banded[:, below] + part * banded[:, below + 1]
        return jnp.sum(between.swapaxes(1, 2) * self.harmonics, axis=(0, 1))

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
        self, profile: Profile
    ) -> tuple[Float[Array, " distances"], Float[Array, "shown distances"]]:
        """The model from one end of a pair to a third point, and its mean to the far end.

        The distances of that point are every STRIDE-th radius.
        """
        x, r = self.radii[::STRIDE, None], self.lags[:, None, None]
        other = jnp.sqrt(x**2 + (1 + BLUR**2) * r**2 + 2 * x * r * self.turns)
        return self.at(profile, x[:, 0]), self.at(profile, other).mean(axis=-1)


def _narrowest(bins: Bins, extent: float) -> float:
    return min(bins.narrowest / extent, 1)


def _radii(bins: Bins, extent: float) -> np.ndarray:
    least, most = np.log([CORE**2 * _narrowest(bins, extent), 5 * SHARPNESS / LOWEST])
    return np.exp(np.arange(least, most, RADIAL_STEP))


def lags_of(
    bins: Bins, ndim: int, extent: float
) -> tuple[Float[np.ndarray, "2 bins"], Float[np.ndarray, "distances bins"]]:
    """Each bin's typical lag along and across the first axis, and its share at each distance.

    The hidden bins are included, and the distances are those of `Modes.beside_pairs`.
    """
    r, angle, weights = bins.quadrature(ndim)
    r, radii = np.minimum(r / extent, 1), _radii(bins, extent)
    lags = [np.sum(weights * r * np.abs(f(angle)), axis=0) for f in (np.cos, np.sin)]
    steps = np.log(np.maximum(r, radii[0]) / radii[0]) / (STRIDE * RADIAL_STEP)
    spread = np.zeros((len(radii[::STRIDE]), bins.count))
    np.add.at(spread, (np.rint(steps).astype(int), np.arange(bins.count)), weights)
    return np.array(lags), spread


def _staircase(
    bins: Bins, ndim: int, extent: float, is_box: bool
) -> tuple[Bins, Float[np.ndarray, "shown steps"], Float[np.ndarray, " shown"]]:
    """Top-hat steps between the nodes, the map from C in those to the nodes, and their volumes."""

    def cut(x: np.ndarray) -> np.ndarray:
        return np.interp(np.arange(STAIRS * (len(x) - 1) + 1) / STAIRS, np.arange(len(x)), x)

    first = int(bins.below > 0)
    nodes = np.asarray(bins.edges)[bins.below - first : bins.below + bins.shown + 1]
    edges, own = cut(nodes), slice(first, first + bins.shown)
    stairs = replace(bins, basis="tophat", edges=edges, slack=0 * edges, below=0)
    stairs, middles = replace(stairs, shown=len(edges) - 1), (edges[1:] + edges[:-1]) / 2
    # A survey solves for the hidden nodes beside ours. A box continues C in a straight line.
    shares = solved = hats(nodes, middles)
    if is_box:
        shares, solved, own = shares[:, own], continued(nodes[own], middles, (0, -1)), slice(None)
    turns = solved_turns = np.eye(bins.divisions)
    if bins.along:
        cuts = np.linspace(0, 1, STAIRS * bins.divisions + 1)
        cuts = cut(turn_nodes(bins)[0]) if bins.along == "pi" else cuts
        stairs, middles = replace(stairs, cuts=tuple(cuts.tolist())), (cuts[1:] + cuts[:-1]) / 2
        turns, solved_turns = (turn_shares(bins, middles, x) for x in (False, is_box))
    weighted = np.kron(turns, shares).T * stairs.volumes(ndim, extent)
    volumes = weighted.sum(axis=1)
    averages = weighted / volumes[:, None]
    dual = np.linalg.solve(averages @ np.kron(solved_turns, solved), averages)
    shown = np.arange(len(dual)).reshape(bins.divisions, -1)[:, own].ravel()
    return stairs, dual[shown], volumes[shown]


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
    bins: Bins, ndim: int, extent: float, numbers: np.ndarray, directions: np.ndarray, lags: int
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

    nodes = _directed_nodes(bins, ndim, lags)
    return np.array(list(map(window, *(x[:, bins.visible].T for x in nodes))))


def _directed_nodes(bins: Bins, ndim: int, count: int) -> Quadrature:
    """About count² lags in each bin."""
    if bins.along:
        return bins.quadrature(ndim, count)  # type: ignore[call-arg]
    r, angle, shares = bins.quadrature(ndim)
    turns = ((np.arange(count) + 0.5) / count - 0.5)[:, None, None] * np.pi / bins.sectors
    spread = np.broadcast_arrays(r, angle + turns, shares / count)
    return Quadrature(*(x.reshape(-1, bins.count) for x in spread))
