"""Catalogues as their programs write them, long tables, and what a table leaves in doubt."""

import gzip
import re
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pyarrow
import pyarrow.parquet
import pytest
from astropy.coordinates import FK4, FK5, SkyCoord
from astropy.io import fits
from astropy.table import MaskedColumn, Table
from cases import close

import jaxcorr as jc
from jaxcorr.io.reading.formats.detect import read_sheet

pytestmark = [
    pytest.mark.usefixtures("in_a_scratch_folder"),
    pytest.mark.filterwarnings("error::UserWarning"),
]
ROWS = np.random.default_rng(0).uniform([100, 58, 1], [108, 62, 2], (40, 3)).round(5)
RA, DEC, V = ROWS.T


def saved(name, meta=None, **columns):
    inside = {"path": "data"} if name.endswith(".h5") else {}
    Table(columns, meta=meta).write(name, overwrite=True, **inside)
    return name


def text(head, between=",", rows=ROWS, foot=""):
    body = "".join(between.join(map(str, row)) + "\n" for row in rows)
    Path("a.txt").write_text(f"{head}\n{body}{foot}")
    return "a.txt"


def samples(path, **options):
    data = jc.io.read(path, [0, 1], **options)
    return np.c_[data.field.sampling.coordinates, data.values]


def by_astropy(kind, **options):
    table = Table(ROWS, names=["ra", "dec", "v"], units={"ra": "deg", "dec": "deg"})
    table.write("a.table", format=kind, **options)
    return "a.table"


def behind(*first, name):
    last = fits.BinTableHDU(Table(ROWS, names=["ALPHA_J2000", "DELTA_J2000", "V"]), name=name)
    fits.HDUList([*first, last]).writeto("a.fits")
    return "a.fits"


def hdf5(datasets):
    with h5py.File("a.h5", "w") as file:
        file.update(datasets)
    return "a.h5"


def ascii_fits():
    columns = [fits.Column(x, "D25.17", array=y) for x, y in zip("xyv", ROWS.T, strict=True)]
    fits.TableHDU.from_columns(columns).writeto("a.fits")
    return "a.fits"


WRITERS = {
    "sextractor": lambda: text(
        "#   1 ALPHA_J2000  Right ascension [deg]\n#   2 DELTA_J2000  Declination [deg]\n"
        "#   3 FLUX_AUTO    Its flux",
        "   ",
    ),
    "ldac": lambda: behind(
        fits.PrimaryHDU(),
        fits.BinTableHDU(Table({"Field Header Card": ["END"]}), name="LDAC_IMHEAD"),
        name="LDAC_OBJECTS",
    ),
    "topcat fits": lambda: behind(
        fits.PrimaryHDU(np.frombuffer(b"<VOTABLE/>", "u1"), fits.Header({"VOTMETA": True})),
        name="T",
    ),
    "topcat colfits": lambda: saved("a.fits", ra=[RA], dec=[DEC], v=[V]),
    "topcat text": lambda: text(
        "+---+---+---+\n| ra | dec | v |\n+---+---+---+",
        " | ",
        [[f"| {a}", b, f"{c} |"] for a, b, c in ROWS],
        "+---+---+---+\n",
    ),
    "vizier": lambda: text(
        "#\n#   VizieR\n#Table\tJ_A:\n\n_RAJ2000\t_DEJ2000\tS\ndeg\tdeg\t \n---\t---\t---", "\t"
    ),
    "gslib": lambda: text("Cores, 1999\n3\nx\ny\nv", "\t"),
    "r": lambda: text('"x" "y" "v"', " ", [[f'"{k}"', *row] for k, row in enumerate(ROWS, 1)]),
    "votable": lambda: by_astropy("votable"),
    "binary votable": lambda: by_astropy("votable", tabledata_format="binary2"),
    "ipac": lambda: by_astropy("ascii.ipac"),
    "cds": lambda: by_astropy("ascii.mrt"),
    "ascii fits": ascii_fits,
    "hdf5 records": lambda: by_astropy("hdf5", path="all/data", serialize_meta=True),
    "hdf5 group": lambda: hdf5({"g/ra": RA, "g/dec": DEC, "g/v": V, "g/box": [1, 2, 3]}),
    "hdf5 vectors": lambda: hdf5({"Coordinates": ROWS[:, :2], "v": V}),
    "hdf5 by name": lambda: hdf5({"a/pos": ROWS, "b/pos": ROWS[:, :2], "b/v": V}) + "[b]",
}


@pytest.mark.parametrize("program", WRITERS)
def test_each_programs_table_gives_its_rows(program):
    close(samples(WRITERS[program]()), ROWS)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b'{"type": "FeatureCollection", "features": []}', "GeoJSON, which"),
        (b"<?xml version='1.0'?><kml/>", "KML"),
        (b"\0\0\x27\x0a" + bytes(96), "shapefile"),
        (b"<VOTABLE><STREAM href='b.bin'/></VOTABLE>", "in another file"),
        (b'x,y,v,note\n1,2,3,"\n4,5,6,\n', "Line 2.*quotes"),
    ],
)
def test_what_is_not_read_is_refused_as_what_it_is(content, message):
    Path("a.dat").write_bytes(content)
    with pytest.raises(ValueError, match=message):
        jc.io.read("a.dat")


def test_a_file_of_several_tables_needs_a_choice():
    with pytest.raises(ValueError, match=r"tables \['a', 'b'\].*a\.h5\[a\]"):
        jc.io.read(hdf5({"a/pos": ROWS, "b/pos": ROWS}))


@pytest.mark.parametrize("suffix", ["csv", "fits", "ecsv", "parquet", "h5"])
@pytest.mark.parametrize("names", [["007", "7"], [2**62, 2**62 + 1], ["NA", "EU"], ["1.1", "1.10"]])
def test_labels_stay_apart(suffix, names):
    labels = np.array(names, "S" if suffix == "h5" and isinstance(names[0], str) else None)
    path = saved(f"a.{suffix}", ra=RA, dec=DEC, v=V, core=np.tile(labels, 20))
    assert jc.io.read(path, [0, 1], groups="core").field.groups.tolist() == names * 20


def test_gaps_leave_whole_numbers_whole():
    gaps, large = V > 1.7, 2**62 + np.arange(40)
    pyarrow.parquet.write_table(pyarrow.table({"n": pyarrow.array(large, mask=gaps)}), "a.parquet")
    for path in ("a.parquet", saved("a.fits", n=MaskedColumn(large, mask=gaps))):
        assert read_sheet(path).labels("n").tolist() == np.where(gaps, None, large).tolist()
    for kind, fill in (("u2", 65535), ("u2", 999), ("u4", 0), ("u8", 2**64 - 1)):
        column = MaskedColumn((100 * V).astype(kind), mask=gaps, fill_value=fill)
        close(samples(saved("a.fits", x=RA, y=DEC, v=column))[:, 2], (100 * V[~gaps]).astype(int))


LONG = np.random.default_rng(1).uniform(0, 9, (4000, 3)).round(4)
FARMS = [f"Höhe{k // 1500}" for k in range(len(LONG))]


@pytest.mark.parametrize(
    ("between", "foot", "change"),
    [
        (",", "", str.encode),
        (",", "# The end\n\n", lambda x: gzip.compress(x.encode("cp1252"))),
        (",", "#old,1,2,3\nTotal,5,6,7\n", str.encode),
        (",", "farm,x,y,v\nHöhe2,1,2\n", lambda x: x.replace("\n", "\r\n").encode("utf-8-sig")),
        (";", "Höhe2;1;2;n/a\n", lambda x: x.replace(".", ",").encode("utf-16")),
        ("  ", "# The end\n", str.encode),
        ("  ", "Höhe2 1 2 NA\nMean 5 6 7\n", str.encode),
    ],
)
def test_a_long_table_reads_as_a_short_one_does(between, foot, change, monkeypatch):
    if not re.search("Total|Mean|farm", foot):  # It is then never held whole.
        monkeypatch.setattr("jaxcorr.io.reading.formats.text_table.MAX_TEXT_BYTES", 0)
    rows = [[farm, *row] for farm, row in zip(FARMS, LONG, strict=True)]
    path = Path(text("A title\n\n" + between.join(["farm", "x", "y", "v"]), between, rows, foot))
    path.write_bytes(change(path.read_text()))
    data = jc.io.read(path, [0, 1], groups="farm")
    close(np.c_[data.field.sampling.coordinates, data.values], LONG)
    assert data.field.groups.tolist() == FARMS


@pytest.mark.parametrize("between", [",", " "])
def test_a_fault_far_down_a_long_table_is_named(between):
    for foot, message in (("1,2,3,4", "Line 4002.*4 cells"), ("1,2,high", "4001.*'high'")):
        with pytest.raises(ValueError, match=message):
            samples(text("x,y,v".replace(",", between), between, LONG, foot.replace(",", between)))


def test_only_the_columns_that_are_used_count():
    rows = 2**15
    columns = [fits.Column(x, "D") for x in "xyzw"] + [fits.Column("spectrum", "9000D")]
    header = fits.BinTableHDU.from_columns(columns).header
    header["NAXIS2"] = rows
    with open("a.fits", "wb") as file:  # 2.2 GiB of zeros, which take no room.
        file.write((fits.PrimaryHDU().header.tostring() + header.tostring()).encode())
        file.truncate(file.tell() + rows * header["NAXIS1"])
    sheet = read_sheet("a.fits")
    tracemalloc.start()
    sheet.fetch(sheet.columns[:4])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**23 and sheet.numbers(sheet.columns[3]).shape == (rows,)
    with pytest.raises(ValueError, match="holds arrays"):
        sheet.numbers(sheet.columns[4])


@pytest.mark.parametrize(
    ("frame", "cards"),
    [(FK4(), {"EPOCH": 1950.0}), (FK5(equinox="J1975"), {"EQUINOX": 1975.0, "RADESYS": "FK5"})],
)
def test_a_stated_equinox_is_used(frame, cards):
    old = SkyCoord(RA, DEC, unit="deg").transform_to(frame)
    first = saved("a.fits", ra=RA, dec=DEC)
    for columns in ({"ra": old.ra, "dec": old.dec}, {"RAJ2000": RA, "DEJ2000": DEC}):
        found = jc.io.read_catalogue(first, saved("b.fits", cards, **columns), [0, 1])
        close(found.randoms.sampling.coordinates, ROWS[:, :2], 1e-6)


def test_a_light_curve_keeps_to_its_good_times():
    curve = fits.BinTableHDU(Table({"TIME": np.arange(40.0), "RATE": V}))
    good = fits.BinTableHDU(Table({"START": [-0.5, 29.5], "STOP": [9.5, 50]}), name="GTI")
    fits.HDUList([fits.PrimaryHDU(), curve, good]).writeto("a.lc")
    close(samples("a.lc")[:, 1], np.r_[V[:10], V[30:]])


def test_colours_are_not_taken_for_galactic_coordinates():
    path = saved("a.csv", x=RA, y=DEC, L=30 * V, b=V, v=V)
    with pytest.raises(ValueError, match=r"\['x,y', 'L,b'\]; choose with --positions"):
        samples(path, column="v")
    close(samples(path, column="v", positions=["x", "y"]), ROWS)


def test_right_ascension_that_may_be_in_hours_needs_its_unit():
    path = saved("a.csv", RA=RA / 15, DEC=DEC, v=V)
    with pytest.raises(ValueError, match=r"--positions 'RA\[h\],DEC'"):
        samples(path)
    close(samples(path, positions=["RA[h]", "DEC"]), ROWS)
    close(samples(path, positions=["RA[deg]", "DEC"]), ROWS / [15, 1, 1])
    with pytest.raises(ValueError, match="is in deg, not h"):
        samples(by_astropy("ascii.ecsv"), positions=["ra[h]", "dec"])
    close(samples(saved("a.csv", RA=RA - 99, DEC=DEC, v=V)), ROWS - [99, 0, 0])


@pytest.mark.parametrize(
    ("name", "levels", "condition"),
    [
        ("date", ["15/01/2024", "15/04/2024"], "date == '2024-01-15'"),
        ("depth", [5, 30], "depth == 5"),
    ],
)
def test_sites_on_several_dates_or_depths_are_several_maps(name, levels, condition):
    twice = dict(zip("xyv", np.r_[ROWS, ROWS * [1, 1, -1]].T, strict=True))
    path = saved("a.csv", **twice, **{name: np.repeat(levels, 40)})
    with pytest.raises(ValueError, match=f"--where '{name} == "):
        samples(path, column="v")
    close(samples(path, where=condition), ROWS)
    assert len(samples(path, groups=name)) == 80
    Table.read(path)[:43].write(path, overwrite=True)
    assert len(samples(path, column="v")) == 43


def test_a_fill_value_in_a_position_is_refused_until_it_is_declared():
    path = saved("a.csv", x=np.r_[-9999, RA[1:]], y=DEC, v=V)
    with pytest.raises(ValueError, match="'x' of a.csv holds -9999"):
        samples(path)
    close(samples(path, missing=-9999), ROWS[1:])
