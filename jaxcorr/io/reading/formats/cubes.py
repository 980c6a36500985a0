"""From a cube to an image: one plane, or the planes of an energy band."""

import itertools
from collections.abc import Iterable

import numpy as np
from astropy.io import fits

from jaxcorr.io.reading.contents import Request
from jaxcorr.io.reading.formats.streams import Hdu
from jaxcorr.io.units import factor_between, plain


def _long_axes(path: str, values: np.ndarray) -> list[int]:
    axes = [axis for axis, size in enumerate(values.shape) if size > 1]
    if not axes:
        raise ValueError(f"{path} holds fewer than two samples, so there is nothing to correlate.")
    return axes


def take_plane(
    path: str, values: np.ndarray, plane: int | None
) -> tuple[np.ndarray, frozenset[str]]:
    """One plane of a cube, with its axis kept, or any other array; and the option if it applied."""
    axes = _long_axes(path, values)
    if plane is None or len(axes) < 3:
        return values, frozenset()
    count = values.shape[axes[0]]
    if not 0 <= plane < count:
        raise ValueError(f"{path} has planes 0 to {count - 1}, so no plane {plane}.")
    return values.take([plane], axes[0]), frozenset({"plane"})


def take_band(
    path: str, values: np.ndarray, header: fits.Header, others: Iterable[Hdu], request: Request
) -> tuple[np.ndarray, str]:
    """The planes whose energies lie in the band, combined, and a note of which they were."""
    assert request.energy is not None
    axis = _long_axes(path, values)[0]
    low, high = request.energy
    energies = _energies(path, header, values.ndim - axis, values.shape[axis], others)
    chosen = np.flatnonzero((energies.round(9) >= low) & (energies.round(9) < high))
    if not len(chosen):
        raise ValueError(
            f"No plane of {path} is centred in {low:g} to {high:g} keV; they run from "
            f"{energies.min():g} to {energies.max():g} keV."
        )
    note = (
        f"{path}: planes {chosen[0]} to {chosen[-1]}, centred from {energies[chosen].min():g} to "
        f"{energies[chosen].max():g} keV"
    )
    return request.band(values.take(chosen, axis), axis, keepdims=True), note


def _energies(
    path: str, header: fits.Header, axis: int, count: int, others: Iterable[Hdu]
) -> np.ndarray:
    """The middle of each plane in keV, from a table of bands or else from the WCS."""
    for found in itertools.islice(others, 20):
        if found.is_image or found.shape[:1] != (count,):
            continue
        hdu = found.load()
        columns = {column.name.upper(): column for column in hdu.columns}
        for names in (("E_MIN", "E_MAX"), ("ENERGY_MIN", "ENERGY_MAX"), ("ENERGY", "ENERGY")):
            if set(names) <= set(columns):
                factor = factor_between(plain(columns[names[0]].unit), "keV")
                if factor is not None:
                    low, high = (np.asarray(hdu.data[name], float) for name in names)
                    return factor * (low + high) / 2
    factor = factor_between(plain(header.get(f"CUNIT{axis}")), "keV")
    step = header.get(f"CD{axis}_{axis}", header.get(f"CDELT{axis}"))
    kind = plain(header.get(f"CTYPE{axis}")).upper()
    if factor is None or step is None or "LOG" in kind.replace("-LOG", "") or "-TAB" in kind:
        raise ValueError(
            f"{path} states no energies for its planes, in an EBOUNDS table or in CUNIT{axis} and "
            f"CDELT{axis}; choose one with --plane."
        )
    start = float(header.get(f"CRVAL{axis}", 0))
    steps = float(step) * (np.arange(1, count + 1) - float(header.get(f"CRPIX{axis}", 0)))
    steps *= float(header.get(f"PC{axis}_{axis}", 1))
    return factor * (start * np.exp(steps / start) if kind.endswith("-LOG") else start + steps)
