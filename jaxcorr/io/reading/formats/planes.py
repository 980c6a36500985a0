"""The part of a stored array that is used: all of it, one plane, or the planes of a band."""

import itertools
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxcorr.io.reading.contents import Request, blank_missing, require_size

# A range along each axis.
Index: TypeAlias = tuple[slice, ...]


class Stored(NamedTuple):
    """An array in a file, of which nothing has been read yet.

    Attributes:
        shape: That of the whole.
        read: Gives a part in float64, with NaN where the file states a null. The part is always
            one unbroken run of the array.
        axes: Their names, if the format has any.
        energies: Gives the middles of an axis's planes in keV, if the format can state them.
        plane_axes: How many axes make up one map.
        null: What a header gives as the mark for gaps, which may be no number.
    """

    shape: tuple[int, ...]
    read: Callable[[Index], np.ndarray]
    axes: tuple[str, ...] = ()
    energies: Callable[[int], np.ndarray] | None = None
    plane_axes: int = 2
    null: object = None


def run_of(shape: tuple[int, ...], index: Index) -> tuple[int, tuple[int, ...]]:
    """Where a part starts in the flat array, and its shape."""
    start = sum(x.start * math.prod(shape[axis + 1 :]) for axis, x in enumerate(index))
    return start, tuple(x.stop - x.start for x in index)


def read_part(path: str, stored: Stored, request: Request) -> np.ndarray:
    """Choose along the leading axes, and read no more than that. Every axis is kept."""
    index = [slice(0, size) for size in stored.shape]
    long = [axis for axis, size in enumerate(stored.shape) if size > 1]
    if not long:
        raise ValueError(f"{path} holds fewer than two samples, so there is nothing to correlate.")
    spare = long[: -stored.plane_axes]
    planes = _planes(path, stored, spare, request.plane)
    for axis, plane in zip(spare, planes, strict=False):
        if plane not in range(size := stored.shape[axis]):
            raise ValueError(f"{path} has planes 0 to {size - 1}, so no plane {plane}.")
        index[axis] = slice(plane, plane + 1)
    if len(planes) == (len(request.plane) if isinstance(request.plane, Mapping) else 1):
        request.applied.add("plane")

    band = None
    if request.energy is not None and stored.energies is not None and len(planes) < len(spare):
        band = spare[len(planes)]
        index[band] = _band(path, stored.energies(band), request, *request.energy)
    shape = run_of(stored.shape, tuple(index))[1]
    is_grid = stored.plane_axes == 2 and band is None
    require_size(path, shape, request if is_grid else None)
    nulls = [stored.null] if isinstance(stored.null, int | float) else []
    values = blank_missing(stored.read(tuple(index)), (*request.missing, *nulls))
    return values if band is None else request.band(values, band, keepdims=True)


def _planes(
    path: str, stored: Stored, spare: list[int], asked: int | Mapping[str, int] | None
) -> list[int]:
    """The choice along each of the spare axes, up to the first that has none."""
    names = [stored.axes[axis] if stored.axes else "" for axis in spare]
    if isinstance(asked, Mapping):
        wanted = {name.lower(): plane for name, plane in asked.items()}
        return [wanted[name] for name in itertools.takewhile(wanted.__contains__, names)]
    if asked is not None and len(names) > 1 and all(names):
        example = ",".join(f"{name}=0" for name in names)
        raise ValueError(f"{path} has planes along {names}; choose as in --plane {example}.")
    return [asked] if spare and asked is not None else []


def _band(path: str, energies: np.ndarray, request: Request, low: float, high: float) -> slice:
    """The planes whose middles lie in the band."""
    chosen = np.flatnonzero((energies.round(9) >= low) & (energies.round(9) < high))
    if not len(chosen) or np.ptp(chosen) >= len(chosen):
        raise ValueError(
            f"No run of planes of {path} is centred in {low:g} to {high:g} keV; they reach from "
            f"{energies.min():g} to {energies.max():g} keV."
        )
    request.applied.add("energy")
    request.notes.append(
        f"{path}: planes {chosen[0]} to {chosen[-1]}, centred from {energies[chosen].min():g} to "
        f"{energies[chosen].max():g} keV"
    )
    return slice(int(chosen[0]), int(chosen[-1]) + 1)
