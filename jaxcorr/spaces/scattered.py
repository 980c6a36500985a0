"""Samples at arbitrary positions: what flat space and the sphere share."""

import abc
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from jaxcorr.bins.kernels import Lag, Pairs
from jaxcorr.spaces.base import Places, Space
from jaxcorr.spaces.sight import Sight
from jaxcorr.support.arithmetic import added, matmul
from jaxcorr.support.arrays import is_traced, module_for, real_array
from jaxcorr.support.pytree import pytree, static
from jaxcorr.support.types import Array, ArrayLike, Float, Int, Map, Scalar, Shaped

# Coordinates as the sum of a float32 number and its remainder, or of one part alone.
Split: TypeAlias = Float[Array, "parts axes *#shape"]


def split(x: Float[Array, "axes samples"], dtype: DTypeLike) -> Float[Array, "2 axes samples"]:
    """Stack a float32 number and its remainder, whose differences stay accurate in float32."""
    if is_traced(x):
        return jnp.stack([x, jnp.zeros_like(x)])
    parts = np.empty((2, *x.shape), dtype)
    parts[0] = x.astype(np.float32)
    np.subtract(x, parts[0], out=parts[1], casting="same_kind")
    return parts


def in_parts(x: np.ndarray, out: np.ndarray) -> np.ndarray:
    """Write `x` to `out` as float32 parts that add up to it. Three parts keep every digit."""
    rest = np.array(x, float)
    for part in out:
        part[...] = rest
        rest -= part
    return out


def in_three_parts(x: Float[Array, "axes samples"]) -> Float[Array, "3 axes samples"]:
    """Float32 numbers that add up to each coordinate, with every digit."""
    if not is_traced(x):
        return in_parts(np.asarray(x), np.empty((3, *x.shape), np.float32))
    parts = []
    for _ in range(3):
        # XLA may drop a conversion to float32 and back, but not this.
        parts.append(lax.reduce_precision(x, 8, 23))
        x = x - parts[-1]
    return jnp.stack(parts).astype(np.float32)


def differences(first: Split, second: Split) -> list[Array]:
    """The lag along each axis."""
    parts, ndim = first.shape[:2]
    return [added(first[k, axis] - second[k, axis] for k in range(parts)) for axis in range(ndim)]


def squared_distance(first: Split, second: Split) -> Float[Array, "*#shape"]:
    """The square of the straight distance."""
    return added(x**2 for x in differences(first, second))


def diagonal_of(x: Float[Array, "samples axes"], periods: Float[Array, " axes"] | None) -> Scalar:
    """The diagonal of the points' box, or of half a period along an axis that wraps."""
    xp = module_for(x, periods)
    sides = xp.ptp(lax.stop_gradient(x) if is_traced(x) else x, axis=0)
    return xp.linalg.norm(sides if periods is None else xp.minimum(sides, periods / 2))


@pytree
class Scattered(Space):
    """Samples embedded in Euclidean space, with separation a rising function of the chord."""

    shape: tuple[int, ...] = static()
    coordinates: Float[Array, "2 axes samples"]  # See `split`.
    span: Scalar  # An upper bound on the chords.

    @abc.abstractmethod
    def _separation_and_lag(self, first: Split, second: Split) -> tuple[Array, Lag]:
        """The separation and the lag vector."""

    @abc.abstractmethod
    def chord(self, separation: Array) -> Array:
        """The distance between embedded coordinates at a given separation."""

    @abc.abstractmethod
    def separation(self, chord: Array) -> Array:
        """The inverse of `chord`."""

    @property
    @abc.abstractmethod
    def scale(self) -> Scalar | float:
        """The separation for each unit of a short chord."""

    @property
    def line_of_sight(self) -> Sight | None:
        """If there is one, lags are (π, r_p)."""
        return None

    @property
    def sides(self) -> Float[Array, " axes"]:
        """The period of each embedded coordinate; infinite if it is open."""
        return np.full(self.coordinates.shape[1], np.inf)

    @property
    def extent(self) -> Scalar:
        return self.separation(self.span)

    def pairs_between(self, rows: Int[Array, " rows"], columns: Int[Array, " columns"]) -> Pairs:
        x = jnp.asarray(self.coordinates)
        first, second = (x[..., each].astype(float) for each in (rows, columns))
        separation, lag = self._separation_and_lag(first[..., None], second[..., None, :])
        return Pairs(separation, rows[:, None] == columns, lag)

    def pairs_of(self, rows: Int[Array, " rows"]) -> Pairs:
        """The pairs of some samples with all."""
        x = jnp.asarray(self.coordinates, float)
        separation, lag = self._separation_and_lag(x[..., rows, None], x[..., None, :])
        return Pairs(separation, rows[:, None] == jnp.arange(self.size), lag)

    def places_of(self, samples: Int[np.ndarray, " points"]) -> Places:
        return np.add(*np.take(np.asarray(self.coordinates), samples, axis=-1), dtype=float).T

    def _centred(self, weights: Map) -> Float[Array, "axes samples"]:
        """The embedded coordinates about their weighted mean."""
        leading, remainder = jnp.asarray(self.coordinates, weights.dtype)
        x = leading - matmul(leading, weights)[:, None] + remainder
        return x - matmul(x, weights)[:, None]


def require_finite(name: str, array: Shaped[Array, "..."]) -> None:
    """Raise ValueError if a concrete array of coordinates holds NaN or infinity."""
    if not is_traced(array) and not np.isfinite(array).all():
        first = int(np.argwhere(~np.isfinite(array))[0, 0])
        raise ValueError(
            f"{name} must be finite, but sample {first} is NaN, infinite or masked; drop it."
        )


def checked_positions(name: str, positions: ArrayLike) -> Shaped[Array, "samples axes"]:
    """Finite positions with one row for each sample."""
    x = shaped_positions(name, positions)
    require_finite(name, x)
    return x


def shaped_positions(name: str, positions: ArrayLike) -> Shaped[Array, "samples axes"]:
    """Positions with one row for each sample, with no check of their values."""
    x = real_array(name, positions)
    if x.ndim not in (1, 2) or x.size == 0:
        raise ValueError(
            f"{name} must have shape (N, D) or (N,) and not be empty, but has shape {x.shape}; "
            "give one row for each sample."
        )
    if x.ndim == 2 and len(x) <= 3 < x.shape[1]:
        raise ValueError(
            f"{name} has shape {x.shape}, which looks like (D, N) or (x, y), but it must be "
            "(N, D); transpose it, or pass np.column_stack([x, y])."
        )
    return x.reshape(len(x), -1)
