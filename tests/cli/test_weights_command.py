"""`jaxcorr weights` on catalogues and tables."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from cases import close

import jaxcorr as jc
from jaxcorr.cli import main

pytestmark = pytest.mark.usefixtures("in_a_scratch_folder")
EDGES, MODEL = [0.05, 0.15, 0.3, 0.6], "--edges 0.05,0.15,0.3,0.6 --model exponential:0.3,0.2"


def field(count, seed):
    """Points whose density rises tenfold along x."""
    x = np.random.default_rng(seed).random((count, 2))
    x[:, 0] = np.log10(1 + 9 * x[:, 0])
    return Table({"x": x[:, 0], "y": x[:, 1], "depth": 10 ** x[:, 0]})


def places(table):
    return np.c_[table["x"], table["y"]]


@pytest.mark.slow
def test_a_catalogues_weights_are_a_column_of_new_files(capsys):
    objects, randoms = field(500, 0), field(6000, 1)
    objects["id"], objects["good"] = [f"{k:04}" for k in range(500)], np.arange(500) % 10
    objects.write("g.csv"), randoms[:2000].write("r0.csv"), randoms[2000:].write("r1.fits")
    files = "{0}g.{1} --randoms {0}r0.{1} --randoms {0}r1.fits"
    line = f"weights {files.format('', 'csv')} {MODEL} --where good>0 --features depth -o w"
    assert main(f"{line} --plot w.png".split()) == 0
    used = objects[objects["good"] > 0]
    plan = jc.prepare_catalogue(places(randoms), EDGES)
    best = plan.optimize(jc.models.Exponential(0.3, 0.2), count=450, features=randoms["depth"])
    assert f"{best.gain:.1%} below" in capsys.readouterr().out and best.gain > 0.1

    saved = Table.read("w/g.fits")
    assert list(saved["id"]) == list(objects["id"]) and not saved["WEIGHT_OPT"][::10].any()
    close(saved["WEIGHT_OPT"][objects["good"] > 0], best.weights_at(used["depth"]), 1e-6)
    line = f"estimate {files.format('w/', 'fits')} --weights WEIGHT_OPT {MODEL.split(' --')[0]}"
    assert main(f"{line} -o out.ecsv".split()) == 0
    weighted = jc.prepare_catalogue(places(randoms), EDGES, random_weights=best.weights)
    right = weighted(places(used), best.weights_at(used["depth"]))
    close(jc.io.load("out.ecsv").estimate.w, right.w, 1e-6)


def test_a_copy_keeps_text_units_gaps_and_the_equinox():
    from jaxcorr.io.reading.contents import Rows
    from jaxcorr.io.writing import write_with_column

    with open("t.csv", "w") as file:
        file.write("name;dec;v [km];day\n=A;-00:30:00;1,5;2020-01-02\nB;01:00:00;;2020-01-03\n")
    rows = Rows("t.csv", None, np.array([False, True]))
    write_with_column("t.fits", rows, "W", np.array([2.0]))
    saved = Table.read("t.fits")
    assert list(saved[0]) == ["=A", "-00:30:00", 1.5, "2020-01-02", 0] and saved["W"][1] == 2
    assert saved["v [km]"].mask[1]

    old = Table({"RA": [30.0, 31], "DEC": [1.0, 2]}, units={"RA": "deg"}, meta={"EQUINOX": 1950.0})
    old.write("old.fits")
    write_with_column("new.fits", rows._replace(path="old.fits"), "W", np.array([2.0]))
    header = fits.getheader("new.fits", 1)
    assert (header["RADESYS"], header["EQUINOX"], header["TUNIT1"]) == ("FK4", 1950, "deg")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--randoms r.csv --mean 2 -o w", "--mean does not apply"),
        ("--noise 1 --features depth -o w.fits", "--features does not apply"),
        ("--randoms r.csv --features gappy -o w", "'gappy' of g.fits has gaps"),
        ("--randoms r.csv -o .", "g.fits is an input"),
        ("--randoms w/g.csv -o w", "give each its own name"),
    ],
)
def test_refusals(words, message, capsys):
    objects = field(50, 0)
    objects["gappy"] = np.where(np.arange(50) == 3, np.nan, 1)
    objects.write("g.fits"), field(600, 1).write("r.csv")
    assert main(f"weights g.fits {MODEL} {words}".split()) != 0
    assert message in capsys.readouterr().err
