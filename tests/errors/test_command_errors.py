"""Which errors the command gives."""

import numpy as np
import pytest
from astropy.table import Table
from cases import close
from files import run

import jaxcorr as jc

pytestmark = [pytest.mark.usefixtures("in_a_scratch_folder"), pytest.mark.slow]


def test_an_error_model_gains_the_noise_that_the_self_pairs_show():
    np.save("a.npy", 3 * np.random.default_rng(0).normal(size=(24, 24)))
    line = "estimate a.npy --unit pix --min-sep 0.5 --max-sep 8.5 --bins 4"
    assert run(f"{line} --error-model exponential:0.1,2 -o a.ecsv") == 0
    stated = jc.prepare(jc.Grid((24, 24), jc.linear_edges(0.5, 8.5, 4)), noise_variance=9.0)
    right = stated.covariance(jc.models.Exponential(0.1, 2.0), reference="field")
    close(jc.io.load("a.ecsv").estimate.field_error, np.diag(right) ** 0.5, 0.2)


def test_patches_that_are_wide_enough_keep_their_jackknife():
    objects, randoms = np.split(np.random.default_rng(0).random((3400, 2)), [400])
    for name, x in (("g.csv", objects), ("r.csv", randoms)):
        Table(x, names=["x", "y"]).write(name)
    line = "estimate g.csv --randoms r.csv --min-sep 0.02 --max-sep 0.22 --bins 4"
    assert run(f"{line} --patches 12 -o a.ecsv") == 0
    right = jc.estimate_catalogue(objects, randoms, jc.linear_edges(0.02, 0.22, 4), patches=12)
    close(jc.io.load("a.ecsv").estimate.field_w_error, right.field_w_error, 1e-9)


@pytest.mark.parametrize("option", ["--errors", "--error-model gaussian:0.5,0.05"])
def test_the_command_and_python_give_a_catalogue_the_same_errors(option):
    rng = np.random.default_rng(0)
    objects = (rng.random((100, 2)).repeat(4, axis=0) + rng.normal(0, 0.04, (400, 2))) % 1
    randoms = rng.random((3000, 2))
    for name, x in (("g.csv", objects), ("r.csv", randoms)):
        Table(x, names=["x", "y"]).write(name)
    line = "estimate g.csv --randoms r.csv --min-sep 0.02 --max-sep 0.22 --bins 4"
    assert run(f"{line} {option} -o a.ecsv") == 0
    saved = jc.io.load("a.ecsv")
    plan = jc.prepare_catalogue(randoms, jc.linear_edges(0.02, 0.22, 4))
    model = None if option == "--errors" else jc.models.Gaussian(0.5, 0.05)
    right = plan.error_bars(plan(objects), model)
    close(saved.estimate.w_covariance, right.estimate.w_covariance, 1e-6)
    assert saved.settings["errors"] == right.assumption
