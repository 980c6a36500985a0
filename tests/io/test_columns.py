"""The roles of columns, and tables that must read as their clean twins do."""

from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.table import MaskedColumn, Table
from cases import close

import jaxcorr as jc

pytestmark = pytest.mark.usefixtures("in_a_scratch_folder")

ROWS = np.random.default_rng(0).uniform([100, 58, 1], [108, 62, 2], (30, 3))


def write(path, *names, rows=ROWS, unit=None):
    Table(rows[:, : len(names)], names=names, units=dict.fromkeys(names[:2], unit)).write(
        path, overwrite=True
    )
    return path


def samples(path, **options):
    data = jc.io.read(path, bins=2, **options)
    return np.c_[data.field.sampling.coordinates, data.values]


@pytest.mark.parametrize(
    ("lon", "lat", "frame"),
    [
        ("TARGET_RA", "TARGET_DEC", "icrs"),
        ("raMean", "decMean", "icrs"),
        ("ALPHAWIN_J2000", "DELTAWIN_J2000", "icrs"),
        ("_RAJ2000", "_DEJ2000", "icrs"),
        ("site longitude", "site latitude", "earth"),
        ("SRC_GLON", "SRC_GLAT", "galactic"),
        ("x [degrees_east]", "y [degrees_north]", "earth"),
    ],
)
def test_sky_columns_as_surveys_spell_them(lon, lat, frame):
    data = jc.io.read(write("t.csv", lon, lat, "v"), bins=2)
    assert (data.field.sampling.kind, data.contents.frame) == ("sphere", frame)
    assert "on the sphere" in data.notes[0]
    close(samples("t.csv", positions=[lat, lon]), ROWS)
    assert jc.io.read("t.csv", bins=2, sky=False).field.sampling.kind == "points"


def test_what_is_ambiguous_must_be_stated():
    write("t.ecsv", "x", "y", "v", unit=u.deg)
    with pytest.raises(ValueError, match="--sky if they are"):
        jc.io.read("t.ecsv")
    kinds = [jc.io.read("t.ecsv", sky=sky).field.sampling.kind for sky in (True, False)]
    assert kinds == ["sphere", "points"]
    assert (
        "are flat"
        in jc.io.read(write("t.csv", "pmra", "pmdec", "v"), positions=["pmra", "pmdec"]).notes[0]
    )
    twice = write(
        "t.csv", "TARGET_RA", "TARGET_DEC", "v", "PLATE_RA", "PLATE_DEC", rows=np.c_[ROWS, ROWS]
    )
    with pytest.raises(ValueError, match="any of"):
        jc.io.read(twice, column="v")
    close(samples(twice, column="v", positions=["TARGET_RA", "PLATE_DEC"]), ROWS)


def test_each_catalogue_has_its_own_names_and_a_column_one_role():
    (
        write("g.csv", "a", "b", "w"),
        write("r.csv", "random_ra", "random_dec"),
        write("c.csv", "p", "q"),
    )
    options = {"positions": ["a", "b"], "sky": True, "weights": "w"}
    found = jc.io.read_catalogue(
        "g.csv", "r.csv", cross="c.csv", cross_positions=["p", "q"], **options
    )
    close([x.sampling.coordinates for x in (*found.objects, found.randoms)], [ROWS[:, :2]] * 3)
    np.save("g.npy", ROWS), np.savetxt("r.dat", ROWS)
    found = jc.io.read_catalogue("g.npy", "r.dat", weights="3")
    close(np.c_[found.randoms.sampling.coordinates, found.randoms.weights], ROWS)
    with pytest.raises(ValueError, match="one role"):
        jc.io.read_catalogue("g.csv", "r.csv", positions=["a", "w"], weights="w")
    with pytest.raises(ValueError, match="one role"):
        jc.io.read("g.csv", positions=["a", "b"], column="w", weights="b")
    np.savetxt("t.dat", np.c_[ROWS, ROWS[:, 2] ** 2])
    close(
        jc.io.read("t.dat", positions=["1", "2"], column="3", weights="4").weights, ROWS[:, 2] ** 2
    )


@pytest.mark.parametrize("suffix", ["parquet", "fits", "ecsv", "csv"])
@pytest.mark.parametrize("kind", [float, int])
def test_masked_cells_are_missing(suffix, kind):
    gaps = ROWS[:, 2] > 1.7
    rows = np.c_[ROWS[:, :2], (100 * ROWS[:, 2]).astype(kind)]
    columns = {"x": MaskedColumn(rows[:, 0], mask=gaps[::-1]), "y": rows[:, 1]}
    table = Table(columns | {"v": MaskedColumn(rows[:, 2].astype(kind), mask=gaps)})
    for options in [{}, {"serialize_method": "data_mask"}][: 1 + (suffix in ("fits", "ecsv"))]:
        table.write(f"t.{suffix}", overwrite=True, **options)
        close(samples(f"t.{suffix}"), rows[~gaps & ~gaps[::-1]])


@pytest.mark.parametrize("delimiter", [",", ";", "\t", " "])
def test_words_and_units_after_a_comma(delimiter):
    words = {name: [f"{name}{chr(97 + k % 9)}" for k in range(30)] for name in "pqrst"}
    table = Table(words | dict(zip(["X, km", "Y, km", "v"], ROWS.T, strict=True)))
    table.write("t.txt", format="ascii.basic", delimiter=delimiter)
    text = Path("t.txt").read_text().replace("pa", '"p\na"' if delimiter != " " else "pa")
    Path("t.txt").write_text(f"Survey of 2020{delimiter * 7}\n{text}")
    close(samples("t.txt"), ROWS)
    assert jc.io.read("t.txt").unit == "km"


def test_tables_in_npy_files():
    np.save("named.npy", np.rec.fromarrays(ROWS.T, names=["ra", "dec", "v"]))
    np.save("plain.npy", ROWS)
    close([samples("named.npy"), samples("plain.npy", positions=["1", "2"])], [ROWS] * 2)
