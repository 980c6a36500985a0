"""With no slop, a large job's far pairs go by cells: beside the same job with wholly exact sums.

The jobs are the smallest that have as many cells as any larger one.
"""

import jax
import numpy as np
import pytest
from cases import close, slow_but
from scipy.spatial import KDTree

import jaxcorr as jc
from jaxcorr.sums.tree import cells

POINTS, RANDOMS, OBJECTS = 2 * cells.MORE_CELLS + 9, 8 * cells.CATALOGUE_CELLS + 9, 4500
# The most that cells may move the shape, as a share of its range.
PROMISE = 0.002
PI = {"pi": [0, 0.05, 0.1, 0.2], "line_of_sight": 2}

pytestmark = [pytest.mark.optimised, pytest.mark.usefixtures("kernel")]


@pytest.fixture
def both_ways(monkeypatch):
    """What a function gives by cells, and with wholly exact sums."""

    def each(function):
        for most in ("1000", "inf"):
            monkeypatch.setenv(cells.EXACT_VARIABLE, most)
            yield function()

    return lambda function: tuple(each(function))


def waves(x, length, rng):
    """A field with an exponential C."""
    k = rng.normal(size=(100, x.shape[1])) / np.abs(rng.normal(size=(100, 1))) / length
    return np.cos(np.float32(x @ k.T + rng.uniform(0, 7, 100))).sum(axis=1, dtype=float) / 7


def has_the_same_shape(found, exact):
    np.testing.assert_array_equal(found.valid, exact.valid)
    ours, right = (np.asarray(x.correlation)[np.asarray(x.valid)] for x in (found, exact))
    assert 0 < np.abs(ours - right).max() < PROMISE * np.ptp(right)


def map_of(kind, x, rng):
    """A geometry on points in the unit cube, and the options of its plan."""
    edges, flat = np.linspace(0, 0.12, 9), x[:, :2]
    if kind == "sky":
        lon, lat = 90 * x[:, 0], np.degrees(np.arcsin(x[:, 1]))
        return jc.Sphere(lon, lat, 90 * edges), {"weights": rng.lognormal(0, 0.5, len(x))}
    if kind == "clumps":
        x = x[np.arange(len(x)) % 40] + rng.normal(
            0, rng.choice([0.01, 0.04], (len(x), 1)), x.shape
        )
    positions, options, removed = {
        "clumps": (x, {}, {}),
        "slab in mu": (x * [1, 1, 0.2], {"mu": 3, "line_of_sight": 2}, {"patches": 10}),
        "box in pi": (x, PI | {"periodic": 1}, {}),
        "templates": (flat, {}, {"trend": 1, "templates": np.sin(7 * x[:, 0]) * x[:, 1]}),
        "groups": (flat, {}, {"groups": (2 * flat).astype(int) @ [1, 2]}),
    }[kind]
    return jc.Points(positions, edges, **options), removed


MAPS = ["clumps", "sky", "slab in mu", "box in pi", "templates", "groups"]


@pytest.mark.parametrize("kind", slow_but(MAPS, "clumps"))
def test_values_at_points(kind, both_ways):
    def estimates():
        rng = np.random.default_rng(0)
        geometry, options = map_of(kind, rng.random((POINTS, 3)), rng)
        x = geometry.space.places_of(np.arange(POINTS))
        plan = jc.prepare(geometry, **options)
        return [plan(waves(x, length, rng)) for length in (0.5, 0.05)]

    for found, exact in zip(*both_ways(estimates), strict=True):
        has_the_same_shape(found, exact)
        close(found.naive, exact.naive)
        if exact.error is not None:
            close(found.error, exact.error, 0.01)


def survey(axes, rng):
    """Objects that are clustered over a third of a field with a gap in it, and their randoms."""
    x = rng.random((200_000, axes))
    x = x[np.sin(9 * x[:, 0]) > -0.8]
    randoms, x = x[:RANDOMS], x[RANDOMS : 3 * RANDOMS]
    odds = np.exp(0.5 * waves(x, 0.3, rng) + 0.7 * waves(x, 0.04, rng))
    return x[np.argsort(rng.exponential(size=len(x)) / odds)[:OBJECTS]], randoms


def chips(x):
    return (2 * x).astype(int) @ [1, 2]


def ripples(x):
    return np.sin(300 * x[:, 0])  # They are finer than a cell.


@pytest.mark.parametrize("kind", slow_but(["mu", "pi", "sky", "templates", "groups"], "mu"))
def test_catalogues(kind, both_ways):
    rng, edges = np.random.default_rng(1), np.linspace(0.01, 0.13, 9)
    objects, randoms = survey(3 if kind in ("mu", "pi") else 2, rng)
    if kind == "templates":
        objects = objects[rng.uniform(-3, 1, OBJECTS) < ripples(objects)]
    options = {
        "mu": lambda: {"mu": 3, "patches": 10},
        "pi": lambda: PI | {"weights": rng.uniform(1, 2, OBJECTS)},
        "sky": lambda: {"sky": True, "other": objects[::2] + 1e-4},
        "templates": lambda: {"templates": ripples(objects), "random_templates": ripples(randoms)},
        "groups": lambda: {"groups": chips(objects), "random_groups": chips(randoms), "patches": 6},
    }[kind]()
    found, exact = both_ways(lambda: jc.estimate_catalogue(objects, randoms, edges, **options))
    has_the_same_shape(found, exact)
    close(found.naive_w, exact.naive_w)
    for name in ("dd", "dr", "rr"):
        close(getattr(found.pair_counts, name), getattr(exact.pair_counts, name))
    if exact.error is not None:
        close(found.error, exact.error, 0.03)


@pytest.mark.slow
def test_a_wholly_exact_plan_that_was_saved_opens_stacks_and_fits(monkeypatch, tmp_path):
    objects, randoms = survey(2, np.random.default_rng(2))
    exact = jc.prepare_catalogue(randoms, np.linspace(0.01, 0.13, 9), patches=12)
    jc.io.save_plan(tmp_path / "plan.npz", exact)
    monkeypatch.setenv(cells.EXACT_VARIABLE, "1000")
    plan = jc.io.load_plan(tmp_path / "plan.npz")
    assert plan.counted.counter.far and not exact.counted.counter.far
    found, right = plan(objects), exact(objects)
    has_the_same_shape(found, right)
    has_the_same_shape(jc.stack([found, right]), right)
    model = jc.models.Exponential(0.5, 0.05)
    close(plan.expected(model).w, exact.expected(model).w, PROMISE)
    lengths = [x.fit(right, model).model.length for x in (plan, exact)]
    close(*lengths, 0.01)


@pytest.mark.slow
def test_traced_objects_in_float32_have_derivatives_in_their_weights(monkeypatch):
    monkeypatch.setenv(cells.EXACT_VARIABLE, "1000")
    rng, edges = np.random.default_rng(3), np.linspace(0.01, 0.13, 9)
    objects, randoms = survey(2, rng)
    weights, step = rng.uniform(1, 2, OBJECTS), 1e-3 * rng.normal(size=OBJECTS)
    plan = jc.prepare_catalogue(randoms, edges)
    before, right, after = (plan(objects, weights + k * step).w for k in (-1, 0, 1))
    with jax.enable_x64(False):
        plan = jc.prepare_catalogue(randoms, edges)
        slope = jax.value_and_grad(lambda weights, x: plan(x, weights).w[0])
        each = np.float32([weights, weights[::-1]]), np.float32([objects, objects[::-1]])
        values, slopes = jax.jit(jax.vmap(slope))(*each)
    close(values, [right[0]] * 2, 1e-3)
    close(np.float64(slopes[0]) @ step, (after - before)[0] / 2, 0.01)


@pytest.mark.slow
def test_a_box_of_over_a_million_objects():
    x, edges = np.random.default_rng(4).random((1_100_000, 3)), np.array([0.001, 0.002, 0.004])
    found = jc.estimate_catalogue(x, None, edges, periodic=1.0).pair_counts.dd
    pairs = KDTree(x, boxsize=1, balanced_tree=False).query_pairs(edges[-1], output_type="ndarray")
    lags = (np.subtract(*x[pairs.T]) + 0.5) % 1 - 0.5
    close(found * len(x) * (len(x) - 1) / 2, np.histogram(np.linalg.norm(lags, axis=1), edges)[0])


def test_which_jobs_stay_wholly_exact(monkeypatch):
    x, edges = np.random.default_rng(5).random((cells.EXACT_POINTS + 1, 2)), [0, 0.1, 0.3]
    engine = jc.Points(x, edges).engine
    assert engine.border is not None
    assert engine.as_in(engine.lay_out(chips(x), 4)).border is None  # The bins span a group.
    for geometry in (
        jc.Points(x[1:], edges),
        jc.Points(x, [0, 0.1, 1.5]),
        jc.Points(x, edges, basis="linear"),
    ):
        assert geometry.engine.border is None and geometry.engine.tree.block_level == 0
    monkeypatch.setenv(cells.EXACT_VARIABLE, "many")
    with pytest.raises(ValueError, match="a number of points or inf"):
        jc.Points(x, edges)
