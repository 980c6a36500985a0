"""What a map's unit says of whether it holds counts."""

import math

import numpy as np
from astropy import units

from jaxcorr.io.reading.contents import Contents
from jaxcorr.io.reading.maps import Layer
from jaxcorr.io.units import parse_unit

# These are what is counted, or where, and so leave a number of counts a plain number.
COUNTED = (units.ct, units.ph, units.electron, units.adu, units.DN, units.pix, units.bin)
# A rate in float32, times its exposure, is a whole number to within this share.
WHOLE = 1e-5


def _beyond_counts(unit: units.UnitBase) -> units.UnitBase:
    """The rest of a unit, which for a rate is one over that of an exposure."""
    if not isinstance(unit, units.UnitBase):  # A magnitude.
        return units.mag
    powers = zip(unit.bases, unit.powers, strict=True)
    rest = (base**power for base, power in powers if base not in COUNTED)
    return math.prod(rest, start=units.Unit(unit.scale))


def _is_counts(unit: str) -> bool:
    return parse_unit(unit) in [x / y for x in (units.ct, units.ph) for y in (units.one, units.pix)]


def states_counts(contents: Contents) -> bool:
    """Whether a map of the sky has the unit of counts, and whole numbers to match."""
    is_image = contents.healpix is not None or contents.sampling.kind == "grid"
    if contents.is_raster or not is_image or not _is_counts(contents.value_unit):
        return False
    values = np.nan_to_num(contents.values)
    return bool((values == abs(values) // 1).all())


def in_counts(layer: Layer, exposure: Layer, notes: list[str]) -> Layer:
    """A map or its background as counts. A rate is multiplied by an exposure of the right unit."""
    if (unit := parse_unit(layer.unit)) is None or (rest := _beyond_counts(unit)) == units.one:
        return layer
    if (other := parse_unit(exposure.unit)) is not None:
        whole = rest * _beyond_counts(other)
        if whole.is_equivalent(units.one):
            notes.append(
                f"{layer.name} is a rate in {layer.unit}, and is multiplied by the exposure"
            )
            return layer.times(exposure.values * whole.to(units.one))
    raise ValueError(
        f"{layer.name} has the unit {layer.unit}, but with an exposure it must hold counts, not a "
        f"rate or another quantity, unless the exposure's unit ({exposure.unit or 'not stated'}) "
        "makes counts of it. Pass counts, or drop --exposure and --counts."
    )


def require_whole(stated: Layer, counts: np.ndarray) -> None:
    """Refuse counts with fractions, unless their file says that they are counts."""
    if not _is_counts(stated.unit) and not np.allclose(counts, np.round(counts), WHOLE, 0):
        raise ValueError(
            f"{stated.name} does not give whole numbers of counts, so its shot noise is not known. "
            "It may be a rate, or have had its background subtracted; pass the raw counts, or "
            "measure it as values, with the exposure as --weights."
        )
