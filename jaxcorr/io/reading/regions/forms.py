"""From a shape's name and arguments, as DS9 and CIAO list them, to a `Shape`."""

import re

import numpy as np
from astropy.coordinates import Angle

from jaxcorr.io.reading.regions.shapes import FULL_TURN, Length, Shape

NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"
DEGREES = {"d": 1, "'": 1 / 60, '"': 1 / 3600, "''": 1 / 3600, "r": 180 / np.pi}
PIXELS = {"i": "image", "p": "physical"}
FLAT = ("image", "physical", "linear")
# Longitudes in these frames are written in hours.
EQUATORIAL = ("icrs", "fk4", "wcs")

# Each shape's arguments after its points: s is a size, a an angle, and n a number of divisions.
ARGUMENTS = {
    "circle": "s",
    "annulus": "ss+",
    "ellipse": "(ss)+a?",
    "box": "(ss)+a?",
    "rotbox": "ssa?",
    "diamond": "ssa?",
    "elliptannulus": "ssssaa",
    "sector": "aa",
    "pie": "ssaa",
    "panda": "aanssn",
    "epanda": "aanssssna?",
    "bpanda": "aanssssna?",
    "polygon": "",
    "rectangle": "a?",
    "rotrectangle": "a?",
}
# Any other shape is a kind of ellipse.
KINDS = {"bpanda": "box"} | {x: x for x in ("box", "diamond", "polygon", "rectangle")}


def shape_of(where: str, name: str, words: list[str], system: str | None) -> Shape:
    """One shape. Without a `system` the marks on its position tell it, as in CIAO."""
    count = {"polygon": len(words), "rectangle": 4, "rotrectangle": 4}.get(name, 2)
    if len(words) < max(count, 6 * (name == "polygon")) or count % 2:
        raise ValueError(f"{where} has too few numbers for a {name}; mend it.")
    own, points = _positions(where, words[:count], system)
    rest = words[count:]
    roles = _roles(where, name, len(rest), count)
    plain = "physical" if system is None else system if system in FLAT else "deg"
    sizes = [_length(where, x, plain) for x, role in zip(rest, roles, strict=True) if role == "s"]
    angles = [_angle(where, x) for x, role in zip(rest, roles, strict=True) if role == "a"]
    return shape_from(where, own, name, points, sizes, angles)


def shape_from(
    where: str, system: str, name: str, points: np.ndarray, sizes: list[Length], angles: list[float]
) -> Shape:
    """A shape from its numbers. Of several nested outlines, the first and the last bound it."""
    kind, sector = KINDS.get(name.removeprefix("rot"), "ellipse"), FULL_TURN
    if name in ("sector", "pie", "panda", "epanda", "bpanda"):
        start, end, *angles = angles
        sector = start + sum(angles), end + sum(angles)
    if name in ("circle", "annulus", "pie", "panda"):
        sizes = [size for size in sizes for _ in range(2)]
    if kind != "ellipse":  # These are given by their whole widths.
        sizes = [size._replace(value=size.value / 2) for size in sizes]
    sizes, angles = sizes[:-2][:2] + sizes[-2:], angles or [0.0]
    return Shape(where, system, kind, points, sizes, (angles[0], angles[-1]), sector).checked()


def _roles(where: str, name: str, count: int, placing: int) -> str:
    """What each of so many arguments is, after those that are `placing` it."""
    pattern = ARGUMENTS[name]
    spelt = re.sub(r"[()+?]", "", pattern)
    for roles in (spelt, spelt[:-1], "s" * count, "s" * (count - 1) + "a"):
        if len(roles) == count and re.fullmatch(pattern, roles):
            return roles
    raise ValueError(f"{where} has {count + placing} numbers, which do not make a {name}; mend it.")


def _marked(where: str, word: str, marks: str) -> tuple[float, str]:
    if not (found := re.fullmatch(f"({NUMBER})({marks})?", word)):
        raise ValueError(f"{where} holds {word[:40]!r}, which is not a number that fits there.")
    return float(found[1]), found[2] or ""


def _angle(where: str, word: str) -> float:
    value, mark = _marked(where, word, "d|r")
    return value * DEGREES[mark or "d"]


def _length(where: str, word: str, plain: str) -> Length:
    value, mark = _marked(where, word, "|".join([*DEGREES, *PIXELS]))
    if mark in DEGREES:
        return Length(value * DEGREES[mark], "deg")
    return Length(value, PIXELS.get(mark, plain))


def _positions(where: str, words: list[str], system: str | None) -> tuple[str, np.ndarray]:
    """The system that they are in, and the points."""
    on_the_sky = system is not None and system not in FLAT
    systems, values = set(), []
    for k, word in enumerate(words):
        if re.search(r":|[hd]\d", word):
            hours = "h" in word or ":" in word and k % 2 == 0 and (system or "icrs") in EQUATORIAL
            value, mark = _sexagesimal(where, word, hours), "d"
        else:
            value, mark = _marked(where, word, "d|r|i|p")
        if mark in DEGREES and system in FLAT:
            raise ValueError(f"{where} gives a position on the sky in {system} coordinates.")
        sky = system if on_the_sky else "icrs"
        systems.add(sky if mark in DEGREES else PIXELS.get(mark, system or "physical"))
        values.append(value * DEGREES.get(mark, 1))
    if len(systems) > 1:
        raise ValueError(f"{where} mixes pixels and angles in its position; mark all alike.")
    return str(systems.pop()), np.reshape(values, (-1, 2))


def _sexagesimal(where: str, word: str, hours: bool) -> float:
    try:
        return float(Angle(word, "hourangle" if hours else "deg").deg)
    except ValueError:
        raise ValueError(f"{where} holds {word[:40]!r}, which is not an angle.") from None
