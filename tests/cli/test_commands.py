"""The command on catalogues and directions, `fit` and `weights`."""

from pathlib import Path

import jax
import numpy as np
import oracle
import pytest
from astropy.io import fits
from astropy.table import Table
from cases import close, vignetted
from files import SHAPE, VALUES, image, run, table

import jaxcorr as jc

pytestmark = [pytest.mark.usefixtures("in_a_scratch_folder"), pytest.mark.slow]


def test_catalogues_are_estimated_saved_stacked_and_fitted(capsys):
    rng, edges = np.random.default_rng(0), jc.log_edges(2, 60, 5)
    centres, randoms = rng.random((60, 2)), rng.random((3000, 2)) + [150, 20]
    x = (np.repeat(centres, 5, axis=0) + rng.normal(0, 0.05, (300, 2))) % 1 + [150, 20]
    weights = rng.uniform(1, 2, 300)
    table("g.fits", {}, RA=x[:, 0], DEC=x[:, 1], Z=weights, W=weights)
    Table({"ra": randoms[:, 0], "dec": randoms[:, 1]}).write("r.parquet")
    line = (
        "estimate g.fits --randoms r.parquet --weights W --unit arcmin --log --min-sep 2 --max-sep "
        "60 --bins 5"
    )
    assert run(f"{line} --patches 12 -o a.ecsv --plot a.png") == 0
    saved, shown = Table.read("a.ecsv"), capsys.readouterr()
    right = jc.estimate_catalogue(x, randoms, edges / 60, weights=weights, sky=True, patches=12)
    close([saved["w"], saved["naive_w"]], [right.w, right.naive_w], 1e-9)
    assert (saved["w_error"] > right.w_error).all() and "patches are not much wider" in shown.err
    assert "Landy-Szalay" in shown.out
    assert run(f"{line} --rebin 2") != 0 and "--rebin does not apply" in capsys.readouterr().err
    assert (
        run(f"{line} --patches 10 -o b.ecsv")
        == run("stack a.ecsv b.ecsv --errors propagate -o c.fits")
        == 0
    )
    assert run("fit c.fits --model gaussian -o fit.csv --plot fit.png") == 0
    length = Table.read("fit.csv")[1]
    assert abs(length["value"] - 0.05 * 2**0.5 * 60) < 4 * length["error"] < length["value"] * 2
    assert run("fit a.ecsv --model purepowerlaw:5,1.8 --fix slope -o law.csv") == 0
    law = jc.io.load("a.ecsv").fit(jc.models.PurePowerLaw(5.0, 1.8), fixed="slope")
    close(Table.read("law.csv")["value"], [law.model.length, 1.8], 1e-6)
    close(saved["field_w"], right.relative_to("field").w, 1e-9)
    assert run(f"{line.replace('estimate', 'fit')} --model gaussian -o direct.csv") == 0
    assert abs(Table.read("direct.csv")[1]["value"] - length["value"]) < 4 * length["error"]


def test_too_many_points_take_a_slop_and_say_so(monkeypatch, capsys):
    monkeypatch.setattr("jaxcorr.io.sampling.MOST_PAIRS", 100)
    rows = np.random.default_rng(0).random((200, 3))
    Table(rows, names=["x", "y", "v"]).write("t.csv")
    assert run("estimate t.csv --bins 4 -o a.ecsv") == 0
    saved = jc.io.load("a.ecsv")
    right = jc.estimate(jc.Points(rows[:, :2], saved.settings["edges"], slop=0.3), rows[:, 2])
    close(saved.estimate.correlation, right.correlation)
    shown = capsys.readouterr()
    assert "using --slop 0.3" in shown.err and "with a slop of 0.3" in shown.out


def test_an_image_with_a_slop_is_estimated_saved_and_fitted(capsys):
    grid, model = jc.Grid((64, 64), [0, 1]), jc.models.Exponential(1.0, 4.0)
    np.save("map.npy", values := jc.simulate.gaussian(jax.random.key(0), grid, model))
    assert run("estimate map.npy --edges 0,3,6,9,12,15,18 --slop 2 --errors -o a.ecsv") == 0
    assert "64 x 64 pixels, with a slop of 2" in capsys.readouterr().out
    saved = jc.io.load("a.ecsv")
    sloppy, exact = (
        jc.estimate(jc.Grid((64, 64), jc.linear_edges(0, 18, 6), slop=slop), values)
        for slop in (2, 0)
    )
    close(
        [saved.estimate.correlation, saved.plans()[0](values).correlation], [sloppy.correlation] * 2
    )
    assert not np.allclose(sloppy.correlation, exact.correlation, rtol=1e-7, atol=0)
    assert run("fit a.ecsv --model exponential -o fit.csv") == 0
    length = Table.read("fit.csv")[1]
    assert abs(length["value"] - 4) < 3 * length["error"] < 6


def test_directions_are_position_angles(capsys):
    model = jc.models.Anisotropic(jc.models.Exponential(1.0, 5.0), 0.3, np.radians(30))
    values = jc.simulate.gaussian(jax.random.key(0), jc.Grid((36, 36), [0, 1]), model)
    image("map.fits", np.asarray(values), CDELT2=0.01)
    assert (
        run(
            "estimate map.fits --sectors 4 --bins 5 --max-sep 0.1 --variogram -o a.ecsv --plot "
            "a.png"
        )
        == 0
    )
    saved = Table.read("a.ecsv")
    # Rows run north and columns west, so the angle from rows to columns is west of north.
    np.testing.assert_allclose((saved["position_angle"][::5] + 1) % 180, [1, 136, 91, 46], atol=0.2)
    assert (
        saved.meta["settings"]["isotropy"]["p_value"] < 0.01
        and "Isotropy: p" in capsys.readouterr().out
    )
    assert run("fit a.ecsv --model exponential --anisotropic -o fit.ecsv --plot fit.png") == 0
    found = {row["parameter"]: row for row in Table.read("fit.ecsv")}
    for name, truth in (("position_angle_deg", 150), ("ratio", 0.3)):
        assert abs(found[name]["value"] - truth) < 4 * found[name]["error"] < truth


def test_from_a_table_of_sites_to_a_model(capsys):
    rng, truth = np.random.default_rng(0), jc.models.Spherical(1.0, 3.0) + jc.models.Nugget(0.4)
    x = rng.random((300, 2)) * 20
    values = rng.multivariate_normal(np.zeros(300), truth(oracle.euclidean(x)))
    Table([*x.T, values], names=["x [km]", "y [km]", "zinc"]).write("sites.csv")
    assert run("estimate sites.csv --variogram --max-sep 8 --bins 10 -o a.ecsv") == 0
    close(jc.io.load("a.ecsv").variogram.semivariance, Table.read("a.ecsv")["semivariance"])
    assert run("fit a.ecsv --model spherical+nugget -o fit.csv --plot fit.png") == 0
    found = Table.read("fit.csv")
    assert list(found["parameter"]) == [
        "spherical.amplitude",
        "spherical.length",
        "nugget.amplitude",
    ]
    assert (np.abs(found["value"] - [1, 3, 0.4]) < 4 * found["error"]).all()
    assert "Implied offset" in capsys.readouterr().out


def test_an_observation_is_fitted_in_one_command(capsys):
    rng, truth = np.random.default_rng(0), jc.models.Exponential(1.0, 3.0) + jc.models.Nugget(0.4)
    x = rng.random((200, 2)) * 20
    values = rng.multivariate_normal(x[:, 0], truth(oracle.euclidean(x)))
    Table([*x.T, values, -values], names=["x", "y", "zinc", "lead"]).write("sites.csv")
    line = "fit sites.csv --column zinc --model exponential+nugget"
    assert run(f"{line} --trend 1 -o fit.ecsv --plot fit.png") == 0
    found, shown = Table.read("fit.ecsv"), capsys.readouterr()
    right = jc.prepare(jc.Points(x, [0, 3, 6, 9, 30]), trend=1).fit_map(
        values, "exponential+nugget"
    )
    close(found["value"], jax.tree.leaves(right.model), 1e-3)
    assert ((found["low"] < [1, 3, 0.4]) & (found["high"] > [1, 3, 0.4])).all()
    assert "restricted likelihood, exact" in shown.out
    assert f"to {max(found.meta['field_offset']):.4g} by bin" in shown.out

    assert run("fit sites.csv --column zinc --model nugget --variogram -o poor.ecsv") == 0
    assert "describes these bins poorly" in capsys.readouterr().err
    assert "poorly" in Table.read("poor.ecsv").meta["warnings"][0]
    assert run("estimate sites.csv --column zinc -o a.csv") == 0
    assert run("fit a.csv --model nugget") == 1
    assert "not a whole jaxcorr result" in capsys.readouterr().err


def test_the_fields_zero_is_shown_and_a_bright_source_is_named(capsys):
    values = np.random.default_rng(0).poisson(3.0, (30, 30))
    np.save("plain.npy", values)
    assert run("estimate plain.npy --counts --max-sep 8 --reference field -o a.ecsv") == 0
    saved, shown = Table.read("a.ecsv"), capsys.readouterr()
    assert saved.colnames[3:5] == ["naive", "field_correlation"] and "carry" not in shown.err
    close(saved["correlation"], saved["field_correlation"])
    assert "The correction, noise included, is at most" in shown.out
    values[4, 5] = 90
    np.save("bright.npy", values)
    assert run("estimate bright.npy --counts") == 0
    assert "--exclude" in capsys.readouterr().err


def test_a_length_beyond_the_field_gets_a_bound(capsys):
    np.save("walk.npy", np.random.default_rng(3).normal(size=300).cumsum())
    assert run("estimate walk.npy --unit pix --log --zero-lag --bins 8 -o a.ecsv") == 0
    assert run("fit a.ecsv --model exponential -o fit.csv") == 0
    length = Table.read("fit.csv")[1]
    assert "cannot constrain length: it is >" in capsys.readouterr().out
    assert 5 < length["low"] < length["value"] and np.isinf(length["high"])


@pytest.mark.parametrize("version", [1, 2, 3])
def test_saved_files_of_every_version_are_fitted(version, capsys):
    path = Path(__file__).parents[1] / f"version{version}.ecsv"
    assert run(f"fit {path} --model exponential:1,1 --fix length -o fit.csv") == 0
    right = jc.io.load(path).fit(jc.models.Exponential(1.0, 1.0), fixed="length", level=0.95)
    amplitudes = [x.amplitude for x in (right.model, right.errors, right.low, right.high)]
    close(list(Table.read("fit.csv")[0])[1:], amplitudes, 1e-6)
    assert f"chi2 {right.chi2:.4g}" in capsys.readouterr().out


def test_errors_give_limits_and_cross_correlations_are_fitted():
    grid, model = jc.Grid(SHAPE, [0, 1], spacing=(0.02, 0.01)), jc.models.Exponential(1.0, 0.02)
    sky = np.asarray(jc.simulate.gaussian(jax.random.key(0), grid, model))
    image("a.fits", sky + 0.3 * VALUES), image("b.fits", -sky + 0.3 * VALUES[::-1])
    assert run("estimate a.fits --bins 6 --errors --reference pairs -o a.ecsv --plot a.png") == 0
    saved = Table.read("a.ecsv")
    assert (saved["low"] < saved["correlation"]).all() and (
        saved["correlation"] < saved["high"]
    ).all()
    close(jc.io.load("a.ecsv").intervals, [saved["low"], saved["high"]])
    assert run("estimate a.fits --cross b.fits --bins 6 --min-sep 0 --errors -o ab.ecsv") == 0
    assert run("fit ab.ecsv --model exponential:,0.02 --fix length -o fit.csv") == 0
    amplitude = Table.read("fit.csv")[0]
    assert abs(amplitude["value"] + 1) < 3 * amplitude["error"] < 1


def test_optimal_weights_are_written_for_the_estimate():
    exposure = 50 * vignetted(SHAPE) * (VALUES > -2)
    image("e.fits", exposure), image("n.fits", np.round(exposure))
    assert run("weights e.fits --model gaussian:0.1,0.1 --mean 1 --bins 5 -o w.fits") == 0
    weights, model = fits.getdata("w.fits"), jc.models.Gaussian(0.1, 0.1)
    before, after = (
        jc.io.read("n.fits", exposure="e.fits", weights=w, bins=5).plan for w in (None, "w.fits")
    )
    assert np.trace(after.covariance(model, mean=1)) < 0.9 * np.trace(
        before.covariance(model, mean=1)
    )
    np.testing.assert_array_equal(weights > 0, exposure > 0)


def test_a_table_of_exposures_gets_a_weight_for_each_row():
    rng = np.random.default_rng(0)
    x, exposure = rng.random((60, 2)), rng.uniform(1, 9, 60)
    Table([*x.T, exposure, rng.normal(size=60)], names=["x", "y", "time", "v"]).write("t.csv")
    line = "t.csv --edges 0,0.3,0.6,1.5"
    assert run(f"weights {line} --column time --model gaussian:1,0.2 --noise 2 -o w.npy") == 0
    plan = jc.prepare(jc.Points(x, [0, 0.3, 0.6, 1.5]), exposure, noise_variance=2 / exposure)
    best = plan.optimize(jc.models.Gaussian(1.0, 0.2)).weights
    weights = jc.io.read("t.csv", column="v", weights="w.npy").weights
    close(weights, best * exposure.sum() / best.sum(), 1e-6)


def test_patches_come_from_a_number_a_column_or_a_file(capsys):
    rng = np.random.default_rng(0)
    x, randoms = np.split(rng.random((1200, 2)) + [150, 20], [200])

    def write(name, x, **columns):
        tile = np.where(x[:, 0] < 150.5, "west", np.where(x[:, 1] < 20.5, "south", "north"))
        Table({"ra": x[:, 0], "dec": x[:, 1], "tile": tile, **columns}).write(name)
        return tile

    values = rng.normal(size=200)
    tiles, random_tiles = write("g.csv", x, value=values), write("r.csv", randoms)
    edges = np.array([0.05, 0.1, 0.2, 0.4])

    def errors(words):
        assert run(f"estimate {words} --edges 0.05,0.1,0.2,0.4 -o out.ecsv") == 0
        return jc.io.load("out.ecsv").estimate.error

    first = errors("g.csv --randoms r.csv --patches 5 --save-patches centres.ecsv")
    close(errors("g.csv --randoms r.csv --patches centres.ecsv"), first)
    saved = Table.read("centres.ecsv")
    sky, centres = jc.Sphere(*x.T, edges), np.c_[saved["ra"], saved["dec"]]
    close(errors("g.csv --patches centres.ecsv"), jc.estimate(sky, values, patches=centres).error)
    close(errors("g.csv --patches tile"), jc.estimate(sky, values, patches=tiles).error)
    right = jc.estimate_catalogue(x, randoms, edges, sky=True, patches=random_tiles, labels=tiles)
    close(errors("g.csv --randoms r.csv --patches tile"), right.error)
    assert "jackknife over 3 patches" in capsys.readouterr().out
    flat = jc.estimate_catalogue(x, randoms, edges, patches=5, sectors=2)
    close(errors("g.csv --randoms r.csv --patches 5 --sectors 2 --flat"), flat.error)

    np.save("map.npy", image := rng.normal(size=(12, 12)))
    np.save("labels.npy", labels := np.indices((12, 12))[0] // 4)
    assert run("estimate map.npy --edges 0,2,4 --patches labels.npy -o map.ecsv") == 0
    right = jc.estimate(jc.Grid((12, 12), [0, 2, 4]), image, patches=labels)
    close(jc.io.load("map.ecsv").estimate.error, right.error)
    assert run("estimate map.npy --patches centres.ecsv") == 1
    assert "own coordinates" in capsys.readouterr().err
