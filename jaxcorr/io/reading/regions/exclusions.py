"""Which samples a region file or a table of sources leaves out."""

import numpy as np

from jaxcorr.io.reading.contents import Contents
from jaxcorr.io.reading.formats.detect import read_region_source, read_sheet
from jaxcorr.io.reading.regions.fits_regions import table_regions
from jaxcorr.io.reading.regions.places import Places
from jaxcorr.io.reading.regions.shapes import Component
from jaxcorr.io.reading.regions.sources import inside_circles
from jaxcorr.io.reading.regions.text import is_region_file, parse_regions
from jaxcorr.support.files import PathLike
from jaxcorr.support.messages import warn
from jaxcorr.support.types import Bool, Int


def excluded(
    source: PathLike, main: Contents, observed: Bool[np.ndarray, "..."]
) -> tuple[Bool[np.ndarray, "..."], str]:
    """Which of the map's samples have their centres in the file's regions, and a note."""
    places = Places(main)
    found = read_region_source(source)
    if found is None or isinstance(found, str) and not is_region_file(found):
        samples, count = inside_circles(read_sheet(source), places)
    else:
        name = str(source)
        parts = parse_regions(name, found) if isinstance(found, str) else table_regions(name, found)
        samples, count = _removed(name, parts, places), sum(map(len, parts))
    inside = np.zeros(observed.shape, bool)
    inside.flat[samples] = True
    removed = np.sum(inside & observed)
    if not removed:
        warn(f"No region of {source} covers an observed sample of the map; check its coordinates.")
    note = (
        f"{source}: {count:,} regions exclude {removed:,} samples, "
        f"{100 * removed / max(observed.sum(), 1):.3g}% of the field"
    )
    return inside, "; ".join([note, *dict.fromkeys(places.guesses)])


def _removed(path: str, components: list[Component], places: Places) -> Int[np.ndarray, " _n"]:
    """A file lists either the sources themselves, or the field without them."""
    sources = [each for each in components if not all(shape.negated for shape in each)]
    holes = [shape for each in components if all(x.negated for x in each) for shape in each]
    if sources and holes:
        raise ValueError(
            f"{holes[0].where} excludes a region, but others are included. With both included and "
            "excluded regions it is unclear what to leave out; list only that, or join them by *!."
        )
    if sources and not all(components):
        raise ValueError(f"{path} includes the whole field as well as regions; remove field().")
    parts = [*map(places.inside, holes), *(_intersection(each, places) for each in sources)]
    return np.concatenate([np.zeros(0, int), *parts])


def _intersection(shapes: Component, places: Places) -> Int[np.ndarray, " _n"]:
    first, *others = sorted(shapes, key=lambda shape: shape.negated)
    samples = places.inside(first)
    for shape in others:
        within = places.inside(shape, samples)
        if len(samples) and not len(within) and not shape.negated and len(places.inside(shape)):
            raise ValueError(
                f"{shape.where} is intersected with a shape that it misses, so neither would "
                "apply; join them by +, or give each a COMPONENT of its own."
            )
        samples = np.setdiff1d(samples, within) if shape.negated else within
    return samples
