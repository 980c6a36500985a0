"""Rasters and workbooks."""

import datetime
import zipfile

import jax
import netCDF4
import numpy as np
import openpyxl
import pytest
import rasterio
import xarray as xr
from astropy.table import Table
from cases import close
from files import geotiff, run

import jaxcorr as jc

pytestmark = pytest.mark.usefixtures("in_a_scratch_folder")

STORED = np.random.default_rng(0).integers(-90, 90, (9, 12)).astype("int16")
STORED[2, 3] = -999
SEEN = STORED != -999
VALUES = np.where(SEEN, STORED * 0.25 + 3, np.nan)
X, Y = 500_015 + 30.0 * np.arange(12), 4_000_000 - 20.0 * np.arange(9) - 10
UTM = rasterio.crs.CRS.from_epsg(32633)


def netcdf(path, x=X, y=Y, units=("m", "m"), **more):
    coordinates = {"x": ("x", x, {"units": units[0]}), "y": ("y", y, {"units": units[1]})}
    data = xr.Dataset({"v": (("y", "x"), VALUES, {"units": "K"}), **more}, coordinates)
    packing = {"dtype": "int16", "scale_factor": 0.25, "add_offset": 3, "_FillValue": -999}
    data.to_netcdf(path, encoding={"v": packing})
    return path


def esri(path, head="xllcorner 500000\nyllcorner 3999820\ndx 30\ndy 20"):
    head = f"NCOLS 12\nNROWS 9\n{head}\nNODATA_value -999"
    np.savetxt(path, np.nan_to_num(VALUES, nan=-999), header=head, comments="")
    return path


def test_every_format_gives_the_same_grid(tmp_path):
    (tmp_path / "a.prj").write_text(UTM.to_wkt(version="WKT1_ESRI"))
    tiff = geotiff("a.tif", STORED, nodata=-999, scale=0.25, offset=3)
    for path in (tiff, netcdf("a.nc"), netcdf("b.nc", y=Y / 1e3, units=("m", "km")), esri("a.asc")):
        data = jc.io.read(path, mask=geotiff("m.tif", 1 + 0 * STORED))
        close(data.values, np.nan_to_num(VALUES))
        close(data.geometry.space.spacing, [20, 30], 1e-8)
        assert data.unit == "m" and (data.weights == SEEN).all()
    assert jc.io.read("a.nc").value_unit == "K"
    feet = jc.io.read(geotiff("f.tif", VALUES, "EPSG:2263", (30, 0, 1e6, 0, -20, 2e5)))
    close(feet.geometry.space.spacing, np.array([20, 30]) * 1200 / 3937)
    for other in ({"crs": "EPSG:32634"}, {"transform": (30, 0, 500_030, 0, -20, 4e6)}):
        with pytest.raises(ValueError, match="reproject"):
            jc.io.read(tiff, templates=geotiff("t.tif", STORED, **other))


def test_degrees_go_on_the_sphere():
    lon, lat = 170.5 + 2 * np.arange(12.0), 69.5 - np.arange(9.0)
    right = np.stack(np.meshgrid(lon, lat), axis=-1)[SEEN]
    bare = esri("a.asc", "xllcenter 170.5\nyllcenter 61.5\ndx 2\ndy 1")
    for path, options in [
        (geotiff("a.tif", VALUES, "EPSG:4326", (2, 0, 169.5, 0, -1, 70)), {}),
        (netcdf("a.nc", lon, lat, ("degrees_east", "degrees_north")), {}),
        (bare, {"sky": True}),
    ]:
        data = jc.io.read(path, unit="km", **options)
        close(data.field.sampling.coordinates % 360, right)
        close(data.geometry.separations()[0, 12], 111.195, 1e-5)
    uneven = jc.io.read(netcdf("b.nc", lon, lat**2 / 70, ("degrees_east", "degrees_north")))
    close(uneven.field.sampling.coordinates[:, 1], right[:, 1] ** 2 / 70)
    with pytest.raises(ValueError, match="--sky if they are"):
        jc.io.read(esri("b.asc", "xllcorner 10\nyllcorner 50\ncellsize 0.01"))


def test_directions_are_from_north_however_the_rows_run():
    flipped = xr.open_dataset(netcdf("a.nc")).isel(y=slice(None, None, -1)).transpose()
    flipped.to_netcdf("b.nc")
    shapes = []
    for path in ("a.nc", "b.nc", geotiff("a.tif", VALUES)):
        jc.io.save("r.ecsv", jc.io.read(path, [1, 45, 75], sectors=4).measure())
        shapes.append(Table.read("r.ecsv").group_by("position_angle")["naive"].tolist())
    close(shapes[1:], [shapes[0]] * 2)


def test_bands_variables_and_regions():
    path = geotiff("a.tif", np.stack([VALUES, 2 * VALUES]))
    with pytest.raises(ValueError, match="has the bands"):
        jc.io.read(path)
    close(
        [jc.io.read("a.tif[2]").values, jc.io.read(path, plane=1).values],
        [2 * np.nan_to_num(VALUES)] * 2,
    )
    cube = (("time", "y", "x"), np.stack([VALUES, -VALUES]))
    netcdf("a.nc", w=cube, land=(("x", "y"), (STORED > 0).T))
    with pytest.raises(ValueError, match="has the variables"):
        jc.io.read("a.nc")
    with pytest.raises(ValueError, match="--plane"):
        jc.io.read("a.nc[w]")
    close(
        jc.io.read("a.nc", column="w", plane=1, mask="land").values,
        np.where(STORED > 0, -VALUES, 0),
    )
    Table({"x": [X[7]], "y": [Y[5]], "radius": [25]}).write("s.csv")
    assert np.argwhere(SEEN & (jc.io.read("a.tif[1]", exclude="s.csv").weights == 0)).tolist() == [
        [4, 7],
        [5, 7],
        [6, 7],
    ]


def workbook(path, x, v):
    book = openpyxl.Workbook()
    book.active.append(["Soil survey", datetime.date(2020, 1, 2)])
    sheet = book.create_sheet("Sites")
    for row in [["Zinc, 2020"], [], ["site", "X, m", "Y, m", "zinc"]]:
        sheet.append([None, *row])
    for k, (place, value) in enumerate(zip(x.tolist(), v.tolist(), strict=True)):
        sheet.append([None, f"pit {k}", *place, None if k == 3 else value])
    book.save(path)
    return path


def test_a_workbook_reads_as_its_clean_twin():
    x = np.random.default_rng(0).uniform(0, 9, (20, 3)).round(3)
    data = jc.io.read(workbook("a.xlsx", x[:, :2], x[:, 2]))
    close(np.c_[data.field.sampling.coordinates, data.values], np.delete(x, 3, 0))
    assert data.unit == "m" and "sheet 'Sites'" in str(data.notes)
    with pytest.raises(ValueError, match="has the sheets"):
        jc.io.read("a.xlsx[Other]")


def test_what_is_too_large_or_damaged_is_refused(tmp_path, monkeypatch):
    huge = {"width": 20_000, "height": 20_000, "count": 1, "dtype": "uint8", "sparse_ok": True}
    rasterio.open("a.tif", "w", transform=rasterio.Affine.scale(2), **huge).close()
    with netCDF4.Dataset("a.nc", "w") as file:
        file.createVariable("v", "f4", [file.createDimension(x, 20_000) for x in "yx"], zlib=True)
    (tmp_path / "a.asc").write_text(
        "ncols 20000\nnrows 20000\nxllcorner 0\nyllcorner 0\ncellsize 1\n"
    )
    monkeypatch.setattr("jaxcorr.io.reading.formats.workbook.MAX_UNPACKED_BYTES", 1000)
    with zipfile.ZipFile("a.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/workbook.xml", " " * 2000)
    for path in ("a.tif", "a.nc", "a.asc", "a.xlsx"):
        with pytest.raises(ValueError, match="too large"):
            jc.io.read(path)
    for path in (geotiff("b.tif", VALUES), netcdf("b.nc"), esri("b.asc")):
        (tmp_path / path).write_bytes((tmp_path / path).read_bytes()[:-400])
        with pytest.raises(ValueError, match="cut short"):
            jc.io.read(path)
    lines = (tmp_path / esri("c.asc")).read_text().splitlines()
    (tmp_path / "c.asc").write_text("\n".join([*lines[:8], "x" + lines[8], *lines[9:]]))
    with pytest.raises(ValueError, match="Line 9"):
        jc.io.read("c.asc")
    monkeypatch.setattr("importlib.util.find_spec", lambda _: None)
    with pytest.raises(ImportError, match=r"jaxcorr\[geo\]"):
        jc.io.read("b.tif")


@pytest.mark.slow
def test_a_raster_and_a_workbook_are_fitted_in_one_command():
    model, key = jc.models.Exponential(1.0, 60.0), jax.random.key(0)
    x = np.random.default_rng(0).uniform(0, 600, (200, 2))
    workbook("a.xlsx", x, jc.simulate.gaussian(key, jc.Points(x, [0, 1]), model))
    geotiff(
        "a.tif",
        np.asarray(jc.simulate.gaussian(key, jc.Grid((24, 20), [0, 1], spacing=(20, 30)), model)),
    )
    for path in ("a.tif", "a.xlsx"):
        assert run(f"fit {path} --model exponential -o fit.csv") == 0
        length = Table.read("fit.csv")[1]
        assert 20 < length["low"] < 60 < length["high"]
