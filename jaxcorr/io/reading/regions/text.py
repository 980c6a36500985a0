"""DS9 and CIAO region files. Every statement is understood, or refused by its line."""

import re
from collections.abc import Iterator

from jaxcorr.io.reading.regions.forms import ARGUMENTS, shape_of
from jaxcorr.io.reading.regions.shapes import Component

SYSTEMS = {name: name for name in ("image", "physical", "linear", "wcs", "icrs", "fk4", "galactic")}
SYSTEMS |= {"fk5": "icrs", "j2000": "icrs", "b1950": "fk4", "ecliptic": "barycentricmeanecliptic"}
UNKNOWN_SYSTEMS = "detector|amplifier|wcs[a-z0]|tile"
NO_AREA = "point|line|vector|segment|ruler|compass|projection"
# An operator, a name, and arguments in brackets, or else up to the next operator.
TERM = re.compile(
    r"\s*(?P<join>[-+*]|&&?|\|\|?)?\s*(?P<no>!)?\s*(?P<name>[a-z]+)\s*"
    r"(\((?P<within>[^()]*)\)|(?P<bare>(?:(?![-+]\s*[a-z])[^()*&|!])*))\s*"
)
# Text in a shape's properties may hold anything.
QUOTED = re.compile(r"""\{[^}]*\}|(?<==)\s*("[^"]*"|'[^']*')""")


def is_region_file(text: str) -> bool:
    """Whether any line starts as only a region file's does."""
    names = "|".join([*ARGUMENTS, NO_AREA, "cir|ann|ell|rect|poly|field"])
    shape = rf"(^|;)[ \t]*[-+!]?[ \t]*({names})[ \t]*(\(|[ \t][-+]?\.?\d)"
    system = rf"^[ \t]*({'|'.join(SYSTEMS)})[ \t]*(;|\r?$)"
    return bool(re.search(rf"(?im)#\s*region file|{shape}|{system}", text[: 2**16]))


def parse_regions(path: str, text: str) -> list[Component]:
    """The components of the file. A line that only takes something away is one of its own."""
    components: list[Component] = []
    system = None
    included = True
    for where, statement, properties in _statements(path, text):
        stated = re.search(r"\binclude\s*=\s*([01])", f"{statement} {properties}")
        first = re.split(r"[\s(]", statement.lstrip("-+! "))[0]
        if statement in SYSTEMS:
            system = SYSTEMS[statement]
        elif first == "global":
            included = included if stated is None else stated[1] == "1"
        elif re.fullmatch(UNKNOWN_SYSTEMS, first):
            raise ValueError(
                f"{where} uses {first} coordinates, which the map does not state; save the "
                "regions in image, physical or sky coordinates."
            )
        elif first not in ("text", "composite"):  # A label, and a bracket round other shapes.
            found = _components(where, statement.removesuffix("||"), system)
            if not (included if stated is None else stated[1] == "1"):
                found = [[x._replace(negated=True) for x in each] for each in found]
            if statement[0] in "*&" and components:
                components[-1] += found.pop(0)
            components += found
    return components


def _statements(path: str, text: str) -> Iterator[tuple[str, str, str]]:
    """Each one's place, its words, and the properties after its #."""
    text = text.lower().translate(str.maketrans("′’”−", "''\"-"))
    for number, line in enumerate(text.splitlines(), 1):
        if not line.lstrip().startswith("#"):
            for part in _parts(QUOTED.sub("", line)):
                statement, _, properties = part.partition("#")
                if statement.strip():
                    yield f"Line {number} of {path}", statement.strip(), properties


def _parts(line: str) -> list[str]:
    """Semicolons divide statements, unless they are in a remark that is no list of properties."""
    head, mark, tail = line.partition("#")
    if re.match(r"[^;]*=", tail):
        return line.split(";")
    *parts, last = head.split(";")
    return [*parts, last + mark + tail]


def _components(where: str, statement: str, system: str | None) -> list[Component]:
    """Unions (+ or |) of intersections (* or &), in which ! or − negates a shape."""
    components: list[Component] = []
    start = 0
    while start < len(statement):
        term = TERM.match(statement, start)
        if term is None or (start and not term["join"]):
            raise ValueError(f"{where} cannot be read from {statement[start:][:40]!r} on; mend it.")
        join = (term["join"] or "+")[0]
        if join == "-" and len(components) > 1:
            raise ValueError(f"{where} subtracts from a sum, which tools read differently; use *!.")
        if join in "+|" or not components:
            components.append([])
        name = _full_name(where, term["name"], statement)
        negated = (join == "-") != bool(term["no"])
        if name != "field":
            words = re.findall(r"[^\s,]+", term["within"] or term["bare"] or "")
            if name == "annulus" and words and re.fullmatch(r"n=\d+", words[-1]):
                words.pop()
            components[-1].append(shape_of(where, name, words, system)._replace(negated=negated))
        elif negated:
            raise ValueError(f"{where} excludes the whole field; remove it.")
        start = term.end()
    return components


def _full_name(where: str, name: str, statement: str) -> str:
    if re.search(rf"\b({NO_AREA})\b", statement):
        raise ValueError(f"{where} holds a point or a line, which covers nothing; give it a size.")
    known = (*ARGUMENTS, "field")
    matches = [each for each in known if len(name) > 2 and each.startswith(name)]
    if not matches:
        raise ValueError(f"{where} holds {name[:40]!r}, which is none of {', '.join(known)}.")
    return matches[0]
