"""What a fit prints and plots."""

import re

import numpy as np
import oracle
import pytest
from astropy.table import Table
from cases import close

import jaxcorr as jc
from jaxcorr.cli import main
from jaxcorr.io.saving.table import has_mean_rate
from jaxcorr.plans.map_fields import MapFields

pytestmark = pytest.mark.usefixtures("in_a_scratch_folder")
SITES = np.random.default_rng(0).uniform(0, 100, (40, 2))
R = oracle.euclidean(SITES)
FIT = "fit a.csv --model exponential:1,20 --fix length --bins 3 --max-sep 40 -o fit.ecsv"


@pytest.fixture(autouse=True)
def sites(in_a_scratch_folder):
    values = np.linalg.cholesky(np.exp(-R / 20)) @ np.random.default_rng(1).normal(size=40)
    np.savetxt("a.csv", np.c_[SITES, values], "%.17g", ",", header="x,y,v [mg]", comments="")


@pytest.fixture
def bars(monkeypatch):
    """The half-lengths of the error bars in each plot of an estimate or a variogram."""
    found, draw = [], jc.plot.estimate

    def watched(*arguments, **keywords):
        (lines,) = draw(*arguments, **keywords).containers[0].lines[2]
        found.append(np.ptp(np.array(lines.get_segments())[..., 1], axis=1) / 2)

    monkeypatch.setattr(jc.plot, "estimate", watched)
    return found


def offset_in(text, column):
    return float(re.search(rf"to add to {column}: (\S+)\.$", text, re.M)[1])


def test_a_fit_gives_the_offset_of_the_column_shown_a_unit_and_error_bars(capsys, bars):
    assert main(f"{FIT} --min-sep 0 --plot a.png".split()) == 0
    text, saved = capsys.readouterr().out, Table.read("fit.ecsv")
    model = jc.models.Exponential(saved["value"][0], 20.0)
    close(saved.meta["field_offset"], np.mean(model(R)))
    close(offset_in(text, "field_correlation"), np.mean(model(R)), 1e-3)
    assert "amplitudes in (mg)^2" in text
    plan = jc.prepare(jc.Points(SITES, jc.linear_edges(0, 40, 3)))
    noisy = jc.Plan(MapFields(plan.measurement_of(plan(Table.read("a.csv")["v [mg]"]), model)))
    close(bars[0], np.diag(noisy.covariance(model, reference="field")) ** 0.5, 1e-6)


@pytest.mark.slow
def test_the_offset_follows_a_zero_that_was_chosen(capsys):
    assert (
        main(
            [
                "estimate",
                "a.csv",
                "--bins",
                "3",
                "--max-sep",
                "40",
                "--reference",
                "bins",
                "-o",
                "a.ecsv",
            ]
        )
        == 0
    )
    assert (
        main(["fit", "a.ecsv", "--model", "exponential:1,20", "--fix", "length", "-o", "fit.ecsv"])
        == 0
    )
    offset = offset_in(capsys.readouterr().out, "correlation")
    c = Table.read("fit.ecsv")["value"][0] * np.exp(-R[R > 0] / 20)
    sums, pairs = (np.histogram(R[R > 0], 3, (0, 40), weights=x)[0] for x in (c, None))
    close(offset, np.mean(sums / pairs), 0.03)


@pytest.mark.slow
def test_a_variogram_has_its_pairs_and_the_errors_of_its_fit(capsys, bars):
    assert (
        main(
            ["estimate", "a.csv", "--variogram", "--bins", "3", "--max-sep", "40", "--min-sep", "0"]
        )
        == 0
    )
    d = [(low < R) & (low + 40 / 3 > R) for low in (0, 40 / 3, 80 / 3)]
    rows = [x.split() for x in capsys.readouterr().out.splitlines() if x.startswith(" ")]
    assert [row[-1] for row in rows] == ["pairs", *(str(x.sum() // 2) for x in d)]
    assert main(f"{FIT} --variogram --noise-variance 0 --plot a.png".split()) == 0
    c = Table.read("fit.ecsv")["value"][0] * np.exp(-R / 20)
    spreads = [(np.diag(x.sum(axis=1)) - x) / x.sum() @ c for x in d]
    close(bars[0], [np.sqrt(2 * np.trace(x @ x)) for x in spreads], 1e-6)


@pytest.mark.slow
def test_counts_have_a_fractional_amplitude():
    rng = np.random.default_rng(0)
    counts = rng.poisson(20 + 5 * np.sin(np.arange(12) / 2), (12, 12))
    np.save("a.npy", counts)
    line = "fit a.npy --exposure 4 --unit pix --model gaussian:1,3 --fix length -o fit.ecsv"
    assert main(line.split()) == 0
    rows = {row[0]: list(row)[1:] for row in Table.read("fit.ecsv")}
    close(rows["fractional_amplitude"], np.divide(rows["amplitude"], (counts.mean() / 4) ** 2))
    Table(rng.random((50, 2)), names=["x", "y"]).write("objects.csv")
    assert not has_mean_rate(
        jc.io.read_catalogue("objects.csv", None, periodic=1.0, bins=2).measure()
    )


@pytest.mark.parametrize("option", ["--line-of-sight 0", "--flat", "--template t.npy", "--errors"])
def test_a_saved_result_takes_no_option_for_reading(option, capsys):
    jc.io.save("a.ecsv", jc.estimate(jc.Grid(4, [0, 2, 4]), np.arange(4.0)))
    assert main(f"fit a.ecsv --model gaussian {option}".split()) != 0
    assert f"{option.split()[0]} does not apply to a saved result" in capsys.readouterr().err


@pytest.mark.slow
def test_a_tabulated_theory_is_fitted_to_multipoles_as_in_python():
    rng = np.random.default_rng(2)
    objects = (rng.choice(100 * rng.random((400, 3)), 4000) + rng.normal(0, 2, (4000, 3))) % 100
    np.savetxt("box.csv", objects, "%.17g", ",", header="x [Mpc],y [Mpc],z [Mpc]", comments="")
    r = np.linspace(0, 100, 401)
    xi = 1e6 / (400 * (16 * np.pi) ** 1.5) * np.exp(-(r**2) / 16)
    np.savetxt("xi.csv", np.c_[1000 * r, xi / 4], "%.17g", ",", header="r [kpc],xi", comments="")
    bins = "--periodic 100 --mu 3 --line-of-sight 2 --min-sep 0 --max-sep 15 --bins 10"
    chosen = "--theory xi.csv --between 1.5,12 --orders 0,2"
    assert main(f"estimate box.csv {bins} -o box.ecsv".split()) == 0
    assert main(f"fit box.ecsv {chosen} -o fit.ecsv --plot a.png".split()) == 0
    saved = Table.read("fit.ecsv")
    assert list(saved["parameter"]) == ["amplitude", "dilation"] and saved.meta["dof"] == 14 - 3
    assert np.all((saved["low"] < [4, 1]) & (saved["high"] > [4, 1]))
    theory = jc.models.Scaled(jc.models.Tabulated(r, xi / 4))
    fit = jc.io.load("box.ecsv").fit(theory, between=(1.5, 12), orders=(0, 2))
    close(saved["value"], [fit.model.amplitude, fit.model.dilation], 1e-6)
