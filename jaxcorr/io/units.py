"""Units and labels as files spell them."""

import re
import warnings

from astropy import units

EARTH_KM_PER_DEGREE = 111.19508  # For the mean radius, 6371.0088 km.
SPELLINGS = {
    "deg": "deg degree degs ° decimal_degree degrees_east degrees_north d:m:s dms",
    "arcmin": "arcmin arcminute arc_minute arc-minute amin",
    "arcsec": "arcsec arcsecond arc_second arc-second asec",
    "rad": "rad radian",
    "hourangle": "h:m:s hms",
    "ns": "nanosecond",
    "us": "microsecond",
    "ms": "msec millisecond",
    "s": "sec second",
    "min": "minute",
    "h": "hr hour",
    "d": "day mjd jd",
    "yr": "year",
    "m": "meter metre",
    "km": "km kilometer kilometre",
    "cm": "centimeter centimetre",
    "mm": "millimeter millimetre",
    "imperial.ft": "ft feet foot",
    "imperial.mi": "mile",
    "pix": "pix pixel px",
    "ct": "count cts cnt photon event",
    "K": "kelvin",
    "keV": "kev",
}
# Mpc/h, where astropy would read an hour.
PER_H = re.compile(r"(?i)([kMG]pc) ?/ ?(?:h|littleh)|([kMG]pc) ?h\^?-1|h\^?-1 ?([kMG]pc)")
NAMED = {word: unit for unit, words in SPELLINGS.items() for word in words.split()}


def plain(text: object) -> str:
    """Text from a file, on one line and without control characters."""
    return "".join(c if c.isprintable() else " " for c in str(text or ""))[:200].strip()


def _respelt(match: re.Match[str]) -> str:
    word = match[0].lower()
    return NAMED.get(word, NAMED.get(word.removesuffix("s"), match[0])).removeprefix("imperial.")


def parse_unit(text: str) -> units.UnitBase | None:
    """The astropy unit that `text` names, or None."""
    if not text or re.search(r"\d{4}", text):  # A huge power would take for ever to evaluate.
        return None
    density = re.fullmatch(r"1 / \((.+)\)(\d)", text)
    if found := PER_H.fullmatch(density[1] if density else text.strip()):
        from astropy.cosmology.units import littleh

        prefix = next(filter(None, found.groups()))[0]
        length = units.Unit(prefix.upper().replace("K", "k") + "pc") / littleh
        return length ** -int(density[2]) if density else length
    whole = re.sub(r"^.+$", _respelt, re.sub(r"\s+", "_", text.strip()))
    for spelling in (whole, re.sub("[A-Za-z]+", _respelt, text)):
        try:
            with warnings.catch_warnings(), units.imperial.enable():
                warnings.simplefilter("ignore")
                return units.Unit(spelling)
        except (ValueError, TypeError, ArithmeticError):
            continue
    return None


def canonical(text: str) -> str:
    """A unit under its usual name, or the text itself if it names none."""
    return (
        text if (unit := parse_unit(text)) is None else unit.to_string().replace(" / littleh", "/h")
    )


def factor_between(source: str, target: str) -> float | None:
    """What turns numbers in one unit into the other, or None if nothing does."""
    if source == target:
        return 1.0
    first = parse_unit(source)
    second = parse_unit(target)
    if isinstance(first, units.UnitBase) and isinstance(second, units.UnitBase):
        return float(first.to(second)) if first.is_equivalent(second) else None
    return 1.0 if first is not None and first == second else None


def product(first: str, second: str) -> units.UnitBase | None:
    """The unit of a correlation between two values, or None. A magnitude loses its zero point."""
    a = parse_unit(first)
    b = parse_unit(second)
    if a is None or b is None:
        return None
    return getattr(a, "function_unit", a) * getattr(b, "function_unit", b)
