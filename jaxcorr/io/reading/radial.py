"""A catalogue's third dimension: a column of redshifts or of distances."""

import re
from typing import NamedTuple

import numpy as np

from jaxcorr.catalogues.redshifts import comoving_positions, cosmology_of
from jaxcorr.io.reading.sky import frame_of, moved
from jaxcorr.io.reading.tables import roles
from jaxcorr.io.reading.tables.sheets import Column, Sheet
from jaxcorr.io.units import canonical, factor_between, parse_unit
from jaxcorr.options.reading import CatalogueOptions

USUAL = {
    "redshift": "z|redshift|z(spec|obs|cmb|helio)|cz",
    "distance": "(comoving)?dist(ance)?|chi",
}


class Radial(NamedTuple):
    """Which column to read, and the unit and cosmology of the distances."""

    kind: str
    name: str
    unit: str  # Empty if the columns are to say.
    cosmology: object

    @classmethod
    def of(cls, given: CatalogueOptions) -> "Radial | None":
        """That of a reader's options, if they ask for one."""
        kinds = [kind for kind in USUAL if getattr(given, kind) is not None]
        if len(kinds) > 1:
            raise ValueError("Pass --redshift or --distance, not both.")
        if kinds != ["redshift"] and given.cosmology is not None:
            raise ValueError("A cosmology is for redshifts; name their column with --redshift.")
        if not kinds:
            return None
        (kind,) = kinds
        unit = canonical(str(given.unit or ("Mpc" if kind == "redshift" else "")))
        if kind == "redshift" and unit not in ("Mpc", "Mpc/h"):
            raise ValueError(f"Redshifts give distances in Mpc or Mpc/h, not in {unit}.")
        model = cosmology_of(given.cosmology) if kind == "redshift" else None
        return cls(kind, getattr(given, kind), unit, model)

    def counterpart(self, sheet: Sheet) -> Column:
        """In another table than the objects': their column, or else the one with a usual name."""
        usual = [x for x in sheet.columns if roles.is_named(x, USUAL[self.kind])]
        return usual[0] if len(usual) == 1 and not sheet.has(self.name) else sheet.find(self.name)

    def positions(
        self, path: str, column: Column, radii: np.ndarray, lonlat: np.ndarray, frame: str
    ) -> tuple[np.ndarray, str, str]:
        """Cartesian positions, their unit, and a note."""
        stated, unit, source = canonical(column.unit), self.unit, repr(column.name)
        if self.kind == "distance":
            unit = unit or stated
            if not unit or (factor := factor_between(stated or unit, unit)) is None:
                raise ValueError(
                    f"The distances in {path} are in {stated or 'no stated unit'}; pass --unit Mpc "
                    "or --unit Mpc/h, whichever they are in."
                )
            radii = radii * factor
        elif speed := _velocity_unit(column):
            radii, source = radii * parse_unit(speed), f"{source}, as cz in {speed}"
        ra, dec = moved(lonlat, frame_of(frame), frame_of("icrs")).T
        per_h = unit if self.kind == "redshift" else "Mpc"  # Distances keep their own.
        try:
            x = comoving_positions(
                ra, dec, **{self.kind: radii}, cosmology=self.cosmology, unit=per_h
            )
        except ValueError as error:
            # Its rows are not the file's, since some may have been left out.
            fault = re.sub(r", first in row \d+", "", str(error))
            raise ValueError(f"{path}, {source}: {fault} --where can leave rows out.") from None
        return x.value, unit, f"{path}: {self.kind} from {source}; comoving positions in {unit}"

    def in_words(self) -> str:
        """The cosmology, as it is printed and saved."""
        return str(self.cosmology).replace('"', "'")


def _velocity_unit(column: Column) -> str:
    """The unit of a column of redshifts, if it has a dimension; km/s if it is called cz."""
    if (unit := parse_unit(column.unit)) is not None and not unit.is_equivalent(""):
        return column.unit
    return "km/s" if roles.is_named(column, "cz.*") else ""
