"""The command on many catalogues."""

import os
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table
from cases import close

import jaxcorr as jc
from jaxcorr.catalogues import selection
from jaxcorr.cli import main

RNG = np.random.default_rng(0)
EDGES = [0.05, 0.1, 0.2, 0.4]
NAMES = [f"mock{k}.csv" for k in range(5)]
LINE = ["--edges", "0.05,0.1,0.2,0.4", "--no-cache", "-o", "out"]
pytestmark = pytest.mark.usefixtures("in_a_scratch_folder")


def written(name, count):
    Table(x := RNG.random((count, 2)), names=("x", "y")).write(name, overwrite=True)
    return x


def test_each_gets_a_result_and_a_second_run_goes_on(capsys, monkeypatch):
    mocks, randoms = [written(name, 100) for name in NAMES], written("randoms.csv", 1000)
    line = ["--randoms", "randoms.csv", *LINE]
    assert main(["estimate", *NAMES[:2], *line]) == 0
    assert "too few to invert" in capsys.readouterr().err
    plan = jc.prepare_catalogue(randoms, EDGES)

    monkeypatch.setattr(selection, "_summed", _needing_known(selection._summed))  # noqa: SLF001
    mocks[1], before = written(NAMES[1], 100), os.stat("out/mock0.ecsv")
    assert main(["estimate", *NAMES, *line]) == 0
    printed = capsys.readouterr()
    assert printed.err.count("is already in") == 1 and printed.err.count("is now in") == 4
    assert os.stat("out/mock0.ecsv").st_ino == before.st_ino
    right = [plan(x) for x in mocks]
    close(Table.read("out/mock1.ecsv")["dd"], right[1].pair_counts.dd)
    covariance = np.cov([each.field_w for each in right], rowvar=False)
    close(Table.read("out/covariance.ecsv")["covariance"], covariance)
    saved = jc.io.load("out/stack.ecsv")
    close(saved.estimate.relative_to("field").w_covariance, covariance)
    close(saved.plans()[0](mocks[0]).w, right[0].w)

    assert main(["estimate", *NAMES, *line, "--trend", "1"]) == 1
    assert "other randoms or options" in capsys.readouterr().err
    os.rename("out/mock0.ecsv", "moved.ecsv")
    with pytest.raises(ValueError, match="keep both in one folder"):
        jc.io.load("moved.ecsv").plans()


def _needing_known(summed):
    def guarded(counter, sides, known, refinement):
        assert known is not None, "The randoms were paired again."
        return summed(counter, sides, known, refinement)

    return guarded


@pytest.mark.slow
def test_boxes_with_sub_boxes_on_the_linear_basis_are_measured_and_fitted(capsys):
    mocks = [written(name, 400) for name in NAMES]
    options = "--periodic 1 --basis linear --bins 2 --patches 16 --no-cache -o out/".split()  # noqa: SIM905
    assert main(["estimate", *NAMES, *options]) == 0
    saved = jc.io.load("out/mock3.ecsv")
    plan = jc.prepare_catalogue(None, [0, 0.1, 0.2], periodic=[1, 1], basis="linear", patches=16)
    right = plan(mocks[3])
    close(saved.estimate.w, right.w, 1e-9)
    close(saved.estimate.pair_counts.replicas.dd, right.pair_counts.replicas.dd)
    line = "fit out/mock3.ecsv --model gaussian:0.1,0.1 --fix length --covariance estimate -o f.csv"
    assert main(line.split()) == 0
    amplitude = Table.read("f.csv")[0]
    assert abs(amplitude["value"]) < 4 * amplitude["error"] < 0.2  # The objects are unclustered.
    assert "jackknife over 16 patches" in capsys.readouterr().out


def test_bad_catalogues_are_named_and_the_rest_are_stacked(capsys):
    mocks, randoms = [written(name, 100) for name in NAMES], written("randoms.csv", 1000)
    Path(NAMES[0]).write_text("")
    Table(mocks[2] + 9, names=("x", "y")).write(NAMES[2], overwrite=True)
    assert main(["estimate", *NAMES, "--randoms", "randoms.csv", *LINE]) == 3
    assert f"2 of 5 catalogues were skipped: {NAMES[0]}, {NAMES[2]}" in capsys.readouterr().err
    plan = jc.prepare_catalogue(randoms, EDGES)
    covariance = np.cov([plan(mocks[k]).field_w for k in (1, 3, 4)], rowvar=False)
    close(Table.read("out/covariance.ecsv")["covariance"], covariance)
    assert f"{NAMES[2]} is skipped" in jc.io.load("out/stack.ecsv").settings["notes"]


@pytest.mark.slow
def test_each_is_crossed_with_one_catalogue_in_sectors_on_the_sky():
    places = {
        name: RNG.random((n, 2)) - 0.5 for name, n in zip("abcr", (90, 90, 90, 900), strict=True)
    }
    for name, x in places.items():
        Table(x + [150, 0], names=("ra", "dec")).write(f"{name}.csv")
    shared = ["--randoms", "r.csv", "--cross", "c.csv", "--sectors", "2", *LINE]
    assert main(["estimate", "a.csv", "b.csv", *shared]) == 0
    b, c, r = (places[name] for name in "bcr")
    right = jc.estimate_catalogue(b, r, EDGES, other=c, sectors=2)
    # On the equator so small a field is flat, but for the few pairs on the border of a bin.
    close(jc.io.load("out/b.ecsv").estimate.pair_counts.dd, right.pair_counts.dd, 0.005)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["mock1.csv"], "must be catalogues"),
        (["mock1.csv", "--randoms", "absent.csv"], "absent.csv"),
        (["mock0.csv", "--periodic", "1"], "would be called mock0.ecsv"),
        (["mock1.csv", "--periodic", "1", "-o", "w.ecsv"], "need a folder"),
        (["out/mock1.ecsv", "--periodic", "1"], "is an input"),
    ],
)
def test_what_would_lose_or_mix_results_is_refused(words, message, capsys):
    Path("out").mkdir()
    for name in (*NAMES, "out/mock1.ecsv"):
        written(name, 50)
    output = [] if "-o" in words else LINE[-2:]
    assert main(["estimate", "mock0.csv", *words, *LINE[:-2], *output]) == 1
    assert message in capsys.readouterr().err and os.listdir("out") == ["mock1.ecsv"]
