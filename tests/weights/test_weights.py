"""Optimised pixel weights, and pair weights."""

import jax
import numpy as np
import optax
import oracle
import pytest
from cases import case, close, sigmas, vignetted

import jaxcorr as jc

SHAPE = (10, 12)
MODEL = jc.models.Gaussian(1.0, 5.0)
EXPOSURE = vignetted(SHAPE)
R = oracle.euclidean(oracle.grid_positions(SHAPE))


def maps(model, noise, count):
    rng = np.random.default_rng(0)
    sigma = model(R) + np.diag(np.broadcast_to(noise, SHAPE).ravel())
    return rng.multivariate_normal(np.full(len(R), 5), sigma, count).reshape(-1, *SHAPE)


@pytest.mark.slow
def test_optimised_weights_cut_the_variance_on_fresh_maps_and_keep_the_shape():
    grid, noise = jc.Grid(SHAPE, np.linspace(0, 14.3, 9)), 0.02 / EXPOSURE
    result = jc.optimize_weights(grid, MODEL, noise_variance=noise)
    fresh = maps(MODEL, noise, 20_000)
    before, after = (
        jax.vmap(jc.prepare(grid, weights, noise_variance=noise))(fresh)
        for weights in (EXPOSURE, result.weights)
    )
    squares = [((x.correlation - x.correlation.mean(0)) ** 2).sum(1) for x in (before, after)]
    assert sigmas((squares[1] - (1 - result.gain) * squares[0])[:, None], 0) < 4
    assert 1 - squares[1].mean() / squares[0].mean() > 0.25
    assert (result.weights > 0).all() and result.history[0] == pytest.approx(1)

    alpha, d = np.ravel(result.weights), oracle.membership(R, grid.bins.edges)
    truth = oracle.centred(oracle.pair_average(d, alpha, np.asarray(MODEL(R))), np.ones(8, bool))
    expected = jc.expected(grid, MODEL, result.weights).correlation
    close(expected, truth, 0.03)
    assert sigmas(after.correlation, expected) < 4
    assert sigmas(after.naive - after.naive.mean(axis=1, keepdims=True), expected) > 20


@pytest.mark.slow
def test_a_wild_optimiser_does_no_harm_and_holes_stay_empty():
    c = case("grid2")
    result = jc.optimize_weights(
        c.geometry, c.model, start=c.weights, optimizer=optax.sgd(-1e3), steps=3
    )
    assert result.gain == 0 and result.history[1] > 1
    close(result.weights.ravel(), c.alpha / c.alpha.max())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options", "measure"),
    [
        ("points_hidden", {"bins": [0]}, lambda c: c[0, 0]),
        ("sphere_linear", {"objective": lambda c: c[1, 1] + c[2, 2]}, lambda c: c[1, 1] + c[2, 2]),
    ],
)
def test_counts_and_other_objectives(name, options, measure):
    c = case(name)
    result = jc.optimize_weights(
        c.geometry, c.model, mean=5.0, exposure=c.exposure, optimizer=optax.adam(0.1), **options
    )
    before, after = (
        measure(jc.covariance_counts(c.geometry, c.model, 5.0, c.exposure, weights=weights))
        for weights in (None, result.weights)
    )
    assert result.gain == pytest.approx(1 - after / before) and result.gain > 0.02


@pytest.mark.slow
def test_a_parameters_error_as_the_objective():
    grid, noise = jc.Grid(SHAPE, np.linspace(0, 14.3, 7)), 0.3 / EXPOSURE
    result = jc.optimize_weights(grid, MODEL, noise_variance=noise, parameter="length", steps=10)

    def error(weights):
        covariance = jc.covariance(grid, MODEL, weights, noise_variance=noise)
        mean = jc.expected(grid, MODEL, weights)
        return jc.fit(mean, MODEL, grid, weights, covariance=covariance).errors.length

    assert result.gain == pytest.approx(1 - (error(result.weights) / error(EXPOSURE)) ** 2)
    assert result.gain > 0.05


@pytest.mark.slow
def test_probes_and_smooth_weights_on_a_larger_map(float32):
    shape = (36, 40)
    grid, model = jc.Grid(shape, np.linspace(0, 53, 9)), jc.models.Gaussian(1.0, 18.0)
    exposure = vignetted(shape)
    result = jc.optimize_weights(grid, model, noise_variance=0.1 / exposure)
    before, after = (
        np.trace(jc.covariance(grid, model, weights, noise_variance=0.1 / exposure))
        for weights in (exposure, result.weights)
    )
    assert result.gain == pytest.approx(1 - after / before, abs=0.02) and result.gain > 0.2


@pytest.mark.slow
@pytest.mark.parametrize("with_a_slop", [False, True])
def test_a_short_length_on_scattered_points_gains_too(with_a_slop, monkeypatch):
    if with_a_slop:
        monkeypatch.setattr("jaxcorr.weights.maps.ROUGH_SAMPLES", 0)
    x, model = np.random.default_rng(0).random((1300, 2)) * 36, jc.models.Exponential(1.0, 3.0)
    points, noise = jc.Points(x, np.linspace(0, 50, 9)), 0.01 * (1 + x[:, 0])
    result = jc.optimize_weights(points, model, noise_variance=noise)
    before, after = (
        np.trace(jc.covariance(points, model, weights, noise_variance=noise))
        for weights in (1 / noise, result.weights)
    )
    assert result.gain == pytest.approx(1 - after / before, abs=0.04) and after < 0.7 * before


@pytest.mark.slow
def test_pair_weights_report_the_bias_and_variance_that_simulations_show():
    grid = jc.Grid(SHAPE, np.linspace(0, 14.3, 9), basis="linear")
    truth, noise = jc.models.PowerLaw(1.2, 5.0, 1.5), 0.5 / EXPOSURE
    pairs = jc.pair_weights(grid, MODEL, noise_variance=noise, truth=truth)
    draws = np.asarray(jax.vmap(pairs)(maps(truth, noise, 40_000)))
    target = oracle.centred(truth(pairs.separation), pairs.valid)
    assert sigmas(draws, target + pairs.bias) < 4
    assert sigmas((draws - draws.mean(axis=0)) ** 2, np.diag(pairs.covariance)) < 4
    plain = np.trace(jc.covariance(grid, truth, EXPOSURE, noise_variance=noise))
    assert pairs.mean_squared_error < plain
    quiet = {"noise_variance": 1e-4 / EXPOSURE, "truth": MODEL}
    with pytest.raises(ValueError, match="collapses.*tolerance"):
        jc.pair_weights(grid, MODEL, **quiet)
    assert jc.pair_weights(grid, MODEL, **quiet, tolerance=np.inf).relative_bias > 0.05


@pytest.mark.slow
@pytest.mark.parametrize("x64", [True, False])
def test_pair_weights_from_modes_agree_with_the_dense_inverse(x64, monkeypatch):
    shape, rng = (18, 20), np.random.default_rng(0)
    footprint, values = rng.random(shape) > 0.1, rng.normal(1e2, 2, shape)
    model, truth = jc.models.Gaussian(1.0, 9.0), jc.models.PowerLaw(1.2, 9.0, 1.5)

    def weights(level=2.0):
        grid = jc.Grid(shape, np.linspace(0, 26, 7), basis="linear", footprint=footprint)
        return jc.pair_weights(grid, model, noise_variance=level / vignetted(shape), truth=truth)

    dense = weights()
    estimate, slope = dense(values), jax.grad(lambda x: weights(x)(values)[1])(2.0)
    monkeypatch.setattr("jaxcorr.weights.inverse_covariance.MAX_EXACT", 0)
    with jax.enable_x64(x64):
        found, tolerance = weights(), 1e-6 if x64 else 1e-2
        close(found(values), estimate, tolerance)
        close(found.bias, dense.bias, 10 * tolerance)
        ratio = np.sqrt(np.diag(found.covariance) / np.diag(dense.covariance))
        assert np.abs(ratio - 1).max() < 4 * 0.03  # The stochastic covariance's accuracy here.
        close(jax.jit(jax.grad(lambda x: weights(x)(values)[1]))(2.0), slope, 10 * tolerance)


@pytest.mark.slow
@pytest.mark.optimised
def test_pair_weights_beyond_the_dense_limit_beat_exposure_weights_on_fresh_maps():
    shape, model = (72, 72), jc.models.Gaussian(1.0, 35.0)
    grid, noise = jc.Grid(shape, np.linspace(0, 101, 9), basis="linear"), 20 / vignetted(shape)
    pairs = jc.pair_weights(grid, model, noise_variance=noise)
    plan = jc.prepare(grid, 1 / noise, noise_variance=noise)
    fresh = jax.vmap(lambda key: plan.simulate(key, model))(
        jax.random.split(jax.random.key(0), 3000)
    )
    target = oracle.centred(model(pairs.separation), pairs.valid)
    draws, plain = np.asarray(jax.lax.map(pairs, fresh)), jax.vmap(plan)(fresh)
    assert sigmas(draws, target + pairs.bias) < 4
    assert sigmas(plain.naive - plain.naive.mean(axis=1, keepdims=True), target) > 8
    ours, theirs = (((x - target) ** 2).sum(axis=1) for x in (draws, plain.correlation))
    assert (
        abs(ours.mean() / pairs.mean_squared_error - 1)
        < 0.05 + 4 * ours.std() / ours.mean() / 3000**0.5
    )
    assert (theirs - ours).mean() > 4 * (theirs - ours).std() / 3000**0.5


def test_a_few_steps_lower_the_exact_variance_by_the_gain_reported():
    grid, model = jc.Grid((5, 6), [0, 2, 4, 6.5], basis="linear"), jc.models.Gaussian(1.0, 4.0)
    found = jc.optimize_weights(grid, model, noise_variance=0.1, steps=3, optimizer=optax.sgd(30.0))
    r = oracle.euclidean(oracle.grid_positions((5, 6)))
    d, sigma = oracle.membership(r, grid.bins.edges, "linear"), model(r) + 0.1 * np.eye(30)

    def variance(weights):
        spread = oracle.quadratic_forms(d, weights, slice(None), [True] * 4) @ np.asarray(sigma)
        return np.einsum("pij,pji->", spread, spread)

    assert found.gain > 0.01
    close(found.gain, 1 - variance(np.ravel(found.weights)) / variance(np.ones(30)), 1e-8)
