"""Catalogues whose randoms are scaled to the objects in each group, or each shell."""

import jax
import numpy as np
import oracle
import pytest
from cases import close, sigmas, slow_but

import jaxcorr as jc

pytestmark = pytest.mark.filterwarnings("ignore:.*(randoms for each|at the same place)")

RNG = np.random.default_rng(0)
OBJECTS, OTHER, RANDOMS = (RNG.random((n, 3)) + [0, 0, 1] for n in (90, 70, 300))
WEIGHTS, RANDOM_WEIGHTS = (RNG.uniform(0.5, 2, n) for n in (90, 300))
EDGES = [0, 0.2, 0.4, 0.7, 1.1, 1.8]
WIDTH = 0.6


def shell(x):
    return (np.linalg.norm(x, axis=1) // WIDTH).astype(int)


def indicators(x):
    return np.array([shell(x) == k for k in np.unique(shell(RANDOMS))], float)


def test_shells_match_the_sum_over_distinct_objects():
    plan = jc.prepare_catalogue(RANDOMS, EDGES, random_weights=RANDOM_WEIGHTS, shells=WIDTH)
    found = plan(OBJECTS, WEIGHTS)
    u, alpha = WEIGHTS / WEIGHTS.sum(), RANDOM_WEIGHTS / RANDOM_WEIGHTS.sum()
    # Each shell's objects are weighted up to its share of the randoms.
    v = u * (indicators(RANDOMS) @ alpha / (indicators(OBJECTS) @ u) @ indicators(OBJECTS))
    # Each object is a point less its own group's randoms, and meets every other object.
    same = (shell(OBJECTS)[:, None] == shell(RANDOMS)) * alpha
    rows = np.c_[np.eye(90), -same / same.sum(axis=1, keepdims=True)] * v[:, None]
    d = oracle.membership(oracle.euclidean(np.r_[OBJECTS, RANDOMS]), EDGES) * (1 - np.eye(390))
    d[:, 90:, 90:] /= 1 - alpha @ alpha
    sums = np.sum(rows @ d @ rows.T * (1 - np.eye(90)), axis=(1, 2))
    # A shell of R randoms lacks 1/R of its own pairs, where the whole field lacks fewer.
    members = indicators(RANDOMS) * alpha
    shares, rr = members.sum(axis=1), np.einsum("pij,gi,gj->pg", d[:, 90:, 90:], members, members)
    sums += rr @ (members @ alpha / shares**2) - alpha @ alpha * (d[:, 90:, 90:] @ alpha @ alpha)
    # The objects lack a share of their closest pairs too, which one factor makes up for.
    ratios = sums / (d[:, 90:, 90:] @ alpha @ alpha) / found.naive_w
    close(ratios, np.full(5, ratios[0]), 1e-9)
    lacking = rr[0] / (d[0, 90:, 90:] @ alpha @ alpha) @ (indicators(OBJECTS) @ v**2 / shares**2)
    close(1 - ratios[0], lacking, 0.1)
    excess = indicators(OBJECTS) @ u / (indicators(RANDOMS) @ alpha) - 1
    close(found.offsets / found.mean, excess)
    close(found.mean, WEIGHTS.sum() / RANDOM_WEIGHTS.sum())


def evened(x, weights):
    """Weights with which each shell holds its share of the randoms."""
    return weights * (indicators(RANDOMS).sum(axis=1) / (indicators(x) @ weights) @ indicators(x))


VARIANTS = {
    "plain": ({}, {}),
    "linear with a trend": ({"basis": "linear", "trend": 1}, {}),
    "cross": ({}, {"other": np.r_[OTHER, OBJECTS[:9]]}),
    "own randoms": ({"other_randoms": RANDOMS[::2] + 1e-3}, {"other": OTHER}),
    "patches": ({"patches": 4}, {}),
}


@pytest.mark.parametrize("name", slow_but(VARIANTS))
def test_groups_equal_the_same_groups_as_templates(name):
    options, more = VARIANTS[name]
    sets = {"": OBJECTS, "random_": RANDOMS, "other_": more.get("other")}
    sets["other_random_"] = options.get("other_randoms")
    sets = {prefix: x for prefix, x in sets.items() if x is not None}

    # Templates leave each shell's depth as it is, so the shells are given one depth.
    weights = {
        "weights": evened(OBJECTS, WEIGHTS),
        "random_weights": evened(RANDOMS, RANDOM_WEIGHTS),
    }
    for prefix in set(sets) - {"", "random_"}:
        weights[prefix + "weights"] = evened(sets[prefix], np.ones(len(sets[prefix])))

    def estimate(kind, function):
        given = {prefix + kind: function(x) for prefix, x in sets.items()}
        return jc.estimate_catalogue(OBJECTS, RANDOMS, EDGES, **weights, **options, **more, **given)

    ours = estimate("groups", lambda x: np.char.add("shell ", shell(x).astype(str)))
    theirs = estimate("templates", indicators)
    # Only groups make up for the pairs that a shell of few objects lacks.
    factor = ours.naive_w[0] / theirs.naive_w[0]
    assert 0.95 < factor < 1.05
    for field, ratio in ("w", factor), ("naive_w", factor), ("means", 1), ("pair_weight", 1):
        close(getattr(ours, field), ratio * getattr(theirs, field), 1e-9)
    close(ours.pair_counts.dr, theirs.pair_counts.dr)
    if name == "patches":  # Only the self-pairs are shared out otherwise.
        close(ours.error, theirs.error, 0.1)


@pytest.mark.slow
def test_traced_objects_find_their_shells_and_have_derivatives():
    plan = jc.prepare_catalogue(RANDOMS, EDGES, shells=np.arange(1, 6) * WIDTH, basis="linear")

    def value(x, weights):
        return plan(x, weights).w[1]

    step, change = 1e-6, np.random.default_rng(1).normal(size=(90, 4))
    found, slopes = jax.jit(jax.value_and_grad(value, (0, 1)))(OBJECTS, WEIGHTS)
    close(found, value(OBJECTS, WEIGHTS))
    low, high = (
        value(OBJECTS + h * change[:, :3], WEIGHTS + h * change[:, 3]) for h in (-step, step)
    )
    close(np.sum(np.c_[slopes] * change), (high - low) / (2 * step), 1e-5)
    stray = np.r_[OBJECTS[1:], [[0.1, 0.1, 0.5]]]
    assert np.isnan(jax.jit(value)(stray, WEIGHTS))


def test_bad_groups_are_refused():
    plan = jc.prepare_catalogue(RANDOMS, EDGES, random_weights=RANDOM_WEIGHTS, shells=WIDTH)
    with pytest.raises(ValueError, match="shell at a distance of 0.5, which has no randoms"):
        plan(np.r_[OBJECTS, [[0, 0, 0.5]]])
    with pytest.raises(ValueError, match="shells or groups, not both"):
        plan(OBJECTS, groups=shell(OBJECTS))
    for options, message in [
        ({"shells": -1.0}, "positive width or increasing edges"),
        ({"shells": [1.2, 1.5, 3]}, "randoms lie beyond the shells"),
        ({"shells": 1.0, "periodic": 2.0}, "open space"),
        ({"random_groups": np.ones(7)}, r"random_groups has shape \(7,\)"),
    ]:
        with pytest.raises(ValueError, match=message):
            jc.prepare_catalogue(RANDOMS, EDGES, **options)
    with pytest.raises(ValueError, match="need randoms"):
        jc.prepare_catalogue(None, [0, 0.1], periodic=1.0, shells=0.1)


@pytest.mark.slow
def test_objects_need_labels_that_randoms_of_some_weight_have():
    labels = shell(RANDOMS)
    plan = jc.prepare_catalogue(
        RANDOMS, EDGES, random_groups=labels, random_weights=1.0 * (labels != 1)
    )
    assert (plan.groups_of(RANDOMS + 1e-9) == labels).all()
    for groups, message in [
        (None, "pass groups"),
        (np.ones(3), r"groups has shape \(3,\), but there are 90 objects"),
        (np.full(90, 17), "group 17, which has no randoms"),
        (shell(OBJECTS), "group 1, which has no randoms"),
    ]:
        with pytest.raises(ValueError, match=message):
            plan(OBJECTS, groups=groups)


@pytest.mark.slow
def test_a_slop_keeps_close_to_the_exact_estimate_and_its_errors():
    rng = np.random.default_rng(1)
    objects = (np.repeat(rng.random((400, 2)), 10, axis=0) + rng.normal(0, 0.03, (4000, 2))) % 1
    randoms = rng.random((40_000, 2))
    groups, random_groups = ((2 * x).astype(int) @ [2, 1] for x in (objects, randoms))
    options = {"groups": groups, "random_groups": random_groups}
    edges = jc.log_edges(0.01, 1.4, 12)
    exact = jc.estimate_catalogue(objects, randoms, edges, patches=12, **options)
    plain = jc.estimate_catalogue(objects, randoms, edges, slop=0.2, **options)
    patched = jc.estimate_catalogue(objects, randoms, edges, slop=0.2, patches=12, **options)
    for found in (plain, patched):
        assert 0 < np.abs((found.field_w - exact.field_w) / exact.field_w_error).max() < 0.5
    close(patched.field_w_error, exact.field_w_error, 0.05)


@pytest.mark.slow
@pytest.mark.optimised
def test_shells_give_the_expected_multipoles_of_shuffled_redshifts():
    """Each object has one partner at a Gaussian lag, so ξ is that Gaussian over the density."""
    rng, spread, density = np.random.default_rng(0), 0.08, 800
    low, high = np.array([-0.25, -0.25, 1000]), np.array([0.25, 0.25, 1001])
    options = {"edges": [0.06, 0.14, 0.22, 0.3], "mu": 2}
    shells = np.r_[999, 1000 + np.arange(1, 25) / 25, 1002]
    model = jc.models.Gaussian(1 / density / (2 * np.pi * spread**2) ** 1.5, spread)

    def estimate(shells):
        count = rng.poisson(density * np.prod(high - low + 0.8) / 2)
        x = rng.uniform(low - 0.4, high + 0.4, (count, 3))
        x = np.r_[x, x + rng.normal(0, spread, x.shape)]
        objects = x[np.all((x > low) & (x < high), axis=1)]
        randoms = rng.uniform(low, high, (1000, 3))
        randoms[:, 2] = np.resize(objects[:, 2], 1000)
        return jc.estimate_catalogue(objects, randoms, shells=shells, **options)

    def misses(shells, count):
        plan = jc.prepare_catalogue(rng.uniform(low, high, (8000, 3)), shells=shells, **options)
        every = [plan.expected(model), *(estimate(shells) for _ in range(count))]
        assert every[0].hidden_modes == ("f(pi)",) * (len(shells) > 2)
        right, *found = (x.multipoles((0, 2)).naive_w.ravel() for x in every)
        return sigmas(found, right)

    assert misses(shells, 300) < 3.5 < misses(shells[[0, -1]], 100)
