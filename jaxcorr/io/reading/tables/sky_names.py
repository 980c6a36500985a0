"""Whether a table's positions are on the sphere, from their names and their units."""

import itertools
import re

import numpy as np

from jaxcorr.io.reading.sky import stated_frame
from jaxcorr.io.reading.tables.sheets import Column, Sheet
from jaxcorr.io.units import factor_between

# The plain names of each frame's longitude and latitude.
_EPOCH = r"(icrs|j?2000|fk5|b?1950|fk4|obj|gal|src|target)?"
SKY = {
    "icrs": (rf"(ra|alpha|rightascension){_EPOCH}", rf"(dec?|decl|delta|declination){_EPOCH}"),
    "earth": (r"(decimal)?(lon|long|lng|longitude)", r"(decimal)?(lat|latitude)"),
    "galactic": (r"g(al)?(lon|long)|gall|lii|l", r"g(al)?lat|galb|bii|b"),
    "barycentricmeanecliptic": (r"e(cl)?lon", r"e(cl)?lat"),
}
EQUINOX = re.compile(r"(?i)icrs|fk[45]|(18[5-9][05]|19\d[05]|2000)")
# Longer names make a pair if they differ only in these, as TARGET_RA and TARGET_DEC do.
STEMS = {
    "icrs": ("rightascension|alpha|ra", "declination|delta|decl|dec|de"),
    "earth": ("longitude|long|lon|lng", "latitude|lat"),
}
# A word in the name of a longitude may tell another frame.
FRAMES = {
    "supergalactic": "sglong?|supergal.*",
    "galactic": "glong?|gal|galactic",
    "barycentricmeanecliptic": "elong?|ecl.*",
}
# The rest of a name may tell that it is no position at all.
DERIVED = r"[de]|.*(err|sig|unc|ivar|std|corr|off|diff|delta|rate|min$|max$).*|(pm|mu|var).*|.*pm"
# The frame of positions that are on the sphere only because the user says so.
UNNAMED = "unnamed"
# Flat and spherical separations agree to 0.4% within this many degrees of the equator.
EQUATORIAL = 5

Pair = tuple[list[Column], str]


def _rests(column: Column, stems: str) -> set[tuple[str, str]]:
    """What stands before and after a stem, wherever one is in the name."""
    key = column.key
    found = (x for stem in stems.split("|") for x in re.finditer(stem, key))
    return {(key[: x.start()], key[x.end() :]) for x in found}


def _framed(lon: Column, lat: Column, frame: str) -> Pair:
    for name, pattern in FRAMES.items():
        if frame == "earth" and any(re.fullmatch(pattern, word) for word in lon.words):
            frame = name
    if frame == "icrs" and (found := EQUINOX.search(lon.name)):
        frame = stated_frame({"RADESYS": found[0], "EQUINOX": found[1]}) or frame
    return [lon, lat], frame


def sky_pair(columns: list[Column]) -> Pair | None:
    """The longitude and latitude among these columns, and their frame. Plain names come first."""
    for frame, patterns in SKY.items():
        lon, lat = (next((c for c in columns if re.fullmatch(x, c.key)), None) for x in patterns)
        if lon and lat:
            return _framed(lon, lat, frame)
    for frame, stems in STEMS.items():
        lons, lats = ([(c, rests) for c in columns if (rests := _rests(c, x))] for x in stems)
        pairs = [
            _framed(lon, lat, frame)
            for (lon, first), (lat, second) in itertools.product(lons, lats)
            if any(not re.fullmatch(DERIVED, "".join(rest)) for rest in first & second)
        ]
        if len(pairs) > 1:
            names = [",".join(c.name for c in pair) for pair, _ in pairs]
            raise ValueError(f"The positions may be any of {names}; choose with --positions.")
        if pairs:
            return pairs[0]
    return None


def _meaning(column: Column) -> tuple[str, int] | None:
    """The frame and the axis that a word of its name, or its unit, tells."""
    if found := re.fullmatch(r"(?i)degrees?_?(e|east|n|north)", column.unit):
        return "earth", int(found[1].lower().startswith("n"))
    for (frame, stems), axis in itertools.product(STEMS.items(), (0, 1)):
        for word in set(column.words) & set(stems[axis].split("|")) - {"alpha", "delta", "de"}:
            if not re.fullmatch(DERIVED, column.key.replace(word, "", 1)):
                return frame, axis
    return None


def on_the_sphere(sheet: Sheet, columns: list[Column], sky: bool | None) -> Pair | None:
    """These positions as longitude and latitude, or None if they are flat. `sky` says which."""
    if sky is False:
        return None
    names = " and ".join(map(sheet.label, columns))
    pair = sky_pair(columns)
    if (pair or sky) and len(columns) != 2:
        raise ValueError(
            f"The positions in {sheet.path} mix sky coordinates with others, or lack one; give a "
            "longitude and a latitude, or x, y and z."
        )
    if pair or len(columns) != 2:
        return pair
    first, second = map(_meaning, columns)
    if first and second and first[0] == second[0] and first[1] != second[1]:
        lon, lat = columns[:: 1 - 2 * first[1]]
        return _framed(lon, lat, first[0])
    if sky:
        return columns[:: -1 if first and first[1] else 1], UNNAMED
    if first or second or _may_be_latitudes(sheet, columns[1]):
        raise ValueError(
            f"{names} in {sheet.path} may or may not be a longitude and a latitude; pass --sky if "
            "they are, and --flat if not."
        )
    return None


def _may_be_latitudes(sheet: Sheet, column: Column) -> bool:
    """Whether they are angles so far from the equator that it matters."""
    if (factor := factor_between(column.unit, "deg")) is None:
        return False
    return bool(EQUATORIAL < np.nanmax(np.abs(sheet.floats(column)), initial=0) * factor <= 90)
