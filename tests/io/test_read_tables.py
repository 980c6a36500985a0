"""Tables, as people and programs write them."""

import numpy as np
import oracle
import pandas as pd
import pytest
from astropy.table import MaskedColumn, Table
from astropy.time import Time
from cases import close
from files import VALUES, table

import jaxcorr as jc

CLEAN = "t,flux\n0,1.5\n1,-2.25\n2,\n13,0.5\n"


def read(tmp_path, content, **options):
    path = tmp_path / "table.txt"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return jc.io.read(path, **options)


def check(data):
    close(data.values, [1.5, -2.25, 0.5])
    close(data.geometry.separations(), oracle.euclidean([0, 1, 13]))


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.replace("flux", "flux µJy").encode("cp1252"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("t,flux\n", ""),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "   ").replace("t ", "# t "),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace("2,\n", "2,NA\n\n,\n").replace("-", "\u2212"),
        "t,flux,remarks\n0,1.5,good\n1,-2.25,\n13,0.5,cloudy night\n",
        "id,t,flux,flux_err\n7,0,1.5,1\n8,1,-2.25,1\n9,13,0.5,1\n",
        "t,flux\nd,Jy\n0,1.5\n1,-2.25\n,9\n13,0.5\nTotal,-0.25\n",
        "# t, flux\n0 1.5\n1 -2.25\n13 0.5\n",
        "t [d]  flux (mJy)\n----- -----\n0 1.5\n1 -2.25\n13 0.5\n",
        "A survey\n2\nXlocation   m\nGrade\n0 1.5\n1 -2.25\n13 0.5\n",
        "flux,date\n1.5,20240229\n-2.25,20240301\n0.5,20240313\n",
        "My light curve\n\n" + CLEAN,
        '"Deep" run\nname,t,flux\n"a" ,0,1.5\n"b" ,1,-2.25\n"c" ,13,0.5\n',
        "# Run 7\nname t flux\na 0 1.5\nb 1 -2.25\nc 13 0.5\n",
        "t,flux,flags\n0,1.5,a;b\n1,-2.25,c;d\n13,0.5,a;d\n",
        "t flux\n0,0 1,5\n1,0 -2,25\n13,0 0,5\n",
        "t\t\tflux\n0\t\t1.5\n1 \t-2.25\n13\t0.5\n",
        ',t,flux\n0,"0","1.5"\n1,1,-225e-2\n2,2,nan\n3,13,.5\n',
        "flux,date\n1.5,2024-01-01\n-2.25,2024-01-02\n0.5,2024-01-14\n",
        "2024-01-01T02:00+02:00,1.5\n2024-01-02 00:00:00,-2.25\n2024-01-14T00:00Z,0.5\n",
        "day,flux\n01/01/2024,1.5\n02/01/2024,-2.25\n14/01/2024,0.5\n",
        'day,flux\n"Jan 1, 2024",1.5\n"Jan 2, 2024",-2.25\n"Jan 14, 2024",0.5\n',
    ],
)
def test_ordinary_text_gives_the_clean_result(tmp_path, content):
    check(read(tmp_path, content))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("t,y\n01/02/2024,1\n03/02/2024,2\n", "Line 2.*day or the month"),
        ('t;y\n1;"1,234"\n2;5\n', "Line 2.*decimals or thousands"),
        ("t,y\n1,2\n2,3 mJy\n", "Line 3.*'3 mJy'"),
        ("t,y\n1,oops\n2,3\n3,4\n", "Line 2.*'oops'"),
        ("x,y,v\n1,2,5 mJy\n2,3,6 mJy\n", "Line 2.*'5 mJy'"),
        ("x,y,v\n1,2,high\n2,3,low\n", "--positions and --column"),
        ("x,y,z,rock\n1,2,3,shale\n2,3,4,chalk\n", "--positions and --column"),
        ("id,x,y\n1,2,4\n2,3,7\n", "--positions and --column"),
        ("x,y,flag\n1,2,0\n2,3,1\n", "--positions and --column"),
        ("ra,dec\n1,2\n2,3\n", "--positions and --column"),
        ("ra [m],dec [m],v\n1,2,3\n2,3,4\n", "no angle"),
        ("date,v\n20240101,1\n20240231,2\n", "no date"),
        ("t,y\n1,2\n2,3\n3,4,5\n", "Line 4.*3 cells"),
        ("1 2 3\n4 5 6\n", "--positions and --column"),
        ("t,y\n1,2\n#DIV/0!,3\n", "Line 3.*DIV"),
        ("", "no rows"),
        (b"\x89PNG\0\0", "not FITS"),
    ],
)
def test_ambiguous_text_is_named(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


@pytest.mark.parametrize("suffix", ["ecsv", "fits"])
def test_astropy_tables_carry_units(tmp_path, suffix):
    flux = MaskedColumn([1.5, -2.25, 0, 0.5], mask=[0, 0, 1, 0], unit="Jy")
    hours = Table({"time": [0, 24, 48, 312.0], "flux": flux}, units={"time": "h"})
    hours.write(tmp_path / f"a.{suffix}")
    data = jc.io.read(tmp_path / f"a.{suffix}", unit="d")
    check(data)
    assert data.value_unit == "Jy"


def test_a_year_of_two_digits_has_a_fixed_century(tmp_path):
    data = read(tmp_path, "date,v\n01-Jan-70,1\n01-Jan-00,2\n")
    close(data.geometry.separations()[0, 1], 30 * 365 + 7)


def test_astropy_times(tmp_path):
    times = Time(["2024-01-01", "2024-01-02", "2024-01-14"])
    Table({"when": times, "flux": [1.5, -2.25, 0.5]}).write(tmp_path / "a.ecsv")
    check(jc.io.read(tmp_path / "a.ecsv"))


def test_named_columns(tmp_path):
    text = "name,Dec,RA,T,w\na,60,0,1.5,1\nb,60,180,2.5,3\nc,0,0,4,0\n"
    data = read(tmp_path, text, column="T", weights="w")
    close(data.geometry.separations(), [[0, 60], [60, 0]])
    close([data.values, data.weights], [[1.5, 2.5], [1, 3]])
    data = read(tmp_path, "0 0 1.5\n3 4 2\n", positions=("1", "2"))
    close(data.geometry.separations(), [[0, 5], [5, 0]])
    np.testing.assert_array_equal(data.values, [1.5, 2])


@pytest.mark.parametrize(
    "cells",
    [('"5,123.45"', "12.5"), ("5 123,45", "12,5"), ("5.123,45", "12,5"), ("5'123.45", "12.5")],
)
def test_thousands_separators(tmp_path, cells):
    data = read(tmp_path, "x;y;v\n0;0;{}\n3;4;{}\n".format(*cells))
    close(data.values, [5123.45, 12.5])
    assert "positions from 'x' and 'y', values from 'v'" in data.notes[0]


@pytest.mark.parametrize(
    "content",
    [
        "RAJ2000,DEJ2000,v\n15,-0.5,1\n22.5,30,2\n",
        "v,DEC_deg,RA_deg\n1,-0.5,15\n2,30,22.5\n",
        "ra,dec,v\n01:00:00,-00:30:00,1\n01:30:00.0,+30:00:00,2\n",
        "ra,dec,v\n01 00 00,-00 30 00,1\n01 30 00,+30 00 00,2\n",
        "ra dec v\n1h00m00s -0d30m 1\n1h30m 30d00m00s 2\n",
        "lon,lat,v\n15°00′E,0°30′S,1\n22°30′00″E,30°N,2\n",
        "ra [h],dec [arcminutes],v\n1,-30,1\n1.5,1800,2\n",
        "l,b,v\ndegrees,degrees,K\n15,-0.5,1\n22.5,30,2\n",
    ],
)
def test_the_skys_names_and_spellings(tmp_path, content):
    close(
        read(tmp_path, content).geometry.separations(), oracle.great_circle([15, 22.5], [-0.5, 30])
    )


def test_the_unit_option_labels_converts_and_knows_the_earth(tmp_path):
    data = read(tmp_path, CLEAN, unit="km")
    check(data)
    assert data.unit == "km"
    close(read(tmp_path, "x (m),y (km),v\n0,0,1\n3000,4,2\n", unit="km").geometry.extent, 5)
    quarter = read(tmp_path, "lon,lat,v\n0,0,1\n90,0,2\n", unit="km").geometry.separations()
    close(quarter[0, 1], np.pi / 2 * 6371.0088, 1e-7)
    with pytest.raises(ValueError, match="cannot be given in km"):
        read(tmp_path, "ra,dec,v\n0,0,1\n90,0,2\n", unit="km")


def test_fill_values_and_quality_flags(tmp_path):
    text = "t,flux\n0,1.5\n1,-2.25\n2,-9999\n3,-9999\n13,0.5\n"
    with pytest.raises(ValueError, match="--missing=-9999"):
        read(tmp_path, text)
    data = read(tmp_path, text, missing=-9999)
    check(data)
    assert "2 of 5 rows have no value" in data.notes[1]
    text = "time,flux,QUALITY\n0,1.5,0\n1,-2.25,0\n2,7,128\n3,8,4\n13,0.5,0\n"
    check(read(tmp_path, text, quality="quality"))
    check(read(tmp_path, text, where="QUALITY == 0"))
    with pytest.warns(UserWarning, match="--quality"):
        read(tmp_path, text)
    with pytest.raises(ValueError, match="--quality"):
        read(tmp_path, text, mask="QUALITY")


def test_a_null_is_matched_before_scaling(tmp_path):
    stored = np.array([2, -13, 0, -2], "i2")
    cards = {"TNULL2": 0, "TSCAL2": 0.25, "TZERO2": 1.0, "TUNIT1": "days"}
    check(
        jc.io.read(table(tmp_path / "a.fits", cards, time=[0.0, 1, 2, 13], flux=stored), unit="d")
    )


def test_a_matrix_as_text(tmp_path):
    np.savetxt(tmp_path / "a.dat", VALUES)
    pd.DataFrame(VALUES).to_csv(tmp_path / "b.csv")
    for name in ("a.dat", "b.csv"):
        close(jc.io.read(tmp_path / name, unit="pix").values, VALUES)


def test_parquet_carries_units(tmp_path):
    Table({"time": [0, 24, 312], "flux": [1.5, -2.25, 0.5]}, units={"time": "h"}).write(
        tmp_path / "a.parquet"
    )
    check(jc.io.read(tmp_path / "a.parquet", unit="d"))
