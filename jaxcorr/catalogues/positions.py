"""The positions of several catalogues, put in one unit and frame on the host."""

import math

import numpy as np

from jaxcorr.spaces.angles import in_degrees, unit_vectors
from jaxcorr.spaces.base import Places
from jaxcorr.spaces.flat import Flat
from jaxcorr.spaces.globe import Globe
from jaxcorr.spaces.scattered import Scattered, checked_positions, split
from jaxcorr.sums.tree.planting import widest
from jaxcorr.support.arrays import is_traced
from jaxcorr.support.foreign import is_sky, kind_of, lengths_in
from jaxcorr.support.messages import warn
from jaxcorr.support.types import ArrayLike

# Two objects are one if they are this close when embedded, which allows for float32; or closer, so
# that at most this many pairs are expected to match by chance.
SAME_PLACE, CHANCE = 3e-7, 0.01


def host_positions(catalogues: dict[str, ArrayLike], unit: str, sky: bool) -> list[np.ndarray]:
    """Each named catalogue as (N, D) float64, in the edges' `unit` or as degrees on the sky."""
    frame = next((x for x in catalogues.values() if is_sky(x)), None)
    arrays = []
    for name, x in catalogues.items():
        if is_traced(x):
            raise TypeError(
                f"{name} is traced, but catalogues are sorted on the host; pass it from outside "
                "jit."
            )
        if kind_of(x) == "M":
            raise TypeError(f"{name} holds dates; subtract one date from every catalogue first.")
        if is_sky(x):
            x = x.transform_to(getattr(frame, "frame", frame)).spherical
            x = np.stack([x.lon.deg, x.lat.deg], axis=-1)
        x = in_degrees(name, x) if sky else lengths_in(unit, name, x)
        arrays.append(np.asarray(checked_positions(name, x), float))
    columns = [x.shape[1] for x in arrays]
    if len(set(columns)) > 1 or (sky and columns[0] != 2):
        raise ValueError(
            f"The catalogues have {columns} columns; they need the same number, and two if "
            "sky=True."
        )
    return arrays


def space_of(given: Places, units_per_degree: float | None) -> tuple[Scattered, Places]:
    """The flat space of some points or, with a unit, the sphere; and the points embedded in it."""
    if units_per_degree is None:
        x = np.array(given.T, order="C")  # Axis by axis, which NumPy reduces faster.
        origin = x.min(axis=1)
        unit = math.ldexp(1.0, math.frexp(np.ptp(x, axis=1).max())[1])  # It scales exactly.
        x = (x - origin[:, None]) / unit
    else:
        x = np.asarray(unit_vectors(*given.T)).T
    shared = (len(given),), split(x, np.float32), np.asarray(widest(x, np.full(len(x), np.inf)))
    if units_per_degree is None:
        return Flat(*shared, np.asarray(unit), None, origin), x.T
    return Globe(*shared, units_per_degree), x.T


def shared_points(first: Places, second: Places) -> tuple[np.ndarray, np.ndarray]:
    """The indices in each of two catalogues of the objects that are in both, with a warning."""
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
    return ours, theirs
