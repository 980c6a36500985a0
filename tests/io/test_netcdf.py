"""NetCDF files are read as the CF conventions describe them."""

import os

import netCDF4
import numpy as np
import pyproj
import pytest
import rasterio.shutil
from cases import close
from files import geotiff, run

import jaxcorr as jc

pytestmark = [
    pytest.mark.usefixtures("in_a_scratch_folder"),
    pytest.mark.filterwarnings("error::UserWarning"),
]
RNG = np.random.default_rng(0)
FIELD = RNG.normal(size=(5, 7))
ROW, COLUMN = np.indices(FIELD.shape)
LON, LAT = 20 + 0.2 * COLUMN + 0.05 * ROW, 40 + 0.1 * ROW
EAST, NORTH, METRES = ({"units": unit} for unit in ("degrees_east", "degrees_north", "m"))
DAYS = {"units": "days since 1990-01-01"}
AXES = {"x": ("x", 10.0 * np.arange(7), METRES), "y": ("y", 20.0 * np.arange(5), METRES)}


def write(kind="NETCDF4", unlimited=None, attributes=None, **variables):
    """Each variable is given as its dimensions, its stored values and its attributes."""
    with netCDF4.Dataset("a.nc", "w", format=kind) as file:
        file.setncatts(attributes or {})
        for name, (along, values, stated) in variables.items():
            values, stated = np.asarray(values), dict(stated)
            for dimension, size in zip(along.split(), values.shape, strict=True):
                if dimension not in file.dimensions:
                    file.createDimension(dimension, None if dimension == unlimited else size)
            fill = stated.pop("_FillValue", None)
            made = file.createVariable(name, values.dtype, along.split(), fill_value=fill)
            made.set_auto_maskandscale(False)
            made.setncatts(stated)
            made[...] = values
    return "a.nc"


def has_samples(data, kind, *columns):
    """The positions and the values, in any order."""
    assert data.field.sampling.kind == kind
    found = np.c_[data.field.sampling.coordinates, data.values]
    right = np.transpose([np.ravel(x) for x in np.broadcast_arrays(*columns)])
    close(found[np.argsort(found[:, -1])], right[np.argsort(right[:, -1])])


def is_the_grid(data, values=FIELD, spacing=(20, 10)):
    flipped = data.values.shape != values.shape
    close(data.values.T if flipped else data.values, np.nan_to_num(values))
    close(data.geometry.space.spacing[:: -1 if flipped else 1], spacing, 1e-7)
    assert data.unit == "m" and data.weights.sum() == np.isfinite(values).sum()


def test_longitudes_and_latitudes_are_known_by_what_they_state():
    cells = {
        name: (name, np.arange(n), {"axis": axis})
        for name, n, axis in (("i", 7, "X"), ("j", 5, "Y"))
    }
    for listed in ({"coordinates": "h b a"}, {}):
        path = write(
            **cells,
            a=("j i", LON, EAST),
            b=("j i", LAT, NORTH),
            h=("j i", ROW, METRES),
            v=("j i", FIELD, listed),
        )
        has_samples(jc.io.read(path, column="v"), "sphere", LON, LAT, FIELD)
    named = [{"units": "degrees", "standard_name": x} for x in ("longitude", "latitude")]
    path = write(p=("p", LON[0], named[0]), q=("q", LAT[:, 0], named[1]), v=("p q", FIELD.T, {}))
    has_samples(jc.io.read(path), "sphere", LON[0], LAT, FIELD)
    repeated = {"a": ("Time r c", [LON] * 2, EAST), "b": ("Time r c", [LAT] * 2, NORTH)}
    path = write(**repeated, v=("Time r c", [0 * FIELD, FIELD], {"coordinates": "a b"}))
    has_samples(jc.io.read(path, plane=1), "sphere", LON, LAT, FIELD)
    x = 10.0 * COLUMN + ROW
    path = write(
        x=("j i", x, METRES),
        y=("j i", ROW, METRES),
        h=("j i", FIELD**2, METRES),
        v=("j i", FIELD, {"coordinates": "h x y"}),
    )
    has_samples(jc.io.read(path), "points", x, ROW, FIELD)
    has_samples(jc.io.read(path, positions=("h", "y")), "points", FIELD**2, ROW, FIELD)


def test_two_pairs_of_positions_are_an_error_that_lists_them():
    both = {"a": ("j i", LON, EAST), "b": ("j i", LAT, NORTH), "c": ("j i", LON + 1, EAST)}
    path = write(**both, v=("j i", FIELD, {"coordinates": "a b c"}))
    with pytest.raises(ValueError, match=r"any of \['a', 'c'\] and \['b'\]"):
        jc.io.read(path)
    has_samples(jc.io.read(path, positions=("b", "c")), "sphere", LON + 1, LAT, FIELD)


def test_other_dimensions_are_chosen_by_name_wherever_they_stand(capsys):
    cube = RNG.normal(size=(7, 3, 5, 2))
    others = {"t0": ("t0", [0.0, 6.0], DAYS), "p": ("p", [1000, 850, 500], {"units": "hPa"})}
    path = write(**AXES, **others, v=("x p y t0", cube, {}))
    data = jc.io.read(path, plane={"t0": 1, "p": 2})
    is_the_grid(data, cube[:, 2, :, 1].T)
    assert "p 2 (500 hPa)" in data.notes[0]
    for plane, message in [
        (0, r"dimensions \{'p': 3, 't0': 2\}.* --plane p=0,t0=0"),
        ({"t0": 2, "p": 0}, "from 0 to 1"),
        ({"t0": 0, "p": 0, "z": 0}, "--plane does not apply"),
    ]:
        with pytest.raises(ValueError, match=message):
            jc.io.read(path, plane=plane)
    os.rename(path, "cube.nc")
    os.rename(write(**AXES, sea=("x y", np.int8(ROW.T > 0), {})), mask := "m.nc")
    os.rename("cube.nc", path)
    close(jc.io.read(path, plane={"t0": 1, "p": 2}, mask=mask).weights, ROW.T > 0)
    assert run("estimate a.nc --plane t0=1,p=2 --edges 0,15,40,200") == 0
    assert "t0 1 (6 days since 1990-01-01)" in capsys.readouterr().out
    path = write(
        x=("x", np.arange(7.0), {}),
        y=("y", np.arange(5.0), {}),
        time=("time", [0, 1], {}),
        v=("x y time", cube[:, 0], {}),
    )
    close(jc.io.read(path, plane=1).values, cube[:, 0, :, 1])


def stations(layout):
    """Seven stations at five times. In the ragged layouts the first lacks its first time."""
    own = {"lon": ("station", LON[0], EAST), "lat": ("station", LAT[0] + LON[0] ** 2 / 99, NORTH)}
    listed, kept = {"coordinates": "time lat lon"}, np.arange(35) > 0
    samples = {
        "time": ("obs", ROW.T.ravel()[kept], DAYS),
        "v": ("obs", FIELD.T.ravel()[kept], listed),
    }
    times = np.where(COLUMN > 0, ROW, np.where(ROW < 4, ROW + 1, np.nan))
    shifted = np.where(COLUMN > 0, FIELD, np.roll(FIELD, -1, axis=0))
    variables = {
        "orthogonal": {
            "time": ("time", np.arange(5), DAYS),
            "v": ("station time", FIELD.T, listed),
        },
        "incomplete": {
            "time": ("station obs", times.T, DAYS),
            "v": ("station obs", shifted.T, listed),
        },
        "contiguous": samples | {"n": ("station", [4] + [5] * 6, {"sample_dimension": "obs"})},
        "indexed": samples
        | {"k": ("obs", COLUMN.T.ravel()[kept], {"instance_dimension": "station"})},
    }
    return write(attributes={"featureType": "timeSeries"}, **own, **variables[layout]), own


@pytest.mark.parametrize("layout", ["orthogonal", "incomplete", "contiguous", "indexed"])
def test_stations_are_read_at_one_time(layout):
    path, own = stations(layout)
    with pytest.raises(ValueError, match="--plane time=0"):
        jc.io.read(path)
    for plane in (2, {"time": 2}):
        has_samples(jc.io.read(path, plane=plane), "sphere", own["lon"][1], own["lat"][1], FIELD[2])


def test_series_are_read_along_time():
    has_samples(
        jc.io.read(stations("orthogonal")[0], plane={"station": 3}),
        "points",
        np.arange(5),
        FIELD[:, 3],
    )
    times = ("time", np.arange(5), {"units": "milliseconds since 2000-01-01"})
    path = write(time=times, v=("time x", FIELD, {}), s=("time", FIELD[:, 0], {}))
    has_samples(jc.io.read(path, column="s", unit="s"), "points", np.arange(5) / 1000, FIELD[:, 0])


PACKED = np.round(100 * FIELD).astype("i2")
PACKING = {"scale_factor": np.float32(0.25), "add_offset": np.float32(280)}


@pytest.mark.parametrize(
    ("stored", "stated", "right"),
    [
        (
            PACKED,
            PACKING | {"valid_range": np.float32([150, 300])},
            np.where(PACKED <= 80, PACKED / 4 + 280, np.nan),
        ),
        (
            PACKED,
            PACKING | {"valid_range": np.int16([-999, 80])},
            np.where(PACKED <= 80, PACKED / 4 + 280, np.nan),
        ),
        (PACKED, PACKING | {"valid_max": 80.0}, np.where(PACKED <= 80, PACKED / 4 + 280, np.nan)),
        (
            np.float32(np.where(ROW, FIELD, -99.9)),
            {"missing_value": -99.9},
            np.where(ROW, np.float32(FIELD), np.nan),
        ),
        (
            np.where(ROW, FIELD, -99.9),
            {"missing_value": np.float32(-99.9)},
            np.where(ROW, FIELD, np.nan),
        ),
        (np.where(ROW, FIELD, -8.5), {"missing_value": "-8.5"}, np.where(ROW, FIELD, np.nan)),
        (np.where(ROW, FIELD, 9.969209968386869e36), {}, np.where(ROW, FIELD, np.nan)),
        (
            np.int8(-1 - 7 * ROW - COLUMN),
            {"_Unsigned": "true", "_FillValue": -1, "scale_factor": 0.5},
            np.where(ROW + COLUMN, (255 - 7 * ROW - COLUMN) / 2, np.nan),
        ),
    ],
)
def test_what_is_not_data_is_a_gap_whatever_its_type(stored, stated, right):
    is_the_grid(jc.io.read(write(**AXES, v=("y x", stored, stated))), right)


def test_a_grid_mapping_gives_the_unit_and_the_distortion():
    rasterio.shutil.copy(
        geotiff("a.tif", FIELD, "EPSG:2263", (10, 0, 1e6, 0, -20, 2e5)), "g.nc", driver="netCDF"
    )
    is_the_grid(jc.io.read("g.nc"), FIELD[::-1], np.array([20, 10]) * 1200 / 3937)
    field = ("y x", FIELD, {"grid_mapping": "crs"})
    mercator = (
        "",
        0,
        {"grid_mapping_name": "mercator", "standard_parallel": 0.0, "false_northing": 100.0},
    )
    axes = {
        "x": ("x", COLUMN[0] * 1.0, {"units": "km"}),
        "y": ("y", 8500.0 + ROW[:, 0], {"units": "km"}),
    }
    path = write(crs=mercator, **axes, v=field)
    lon, lat = pyproj.Proj("EPSG:3395")(1e3 * COLUMN, 1e3 * (8400 + ROW), inverse=True)
    side = pyproj.Geod(ellps="WGS84").inv(lon[2, 3], lat[2, 3], lon[2, 4], lat[2, 4])[2]
    close(jc.io.read(path).geometry.spacing, [side, side], 1e-5)
    has_samples(jc.io.read(path, sky=True), "sphere", lon, lat, FIELD)
    axes = {name: (name, 1e3 * x, METRES) for name, (_, x, _) in axes.items()}
    listed = ("y x", FIELD, {"coordinates": "lon lat"})
    path = write(**axes, lon=("y x", lon, EAST), lat=("y x", lat, NORTH), v=listed)
    has_samples(jc.io.read(path), "sphere", lon, lat, FIELD)
    is_the_grid(jc.io.read(path, sky=False), spacing=(1e3, 1e3))
    lon, lat = pyproj.Proj("EPSG:32633")(5e5 + 10 * COLUMN, 4e6 + 20 * ROW, inverse=True)
    rounded = {"lon": ("y x", np.float32(lon), EAST), "lat": ("y x", np.float32(lat), NORTH)}
    is_the_grid(jc.io.read(write(**AXES, **rounded, v=listed)))

    degrees = ("", 0, {"crs_wkt": pyproj.CRS(4326).to_wkt()})
    with pytest.raises(ValueError, match="in m, but its reference system is in degrees"):
        jc.io.read(write(crs=degrees, **AXES, v=field))
    path = write(crs=degrees, x=("x", LON[0], {}), y=("y", LAT[:, 0], {}), v=field)
    has_samples(jc.io.read(path), "sphere", LON[0], LAT, FIELD)


def test_sites_in_a_projection_are_checked_too():
    x, y = RNG.uniform(0, 1e4, 35), RNG.uniform(6e6, 6.01e6, 35)
    mapping = ("", 0, {"crs_wkt": pyproj.CRS(3857).to_wkt()})
    listed = {"coordinates": "x y", "grid_mapping": "crs"}
    path = write(
        crs=mapping, x=("n", x, METRES), y=("n", y, METRES), v=("n", FIELD.ravel(), listed)
    )
    has_samples(jc.io.read(path, sky=False), "points", x, y, FIELD.ravel())
    has_samples(jc.io.read(path), "sphere", *pyproj.Proj(3857)(x, y, inverse=True), FIELD.ravel())


def test_coordinates_in_float32_are_even_to_their_round_off():
    lon, lat = 150 + np.arange(7) / 3600, 50 + np.arange(5) / 3600
    path = write(
        lon=("lon", np.float32(lon), EAST),
        lat=("lat", np.float32(lat), NORTH),
        v=("lat lon", FIELD, {}),
    )
    x = jc.io.read(path).field.sampling.coordinates
    close(x - x[0], np.c_[COLUMN.ravel(), ROW.ravel()] / 3600, 1e-8)


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"])
@pytest.mark.parametrize("unlimited", [None, "y"])
def test_a_classic_file_that_is_cut_short_is_refused(kind, unlimited):
    path = write(
        kind, unlimited, {"title": "odd"}, **AXES, v=("y x", np.float32(FIELD), {"units": "K"})
    )
    is_the_grid(jc.io.read(path), np.float32(FIELD))
    for length in (os.path.getsize(path) - 1, 40):
        os.truncate(path, length)
        with pytest.raises(ValueError, match="cut short"):
            jc.io.read(path)
