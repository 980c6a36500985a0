"""The smooth correction, for groups and for templates that magnify the bias of wide bins."""

import jax
import numpy as np
import oracle
import pytest
from cases import close, slow_but

import jaxcorr as jc

M = jc.models
PIXELS = oracle.grid_positions((32, 32))
SCATTERED = np.random.default_rng(3).uniform(0, 31, (900, 2))
# Short and long, with cusps and with a nugget.
MODELS = [M.Gaussian(1.0, 3.0), M.Gaussian(1.0, 14.0), M.Exponential(1.0, 1.5)]
MODELS += [M.Exponential(1.0, 15.0), M.Exponential(1.0, 5.0) + M.Nugget(2.0)]


def chips(x, across):
    return (x * across // 32).astype(int) @ [across, 1]


def averages(x, edges, model, distinct=False):
    """Of the model in each bin, less that over all pairs."""
    r = oracle.euclidean(x)
    r = r[~np.eye(len(x), dtype=bool)] if distinct else r.ravel()
    values = np.asarray(model(r))
    sums, counts = (np.histogram(r, edges, weights=w)[0] for w in (values, None))
    return sums / counts - values.mean()


def miss(found, right):
    assert len(right) and np.isfinite(found).all()
    return np.abs(found - right).max() / np.ptp(right)


def plan_for(kind, edges, across):
    """The plan, and where its samples are."""
    if kind == "points":
        return jc.prepare(jc.Points(SCATTERED, edges), groups=chips(SCATTERED, across)), SCATTERED
    labels = chips(PIXELS, across).reshape(32, 32)
    given = {"groups": labels}
    if kind == "templates":
        given = {"templates": 1.0 * (labels == np.arange(1, across**2)[:, None, None])}
    return jc.prepare(jc.Grid((32, 32), edges), **given), PIXELS


@pytest.mark.parametrize(("across", "bins"), [(2, 8), (4, 16)])
@pytest.mark.parametrize("kind", slow_but(["grid", "points", "templates"], "grid"))
def test_the_exact_mean_is_each_bins_average(kind, across, bins):
    edges = jc.linear_edges(0, 44, bins)
    plan, x = plan_for(kind, edges, across)
    for model in MODELS:
        assert miss(plan.expected(model).field_correlation, averages(x, edges, model)) < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["grid", "points"])
def test_maps_give_that_mean_where_a_staircase_does_not(kind):
    edges, model = jc.linear_edges(0, 44, 8), MODELS[3]
    plan, x = plan_for(kind, edges, 2)
    r, right = oracle.euclidean(x), averages(x, edges, model)
    # The estimate is a quadratic form, so its mean is its sum over the covariance's factors.
    maps = np.linalg.cholesky(model(r)).T.reshape(-1, *plan.measurement.geometry.shape)
    assert miss(jax.vmap(plan)(maps).field_correlation.sum(axis=0), right) < 0.01
    d = oracle.membership(r, edges)
    w = oracle.projector(np.ones(len(x)), chips(x, 2) == np.arange(4)[:, None])
    steps = oracle.solve(oracle.normal(d, w, w), np.sum(d * (w @ model(r) @ w), axis=(1, 2)))
    assert miss(steps - steps.mean(), right - right.mean()) > 0.1


@pytest.mark.slow
@pytest.mark.parametrize(("across", "bins"), [(2, 8), (4, 16)])
@pytest.mark.parametrize("slop", [0.0, 0.3])
def test_a_catalogues_mean_is_each_bins_average(across, bins, slop):
    randoms = np.random.default_rng(4).uniform(0, 32, (3000, 2))
    edges = jc.linear_edges(0, 44, bins)
    plan = jc.prepare_catalogue(randoms, edges, random_groups=chips(randoms, across), slop=slop)
    for model in MODELS[:4]:
        right = averages(randoms, np.append(edges, 99), model, distinct=True)[:-1]
        assert miss(plan.expected(model).field_w, right) < (0.02 if slop else 0.01)


@pytest.mark.slow
@pytest.mark.optimised
def test_a_grid_with_a_slop_keeps_within_two_hundredths():
    edges = jc.linear_edges(0, 362, 8)
    grid, labels = jc.Grid((256, 256), edges, slop=0.3), np.indices((256, 256)) // 128
    plan = jc.prepare(grid, groups=2 * labels[0] + labels[1])
    lags = np.arange(-255, 256)
    r, pairs = np.hypot(lags[:, None], lags), np.outer(256 - abs(lags), 256 - abs(lags))
    for model in M.Gaussian(1.0, 20.0), M.Gaussian(1.0, 110.0):
        sums, counts = (np.histogram(r, edges, weights=w)[0] for w in (pairs * model(r), pairs))
        right = sums / counts - sums.sum() / counts.sum()
        assert 0 < miss(plan.expected(model).field_correlation, right) < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"basis": "linear"}, {"sectors": 3}, {"periodic": True}])
def test_other_bins_give_what_they_do_without_groups(options):
    grid = jc.Grid((32, 32), jc.linear_edges(0, 20, 8), **options)
    plans = jc.prepare(grid, groups=chips(PIXELS, 2).reshape(32, 32)), jc.prepare(grid)
    for model in MODELS[1], MODELS[4]:
        assert miss(*(plan.expected(model).field_correlation for plan in plans)) < 0.02


@pytest.mark.slow
def test_a_trend_hides_no_more_beside_groups():
    grid = jc.Grid((32, 32), jc.linear_edges(0, 24, 12))
    labels = chips(PIXELS, 2).reshape(32, 32)
    plans = jc.prepare(grid, groups=labels, trend=1), jc.prepare(grid, trend=1)
    ours, theirs = (plan.expected(MODELS[0]) for plan in plans)
    assert ours.hidden_modes == ("r^2",)
    assert miss(ours.correlation, theirs.correlation) < 0.02


@pytest.mark.slow
def test_templates_are_smoothed_only_where_they_magnify_and_alike_under_jit():
    rng, edges = np.random.default_rng(0), jc.linear_edges(0, 22, 6)
    grid, x = jc.Grid((16, 16), edges), oracle.grid_positions((16, 16))
    values, d = rng.normal(size=(16, 16)).cumsum(0), oracle.membership(oracle.euclidean(x), edges)
    quarters = 1.0 * (chips(2 * x, 2) == np.arange(1, 4)[:, None])
    for templates, is_plain in (rng.normal(size=(3, 256)), True), (quarters, False):

        def shape(templates):
            return jc.estimate(grid, values, templates=templates.reshape(3, 16, 16)).correlation

        close(jax.jit(shape)(templates), shape(templates), 1e-9)
        w = oracle.projector(np.ones(256), templates)
        steps = oracle.solve(
            oracle.normal(d, w, w), d @ (w @ values.ravel()) @ (w @ values.ravel())
        )
        assert (miss(shape(templates), steps - steps.mean()) < 1e-9) == is_plain


@pytest.mark.slow
def test_fields_with_and_without_groups_stack_and_are_joined():
    edges, model = jc.linear_edges(0, 44, 8), MODELS[1]
    (grouped, _), plain = plan_for("grid", edges, 2), jc.prepare(jc.Grid((32, 32), edges))
    both = jc.stack([grouped.expected(model), plain.expected(model)], [100, 1])
    assert miss(both.field_correlation, averages(PIXELS, edges, model)) < 0.01
    maps = np.random.default_rng(0).normal(size=(2, 32, 32)).cumsum(1)
    found = jc.prepare_joint([plain, grouped], patches=4)(maps)
    close(found[0, 0].correlation, plain(maps[0]).correlation, 1e-9)
    close(found[1, 1].correlation, grouped(maps[1]).correlation, 1e-9)
    close(
        found[0, 0].error, jc.estimate(plain.measurement.geometry, maps[0], patches=4).error, 0.02
    )


@pytest.mark.slow
def test_modes_that_float32_loses_are_refused(float32):
    grid, labels = jc.Grid((32, 32), jc.linear_edges(0, 44, 32)), chips(PIXELS, 16).reshape(32, 32)
    with pytest.raises(ValueError, match="float32 cannot recover.*float64"):
        jc.prepare(grid, groups=labels)
    assert np.isnan(
        jax.jit(lambda x: jc.estimate(grid, x, groups=labels))(1.0 * labels).naive
    ).all()
