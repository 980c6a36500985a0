"""Distances on the ground, and what in a raster or a workbook is not data."""

import contextlib
import datetime
import sqlite3
from pathlib import Path

import numpy as np
import openpyxl
import pyproj
import pytest
import rasterio.shutil
from cases import close
from files import geotiff
from rasterio.enums import ColorInterp

import jaxcorr as jc

pytestmark = [
    pytest.mark.usefixtures("in_a_scratch_folder"),
    pytest.mark.filterwarnings("error::UserWarning"),
]
RNG = np.random.default_rng(0)
FIELD = RNG.normal(size=(5, 7))
ROW, COLUMN = np.indices(FIELD.shape)
SITES = RNG.uniform(0, 9, (20, 3))


@pytest.mark.parametrize(
    ("system", "lon", "lat", "kind"),
    [
        ("+proj=sinu +R=6371007.181", -120, 45, "sphere"),
        ("EPSG:6933", 0, 60, "grid"),
        ("EPSG:3413", 0, 88, "grid"),
        ("EPSG:3857", 10, 60, "grid"),
        ("EPSG:32633", 17, 60, "grid"),
    ],
)
def test_distances_are_those_on_the_ground_in_any_projection(system, lon, lat, kind):
    projection = pyproj.Proj(system)
    x, y = projection(lon, lat)
    path = geotiff("a.tif", FIELD, system, (1000, 0, x - 500, 0, -1000, y + 500))
    close(jc.io.read(path, sky=False).geometry.spacing, [1000, 1000])
    lon, lat = projection(x + 1000 * COLUMN.ravel(), y - 1000 * ROW.ravel(), inverse=True)
    true = pyproj.Geod(a=6371.0088, f=0).inv(*np.broadcast_arrays(lon[0], lat[0], lon, lat))[2]
    close(jc.io.read(path, sky=True, unit="km").geometry.separations()[0], true, 1e-6)
    data = jc.io.read(path, unit="km")
    assert data.field.sampling.kind == kind
    np.testing.assert_allclose(data.geometry.separations()[0], true, 0.01, 1e-6)


def test_a_geopackage_is_read_if_it_holds_a_raster():
    rasterio.shutil.copy(geotiff("a.tif", np.float32(FIELD)), "a.gpkg", driver="GPKG")
    data = jc.io.read("a.gpkg")
    close(data.values, np.float32(FIELD))
    close(data.geometry.spacing, [20, 30])
    with contextlib.closing(sqlite3.connect("b.gpkg")) as database:
        database.execute("CREATE TABLE sites (x, y, v)")
    with pytest.raises(ValueError, match="GeoPackage without"):
        jc.io.read("b.gpkg")


def test_a_planet_has_its_own_radius():
    path = geotiff("a.tif", FIELD, "+proj=longlat +R=3396190", (0.1, 0, 10, 0, -0.1, 52))
    close(jc.io.read(path, unit="km").geometry.separations()[0, 7], 3396.19 * np.radians(0.1), 1e-9)
    path = geotiff(
        "a.tif", FIELD, "+proj=longlat +a=71492000 +b=66854000", (0.1, 0, 10, 0, -0.1, 52)
    )
    with pytest.raises(ValueError, match="flattened by 6%.*--sky"):
        jc.io.read(path)
    assert jc.io.read(path, sky=True).unit == "deg"


def test_an_ascii_grids_companions():
    head = "ncols 7\nnrows 5\nxllcorner 1e6\nyllcorner 2e5\ncellsize 30\nNODATA_value -1.1"
    np.savetxt("A.ASC", np.float32(np.where(ROW, FIELD, -1.1)), header=head, comments="")
    Path("A.PRJ").write_text(pyproj.CRS(2263).to_wkt("WKT1_ESRI"))
    data = jc.io.read("A.ASC")
    close(data.geometry.space.spacing, [30 * 1200 / 3937] * 2)
    assert (data.weights == (ROW > 0)).all()
    Path("A.PRJ").write_text("Projection UTM\nZone 33\nDatum WGS84\nUnits METERS\nParameters\n")
    assert jc.io.read("A.ASC").unit == "m"


@pytest.mark.parametrize("dtype", ["float32", "uint16"])
def test_an_alpha_band_masks_the_others(dtype):
    values = np.round(500 + 20 * FIELD)
    path = geotiff("a.tif", np.array([values, 255 * (COLUMN > 1), 2 * values], dtype))
    with rasterio.open(path, "r+") as file:
        file.colorinterp = [ColorInterp.gray, ColorInterp.alpha, ColorInterp.undefined]
        file.descriptions = "red", "alpha", "nir"
    mask = geotiff("m.tif", np.uint8(ROW > 0))
    for source, options in (("a.tif[nir]", {}), ("a.tif[3]", {}), (path, {"plane": 1})):
        data = jc.io.read(source, mask=mask, exposure=1, **options)
        close(data.values, 2 * values * (COLUMN > 1) * (ROW > 0))


def from_workbook(rows, **options):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save("a.xlsx")
    data = jc.io.read("a.xlsx", **options)
    return np.c_[data.field.sampling.coordinates, data.values]


def test_summaries_and_remarks_are_not_samples():
    table = [["site", "x", "y", "zinc"], *([f"s{k}", *row] for k, row in enumerate(SITES.tolist()))]
    for below in (
        [["Mean", 1, 2, 3], ["Max", 1, 2, 3], ["SD", 1, 2, 3], ["n", 20, 20, 20]],
        [[], ["Spannweite", 1, 2, 3], ["Maximum", 1, 2, 3]],
        [["Moyenne", *(f"=AVERAGE({x}2:{x}21)" for x in "BCD")]],
    ):
        close(from_workbook(table + below), SITES)
    close(from_workbook([*table[:9], ["North Total", 1, 2, 3], *table[9:]]), SITES)
    close(from_workbook([*table[:-1], ["SD", *SITES[-1]]]), SITES)
    close(from_workbook([*table[:3], [*table[3], None, "checked", 7], *table[4:]]), SITES)


def test_formulas_with_no_result_are_refused_if_they_are_used():
    rows = [
        ["x", "y", "zinc", "twice"],
        *([*row, f"=2*C{k}"] for k, row in enumerate(SITES.tolist(), 2)),
    ]
    close(from_workbook(rows, column="zinc"), SITES)
    with pytest.raises(ValueError, match=r"Line 2 of a\.xlsx holds a formula that was never"):
        from_workbook(rows, column="twice")


def test_durations_are_times():
    rows = [
        ["time", "v"],
        *([datetime.timedelta(hours=3 * k), v] for k, v in enumerate(SITES[:, 2])),
    ]
    close(from_workbook(rows, unit="h"), np.c_[3 * np.arange(20), SITES[:, 2]])
