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
    for name in NAMES:
        written(name, 400)
    options = "--periodic 1 --basis linear --bins 2 --patches 16 --no-cache -o out/".split()  # noqa: SIM905
    assert main(["estimate", *NAMES, *options]) == 0
    result = jc.io.load("out/mock3.ecsv").estimate
    assert result.bins.basis == "linear" and result.pair_counts.replicas.dd.shape == (16, 3)
    assert main(["fit", "out/mock3.ecsv", "--model", "gaussian:0.1,0.1", "--fix", "length"]) == 0
    assert "jackknife over 16 patches" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["mock1.csv"], "must be catalogues"),
        (["mock1.csv", "--periodic", "1", "--cross", "mock2.csv"], "one catalogue at a time"),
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
