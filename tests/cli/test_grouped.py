"""`--groups` and `--shells`, and their saved files."""

import numpy as np
import oracle
import pytest
from astropy.table import Table
from cases import close

import jaxcorr as jc
from jaxcorr.cli import main

pytestmark = pytest.mark.usefixtures("in_a_scratch_folder")
ROWS, COLUMNS = np.indices((48, 48))
CHIPS = ROWS // 12 * 4 + COLUMNS // 12


def run(line):
    return main(line.split())


@pytest.mark.slow
def test_the_defaults_leave_little_bias_on_chips_and_the_file_is_whole(capsys):
    values = np.random.default_rng(0).normal(size=(48, 48)) + CHIPS
    np.save("map.npy", values)
    np.save("chips.npy", CHIPS)
    assert run("estimate map.npy --groups chips.npy -o a.ecsv") == 0
    shown = capsys.readouterr()
    assert "Offsets of the 16 group" in shown.out
    saved = jc.io.load("a.ecsv")
    (plan,) = saved.plans()
    close(saved.estimate.correlation, plan(values).correlation)
    close(
        saved.estimate.mean + saved.estimate.offsets,
        np.bincount(CHIPS.ravel(), values.ravel()) / 144,
    )
    assert saved.estimate.group_labels == tuple(range(16))
    close(Table.read("a.ecsv").meta["offsets"], saved.estimate.offsets)
    read = jc.io.read("map.npy", groups="chips.npy", unit="pix")
    close(read.plan(values).correlation, saved.estimate.correlation)
    mean = plan.expected(model := jc.models.Gaussian(1.0, 6.0))
    r = oracle.euclidean(oracle.grid_positions(CHIPS.shape))
    c, edges = np.asarray(model(r)), np.r_[mean.lower, np.inf]
    sums, pairs = (np.histogram(r, edges, weights=x)[0] for x in (c, None))
    close(mean.field_correlation, sums / pairs - c.mean(), 0.01)


@pytest.mark.filterwarnings("ignore:.*no WCS")
def test_labels_are_read_from_a_map_a_word_or_a_column():
    rng = np.random.default_rng(0)
    np.save("map.npy", rng.normal(size=(48, 48)))
    np.save("chips.npy", CHIPS)
    assert (
        jc.io.read("map.npy", groups="chips.npy", rebin=4).field.groups == CHIPS[::4, ::4]
    ).all()
    assert (jc.io.read("map.npy", groups="columns").field.groups == COLUMNS).all()
    with pytest.raises(ValueError, match="would merge samples of different groups"):
        jc.io.read("map.npy", groups="chips.npy", rebin=5)
    with pytest.raises(FileNotFoundError, match="nor 'rows' or 'columns'"):
        jc.io.read("map.npy", groups="lines")
    x, y, value = rng.random((3, 30))
    value[4], nights = np.nan, np.tile(["=a", "b"], 15)
    Table({"x": x, "y": y, "night": nights, "value": value}).write("t.csv")
    assert (jc.io.read("t.csv", groups="night").field.groups == np.delete(nights, 4)).all()


@pytest.mark.slow
def test_a_survey_with_shuffled_redshifts(capsys):
    rng = np.random.default_rng(0)
    objects, randoms = (rng.uniform([0, 0, 100], [20, 20, 140], (n, 3)) for n in (200, 2000))
    randoms[:, 2] = np.tile(objects[:, 2], 10)
    for name, x in {"g.csv": objects, "r.csv": randoms}.items():
        Table(
            [*x.T, np.where(x[:, 0] < 10, "east", "west")], names=["ra", "dec", "dist", "cap"]
        ).write(name)
    line = "estimate g.csv --randoms r.csv --distance dist --unit Mpc --edges 1,6,12,20 --mu 2"
    assert run(f"{line} -o plain.ecsv") != 0
    assert "--shells" in capsys.readouterr().err
    assert run(f"{line} --shells 4 -o a.ecsv") == 0
    shown = capsys.readouterr()
    assert "--shells" not in shown.err and "a + f(pi)" in shown.out
    x, y = (
        jc.comoving_positions(*z.T[:2], distance=z[:, 2], unit="Mpc").value
        for z in (objects, randoms)
    )
    saved, right = jc.io.load("a.ecsv"), jc.estimate_catalogue(x, y, [1, 6, 12, 20], mu=2, shells=4)
    close([saved.estimate.w, saved.plans()[0](x).w], [right.w] * 2, 1e-9)
    assert saved.estimate.hidden_modes == ("f(pi)",)
    assert run("fit a.ecsv --model gaussian:0.1,5 --fix length") == 0

    assert run(f"{line} --groups cap -o b.ecsv") == 0
    assert "east: " in capsys.readouterr().out
    jc.io.save_plan("plan.npz", jc.io.load("b.ecsv").plans()[0])
    again = jc.io.load_plan("plan.npz")(x, groups=np.where(objects[:, 0] < 10, "east", "west"))
    close(again.w, jc.io.load("b.ecsv").estimate.w, 1e-9)
