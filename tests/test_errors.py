"""Intervals on one field, propagated errors, and fields too large for dense algebra."""

import jax
import numpy as np
import oracle
import pytest
from cases import case, close, sigmas, slow_but, vignetted

import jaxcorr as jc
from jaxcorr._support.pytree import replace
from jaxcorr.models import Anisotropic, Exponential, Gaussian, Nugget, Spherical

SHAPE = (12, 14)
R = oracle.euclidean(oracle.grid_positions(SHAPE))
GRID = jc.Grid(SHAPE, np.linspace(0, 17.1, 7))


@pytest.mark.slow
def test_intervals_cover_on_a_small_field_where_symmetric_errors_do_not():
    from jaxcorr.errors.plug_in import plug_in

    plan, model = jc.prepare(GRID, noise_variance=0.02), Gaussian(1.0, 7.0)
    maps = np.random.default_rng(0).multivariate_normal(
        np.zeros(168), model(R) + 0.02 * np.eye(168), 60
    )
    truth, covered = np.asarray(plan.expected(model).correlation), []
    for values in maps.reshape(-1, *SHAPE):
        (low, high), estimate = plan.intervals(values), plan(values)
        error = np.sqrt(
            np.diag(plan.covariance(plug_in(plan._setup, plan._prepared, estimate).model))
        )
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
def test_parameter_intervals_cover():
    plan, model = jc.prepare(GRID, noise_variance=0.1), Exponential(1.0, 5.0)
    maps = np.random.default_rng(0).multivariate_normal(
        np.zeros(168), model(R) + 0.1 * np.eye(168), 30
    )
    found = [plan.parameter_intervals(x.reshape(SHAPE), Exponential(0.5, 2.0), 0.8) for x in maps]
    covered = [
        [low.length < 5 < high.length, low.amplitude < 1 < high.amplitude] for _, low, high in found
    ]
    assert np.abs(np.mean(covered, axis=0) - 0.8).max() < 3 * np.sqrt(0.16 / 30)
    assert (
        np.mean([high.length - best.length > best.length - low.length for best, low, high in found])
        > 0.9
    )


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
    close(jc.stack(fields, errors="propagate").covariance, exact, 1e-9 if edges[0] == 0 else 0.02)
    with pytest.warns(UserWarning, match="errors='propagate'"):
        few = jc.stack(fields)
    with pytest.raises(ValueError, match="errors='propagate'"):
        jc.fit(few, model, plans)


@pytest.mark.slow
def test_a_fit_allows_for_the_noise_of_a_jackknife():
    plan, model = jc.prepare(GRID), Exponential(1.0, 1.5)
    mean, rng = plan.expected(model), np.random.default_rng(0)
    # The allowance is exact for fields whose estimates scatter normally.
    scatter = 0.03 * rng.normal(size=(1500, 14, 6)) @ np.asarray(mean._sums.response.normal)

    def pulls(scatter):
        fields = jax.vmap(
            lambda x: replace(mean, _sums=mean._sums._replace(corrected=mean._sums.corrected + x))
        )(scatter)
        joint = jc.stack(fields)
        fits = [
            plan.fit(joint, model, covariance=c, fixed="length") for c in (None, joint.covariance)
        ]
        return [(fit.model.amplitude - 1, fit.errors.amplitude) for fit in fits]

    allowed, ignored = (miss**2 - error**2 for miss, error in jax.lax.map(pulls, scatter))
    assert sigmas(allowed[:, None], 0) < 4 < 8 < sigmas(ignored[:, None], 0)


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
        exact = plan._covariance(model, None, own=own).covariance
        with monkeypatch.context() as patch:
            patch.setattr("jaxcorr.plans.maps.CHEAP_SAMPLES", 0)
            found = plan._covariance(model, None, own=own)
        ratio = np.sqrt(np.diag(found.covariance) / np.diag(exact))
        assert (np.abs(ratio - 1) < 4 * found.accuracy).all() and 0 < found.accuracy.max() < 0.05


@pytest.mark.parametrize("kind", slow_but(["flat", "stretched", "healpix"]))
def test_plane_waves_give_the_covariance(kind, monkeypatch):
    from test_simulate import check_covariance

    monkeypatch.setattr("jaxcorr.geometry.scattered.MAX_DENSE_POINTS", 0)
    x, model = np.random.default_rng(0).random((48, 2)), Spherical(2.0, 0.7) + Nugget(0.3)
    geometry, r = jc.Points(x, [0, 2]), oracle.euclidean(x)
    if kind == "healpix":
        geometry, model = jc.Healpix(2, [0, 180]), Exponential(2.0, 70.0)
        r = np.asarray(geometry.separations())
    if kind == "stretched":
        r = oracle.euclidean(x @ np.array([[0.8, -1.2], [0.6, 1.6]]))
    sampler = jc.simulate.sampler(
        geometry, Anisotropic(model, 0.5, np.arctan2(0.6, 0.8)) if kind == "stretched" else model
    )
    assert "waves" in repr(sampler)
    check_covariance(jax.vmap(sampler)(jax.random.split(jax.random.key(0), 3000)), r, model)
