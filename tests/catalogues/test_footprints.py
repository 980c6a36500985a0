"""What is said of randoms, weights and boxes that do not suit their objects."""

import numpy as np
import pytest
from cases import close

import jaxcorr as jc
from jaxcorr.catalogues.groups import PointSet
from jaxcorr.catalogues.objects import checked_objects
from jaxcorr.catalogues.options import Options, View
from jaxcorr.catalogues.periodic import Periodic
from jaxcorr.catalogues.survey import Survey

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
RNG = np.random.default_rng(0)
EDGES = [0.02, 0.1, 0.3]


def check(objects, randoms, weights=None, random_weights=None):
    survey = Survey(
        [PointSet("randoms", "random_", randoms, random_weights, None)], EDGES, Options()
    )
    checked_objects(survey, [PointSet("objects", "", objects, weights, None)], np.dtype(float))


def cone(count, farthest=1.2):
    directions = np.c_[np.ones(count), RNG.uniform(-0.3, 0.3, (count, 2))]
    return (
        directions * (RNG.uniform(1, farthest, count) / np.linalg.norm(directions, axis=1))[:, None]
    )


def test_randoms_of_no_weight_are_no_footprint():
    objects, randoms = RNG.random((300, 2)), RNG.random((4000, 2))
    with pytest.raises(ValueError, match="miss the objects' footprint"):
        check(objects, randoms, random_weights=1.0 * (randoms[:, 0] < 0.5))
    check(objects * [0.5, 1], randoms, random_weights=1.0 * (randoms[:, 0] < 0.5))


def test_repeated_randoms_are_called_that():
    with pytest.warns(UserWarning, match="100% of the randoms repeat"):
        check(RNG.random((300, 2)), np.tile(RNG.random((2000, 2)), (2, 1)))


def test_randoms_that_go_deeper_than_the_objects():
    check(cone(600), cone(4000))
    with pytest.warns(UserWarning, match="beyond all the objects in distance or redshift"):
        check(cone(600), cone(4000, 1.23))


def test_weights_that_the_randoms_lack():
    objects, randoms = RNG.random((900, 2)), RNG.random((5000, 2))
    check(objects, randoms, RNG.lognormal(size=900))
    check(objects, randoms, 1 + 2 * objects[:, 0], 1 + 2 * randoms[:, 0])
    seen = objects[RNG.random(900) < 1 / (1 + 2 * objects[:, 0])]
    check(seen, randoms, 1 + 2 * seen[:, 0])
    with pytest.warns(UserWarning, match="randoms have no weights.*random_weights"):
        check(objects, randoms, 1 + 2 * objects[:, 0])


def test_a_side_that_is_too_long():
    centres = np.repeat(RNG.random((300, 3)), 10, axis=0)
    x = (centres + 0.02 * RNG.normal(size=centres.shape)) % 1
    Periodic(EDGES, 3, Options(view=View(periodic=1))).places("objects", x)
    with pytest.warns(UserWarning, match="side of the periodic box"):
        Periodic(EDGES, 3, Options(view=View(periodic=[1, 1.05, 1]))).places("objects", x)


@pytest.mark.slow
def test_a_template_with_a_large_offset_in_float32(float32, tmp_path):
    objects, randoms = RNG.random((300, 2)) ** [0.8, 1], RNG.random((3000, 2))

    def measured(offset):
        plan = jc.prepare_catalogue(randoms, EDGES, random_templates=[offset + 0.3 * randoms[:, 0]])
        jc.io.save_plan(tmp_path / "plan.npz", plan)
        return jc.io.load_plan(tmp_path / "plan.npz")(
            objects, templates=[offset + 0.3 * objects[:, 0]]
        )

    far, near = measured(60_000), measured(-0.15)
    close(far.w, near.w, 2e-3)
    close(far.amplitudes, near.amplitudes, 1e-3)
