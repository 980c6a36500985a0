"""The command on maps."""

import inspect
import re
import subprocess
import sys
import time

import numpy as np
import pytest
import surface
from astropy.table import Table
from cases import close, sigmas
from files import SHAPE, VALUES, image, run

import jaxcorr as jc
from jaxcorr.cli import main, terminal

pytestmark = pytest.mark.usefixtures("in_a_scratch_folder")


def test_counts_to_table_and_plot(capsys):
    counts, exposure = np.abs(VALUES * 5).round().astype(">i2"), np.maximum(VALUES + 1.5, 0)
    image("n.fits", counts, OBJECT=r"$\broken{ <b>")
    image("e.fits", exposure, BUNIT="s")
    line = "estimate n.fits --exposure e.fits --background 0.1 --bins 5 --unit arcmin"
    assert run(f"{line} -o out.ecsv --plot out.png") == 0
    table = Table.read("out.ecsv")
    grid = jc.Grid(SHAPE, [*table["lower"], table["upper"][-1]], spacing=(1.2, 0.6))
    close(
        table["correlation"], jc.estimate_counts(grid, counts, exposure, spurious=0.1).correlation
    )
    assert (
        table["correlation"].unit == "ct2 / s2"
        and "Separations in arcmin" in capsys.readouterr().out
    )
    with open("out.png", "rb") as stream:
        assert stream.read(4) == b"\x89PNG"


@pytest.mark.slow
def test_a_negative_background_leaves_the_mean_unknown(capsys):
    pattern = np.random.default_rng(0).random(SHAPE)
    image("n.fits", np.round(50 - 30 * pattern)), image("b.fits", pattern)
    assert run("estimate n.fits --counts --background b.fits --free-background --bins 4") == 0
    shown = capsys.readouterr().out
    assert "background is negative" in shown and "field_w" not in shown and "\nmean" not in shown


@pytest.mark.slow
def test_templates_trend_background_psf_and_zero_point(capsys):
    rng = np.random.default_rng(0)
    exposure, dust, psf = rng.uniform(1, 3, SHAPE), rng.random(SHAPE), np.array([[1.0, 2], [0, 1]])
    counts = rng.poisson((3 + dust) * exposure + 2)
    for name, values in {"n": counts, "e": exposure, "dust": dust, "psf": psf}.items():
        image(f"{name}.fits", values)
    line = (
        "estimate n.fits --exposure e.fits --background 2.6 --free-background --template dust.fits"
    )
    assert (
        run(f"{line} --trend 1 --psf psf.fits --bins 6 --reference pairs -o out.ecsv --plot a.png")
        == 0
    )
    saved, shown = jc.io.load("out.ecsv"), capsys.readouterr().out
    grid = jc.Grid(SHAPE, saved.settings["edges"], spacing=(0.02, 0.01))
    options = {"templates": dust, "trend": 1, "psf": psf, "free_background": True}
    plan, model = (
        jc.prepare_counts(grid, exposure, spurious=2, **options),
        jc.models.Gaussian(1.0, 0.03),
    )
    close(
        Table.read("out.ecsv")["correlation"], plan(counts).relative_to("pairs").correlation, 1e-9
    )
    close(saved.plans()[0].expected(model).correlation, plan.expected(model).correlation, 1e-9)
    assert Table.read("out.ecsv")["known_up_to"][0] == "a + b r^2" and "a + b r^2" in shown
    assert (
        f"background at {(1 + plan(counts).amplitudes[1]) / 1.3:.3f}" in shown
        and "flat grid" in shown
    )
    image("dust.fits", np.where(dust > 0.9, np.nan, dust))
    assert run(line) == 1 and "template 1 is NaN" in capsys.readouterr().err


def test_one_corrected_shape_is_printed_beside_the_naive_one(capsys):
    image("map.fits")
    for option, name, zero in [
        ("", "field_correlation", "over all pairs in the field is zero"),
        ("--reference bins", "correlation", "over the bins is zero"),
    ]:
        assert run(f"estimate map.fits --edges 0,0.1,0.2,0.26 -o out.ecsv {option}") == 0
        shown = capsys.readouterr().out
        header, *rows = [x.split() for x in shown.splitlines() if not x.startswith("#")][:4]
        assert header[3:] == [name, "naive"] and zero in shown
        close([float(row[3]) for row in rows], Table.read("out.ecsv")[name], 1e-4)


@pytest.mark.slow
def test_stack_and_cross(capsys):
    grid, fields = jc.Grid(SHAPE, [0, 0.05, 0.1, 0.3], spacing=(0.02, 0.01)), []
    image("map.fits")
    for k in range(3):
        image(f"{k}.fits", VALUES ** (k + 2))
        assert run(f"estimate {k}.fits --cross map.fits --edges 0,0.05,0.1,0.3 -o {k}.ecsv") == 0
        fields.append(jc.estimate_cross(grid, VALUES ** (k + 2), VALUES))
    assert run("stack 0.ecsv 1.ecsv 2.ecsv --weights 1,2,3 -o all.csv") == 0
    table, joint = Table.read("all.csv"), jc.stack(fields, [1, 2, 3])
    close([table["correlation"], table["error"]], [joint.correlation, joint.error])
    assert "jackknife over 3 fields" in capsys.readouterr().out


@pytest.mark.slow
def test_error_bars_for_a_given_model_state_their_assumption(capsys):
    image("map.fits")
    options = "--log --bins 4 --noise-variance 0.5 --error-model exponential:1,0.05"
    assert run(f"estimate map.fits {options} -o out.ecsv") == 0
    table = Table.read("out.ecsv")
    grid = jc.Grid(SHAPE, table.meta["settings"]["edges"], spacing=(0.02, 0.01))
    covariance = jc.covariance(grid, jc.models.Exponential(1, 0.05), noise_variance=0.5)
    close(table["error"], np.sqrt(np.diag(covariance)))
    assert "assuming a homogeneous Gaussian field" in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.optimised
def test_fitted_error_bars_cover():
    grid, model = jc.Grid((20, 20), np.linspace(0, 27, 9)), jc.models.Exponential(1.0, 1.5)
    r = np.asarray(grid.separations())
    maps = np.random.default_rng(0).multivariate_normal(np.zeros(400), model(r) + np.eye(400), 150)
    target, scores = jc.expected(grid, lambda r: model(r) + (r == 0)).correlation, []
    for values in maps:
        np.save("map.npy", values.reshape(20, 20))
        data = jc.io.read("map.npy", grid.bins.edges, unit="pix")
        estimate = data.plan.error_bars(data.measure().estimate).estimate
        scores.append(np.abs(estimate.correlation - target) / estimate.error)
    # The estimates have heavy tails, so one sigma holds more than 68% even with the true model.
    assert sigmas(np.mean(np.array(scores) < 2, axis=1)[:, None], 0.954) < 4
    assert sigmas(np.mean(np.array(scores) < 1, axis=1)[:, None], 0.954) > 4


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "required"),
        ("estimate absent.fits", "not a file"),
        ("estimate map.fits --exposure absent.fits", "not a file"),
        ("estimate map.fits --counts", "counts is negative"),
        ("estimate map.fits --background 1", "--exposure"),
        ("estimate map.fits --bins 0", "at least 1"),
        ("estimate map.fits --bins many", "invalid int"),
        ("estimate map.fits --bins 4 --bins 5", "--bins is given twice"),
        ("estimate map.fits --sky --flat", "--sky/--flat is given twice"),
        ("estimate map.fits --where X>1", "--where does not apply"),
        ("estimate map.fits --redshift z", "--redshift does not apply to a map without --randoms"),
        ("estimate map.fits --max-sep -1", "lower < upper"),
        ("estimate map.fits --edges 0,2,1", "increasing"),
        ("estimate map.fits --unit parrots", "not a unit"),
        ("estimate map.fits --energy 1 2", "not an event list"),
        ("estimate map.fits --error-model cubic:1", "Cannot read the model"),
        ("estimate map.fits -o map.fits", "never overwritten"),
        ("estimate map.fits[0] --plot map.fits", "never overwritten|Cannot plot"),
        ("estimate map.fits[0] -o map.fits", "never overwritten"),
        ("estimate map.fits -o nowhere/out.ecsv", "does not exist"),
        ("estimate map.fits -o x.png --plot x.png", "same name"),
        ("stack map.fits", "not a whole jaxcorr result"),
        ("stack absent.ecsv", "absent.ecsv"),
    ],
)
def test_a_mistake_gives_one_line(line, message, capsys):
    image("map.fits")
    assert run(line) in (1, 2)
    (error,) = capsys.readouterr().err.splitlines()
    assert re.match(f"jaxcorr: error: .*({message})", error)


def test_repeated_masks_are_multiplied_and_a_repeated_value_counts_once():
    rows, columns = np.indices(SHAPE)
    for name, values in {"a": VALUES, "top": rows > 2, "half": 0.5 + 0.5 * (columns > 3)}.items():
        np.save(name, 1.0 * values)
    masks = "--mask top.npy --mask half.npy --mask half.npy"
    assert run(f"estimate a.npy --edges 0,2,5 --unit pix --unit pix {masks} -o a.ecsv") == 0
    right = jc.estimate(jc.Grid(SHAPE, [0, 2, 5]), VALUES, (rows > 2) * (1 + (columns > 3)))
    close(jc.io.load("a.ecsv").estimate.correlation, right.correlation)


def test_the_readers_keywords_are_the_commands_flags():
    flags = {x.removeprefix("--").replace("-", "_") for x in surface.flags()["estimate"]}
    for reader in (jc.io.read, jc.io.read_catalogue):
        assert set(inspect.signature(reader).parameters) - flags == {"path", "templates"}
        assert "max_sep: last edge" in reader.__doc__
    with pytest.raises(TypeError, match="no option 'maxsep'; did you mean 'max_sep'"):
        jc.io.read("map.fits", maxsep=1)


def test_a_missing_extra_says_what_to_install():
    code = "import sys; sys.modules['astropy'] = None; from jaxcorr.cli import main; "
    code += "sys.exit(main(['estimate', 'map.fits']))"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 1 and "jaxcorr[cli]" in done.stderr and done.stderr.count("\n") == 1


def test_long_work_shows_progress(monkeypatch, capsys):
    monkeypatch.setattr(terminal, "PATIENCE", 0.0)
    shown = ""
    with terminal.working("summing"):
        for _ in range(1000):
            time.sleep(0.01)
            if shown := capsys.readouterr().err:
                break
    assert "summing" in shown


@pytest.mark.slow
def test_demo(capsys):
    assert run("demo --plot demo.png") == 0
    naive, corrected = map(float, re.findall(r"([\d.]+)%", capsys.readouterr().out))
    assert naive > 25 and corrected < 3


@pytest.mark.slow
@pytest.mark.parametrize(
    "line",
    [
        "rosat/counts.fits.gz --exposure rosat/exposure.fits.gz "
        "--background rosat/background.fits.gz",
        "chandra/counts.fits --counts --rebin 4 --log --errors",
        "wmap/w_band_masked.fits --rebin 2 --errors",
        "wmap/v_band.fits --mask wmap/mask.fits --cross wmap/w_band.fits",
    ],
)
def test_real_observations(data, line):
    words = [str(data / word) if "/" in word else word for word in line.split()]
    assert main(["estimate", *words, "-o", "out.ecsv", "--plot", "out.png"]) == 0
    result = jc.io.load("out.ecsv").estimate
    assert result.valid.sum() >= 10 and np.argmax(result.correlation) < 2
