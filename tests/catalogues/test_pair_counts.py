"""Pair counts, replicas, sub-boxes, cells under a slop, and the scatter of mocks."""

import jax
import numpy as np
import pytest
from cases import close, sigmas, slow_but

import jaxcorr as jc

RNG = np.random.default_rng(0)
EDGES = np.array([0.05, 0.1, 0.2, 0.4])


def kinds(counts):
    return np.array([counts.dd, counts.dr, counts.rd, counts.rr])


def landy_szalay(counts):
    return (counts.dd - counts.dr - counts.rd + counts.rr) / counts.rr


@pytest.mark.parametrize("kind", slow_but(["one", "two", "own randoms", "trend"], "one"))
def test_counts_and_their_replicas_against_brute_force(kind):
    sets = [(RNG.random((n, 2)), RNG.uniform(0.5, 2, n)) for n in (60, 400, 50, 300)]
    options = {"weights": sets[0][1], "random_weights": sets[1][1], "trend": int(kind == "trend")}
    if kind in ("two", "own randoms"):
        options |= {"other": sets[2][0], "other_weights": sets[2][1]}
    if kind == "own randoms":
        options |= {"other_randoms": sets[3][0], "other_random_weights": sets[3][1]}
    centres = np.array([[0.2, 0.2], [0.8, 0.3], [0.5, 0.8]])
    found = jc.estimate_catalogue(sets[0][0], sets[1][0], EDGES, patches=centres, **options)

    def counted(first, second, patch=-1):
        (x, a), (y, b) = sets[first], sets[second]
        r = np.linalg.norm(x[:, None] - y, axis=-1)
        inside = [
            np.linalg.norm(z[:, None] - centres, axis=-1).argmin(axis=1) == patch for z in (x, y)
        ]
        ends = 1.0 * inside[0][:, None] + inside[1]
        kept = np.outer(a, b) * (r > 0) * np.where(ends == 1, 1 - 3 / (2 + 2 * 2**0.5), ends == 0)
        return np.histogram(r, EDGES, weights=kept)[0] / kept.sum()

    d, r = 2 * ("other" in options), 1 + 2 * ("other_randoms" in options)
    ends = (0, d), (0, r), (1, d), (1, r)
    close(kinds(found.pair_counts), [counted(*each) for each in ends])
    right = np.array([[counted(*each, patch) for patch in range(3)] for each in ends])
    close(kinds(found.pair_counts.replicas), right)
    if kind != "trend":
        close(landy_szalay(found.pair_counts), found.naive_w)


@pytest.mark.parametrize("kind", slow_but(["catalogue", "map", "stack"], "stack"))
def test_replicas_give_the_covariance_in_any_zero(kind):
    grid = jc.Grid((12, 12), [0, 1.5, 3, 5])
    if kind == "catalogue":
        found = jc.estimate_catalogue(RNG.random((90, 2)), RNG.random((700, 2)), EDGES, patches=5)
    elif kind == "map":
        found = jc.estimate(grid, RNG.normal(3, 1, (12, 12)), patches=5)
    else:
        fields = jax.vmap(jc.prepare(grid))(RNG.normal(3, 1, (5, 12, 12)))
        found = jc.stack(fields)
        close(found.replicas[0], jc.stack(fields[1:], errors=None).correlation)
    for each in (found, found.relative_to("field"), found.relative_to("pairs")):
        close(4 * np.cov(each.replicas.T, ddof=0), each.covariance)
        close(4 * np.cov(each.w_replicas.T, ddof=0), each.w_covariance)
    assert found.with_covariance(found.covariance).replicas is None


def test_the_scatter_of_mocks_is_their_sample_covariance():
    plan = jc.prepare_catalogue(None, EDGES, periodic=[1, 1])
    mocks = [plan(RNG.random((count, 2))) for count in range(100, 120)]
    found = jc.stack(mocks, errors="scatter")
    close(found.w_covariance, np.cov([each.w for each in mocks], rowvar=False))
    close(found.field_w_error, np.std([each.field_w for each in mocks], axis=0, ddof=1))
    pooled = np.average([each.pair_counts.dd for each in mocks], 0, np.arange(100, 120) ** 2)
    close(found.pair_counts.dd, pooled)
    with pytest.raises(ValueError, match="two fields or more"):
        jc.stack(mocks[:1], errors="scatter")


def clusters(rng, centres, members, width):
    x = np.repeat(rng.random((centres, 3)), rng.poisson(members, centres), axis=0)
    return (x + width * rng.normal(size=x.shape)) % 1


@pytest.mark.slow
@pytest.mark.parametrize("members", [0, 3])
def test_sub_boxes_give_the_scatter_of_boxes(members):
    rng, edges = np.random.default_rng(1), [0.01, 0.03, 0.06, 0.1, 0.15]
    plan, plain = (jc.prepare_catalogue(None, edges, periodic=1, patches=n) for n in (27, None))
    mocks = [
        clusters(rng, rng.poisson(1000), 3, 0.015) if members else rng.random((3000, 3))
        for _ in range(150)
    ]
    found = list(map(plan, mocks))
    close(found[0].field_w, plain(mocks[0]).field_w)
    shapes, errors = (
        np.array([getattr(x, name) for x in found]) for name in ("field_w", "field_w_error")
    )
    assert sigmas((shapes - shapes.mean(axis=0)) ** 2 - errors**2, 0) < 3.5
    assert sigmas((shapes - shapes.mean(axis=0)) ** 2 - errors**2 / 2, 0) > 3.5


@pytest.mark.slow
def test_sub_boxes_are_laid_out_and_are_like_patches_of_randoms():
    plan = jc.prepare_catalogue(None, EDGES, periodic=[1, 2, 1], patches=16)
    close(plan.patches.centres[[0, -1]], [[0.25, 0.25, 0.25], [0.75, 1.75, 0.75]])
    x = RNG.random((400, 3)) * [1, 2, 1]
    assert (plan.labels_of(x) == (2 * x).astype(int) @ [8, 2, 1]).all()
    options = {"periodic": [1, 2, 1], "patches": plan.patches.centres}
    randoms = RNG.random((30_000, 3)) * [1, 2, 1]
    right = jc.estimate_catalogue(x, randoms, EDGES, **options)
    np.testing.assert_allclose(plan(x).field_w_error, right.field_w_error, rtol=0.15)
    slabs = jc.prepare_catalogue(None, EDGES, periodic=1, patches=(1, 1, 5))
    close(slabs.patches.centres[:, 2], np.arange(0.1, 1, 0.2))
    with pytest.raises(ValueError, match="cut into sub-boxes"):
        jc.prepare_catalogue(None, EDGES, periodic=1, patches=RNG.random((5, 3)))


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("basis", ["tophat", "linear"])
@pytest.mark.parametrize("kind", ["survey", "templates", "sectors", "box"])
def test_cells_stay_close_to_exact_sums(kind, basis, monkeypatch):
    monkeypatch.setattr("jaxcorr.sums.tree.coarse.FAR_COST", 100)
    rng, edges = np.random.default_rng(2), jc.log_edges(0.01, 0.15 if kind == "box" else 0.3, 5)
    x = clusters(rng, 400, 100 if kind == "box" else 10, 0.03)[:, :2]
    randoms = None if kind == "box" else rng.random((20_000, 2))
    options = {"periodic": [1, 1]} if kind == "box" else {"patches": 12}
    options |= {"sectors": 3} if kind == "sectors" else {}
    given = {}
    if kind == "templates":
        options["random_templates"], given["templates"] = (
            np.sin(30 * z[:, 0]) for z in (randoms, x)
        )
    plans = [jc.prepare_catalogue(randoms, edges, slop=s, basis=basis, **options) for s in (0.3, 0)]
    assert kind == "box" or not plans[0].counted.counter.is_exact_where_shown
    found, right = (plan(x, **given) for plan in plans)
    error = 0.02 * right.field_w.max() if kind == "box" else right.field_w_error
    assert 0 < np.sqrt(np.mean(((found.field_w - right.field_w) / error) ** 2)) < 0.5
    close(kinds(found.pair_counts) / kinds(right.pair_counts), np.ones((4, 1)) + 0 * found.w, 0.04)
    if found.error is not None:
        np.testing.assert_allclose(found.field_w_error, right.field_w_error, rtol=0.15)


@pytest.mark.slow
def test_objects_far_from_their_patch_are_refused_under_a_slop():
    randoms, x = RNG.random((60_000, 2)), RNG.random((500, 2))
    labels = [(4 * z[:, 0]).astype(int) for z in (randoms, x)]
    plan = jc.prepare_catalogue(randoms, EDGES, slop=0.3, patches=labels[0])
    assert plan(x, labels=labels[1]).valid.all()
    with pytest.raises(ValueError, match="far from the randoms of their patch"):
        plan(x, labels=3 - labels[1])
