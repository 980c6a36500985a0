"""Intervals on one field, propagated errors, and fields too large for dense algebra."""

import warnings

import jax
import numpy as np
import oracle
import pytest
from cases import case, close, sigmas, slow_but, vignetted

import jaxcorr as jc
from jaxcorr.errors.assumptions import assume
from jaxcorr.errors.coarse import CoarseField
from jaxcorr.errors.covariances import quickest_covariance
from jaxcorr.errors.intervals import unseen_factor
from jaxcorr.errors.merged import Merged
from jaxcorr.errors.plug_in import Mixture, plug_in
from jaxcorr.errors.samples import Samples
from jaxcorr.models import Exponential, Gaussian, Nugget

SHAPE = (12, 14)
R = oracle.euclidean(oracle.grid_positions(SHAPE))
GRID = jc.Grid(SHAPE, np.linspace(0, 17.1, 7))


@pytest.mark.slow
def test_intervals_cover_on_a_small_field_where_symmetric_errors_do_not():
    plan, model = jc.prepare(GRID, noise_variance=0.02), Gaussian(1.0, 7.0)
    maps = np.random.default_rng(0).multivariate_normal(
        np.zeros(168), model(R) + 0.02 * np.eye(168), 60
    )
    truth, covered = np.asarray(plan.expected(model).correlation), []
    for values in maps.reshape(-1, *SHAPE):
        (low, high), estimate = plan.intervals(values), plan(values)
        error = np.sqrt(np.diag(plan.covariance(plug_in(plan.measurement, [estimate])[1].model)))
        covered.append(
            [
                np.mean((low <= truth) & (truth <= high)),
                np.mean(abs(estimate.correlation - truth) < 1.96 * error),
            ]
        )
    mean, spread = np.mean(covered, axis=0), np.std(covered, axis=0) / np.sqrt(60)
    assert mean[0] > 0.95 - 3 * spread[0] and mean[1] < 0.95 - 3 * spread[1]
    assert high[0] - estimate.correlation[0] > 2 * (estimate.correlation[0] - low[0])
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(plan.intervals)(values)


@pytest.mark.slow
@pytest.mark.optimised
def test_intervals_on_a_wide_field_of_counts_cover_and_are_tight():
    plan = jc.prepare_counts(jc.Grid((24, 24), [0, 2, 4, 6, 9]), 5.0)
    model = Exponential(0.8, 1.0)
    keys = jax.random.split(jax.random.key(5), 500)
    maps = jax.vmap(lambda key: plan.simulate(key, model, mean=1.0))(keys)
    shapes, truth = jax.vmap(plan)(maps).correlation, plan.expected(model).correlation
    with warnings.catch_warnings(action="ignore"):
        low, high = np.swapaxes([plan.intervals(x) for x in maps[:25]], 0, 1)
    least = 0.95 - 3 * np.sqrt(0.95 * 0.05 / 25)
    assert np.mean((low <= truth) & (truth <= high)) > least
    assert np.median((high - low) / 4 / shapes.std(axis=0)) < 1.5
    gaussian = np.sqrt(np.diag(plan.covariance(model, mean=1.0)))
    assert np.mean(np.abs(shapes - truth)[:, 0] < 2 * gaussian[0]) < least


@pytest.mark.parametrize("kind", slow_but(["counts", "trend", "merged"], "counts"))
def test_cells_give_the_covariance_of_their_samples(kind, monkeypatch):
    side = 40 if kind == "merged" else 9
    monkeypatch.setattr("jaxcorr.errors.coarse.CELLS", 400)
    grid = jc.Grid((side, side), np.array([0, 0.15, 0.3, 0.5, 0.8, 1.4]) * side)
    plan = jc.prepare_counts(
        grid, 2 * vignetted(grid.shape), spurious=0.3, trend=int(kind == "trend")
    )
    counts = plan.simulate(jax.random.key(0), Exponential(0.5, side / 10), mean=1.0)
    samples, estimate = Samples.of(plan.measurement, counts), plan(counts)
    near = samples.neighbour_sums(plan.measurement, samples.weights)
    merged = Merged.of(
        plan.measurement, samples, CoarseField.of_map(plan.measurement, samples, near), estimate
    )
    shape = plan.measurement.coupling.solver.shape
    found = shape @ merged.covariance(samples, kind == "trend") @ shape.T
    right = plan.covariance(Mixture(merged.amplitudes[:-1], merged.lengths), mean=estimate.mean)
    if kind == "merged":
        assert len(merged.cells.weights) <= 400 and merged.cells.resolve(plan.measurement)
        np.testing.assert_allclose(np.diag(found) ** 0.5, np.diag(right) ** 0.5, rtol=0.15)
    else:
        close(found, right, 1e-7)


def test_limits_allow_for_the_peaks_that_a_lognormal_map_lacks():
    """Of independent samples: the factor holds the truth as often as it is asked to."""
    fields = np.random.default_rng(0).lognormal(0, 1.5, (1000, 1000))
    truth = np.exp(1.5**2) * np.expm1(1.5**2)
    factors = [unseen_factor(x.var() / x.mean() ** 2, 1000, 0.025) for x in fields]
    assert np.mean(fields.var(axis=1) > truth) < 0.4
    assert sigmas(fields.var(axis=1) * factors > truth, 0.975) < 3
    assert unseen_factor(0.01, 1000, 0.025) < 1.05


@pytest.mark.slow
def test_a_very_peaked_map_sets_no_outer_limit():
    counts = np.random.default_rng(0).poisson(1.0, SHAPE)
    counts[3, 4] = 400
    plan = jc.prepare_counts(GRID, 1.0)
    with pytest.warns(UserWarning) as caught:
        low, high = plan.intervals(counts)
    assert any("outer limits are infinite" in str(x.message) for x in caught)
    assert high[0] == np.inf and -np.inf < low[0] < plan(counts).correlation[0]


def test_a_bright_source_is_named_and_sparse_counts_are_not():
    counts = np.random.default_rng(0).poisson(0.005, (60, 60))
    measurement = jc.prepare_counts(jc.Grid((60, 60), [0, 9, 90]), 1.0).measurement
    with warnings.catch_warnings(action="error"):
        Samples.of(measurement, counts).warn_if_bright()
    counts[3, 4] = 9
    with pytest.warns(UserWarning, match="--exclude"):
        Samples.of(measurement, counts).warn_if_bright()


@pytest.mark.parametrize(
    "edges", slow_but([(0, 1, 2, 5, 7, 10), (1, 2, 3, 5)], (0, 1, 2, 5, 7, 10))
)
def test_propagated_errors_are_those_of_the_joint_solution(edges):
    c, model = case("grid2"), Exponential(1.0, 3.0)
    grid, alphas = jc.Grid((7, 9), edges), [c.weights.ravel(), 2 * c.exposure.ravel()]
    d = oracle.membership(c.r, grid.bins.edges, closed=grid.bins.visible.stop)
    ws = [oracle.projector(alpha, []) for alpha in alphas]
    rows = np.linalg.pinv(sum(oracle.normal(d, w, w) for w in ws), 1e-11)[grid.bins.visible]
    spreads = [
        np.einsum("pq,qij->pij", rows - rows.mean(axis=0), w @ d @ w) @ np.asarray(model(c.r))
        for w in ws
    ]
    plans = [jc.prepare(grid, alpha.reshape(7, 9)) for alpha in alphas]
    fields = [plan(c.values).with_covariance(plan.covariance(model)) for plan in plans]
    exact = sum(2 * np.einsum("pij,qji->pq", x, x) for x in spreads)
    close(jc.stack(fields).covariance, exact, 1e-9 if edges[0] == 0 else 0.02)
    few = jc.stack(fields, errors="jackknife")
    with pytest.raises(ValueError, match="errors='propagate'"):
        jc.fit(few, model, plans, covariance="estimate")


@pytest.mark.slow
def test_a_cross_correlation_of_counts_has_its_predicted_scatter():
    shape, rng, model = (5, 6), np.random.default_rng(0), Gaussian(0.06, 2.0)
    grid, r = jc.Grid(shape, [0, 1, 2, 4, 7]), oracle.euclidean(oracle.grid_positions(shape))
    rate = np.maximum(
        rng.multivariate_normal(np.ones(30), model(r), 400_000, method="eigh"), 0
    ).reshape(-1, *shape)
    exposure = 2 * vignetted(shape)
    plan = jc.prepare_cross(
        grid, exposure_a=exposure, exposure_b=1.5, templates=np.indices(shape)[0]
    )
    draws = jax.vmap(plan)(rng.poisson(rate * exposure), rng.poisson(1.5 * rate)).correlation
    squares, own = (
        (draws - plan.expected(model).correlation) ** 2,
        {"model_a": model, "model_b": model},
    )
    assert sigmas(squares, np.diag(plan.covariance(model, mean=1.0, **own))) < 4
    gaussian = jc.prepare_cross(
        grid,
        exposure,
        noise_variance_a=1 / exposure,
        noise_variance_b=1 / 1.5,
        templates=np.indices(shape)[0],
    )
    assert sigmas(squares, np.diag(gaussian.covariance(model, **own))) > 4


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["points", "sphere", "cross"])
def test_stochastic_error_bars_on_scattered_samples_are_within_5_percent(kind, monkeypatch):
    x, edges = np.random.default_rng(0).random((700, 2)) * 40, np.linspace(0, 56, 13)
    geometry = jc.Sphere(*x.T, edges) if kind == "sphere" else jc.Points(x, edges)
    plan = (
        jc.prepare_cross(geometry, None, x[:, 0])
        if kind == "cross"
        else jc.prepare(geometry, noise_variance=0.01)
    )
    for length in (0.5, 3.0, 20.0):
        model = Exponential(1.0, length)
        own = (model, model + Nugget(1.0)) if kind == "cross" else (None, None)
        assumed = assume(plan.measurement, model, None, own)
        exact = quickest_covariance(plan.measurement, assumed).covariance
        with monkeypatch.context() as patch:
            patch.setattr("jaxcorr.errors.covariances.CHEAP_SAMPLES", 0)
            found = quickest_covariance(plan.measurement, assumed)
        ratio = np.sqrt(np.diag(found.covariance) / np.diag(exact))
        assert (np.abs(ratio - 1) < 4 * found.accuracy).all() and 0 < found.accuracy.max() < 0.05
