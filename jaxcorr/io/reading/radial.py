"""A catalogue's third dimension: a column of redshifts or of distances."""

from typing import NamedTuple

import numpy as np

from jaxcorr.catalogues.redshifts import comoving_positions, cosmology_of
from jaxcorr.io.reading.options import Options, listed
from jaxcorr.io.reading.sky import frame_of, moved
from jaxcorr.io.reading.tables import roles
from jaxcorr.io.reading.tables.sheets import Column, Sheet
from jaxcorr.io.sampling import Sampling
from jaxcorr.io.units import canonical, factor_between, parse_unit

USUAL = {
    "redshift": "z|redshift|z(spec|obs|cmb|helio)|cz",
    "distance": "(comoving)?dist(ance)?|chi",
}


class Radial(NamedTuple):
    """Which columns to read, and the unit and cosmology of the distances."""

    kind: str
    name: str
    random_name: str | None
    unit: str  # Empty if the columns are to say.
    cosmology: object

    @classmethod
    def of(cls, given: Options) -> "Radial | None":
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
        return cls(kind, getattr(given, kind), given.random_radial, unit, model)

    def column(self, sheet: Sheet, of_randoms: bool, is_first: bool) -> Column:
        """The one named; in a table that lacks the objects' name, the one with a usual name."""
        name = self.random_name if of_randoms and self.random_name else self.name
        usual = [x for x in sheet.columns if roles.is_named(x, USUAL[self.kind])]
        inherits = not is_first and not (of_randoms and self.random_name) and not sheet.has(name)
        return usual[0] if inherits and len(usual) == 1 else sheet.find(name)

    def positions(
        self,
        sheet: Sheet,
        column: Column,
        sampling: Sampling,
        frame: str,
        given: Options,
        kept: np.ndarray,
    ) -> tuple[Sampling, str]:
        """Cartesian positions and their unit. Those of rows that are not `kept` mean nothing."""
        if sampling.kind != "sphere":
            raise ValueError(
                f"A {self.kind} needs positions on the sky, but {sheet.path} has none."
            )
        radii = sheet.numbers(column, tuple(listed(given.missing)))
        usable = radii[kept & (radii > 0)]
        radii, unit = np.where(kept, radii, np.median(usable) if len(usable) else 1), self.unit
        if self.kind == "redshift" and (stated := self.velocity_unit(column)):
            radii = radii * parse_unit(stated)
        if self.kind == "distance":
            stated = canonical(column.unit)
            unit = unit or stated
            if not unit or (factor := factor_between(stated or unit, unit)) is None:
                raise ValueError(
                    f"The distances in {sheet.path} are in {stated or 'no stated unit'}; pass "
                    "--unit Mpc or --unit Mpc/h, whichever they are in."
                )
            radii = radii * factor
        placed = np.isfinite(sampling.coordinates).all(axis=1)
        lonlat = moved(np.nan_to_num(sampling.coordinates), frame_of(frame), frame_of("icrs"))
        per_h = unit if self.kind == "redshift" else "Mpc"  # Distances keep their own.
        try:
            x = comoving_positions(
                *lonlat.T, **{self.kind: radii}, cosmology=self.cosmology, unit=per_h
            ).value
        except ValueError as error:
            raise ValueError(f"{sheet.path}, {sheet.label(column)}: {error}") from None
        return Sampling("points", np.where(placed[:, None], x, np.nan)), unit

    @staticmethod
    def velocity_unit(column: Column) -> str:
        """The unit of a column of redshifts, if it has a dimension; km/s if it is called cz."""
        if (unit := parse_unit(column.unit)) is not None and not unit.is_equivalent(""):
            return column.unit
        return "km/s" if roles.is_named(column, "cz.*") else ""

    def in_words(self) -> str:
        """The cosmology, as it is printed and saved."""
        return str(self.cosmology).replace('"', "'")
