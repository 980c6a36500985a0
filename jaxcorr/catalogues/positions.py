"""The positions of several catalogues, put in one unit and frame."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcorr.spaces.angles import in_degrees, unit_vectors
from jaxcorr.spaces.base import Places
from jaxcorr.spaces.flat import Flat
from jaxcorr.spaces.globe import Globe
from jaxcorr.spaces.scattered import Scattered, require_finite, shaped_positions, split
from jaxcorr.sums.extent import widest
from jaxcorr.support.arrays import is_traced, module_for
from jaxcorr.support.foreign import is_sky, kind_of, lengths_in, unit_of
from jaxcorr.support.messages import warn
from jaxcorr.support.pytree import replace
from jaxcorr.support.types import Array, ArrayLike, Bool, Flag, Float, Int

# Two objects are one if they are this close when embedded, which allows for float32; or closer, so
# that at most this many pairs are expected to match by chance.
SAME_PLACE, CHANCE = 3e-7, 0.01
# Points may span this factor more than their box, as velocities move them.
OVERHANG = 1.2


def host_positions(catalogues: dict[str, ArrayLike], unit: str, sky: bool) -> list[np.ndarray]:
    """Each named catalogue as (N, D) float64, in the edges' `unit` or as degrees on the sky."""
    arrays = plain_positions(catalogues, unit, sky)
    for name, x in zip(catalogues, arrays, strict=True):
        if is_traced(x):
            raise TypeError(
                f"{name} is traced, but is sorted on the host; pass it from outside jit."
            )
        require_finite(name, x)
    return list(map(np.asarray, arrays))


def plain_positions(catalogues: dict[str, ArrayLike], unit: str, sky: bool) -> list[Array]:
    """Each named catalogue as (N, D) in the edges' `unit`. They may be traced, or not finite."""
    frame = next((x for x in catalogues.values() if is_sky(x)), None)
    stated = sorted({unit_of(x) for x in catalogues.values() if not is_sky(x)} - {""})
    if len(stated) > 1 and not (unit or sky):
        raise ValueError(
            f"The catalogues are in the units {stated}; give them, and the edges, one."
        )
    arrays = []
    for name, x in catalogues.items():
        if kind_of(x) == "M":
            raise TypeError(f"{name} holds dates; subtract one date from every catalogue first.")
        if is_sky(x):
            x = x.transform_to(getattr(frame, "frame", frame)).spherical
            x = np.stack([x.lon.deg, x.lat.deg], axis=-1)
        x = in_degrees(name, x) if sky else lengths_in(unit, name, x)
        arrays.append(shaped_positions(name, x).astype(float, copy=False))
    columns = [x.shape[1] for x in arrays]
    if len(set(columns)) > 1 or (sky and columns[0] != 2):
        raise ValueError(
            f"The catalogues have {columns} columns; they need the same number, and two if "
            "sky=True."
        )
    return arrays


def wrapped(name: str, x: Places, periods: np.ndarray | None) -> Places:
    """Positions in a periodic box from the origin, after a check that they fit in one."""
    if periods is None:
        return x
    low, high = np.array([(column.min(), column.max()) for column in x.T]).T
    spans = high - low
    if np.any(spans > OVERHANG * periods):
        raise ValueError(
            f"{name} spans {spans.tolist()}, which is more than the periodic box; check that both "
            "are in one unit."
        )
    is_inside = np.all((low >= 0) & (high < periods))
    return x if is_inside else np.asarray(within_periods(x, periods))


def within_periods(
    x: Float[Array, "points axes"], periods: np.ndarray | None
) -> Float[Array, "points axes"]:
    """Positions wrapped along the periodic axes, with no check that they fit in one box."""
    if periods is None:
        return x
    return module_for(x).where(periods < np.inf, x % np.where(periods < np.inf, periods, 1), x)


def fits_in(
    x: Float[Array, "points axes"], live: Bool[Array, " points"], periods: np.ndarray | None
) -> Flag | bool:
    """Under a trace, whether the `live` points pass that check."""
    if periods is None:
        return True
    low, high = (jnp.min(y, axis=0, where=live[:, None], initial=np.inf) for y in (x, -x))
    return jnp.all(-high - low <= OVERHANG * periods)


def space_of(
    given: Places, units_per_degree: float | None, periods: np.ndarray | None = None
) -> tuple[Scattered, Places]:
    """The flat space of some points or, with a unit, the sphere; and the points embedded in it."""
    if units_per_degree is None:
        x = np.array(given.T, order="C")  # Axis by axis, which NumPy reduces faster.
        origin = x.min(axis=1)
        spans = (
            np.ptp(x, axis=1)
            if periods is None
            else np.where(periods < np.inf, periods, np.ptp(x, axis=1))
        )
        unit = math.ldexp(1.0, math.frexp(spans.max())[1])  # It scales exactly.
        x = (x - origin[:, None]) / unit
        periods = None if periods is None else periods / unit
    else:
        x = np.asarray(unit_vectors(*given.T)).T
    shared = (
        (len(given),),
        split(x, np.float32),
        np.asarray(widest(x, np.full(len(x), np.inf) if periods is None else periods)),
    )
    if units_per_degree is None:
        return Flat(*shared, np.asarray(unit), periods, origin), x.T
    return Globe(*shared, units_per_degree), x.T


def holding(space: Scattered, x: Places, size: int) -> Scattered:
    """The same space with other points, of which the last is repeated to make up a size."""
    columns = np.pad(x.T, ((0, 0), (0, size - len(x))), "edge")
    return replace(space, shape=(size,), coordinates=split(columns, np.float32))


def jitter_of(given: Sequence[Places], units_per_degree: float | None = None) -> float:
    """The round-off in separations between these positions: flat or, with a unit, on the sky."""
    largest = 360 * units_per_degree if units_per_degree else max(np.abs(x).max() for x in given)
    return float(2 * np.finfo(float).eps * largest)


def equal_rows(
    first: Float[np.ndarray, "_first axes"], second: Float[np.ndarray, "_second axes"]
) -> tuple[np.ndarray, np.ndarray]:
    """The rows at which two sets have exactly the same position."""
    # Positions that differ hardly ever have one sum with these factors.
    a, b = (np.sum(x * np.pi ** np.arange(x.shape[1]), axis=1) for x in (first, second))
    _, ours, theirs = np.intersect1d(a, b, return_indices=True)
    same = np.all(first[ours] == second[theirs], axis=1)
    return ours[same], theirs[same]


def sharing(
    first: Float[Array, "_first axes"],
    second: Float[Array, "_second axes"],
    usable: Bool[Array, " capacity"],
) -> Int[Array, " capacity"]:
    """For two catalogues end to end: the order that moves an object in both to its first place."""
    capacity = len(usable)
    if is_traced(first, second):  # Then only equal positions are the same.
        x = lax.stop_gradient(jnp.concatenate([first, second]))
        keys = jnp.vstack([x.T, usable[: len(x)]])
        rows = jnp.lexsort(keys)
        same = jnp.all(keys[:, rows[1:]] == keys[:, rows[:-1]], axis=0)
        same &= (rows[:-1] < len(first)) & (rows[1:] >= len(first))
        ours, theirs = jnp.where(same, jnp.stack([rows[:-1], rows[1:]]), capacity)
        return (
            jnp.arange(capacity).at[ours].set(theirs, mode="drop").at[theirs].set(ours, mode="drop")
        )
    from scipy.spatial import KDTree

    chance = np.ptp(first, axis=0).max() * (CHANCE / len(first) / len(second)) ** (
        1 / first.shape[1]
    )
    tree = KDTree(first, balanced_tree=False)
    nearest = tree.query(second, distance_upper_bound=min(SAME_PLACE, chance / 2) + 1e-15)[1]
    ours, theirs = np.unique(nearest, return_index=True)
    ours, theirs = ours[ours < len(first)], theirs[ours < len(first)]
    if len(ours):
        warn(
            f"{len(ours):,} objects are at the same place in both catalogues. They are taken to be "
            "shared, and are not paired with themselves."
        )
    order = np.arange(capacity)
    order[ours], order[theirs + len(first)] = theirs + len(first), ours
    return order
