"""Mock catalogues: so many objects, drawn from a log-normal density. The set-up is on the host."""

import functools
import math
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcorr.bins.kernels import Kernel, Lag, Mapped, Pairs, along_angle, evaluate, is_directional
from jaxcorr.bins.membership import Bins, ball_volume
from jaxcorr.models.checks import Singular
from jaxcorr.simulate.methods.waves import PlaneWaves, Spectrum
from jaxcorr.spaces.base import Places
from jaxcorr.spaces.globe import Globe
from jaxcorr.spaces.scattered import Scattered
from jaxcorr.support.arithmetic import added
from jaxcorr.support.compiling import compiled
from jaxcorr.support.pytree import pytree, static
from jaxcorr.support.types import Array, Float, Int, Key, Scalar

# A box has this many cells across its narrowest bin, within these limits on their number.
CELLS_IN_A_BIN, FEWEST_CELLS, MOST_CELLS = 4, 2**15, 2**24
# An object is moved off its random by at most this share of the way to one of so many neighbours.
NUDGE, NEIGHBOURS = 1e-3, 4
# A density among randoms is the sum of this many draws of plane waves.
DRAWS = 2
# A model is refused if ln(1 + ξ) is missed by this share of its largest value.
MISSED = 0.02
# At this angle from the line of sight a quadrupole is zero.
TYPICAL_ANGLE = math.acos(3**-0.5)

Objects: TypeAlias = Float[Array, "objects axes"]


class _Logarithm:
    """ln(1 + ξ). If ξ is infinite at zero, it follows its tangent within the `core`."""

    def __init__(self, model: Kernel, core: float) -> None:
        self.model, self.core = model, core
        self.directional = is_directional(model)

    def _at(self, separation: Array, lag: Lag) -> Array:
        values = evaluate(self.model, Pairs(separation, separation == 0, lag))
        if not np.all(values > -1):
            raise ValueError("A density needs a model above -1 at every separation.")
        return jnp.log1p(values)

    def __call__(self, separation: Array, lag: Lag = ()) -> Array:
        if not isinstance(self.model, Singular):
            return self._at(separation, lag)
        r = jnp.maximum(separation, self.core)
        length = jnp.where(separation > 0, separation, 1)
        units = [jnp.where(separation > 0, x / length, k == 0) for k, x in enumerate(lag)]
        near, far = (self._at(x, tuple(x * unit for unit in units)) for x in (r, 1.01 * r))
        return near + (near - far) / 0.01 * (1 - separation / r)


def _integral(function: Kernel, radius: float, ndim: int) -> float:
    """That of a kernel over a ball, along one direction."""
    steps = (np.arange(256) + 0.5) / 256
    values = along_angle(function, radius * steps**3, TYPICAL_ANGLE)
    return (
        float(np.mean(3 * ndim * steps ** (3 * ndim - 1) * values))
        * ball_volume(ndim)
        * radius**ndim
    )


def _chosen(key: Key, density: Float[Array, " places"], count: int, even: int = 0) -> Array:
    """The places of so many objects. An `even` number of them avoid sharing one."""
    # Whole numbers add up exactly, where float32 would skip places.
    running = jnp.cumsum(jnp.round(density / density.sum() * 2**30).astype(jnp.int32))
    first, second = jax.random.split(key)
    stride = running[-1] // max(even, 1)
    spaced = jax.random.randint(first, (), 0, stride) + stride * jnp.arange(even)
    free = jax.random.randint(second, (count - even,), 0, running[-1])
    return jnp.searchsorted(running, jnp.concatenate([spaced, free]), side="right")


def _refuse_if_missed(error: float, variance: float) -> None:
    if error > MISSED * variance:
        raise ValueError(
            "No log-normal density has this correlation function: mocks would miss ln(1 + ξ) by "
            f"up to {error:.2g}, where its largest value is {variance:.2g}. Choose a weaker model, "
            "one with a sharper peak or, in a box, one that falls well within it."
        )


@pytree
class InBox:
    """A density on a periodic grid."""

    root: Float[Array, "*modes"]
    sides: Float[Array, " axes"]
    shape: tuple[int, ...] = static()

    @classmethod
    def of(cls, model: Kernel, sides: np.ndarray, axis: int | None, bins: Bins) -> "InBox":
        """For a box with these sides, and this line of sight."""
        from scipy.fft import irfftn, next_fast_len, rfftn

        largest, least = (
            (sides.prod() / x) ** (1 / len(sides)) for x in (FEWEST_CELLS, MOST_CELLS)
        )
        cell = float(np.clip(bins.narrowest / CELLS_IN_A_BIN, least, largest))
        if cell > bins.narrowest / 2:
            raise ValueError(
                f"Mocks in this box are even within cells of {cell:.3g}, which would blur the "
                f"narrowest bins. Use a smaller box, or no edge between 0 and {2 * cell:.3g}."
            )
        shape = tuple(next_fast_len(math.ceil(side / cell), True) for side in sides)
        lags = np.ix_(*(np.fft.fftfreq(n) * side for n, side in zip(shape, sides, strict=True)))
        r = np.sqrt(added(x**2 for x in lags))
        if axis is not None:
            lags = np.abs(lags[axis]), np.sqrt(r**2 - lags[axis] ** 2)
        wanted = np.array(evaluate(_Logarithm(model, cell), Pairs(r, r == 0, lags)))
        if isinstance(
            model, Singular
        ):  # Each cell takes the pairs that its neighbours do not hold.
            near, volume = r < 3 * cell, sides.prod() / r.size
            radius = (near.sum() * volume / ball_volume(len(sides))) ** (1 / len(sides))
            own = _integral(model, radius, len(sides)) / volume - np.expm1(wanted[near][1:]).sum()
            wanted.flat[0] = np.log1p(max(own, 0))
        spectrum = rfftn(wanted).real
        # The mean does not matter, and nor does what varies within a cell.
        spectrum.flat[0] = 0
        missed = irfftn(np.minimum(spectrum, 0), shape)
        _refuse_if_missed(np.abs(missed[r > 2 * cell]).max(initial=0), wanted.max())
        return cls(np.sqrt(spectrum.clip(0)), sides.astype(wanted.dtype), shape)

    @functools.partial(jax.jit, static_argnames="count")
    def draw(self, key: Key, count: int) -> Objects:
        """One mock."""
        keys = jax.random.split(key, 3)
        noise = jax.random.normal(keys[0], self.shape, self.root.dtype)
        field = jnp.fft.irfftn(jnp.fft.rfftn(noise) * self.root, self.shape)
        cells = jnp.unravel_index(_chosen(keys[1], jnp.exp(field).ravel(), count), self.shape)
        within = jax.random.uniform(keys[2], (count, len(self.shape)), field.dtype)
        return (jnp.stack(cells, axis=1) + within) * (self.sides / np.array(self.shape))


@pytree
class AmongRandoms:
    """A density at the randoms' own places, since nothing else says where the survey is.

    Each object then has a random beside it, which takes 2/R from Landy–Szalay at zero separation.
    Objects are made to share a place just often enough to give that back.
    """

    space: Scattered
    spectrum: Spectrum
    positions: Float[Array, "randoms axes"]
    neighbours: Int[Array, "randoms neighbours"]
    order: Int[Array, " randoms"]  # One that owes nothing to position.
    white: Scalar  # The variance in the logarithm that makes more objects share.
    even: float = static()  # The share of the objects that is drawn so that fewer do.
    crowding: float = static()  # The density's mean square.

    @classmethod
    def of(
        cls, model: Kernel, space: Scattered, x: Places, bins: Bins, dtype: np.dtype
    ) -> "AmongRandoms":
        """For randoms at these embedded positions."""
        from scipy.spatial import KDTree

        if space.wraps or is_directional(model) and bins.along:
            raise ValueError(
                "Mocks that are periodic, or whose model depends on the line of sight, need a "
                "box with no randoms."
            )
        rank, ndim = min(NEIGHBOURS, len(x) - 1), space.dimensions
        distances, neighbours = KDTree(x).query(x, np.arange(2, rank + 2), workers=-1)
        volume = ball_volume(ndim) * np.mean((float(space.scale) * distances[:, -1]) ** ndim) / rank
        logarithm = _Logarithm(model, min(volume ** (1 / ndim), bins.narrowest))
        spectrum, error = PlaneWaves().factor(space, logarithm, dtype)
        variance = float(along_angle(logarithm, jnp.zeros(()), 0.0))
        _refuse_if_missed(float(error), variance)

        # Shared places also stand for the pairs that the core has lost.
        whole, kept = (
            _integral(x, logarithm.core, ndim) for x in (model, Mapped(logarithm, jnp.expm1))
        )
        sharing = (2 + max(whole - kept, 0) / volume) / math.exp(variance)
        order = np.random.default_rng(0).permutation(len(x))
        white = np.asarray(math.log(max(sharing, 1)), dtype)
        tables = spectrum, space.as_given(x).astype(dtype), neighbours, order, white
        return cls(space, *tables, math.sqrt(max(1 - sharing, 0)), math.exp(variance))

    def draw(self, key: Key, count: int, weights: Float[Array, " randoms"]) -> Objects:
        """One mock, whose mean density follows the randoms' weights."""
        if count * self.crowding > len(self.order):
            raise ValueError(
                f"Mocks put objects at the randoms' places, and {len(self.order):,} are too few "
                f"for so clustered a catalogue; use {math.ceil(count * self.crowding):,} or more."
            )
        return _among_randoms(self, key, weights, count=count)


@compiled(static="count")
def _among_randoms(mocks: AmongRandoms, key: Key, weights: Array, count: int) -> Objects:
    keys, dtype = jax.random.split(key, 5), mocks.white.dtype
    waves = lax.map(
        lambda key: PlaneWaves().draw(mocks.space, mocks.spectrum, key),
        jax.random.split(keys[0], DRAWS),
    )
    white = jnp.sqrt(mocks.white) * jax.random.normal(keys[1], weights.shape, dtype)
    density = weights * jnp.exp(waves.sum(axis=0) / DRAWS**0.5 + white)
    even = round(mocks.even * count)
    chosen = mocks.order[_chosen(keys[2], density[mocks.order], count, even)]
    towards = jax.random.randint(keys[3], (count,), 0, mocks.neighbours.shape[1])
    step = mocks.positions[mocks.neighbours[chosen, towards]] - mocks.positions[chosen]
    if isinstance(mocks.space, Globe):
        step = (step + 180) % 360 - 180
    return mocks.positions[chosen] + NUDGE * jax.random.uniform(keys[4], (count, 1), dtype) * step
