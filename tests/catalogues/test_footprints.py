"""What is said of randoms, weights and boxes that do not suit their objects."""

import jax
import numpy as np
import pytest
from astropy.table import Table
from cases import close
from scipy.spatial import KDTree

import jaxcorr as jc
from jaxcorr.catalogues.groups import PointSet
from jaxcorr.catalogues.objects import checked_objects
from jaxcorr.catalogues.options import Options, View
from jaxcorr.catalogues.periodic import Periodic
from jaxcorr.catalogues.survey import Survey
from jaxcorr.cli import main

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
RNG = np.random.default_rng(0)
EDGES = [0.02, 0.1, 0.3]


def survey(randoms, random_weights=None, edges=EDGES, **options):
    given = [PointSet("randoms", "random_", randoms, random_weights, None)]
    region = Survey(given, edges, Options(**options))
    region.weighted(given, np.dtype(float))
    return region


def check(objects, region, weights=None):
    checked_objects(region, [PointSet("objects", "", objects, weights, None)], np.dtype(float))


def clusters(rng, count, members, width, axes=2):
    """So many in the unit cube, on average."""
    shape = rng.poisson(count * (1 + 8 * width) ** axes), axes
    centres = rng.uniform(-4 * width, 1 + 4 * width, shape)
    x = np.repeat(centres, rng.poisson(members, len(centres)), axis=0)
    x += width * rng.normal(size=x.shape)
    return x[np.all((x > 0) & (x < 1), axis=1)]


def cone(count, farthest=1.2):
    directions = np.c_[np.ones(count), RNG.uniform(-0.3, 0.3, (count, 2))]
    return (
        directions * (RNG.uniform(1, farthest, count) / np.linalg.norm(directions, axis=1))[:, None]
    )


def test_randoms_of_no_weight_are_no_footprint():
    objects, randoms = RNG.random((300, 2)), RNG.random((4000, 2))
    half = survey(randoms, 1.0 * (randoms[:, 0] < 0.5))
    with pytest.raises(ValueError, match="miss the objects' footprint"):
        check(objects, half)
    check(objects * [0.5, 1], half)
    check(objects * [0.5, 1], survey(randoms, np.where(randoms[:, 0] < 0.5, 1, 1e-4)))


def test_a_few_strays_are_refused_but_not_a_thin_outskirt():
    objects, randoms = RNG.random((1000, 2)), RNG.random((8000, 2))
    with pytest.raises(ValueError, match="1.0% of the objects lie far from any random"):
        check(objects + 1.5 * (np.arange(1000) < 10)[:, None], survey(randoms))
    check(RNG.standard_t(2, (1000, 2)), survey(RNG.standard_t(2, (8000, 2))))


def test_repeated_randoms_are_refused_if_a_bin_would_hold_their_pairs():
    objects, twice = RNG.random((300, 2)), np.tile(RNG.random((2000, 2)), (2, 1))
    with pytest.raises(ValueError, match="100% of the randoms repeat.*start the bins above zero"):
        check(objects, survey(twice, edges=[0, 0.1]))
    with pytest.warns(UserWarning, match="100% of the randoms repeat"):
        check(objects, survey(twice))
    check(objects.round(2), survey(RNG.random((4000, 2)).round(2), edges=[0, 0.1]))


def test_randoms_that_go_deeper_than_the_objects():
    check(cone(1000), survey(cone(6000)))
    with pytest.raises(ValueError, match="beyond all the objects in distance or redshift"):
        check(cone(1000), survey(cone(6000, 1.23)))
    check(cone(1000), survey(cone(6000, 1.23), shells=0.01))


def test_randoms_in_a_hole_of_the_objects():
    objects = RNG.random((3000, 2))
    objects = objects[np.abs(objects - 0.5).max(axis=1) > 0.35]
    with pytest.raises(ValueError, match="of the randoms lie far from any of the objects"):
        check(objects, survey(RNG.random((8000, 2))))


def test_shuffled_redshifts_need_shells():
    objects, randoms = cone(300), cone(3000)
    check(objects, survey(randoms))
    distances = RNG.choice(np.linalg.norm(objects, axis=1), 3000)
    copies = np.float32(randoms * (distances / np.linalg.norm(randoms, axis=1))[:, None])
    with pytest.raises(ValueError, match=r"copies of.*--shells.*0.0039 is a good width"):
        check(objects, survey(copies))
    check(objects, survey(copies, shells=0.004))


def test_a_side_that_is_too_long():
    centres = np.repeat(RNG.random((1000, 3)), 10, axis=0)
    x = (centres + 0.01 * RNG.normal(size=centres.shape)) % 1
    check(x, Periodic(EDGES, 3, Options(view=View(periodic=1))))
    for corner in (0, -0.5):
        with pytest.raises(ValueError, match="fill only 90.9% of the periodic box along axis 1"):
            check(x + corner, Periodic(EDGES, 3, Options(view=View(periodic=[1, 1.1, 1]))))
    check(x[:500], survey(RNG.random((5000, 3)), view=View(periodic=[1, 2, 1])))


def test_weights_that_the_randoms_lack():
    objects, randoms = RNG.random((3000, 2)), RNG.random((16_000, 2))
    plain, rising = survey(randoms), 1 + 2 * objects[:, 0]
    seen = RNG.random(3000) < 1 / rising
    check(objects[seen], plain, rising[seen])
    check(objects, plain, RNG.lognormal(size=3000))
    for weights in (rising, rising * RNG.uniform(1, 2, 3000)):
        with pytest.raises(ValueError, match="unweighted objects.*random_weights=1"):
            check(objects, plain, weights)
    for stated in (1 + 2 * randoms[:, 0], np.ones(16_000), 1):
        check(objects, survey(randoms, stated), rising)


def test_fkp_weights_are_found_in_a_shell_about_the_observer():
    def shell(count):
        x = RNG.normal(size=(count, 3))
        return x * (RNG.triangular(1, 1, 1.3, count) / np.linalg.norm(x, axis=1))[:, None]

    objects = shell(3000)
    fkp = 1 / (1 + 20 * (1.3 - np.linalg.norm(objects, axis=1)))
    with pytest.raises(ValueError, match="random_weights"):
        check(objects, survey(shell(16_000)), fkp)


def test_marks_that_follow_the_density_are_not_taken_for_fkp_weights():
    x = clusters(RNG, 300, 10, 0.02)
    crowding = KDTree(x).query_ball_point(x, 0.02, return_length=True)
    region = survey(RNG.random((16_000, 2)))
    check(x, region, 1 + (RNG.random(len(x)) < crowding / 40))  # As for fibres that collide.
    check(x, region, crowding * RNG.lognormal(size=len(x)))


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind", [(500, 2, 0.01), (40, 20, 0.03), (8, 100, 0.15), (100, 10, 0.03, 3)]
)
def test_clustered_objects_with_weights_for_completeness_are_seldom_refused(kind):
    """At one in a thousand, 1,000 fields would have over three refusals once in fifty times."""
    rng, refused = np.random.default_rng(11), 0
    region = survey(rng.random((12_000, (*kind, 2)[3])))
    for _ in range(1000):
        x = clusters(rng, *kind)
        weights = 1 + rng.uniform(0, 2) * x[:, 0]
        seen = rng.random(len(x)) < 1 / weights
        try:
            check(x[seen], region, weights[seen])
        except ValueError:
            refused += 1
    assert refused <= 3


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["survey", "box"])
def test_every_kind_of_plan_refuses_them_until_a_number_is_stated(kind, tmp_path):
    objects, others = RNG.random((2, 2000, 2))
    weights, randoms = 1 + 5 * objects[:, 0], RNG.random((10_000, 2)) if kind == "survey" else None
    options = {"periodic": [1.0, 1.0]} if kind == "box" else {}

    def calls(stated):
        plan = jc.prepare_catalogue(randoms, EDGES, random_weights=stated, **options)
        jc.io.save_plan(tmp_path / "plan.npz", plan)
        joint = jc.prepare_joint([plan, plan], patches=4)
        return plan, [
            lambda: plan(objects, weights),
            lambda: jc.io.load_plan(tmp_path / "plan.npz")(objects, weights),
            lambda: plan(others, other=objects, other_weights=weights),
            lambda: joint([others, objects], [None, weights])[1, 1],
        ]

    traced = jax.jit(lambda plan, x, weights: plan(x, weights).naive_w)
    plan, refused = calls(None)
    for call in refused:
        with pytest.raises(ValueError, match="random_weights=1"):
            call()
    assert np.isnan(traced(plan, objects, weights)).all()
    assert np.isfinite(jax.jit(lambda w: plan(objects, w).naive_w)(RNG.permutation(weights))).all()
    plan, passed = calls(1)
    first, saved, crossed, joint = (call().naive_w for call in passed)
    close([saved, joint, traced(plan, objects, weights)], [first] * 3, 1e-9)
    assert first[0] > 0.08 > np.abs(crossed).max()


@pytest.mark.slow
def test_the_command_takes_a_number_as_the_randoms_weights(tmp_path, capsys):
    objects, randoms = RNG.random((2000, 2)), RNG.random((10_000, 2))
    weights = 1 + 5 * objects[:, 0]
    Table([*objects.T, weights], names=["x", "y", "fkp"]).write(tmp_path / "g.csv")
    Table(randoms, names=["x", "y"]).write(tmp_path / "r.csv")
    line = (
        f"estimate {tmp_path}/g.csv --randoms {tmp_path}/r.csv --weights fkp --edges 0.02,0.1,0.3"
    )
    assert main(line.split()) != 0
    assert "--random-weights" in capsys.readouterr().err
    assert main(f"{line} --random-weights 1 -o {tmp_path}/w.ecsv".split()) == 0
    right = jc.estimate_catalogue(objects, randoms, EDGES, weights=weights, random_weights=1)
    close(jc.io.load(tmp_path / "w.ecsv").estimate.naive_w, right.naive_w, 1e-9)


def test_weights_in_another_order_than_the_positions():
    table = pytest.importorskip("pandas").DataFrame(RNG.random((50, 3)), columns=list("xyw"))
    with pytest.raises(ValueError, match="align them first"):
        check(table[["x", "y"]], survey(RNG.random((500, 2))), table.w[::-1])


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
