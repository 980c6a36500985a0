"""FITS region tables, and source lists in that form. Each row is a shape."""

import numpy as np

from jaxcorr.io.reading.formats.fits_table import read_columns
from jaxcorr.io.reading.formats.streams import Hdu
from jaxcorr.io.reading.regions.forms import ARGUMENTS, shape_from
from jaxcorr.io.reading.regions.shapes import Component, Length, Shape
from jaxcorr.io.reading.sky import stated_frame
from jaxcorr.io.units import canonical, factor_between

POSITIONS = {("X", "Y"): "physical", ("RA", "DEC"): "icrs", ("GLON", "GLAT"): "galactic"}


def table_regions(path: str, hdu: Hdu) -> list[Component]:
    """Rows with one COMPONENT intersect. Without that column, each row is a region of its own."""
    names, count = hdu.units, hdu.shape[0]

    def column(name: str) -> tuple[np.ndarray, str]:
        if name not in names:
            return np.zeros((count, 0)), ""
        values = np.ma.filled(read_columns(hdu, [name])[0].astype(float), np.nan)
        return values.reshape(count, -1), canonical(names[name])

    pair = next((pair for pair in POSITIONS if set(pair) <= set(names)), None)
    if pair is None:
        raise ValueError(
            f"{path} has the columns {list(names)}; its regions need X and Y, or RA and DEC."
        )
    (x, unit), (y, _), (radii, size_unit), (turns, turn_unit) = map(column, (*pair, "R", "ROTANG"))
    system = POSITIONS[pair]
    degrees = 1.0
    if system != "physical" or unit not in ("", "pix"):
        degrees = _in_degrees(path, pair[0], unit or "deg")
        system = system if system == "galactic" else stated_frame(hdu.header) or "icrs"
        if not size_unit and radii.size:
            raise ValueError(f"The column R of {path} has no unit; give it deg, arcmin or arcsec.")
    in_pixels = size_unit in ("", "pix")
    radii = radii * (1 if in_pixels else _in_degrees(path, "R", size_unit))
    turns = turns * _in_degrees(path, "ROTANG", turn_unit or "deg")
    labels = column("COMPONENT")[0][:, 0] if "COMPONENT" in names else np.arange(count)

    components: dict[float, Component] = {}
    for row, spelt in enumerate(np.asarray(read_columns(hdu, ["SHAPE"])[0]).astype(str)):
        name = spelt.strip().lower()
        points = degrees * np.stack([x[row], y[row]], axis=1)
        sizes = [Length(float(r), "physical" if in_pixels else "deg") for r in radii[row]]
        shapes = components.setdefault(labels[row], [])
        if name != "field":
            where = f"Row {row + 1} of {path}"
            shape = _shape(where, system, name.lstrip("! "), points, sizes, turns[row].tolist())
            shapes.append(shape._replace(negated=name.startswith("!")))
    return list(components.values())


def _in_degrees(path: str, name: str, unit: str) -> float:
    if (factor := factor_between(unit, "deg")) is None:
        raise ValueError(f"The column {name} of {path} has the unit {unit!r}, which is no angle.")
    return factor


def _shape(
    where: str, system: str, name: str, points: np.ndarray, sizes: list[Length], turns: list[float]
) -> Shape:
    name = name.removeprefix("rot").replace("rhombus", "diamond")
    if name == "pie" and not any(size.value > 0 for size in sizes[1:2]):
        name = "sector"
    points = _vertices(points) if name == "polygon" else points[: 1 + (name == "rectangle")]
    is_whole = len(points) >= {"polygon": 3, "rectangle": 2}.get(name, 1)
    if name not in ARGUMENTS or name.endswith("panda") or not is_whole:
        raise ValueError(f"{where} holds the shape {name[:40]!r}, which has no area that is known.")
    lengths, angles = map(ARGUMENTS[name].count, "sa")
    turns = turns or [0.0] * (angles == 1)
    if len(sizes) < lengths or len(turns) < angles:
        raise ValueError(f"{where} has too few numbers in R or ROTANG for a {name}; mend it.")
    return shape_from(where, system, name, points, sizes[:lengths], turns[:angles])


def _vertices(points: np.ndarray) -> np.ndarray:
    """A polygon ends where it returns to its start, or where only padding is left."""
    closing = np.flatnonzero((points[1:] == points[0]).all(axis=1))
    if len(closing):
        return points[: closing[0] + 1]
    return points[: 1 + np.flatnonzero(np.nan_to_num(points).any(axis=1)).max(initial=-1)]
