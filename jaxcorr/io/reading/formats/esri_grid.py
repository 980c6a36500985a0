"""ESRI ASCII grids. GDAL would read a cell that is no number as zero, so NumPy reads them."""

import re
import tempfile
import warnings
from pathlib import Path

import numpy as np

from jaxcorr.io.reading.contents import Contents, Request, is_marked, require_size
from jaxcorr.io.reading.formats.raster import Placement, raster_contents
from jaxcorr.io.reading.formats.streams import open_text
from jaxcorr.io.reading.ground import System
from jaxcorr.support.extras import require

CARD = re.compile(
    r"(?i)\s*(ncols|nrows|[xy]ll(?:corner|cent(?:er|re))|cellsize|dx|dy|nodata_value)[ \t]+(\S+)"
)
HEADER_BYTES = 2**12


def _text(path: Path, size: int = -1) -> str:
    with open_text(path, 2**31 if size < 0 else np.inf) as text:
        return text.read(size)


def is_esri_grid(path: Path) -> bool:
    """Whether a file starts with that header."""
    try:
        return {"ncols", "nrows"} <= set(_header(_text(path, HEADER_BYTES))[0])
    except ValueError:
        return False


def _header(text: str) -> tuple[dict[str, str], int]:
    cards, end = {}, 0
    while card := CARD.match(text, end):
        cards[card[1].lower().replace("centre", "center")], end = card[2], card.end()
    return cards, end


def read_esri_grid(path: Path, request: Request) -> Contents:
    """The grid, in the reference system of any `.prj` file beside it."""
    spelt = _header(_text(path, HEADER_BYTES))[0]
    try:
        cards = {name: float(value.replace(",", ".")) for name, value in spelt.items()}
        shape = int(cards["nrows"]), int(cards["ncols"])
        dx, dy = (cards[name] if name in cards else cards["cellsize"] for name in ("dx", "dy"))
        x, y = (
            cards[f"{a}llcenter"] if f"{a}llcenter" in cards else cards[f"{a}llcorner"] + step / 2
            for a, step in (("x", dx), ("y", dy))
        )
    except (KeyError, ValueError, OverflowError) as error:
        raise ValueError(f"The header of {path} lacks a number that it needs: {error}.") from None
    require_size(path, shape, request)
    text = _text(path)
    values = _cells(path, text, shape)
    if (fill := cards.get("nodata_value")) is not None:
        values[is_marked(values, fill) | np.isclose(values, fill, 1e-6 * (abs(fill) > 1e20), 0)] = (
            np.nan
        )
    place = Placement(np.array([x, y + (shape[0] - 1) * dy]), np.diag([dx, -dy]))
    stem = path.with_suffix("") if path.suffix in (".gz", ".bz2", ".xz") else path
    sidecars = (stem.with_suffix(suffix) for suffix in (".prj", ".PRJ", ".Prj"))
    if sidecar := next(filter(Path.is_file, sidecars), None):
        place = place.in_system(_system(sidecar))
    return raster_contents(str(path), values, place, request, f"{path}: ESRI ASCII grid")


def _system(sidecar: Path) -> System:
    text = _text(sidecar, 2**16)
    if not re.match(r"\s*\w+\s*[\[(]", text):
        # The older list of keywords is known only to GDAL, which reads it only beside a grid.
        require("rasterio", "A coordinate reference system")
        import rasterio

        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "a.prj").write_text(text)
            Path(folder, "a.asc").write_text(
                "ncols 1\nnrows 1\nxllcorner 1\nyllcorner 1\ncellsize 2\n0"
            )
            with rasterio.open(Path(folder, "a.asc"), driver="AAIGrid") as grid:
                text = grid.crs.to_wkt() if grid.crs else text
    return System.of(str(sidecar), text)


def _cells(path: Path, text: str, shape: tuple[int, int]) -> np.ndarray:
    start = _header(text[:HEADER_BYTES])[1]
    body = text[start:]
    if "," in body and not re.search(r"\.|,\s|,\d+,", body):
        body = body.replace(",", ".")
    try:
        with warnings.catch_warnings(action="error"):
            values = np.fromstring(body, sep=" ")
    except (ValueError, DeprecationWarning):
        for number, line in enumerate(body.splitlines(), 1 + text.count("\n", 0, start)):
            try:
                np.array(line.split(), float)
            except ValueError:
                raise ValueError(
                    f"Line {number} of {path} holds a cell that is no number."
                ) from None
        values = np.array(body.split(), float)
    if values.size != shape[0] * shape[1]:
        raise ValueError(
            f"{path} holds {values.size:,} cells, but its header says {shape[0]} rows of "
            f"{shape[1]}; it may be cut short."
        )
    return values.reshape(shape)
