"""The options of `read` and `read_catalogue`, which are also the command's flags.

A function that needs only some of them takes the small record that declares those.
"""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

from jaxcorr.options.declaring import Record, option
from jaxcorr.options.texts import names, numbers, one_or_several, pi_edges, planes
from jaxcorr.support.files import PathLike
from jaxcorr.support.types import ArrayLike

# A file, a number, or a table's column.
Source: TypeAlias = PathLike | float | None
Sources: TypeAlias = Source | Sequence[Source]
Files: TypeAlias = PathLike | Sequence[PathLike] | None
Names: TypeAlias = tuple[str, ...] | None


class BinOptions(Record):
    """The bins, and how their pairs are summed."""

    edges: ArrayLike | None = option("explicit edges", "A,B,...", numbers)
    bins: int | None = option("number of bins (default: up to 32)", "N", int)
    min_sep: float | None = option("first edge (default: near 0; a pixel if --log)", "X", float)
    max_sep: float | None = option(
        "last edge (default: across the samples; half for --variogram)", "X", float
    )
    log: bool = option("logarithmic bins", default=False)
    zero_lag: bool = option("add a bin for zero separation alone", default=False)
    basis: str = option("linear: edges are nodes", choices=("tophat", "linear"), default="tophat")
    unit: str | None = option(
        "unit of separations: deg, arcmin, km, d, pix, ... (default: the file's)", "U"
    )
    sectors: int | None = option("divide each bin into so many directions", "N", int)
    slop: float | None = option(
        "trade a little accuracy for speed, on large maps and many points; try 0.3", "X", float
    )
    engine: str | None = option(
        "what sums pairs of points: the C++ kernel or XLA (default: the kernel, if built)",
        choices=("auto", "native", "xla"),
    )


class SightOptions(Record):
    """Bins along the line of sight."""

    mu: int | None = option("divide each bin of s into so many of |mu|", "N", int)
    pi: ArrayLike | None = option(
        "the bins of |pi|; the other bins are then those of r_p", "MAX:N|A,B,...", pi_edges
    )
    line_of_sight: int | None = option(
        "the axis of the line of sight, from 0 (default: the direction from the origin)", "K", int
    )


class View(SightOptions):
    """A catalogue's box."""

    periodic: ArrayLike | None = option(
        "the side of the periodic box that holds the catalogue", "SIDE,...", one_or_several
    )


class RemovalOptions(Record):
    """What is removed (F is a file, a number, or a table's column)."""

    templates: Sources = option(
        "remove this map, with a fitted amplitude", "F", joins=True, spelt=("--template",)
    )
    trend: int = option("remove a fitted polynomial of this degree", "K", int, default=0)
    groups: PathLike | None = option(
        "remove an unknown offset from each chip, line or night: a column or map of labels",
        "F|rows|columns",
    )
    exclude: Files = option(
        "leave out these DS9 or CIAO regions, or this table of sources", "FILE", joins=True
    )
    missing: float | Sequence[float] | None = option(
        "the values that mark missing data; nan says that none does", "X,...", numbers, joins=True
    )


class ColumnOptions(Record):
    """A table's columns and rows."""

    positions: Names = option(
        "the columns of positions; 'RA[h],DEC' also states a unit", "A,B", names
    )
    sky: bool | None = option(
        "the positions are longitude and latitude, and a raster is unprojected; or they are flat",
        opposite="--flat",
    )
    where: str | Sequence[str] | None = option(
        "use only the rows that meet this condition, such as '(Z > 0.4) & (Z < 0.7)'",
        "CONDITION",
        joins=True,
    )


class InstrumentOptions(Record):
    """A map's values, background, gaps and beam."""

    column: str | None = option("the column of values, or the variable", "NAME,...", joins=True)
    background: Source = option("expected spurious counts in each pixel", "F", each=True)
    free_background: bool = option("fit the level of the background", default=False)
    mask: Sources = option(
        "nonzero where the data are good; several are multiplied", "F", joins=True, each=True
    )
    quality: Sources = option(
        "flags that are zero where the data are good", "F", joins=True, each=True
    )
    psf: PathLike | None = option(
        "the point-spread function, for errors and fits", "FILE", each=True
    )


class RadialOptions(Record):
    """Redshift surveys."""

    redshift: str | None = option("the column of redshifts; the unit is Mpc or Mpc/h", "NAME")
    distance: str | None = option("the column of comoving distances", "NAME")
    random_radial: str | None = option(
        "the randoms' redshifts or distances, if their column has another name", "NAME"
    )
    cosmology: object = option("one of astropy's, such as Planck18; or as H0=70,Om0=0.3", "NAME")
    shells: ArrayLike | None = option(
        "width or edges of shells, if the randoms have the objects' redshifts",
        "X|A,B,...",
        one_or_several,
    )


class ReaderOptions(SightOptions, BinOptions, RemovalOptions, ColumnOptions):
    """Maps and catalogues alike."""

    path: PathLike
    weights: Source = option(
        "weights; in a table, also an expression such as '(A + B - 1) * C' (default: the "
        "exposure, or one)",
        "F",
        each=True,
    )
    patches: int | PathLike | None = option(
        "jackknife errors from N patches, a column or map of labels, or a table of centres", "N|F"
    )
    cross: PathLike | None = option("a second map or catalogue, with independent noise", "MAP2")
    cross_weights: Source = option("the second one's weights (default: as the first's)", "F")
    cross_positions: Names = option("the second one's positions, if named otherwise", "A,B", names)


class MapOptions(ReaderOptions, InstrumentOptions):
    """Maps."""

    exposure: Source = option(
        "the exposure, which implies that the map holds counts", "F", each=True
    )
    noise_variance: Source = option("variance of the white noise to remove", "F", each=True)
    variogram: bool = option("also give the semivariance", default=False)
    rebin: int | None = option("merge so many pixels along each axis", "N", int)
    plane: int | Mapping[str, int] | None = option(
        "plane of a cube or band of a raster, from 0; in NetCDF also as time=2,level=0",
        "K,...",
        planes,
    )
    energy: tuple[float, float] | None = option(
        "band of events or of a cube, in keV", ("LO", "HI"), float
    )
    energy_column: str | None = option("apply the band to this column, in its own units", "NAME")
    cross_column: str | None = option("the second map's values (default: as the first's)", "NAME")
    cross_exposure: Source = option("the second map's exposure (default: the first's)", "F")
    cross_background: Source = option("the second map's background (default: none)", "F")
    cross_mask: Sources = option("the second map's mask (default: the first's)", "F", joins=True)


class CatalogueOptions(View, ReaderOptions, RadialOptions):
    """Catalogues."""

    randoms: Files = option(
        "the randoms, which imply a catalogue; several tables are joined",
        "TABLE",
        joins=True,
        each=True,
    )
    random_weights: str | float | None = option(
        "the randoms' weights, or 1 for none (default: as the objects', if they have the columns)",
        "NAME",
        each=True,
    )
    random_positions: Names = option(
        "the randoms' columns of positions, if they have other names", "A,B", names
    )
    cross_randoms: Files = option(
        "the second catalogue's randoms (default: the first's)", "TABLE", joins=True
    )
    area: float | None = option("the area or volume surveyed, for densities", "X", float)
