"""The command on several maps, and saved joint results."""

from pathlib import Path
from unittest.mock import Mock

import jax
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from cases import close

import jaxcorr as jc
from jaxcorr.cli import main
from jaxcorr.io.reading import catalogue
from jaxcorr.options.reading import CatalogueOptions

pytestmark = pytest.mark.usefixtures("in_a_scratch_folder")
RNG = np.random.default_rng(0)
CUBE = np.cumsum(RNG.normal(size=(3, 20, 18)), axis=0)
EDGES = [0, 2, 5, 12, 30]
BINS = "--edges 0,2,5,12,30 --unit pix"


def run(command):
    assert main(command.split()) == 0


def test_planes_and_files_give_one_result_that_reloads_and_stacks(capsys):
    fits.writeto("cube.fits", CUBE[:2])
    for name, plane, unit in zip(("=w", "v"), CUBE, ("K", "Jy"), strict=False):
        fits.writeto(f"{name}.fits", plane, fits.Header({"BUNIT": unit}))
    run(f"estimate cube.fits --plane 0,1 {BINS} --patches 6 -o planes.fits")
    run(f"estimate =w.fits v.fits {BINS} --patches 6 -o files.ecsv")
    assert "\n=w x v\n" in capsys.readouterr().out
    truth = jc.prepare_joint([jc.prepare(jc.Grid((20, 18), EDGES))] * 2, patches=6)(CUBE[:2])
    for name in ("planes.fits", "files.ecsv"):
        saved = jc.io.load(name)
        close(saved.estimate.correlation, truth.correlation)
        close(saved.estimate.covariance, truth.covariance)
    assert saved.estimate.names == ("=w", "v") and saved["=w", "v"].settings["cross_unit"] == "Jy"
    table = Table.read("files.ecsv")
    assert list(table["first"][::4]) == ["'=w", "'=w", "v"] and table["unit"][4] == "Jy K"
    close(jc.io.stack([saved, saved], errors="propagate").estimate.covariance, truth.covariance / 2)
    for command, message in [
        ("v.fits v.fits", "listed twice"),
        ("v.fits =w.fits --weights 1,2,3", "2 maps, but 3 entries in --weights"),
        ("v.fits cube.fits", "has shape"),
    ]:
        assert main(f"estimate {command} {BINS}".split()) == 1
        assert message in capsys.readouterr().err


def test_tracers_are_read_once_and_share_the_least_slop(monkeypatch):
    monkeypatch.setattr("jaxcorr.io.sampling.MOST_PAIRS", 10)
    rng, paths = np.random.default_rng(1), ["many.csv", "few.csv"]
    for name, count, members in (("many", 20_000, 40), ("few", 300, 3), ("r", 30_000, 1)):
        x = rng.random((count // members, 2)).repeat(members, 0) + rng.normal(0, 0.005, (count, 2))
        Table(x % 1, names=["x", "y"]).write(f"{name}.csv")
    given = CatalogueOptions(path="", randoms="r.csv", edges=jc.log_edges(0.01, 0.5, 8))
    with pytest.warns(UserWarning, match="using --slop"):
        alone = [catalogue.catalogues([given.but(path=x)])[0].axes.sampling.slop for x in paths]
        for name in ("read_objects", "read_randoms"):
            monkeypatch.setattr(catalogue, name, Mock(wraps=getattr(catalogue, name)))
        both = catalogue.catalogues([given.but(path=x) for x in paths])
    assert [x.axes.sampling.slop for x in both] == [alone[1]] * 2 and alone[1] < alone[0]
    assert (catalogue.read_objects.call_count, catalogue.read_randoms.call_count) == (2, 1)


def test_counts_are_measured_with_a_diffuse_map():
    counts = RNG.poisson(5.0, (20, 18))
    np.save("counts.npy", counts), np.save("dust.npy", CUBE[0])
    grid = jc.Grid((20, 18), EDGES)
    right = jc.prepare_joint([jc.prepare_counts(grid, 2.0), jc.prepare(grid)])([counts, CUBE[0]])
    run(f"estimate counts.npy dust.npy --exposure 2,none {BINS} -o both.ecsv")
    close(jc.io.load("both.ecsv").estimate.correlation, right.correlation)
    run(f"estimate dust.npy --cross counts.npy --cross-exposure 2 {BINS} -o cross.ecsv")
    close(jc.io.load("cross.ecsv").estimate.correlation, right[0, 1].correlation)


@pytest.mark.slow
def test_an_anisotropy_is_fitted_to_several_maps():
    plan = jc.prepare_joint([jc.prepare(jc.Grid((20, 18), EDGES))] * 2)
    term = jc.models.Anisotropic(jc.models.Exponential(1.0, 3.0), 0.3, np.radians(30))
    model = jc.models.Coregional([([[1, 0.5], [0.5, 1]], term)])
    fits.writeto("cube.fits", np.array(plan.simulate(jax.random.key(0), model)))
    run(f"fit cube.fits --plane 0,1 {BINS} --model exponential --anisotropic -o fit.ecsv")
    rows = {row["parameter"]: row for row in Table.read("fit.ecsv")}
    for name, truth in (("anisotropic.angle_deg", 30), ("anisotropic.ratio", 0.3)):
        assert abs(rows[name]["value"] - truth) < 4 * rows[name]["error"] < truth


@pytest.mark.slow
def test_columns_with_gaps_have_errors_variograms_a_plot_and_a_fit(capsys):
    x = RNG.random((200, 2)) * 20
    points = jc.Points(x, EDGES)
    model = jc.models.Coregional([([[1, 0.8], [0.8, 1]], jc.models.Exponential(1.0, 1.5))])
    cu, zn = np.array(jc.prepare_joint([jc.prepare(points)] * 2).simulate(jax.random.key(0), model))
    zn[:20] = np.nan
    Table([*x.T, cu, zn, cu], names=["x", "y", "Cu", "Zn", "Cu,Zn again"]).write("soil.csv")
    common = "soil.csv --column Cu,Zn --positions x,y --edges 0,2,5,12,30"
    run(f"estimate {common} --variogram --errors -o soil.ecsv --plot soil.png")
    saved = jc.io.load("soil.ecsv")
    cross = jc.variogram(points, cu, other=np.ma.masked_invalid(zn))
    close(saved[0, 1].variogram.semivariance, cross.semivariance)
    plan = jc.prepare_joint([jc.prepare(points), jc.prepare(points, ~np.isnan(zn))])
    ratios = saved.estimate.error / np.sqrt(np.diag(plan.covariance(model)))
    assert saved[0, 1].variogram.is_cross and ratios.min() > 0.5 and ratios.max() < 2
    assert saved.estimate.coefficients[0, 4] > 0.5 and Path("soil.png").stat().st_size > 10_000
    run("fit soil.ecsv --model exponential -o fit.ecsv --plot fit.png")
    rows = {row["parameter"]: row for row in Table.read("fit.ecsv")}
    found = rows["exponential.coefficient[Cu,Zn]"]
    assert abs(found["value"] - 0.8) < 3 * found["error"] < 0.4
    for name, truth in (("exponential.length", 1.5), ("exponential.matrix[Cu,Zn]", 0.8)):
        assert 0 < rows[name]["low"] < truth < rows[name]["high"] < 4 * truth
    run(f"estimate {common} --noise-variance 0.1 --error-model exponential:1,1.5 -o given.ecsv")
    noisy = [jc.prepare(points, x, noise_variance=0.1) for x in (None, ~np.isnan(zn))]
    alike = jc.models.Coregional([(np.ones((2, 2)), jc.models.Exponential(1.0, 1.5))])
    close(jc.io.load("given.ecsv").estimate.covariance, jc.prepare_joint(noisy).covariance(alike))
    capsys.readouterr()
    assert main(["estimate", "soil.csv", "--column", "Cu,Zn again", "--edges", "0,2,5,12,30"]) == 0
    assert " x " not in capsys.readouterr().out


@pytest.mark.slow
def test_tracers_and_energy_bands():
    objects, randoms = RNG.random((2, 300, 2)), RNG.random((2, 1500, 2))
    weights = RNG.uniform(1, 2, (2, 300))
    for name, x, w, r in zip(("red", "blue"), objects, weights, randoms, strict=True):
        Table([*x.T, w], names=["x", "y", f"w_{name}"]).write(f"{name}.csv")
        Table(r, names=["x", "y"]).write(f"r_{name}.csv")
    line = (
        "estimate red.csv blue.csv --joint --randoms r_red.csv,r_blue.csv --weights w_red,w_blue "
        "--edges 0.02,0.05,0.1,0.2 -o w.ecsv"
    )
    run(f"{line} --patches 16")
    plans = [jc.prepare_catalogue(x, [0.02, 0.05, 0.1, 0.2]) for x in randoms]
    truth = jc.prepare_joint(plans, patches=16)(objects, weights)
    close(jc.io.load("w.ecsv").estimate.w_covariance, truth.w_covariance)
    run(f"{line} --errors")
    # The objects are unclustered, so the patches' errors are right too, but for their noise.
    ratios = jc.io.load("w.ecsv").estimate.field_w_error / truth.field_w_error
    assert 0.7 < np.median(ratios) < 1.4

    events = Table({"X": RNG.uniform(1, 12, 9000), "Y": RNG.uniform(1, 12, 9000)})
    events["ENERGY"] = RNG.uniform(0.5, 7, 9000)
    events["ENERGY"].unit = "keV"
    fits.HDUList([fits.PrimaryHDU(), fits.BinTableHDU(events, name="EVENTS")]).writeto(
        "events.fits"
    )
    run(f"estimate events.fits --counts --bands 0.5,2,7 {BINS} -o bands.ecsv")
    hard = jc.io.read("events.fits", EDGES, exposure=1, energy=(2, 7), unit="pix").measure()
    close(jc.io.load("bands.ecsv").estimate["2-7", "2-7"].correlation, hard.estimate.correlation)
