"""Tables, as people and programs write them."""

import numpy as np
import oracle
import pytest
from astropy.table import MaskedColumn, Table
from astropy.time import Time
from cases import close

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
        "My light curve\n\n" + CLEAN,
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
        ("t,y\n1,2\n,3\n", "Line 3.*no position"),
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
