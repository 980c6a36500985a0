"""A survey from its own files: expressions for weights, conditions on rows, and joined randoms."""

from pathlib import Path

import numpy as np
import pytest
from astropy.cosmology import Planck18
from astropy.table import MaskedColumn, Table
from cases import close

import jaxcorr as jc

pytestmark = [
    pytest.mark.usefixtures("in_a_scratch_folder"),
    pytest.mark.filterwarnings("error::UserWarning"),
]
RNG = np.random.default_rng(0)
RA, DEC, Z, A, B = RNG.uniform([150, 0, 0.1, 1, 1], [156, 6, 0.2, 2, 2], (60, 5)).T
ROW = np.arange(60)
KIND, GAPS = np.where(ROW % 3, "LRG", "QSO"), ROW % 4 == 0
SKY = {"RA": RA, "DEC": DEC}
COLUMNS = SKY | {"Z": Z, "A": A, "B b": B, "KIND": KIND, "ID": 2**62 + ROW, "FLAGS": ROW}
COLUMNS |= {"MAG": MaskedColumn(10 * A, mask=GAPS)}


def saved(name, columns, rows=slice(None)):
    Table(columns)[rows].write(name, overwrite=True)
    return name


def read(randoms=None, objects=COLUMNS, suffix="fits", **options):
    randoms = randoms or saved("r.fits", SKY)
    return jc.io.read_catalogue(saved(f"g.{suffix}", objects), randoms, [1, 2], **options)


@pytest.mark.parametrize("suffix", ["fits", "csv"])
@pytest.mark.parametrize(
    ("where", "rows"),
    [
        ("(Z > 0.12) & (Z < 0.17)", (Z > 0.12) & (Z < 0.17)),
        (["0.12 < z < 0.17", "KIND != 'QSO'"], (Z > 0.12) & (Z < 0.17) & (KIND == "LRG")),
        ("not log10(A * `B b`**2) >= 0.5 or -Z < -0.19", (A * B**2 < 10**0.5) | (Z > 0.19)),
        (f"ID > {2**62 + 20}", ROW > 20),
        ("(FLAGS & 6) == 2", ROW & 6 == 2),
        ("~(MAG < 15)", (A >= 1.5) & ~GAPS),
        ("(MAG < 15) | (Z > 0.15)", (A < 1.5) & ~GAPS | (Z > 0.15)),
    ],
)
def test_conditions_choose_the_rows_that_numpy_does(where, rows, suffix):
    close(read(where=where, suffix=suffix).objects[0].sampling.coordinates[:, 0], RA[rows])


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ("Z > 0.12 & Z < 0.17", "in brackets"),
        ("A", "not true or false"),
        ("Z = 0.1", "Compare with =="),
        ("ZZ > 0", "no single column 'ZZ'"),
        ("KIND > 2", "'QSO', which is not a number"),
        ("Z > 5", "No row of g.fits"),
        ("Z.sum() > 0", "may have only"),
        ("open('made', 'w') == Z", "may have only"),
        ("+".join("Z" * 400) + "> 0", "too long"),
    ],
)
def test_a_bad_condition_is_named_and_never_run(where, message):
    with pytest.raises(ValueError, match=message):
        read(where=where)
    assert not Path("made").exists()


def test_randoms_are_joined_cut_and_weighted_as_far_as_their_columns_go():
    randoms = {"RAN_RA": RA, "RAN_DEC": DEC, "REDSHIFT": Z, "FKP": B}
    files = [saved("r0.fits", randoms, ROW < 25), saved("r1.csv", randoms, ROW >= 25)]
    options = {"redshift": "Z", "cosmology": "Planck18", "weights": "(A + MAG - 1) * FKP / 2"}
    options["where"] = "(Z > 0.12) & (RA < 155) & (KIND == 'LRG')"
    found = read(files, COLUMNS | {"FKP": B}, random_weights="FKP**2", **options)
    inside = (Z > 0.12) & (RA < 155)
    close(found.objects[0].weights, ((11 * A - 1) * B / 2)[inside & (KIND == "LRG") & ~GAPS])
    close(found.randoms.weights, B[inside] ** 2)
    distances = np.linalg.norm(found.randoms.sampling.coordinates, axis=1)
    close(distances, Planck18.comoving_distance(Z[inside]).value, 1e-8)
    assert "r1.csv has no column for KIND == 'LRG', so is not cut by it" in found.settings["notes"]
    assert {x.name for x in found.inputs} == {"g.fits", *files}


def test_randoms_that_cannot_follow_the_objects_are_refused():
    weighted, galactic = saved("w.fits", SKY | {"A": A}), saved("l.fits", {"l": RA, "b": DEC})
    for randoms, options, message in [
        ([weighted, "./w.fits"], {}, "each table of randoms once"),
        ([weighted, saved("r.fits", SKY)], {"weights": "A"}, "other columns of weights"),
        (weighted, {"weights": "A + MAG"}, "only some of the columns.*--random-weights"),
        (weighted, {"where": "(RA > 151) | (MAG > 15)"}, "only some of the columns"),
        (galactic, {"where": "RA > 151"}, "position 'RA', which l.fits lacks"),
    ]:
        with pytest.raises(ValueError, match=message):
            read(randoms, **options)


def test_a_missing_redshift_leaves_its_row_out():
    options = {"redshift": "Z", "cosmology": "Planck18"}
    randoms, objects = saved("r.fits", SKY | {"Z": Z}), SKY | {"Z": np.where(GAPS, -99, Z)}
    with pytest.raises(ValueError, match="'Z' of g.fits holds -99"):
        read(randoms, objects, **options)
    right = Planck18.comoving_distance(Z[~GAPS]).value
    for choice in ({"missing": -99}, {"where": "Z > 0"}):
        x = read(randoms, objects, **options, **choice).objects[0].sampling.coordinates
        close(np.linalg.norm(x, axis=1), right, 1e-8)


def test_a_table_of_values_takes_expressions_too():
    path = saved("a.csv", COLUMNS)
    data = jc.io.read(path, column="log(A)", weights="1 / Z**2", mask="Z < 0.18", where="FLAGS > 9")
    rows = (Z < 0.18) & (ROW > 9)
    close([data.values, data.weights], [np.log(A[rows]), Z[rows] ** -2])
