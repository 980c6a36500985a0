"""The likelihood and the fit."""

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
import scipy.linalg
import scipy.stats
from cases import case, close, sigmas

import jaxcorr as jc


def test_likelihood_is_the_density_of_the_contrasts():
    c = case("grid1")
    estimate = jc.estimate(c.geometry, c.values, c.weights)
    covariance = np.asarray(jc.covariance(c.geometry, c.model, c.weights))
    predicted = jc.expected(c.geometry, c.model, c.weights)
    contrasts = scipy.linalg.null_space(np.ones((1, c.valid.sum())))
    inner = contrasts.T @ covariance[np.ix_(c.valid, c.valid)] @ contrasts
    residual = np.asarray(estimate.correlation - predicted.correlation)[c.valid] @ contrasts
    density = scipy.stats.multivariate_normal(cov=inner).logpdf(residual)
    close(jc.log_likelihood(estimate, predicted, covariance), density)
    close(jc.log_likelihood(estimate, predicted.correlation + 7, covariance + 3), density)

    def scaled(factor):
        return jc.log_likelihood(estimate, predicted, factor * covariance)

    chi2 = residual @ np.linalg.solve(inner, residual)
    close(jax.grad(scaled)(1.0), (chi2 - len(residual)) / 2)
    with pytest.raises(ValueError, match="singular"):
        jc.log_likelihood(estimate, predicted, np.outer(covariance[0], covariance[0]))
    with pytest.raises(ValueError, match="no errors"):
        jc.log_likelihood(estimate, predicted)


@pytest.mark.slow
def test_a_fit_to_unequal_fields_recovers_parameters_and_offset():
    nodes = np.linspace(0, 8, 9)
    grids = [jc.Grid(n, nodes, basis="linear") for n in (9, 5)]
    truth, weights = jc.models.Exponential(2.0, 6.0), [np.arange(1.0, 10), None]
    mean = jc.stack([jc.expected(g, truth, w) for g, w in zip(grids, weights, strict=True)])
    result = jc.fit(mean, jc.models.Exponential(1, 2), grids, weights, covariance=1e-4 * np.eye(9))
    assert result.converged and result.dof == 6
    close([result.model.amplitude, result.model.length], [2, 6], 1e-6)
    close(mean.correlation + result.offset, truth(nodes), 1e-6)


@pytest.mark.slow
def test_fixed_parameters_and_a_users_own_model():
    c = case("sphere")

    def function(r, height, scale):
        return height * jnp.exp(-r / scale)

    mean = jc.expected(c.geometry, jc.models.Exponential(2.0, 40.0))
    start = jax.tree_util.Partial(function, height=2.0, scale=15.0)
    result = jc.fit(mean, start, c.geometry, covariance=lambda _: np.eye(5), fixed="height")
    assert result.model.keywords["scale"] == pytest.approx(40, rel=1e-4)
    assert result.errors.keywords["height"] == 0
    with pytest.raises(TypeError, match="no parameters"):
        jc.fit(mean, c.model, c.geometry, covariance=np.eye(5))
    with pytest.raises(ValueError, match="no parameter"):
        jc.fit(mean, start, c.geometry, covariance=np.eye(5), fixed="width")


@pytest.mark.slow
def test_fitted_length_is_unbiased_with_honest_errors_where_the_naive_fit_fails():
    shape, fields, stacks = (8, 9), 200, 500
    grid = jc.Grid(shape, np.linspace(0, 10.7, 9))
    r, truth = oracle.euclidean(oracle.grid_positions(shape)), jc.models.Gaussian(1.0, 4.0)
    rng = np.random.default_rng(0)
    maps = rng.multivariate_normal(np.zeros(72), truth(r) + 0.1 * np.eye(72), (stacks, fields))
    plan = jc.prepare(grid, noise_variance=0.1)

    def covariance(model):
        return jc.covariance(grid, model, noise_variance=0.1) / fields

    def one_stack(maps):
        joint = jc.stack(jax.vmap(plan)(maps.reshape(-1, *shape)))
        result = jc.fit(joint, jc.models.Gaussian(0.7, 3.0), grid, covariance=covariance)
        return result.model.length, result.errors.length, result.converged, joint.naive

    lengths, errors, converged, naive = jax.lax.map(one_stack, maps)
    assert converged.all() and sigmas(lengths[:, None], 4.0) < 3.5
    covered = np.mean(np.abs(lengths - 4) < errors)
    assert abs(covered - 0.683) < 3 * np.sqrt(0.683 * 0.317 / stacks)

    # The same model, with a free offset, through the naive estimate's noise-free bins.
    d, trial = oracle.membership(r, grid.bins.edges)[1:], np.linspace(1, 8, 701)
    curves = np.array(
        [oracle.pair_average(d, np.ones(72), np.exp(-(r**2) / 2 / x**2)) for x in trial]
    )
    likeness = np.corrcoef(naive[:, 1:], curves)[:stacks, stacks:]
    assert sigmas(trial[likeness.argmax(axis=1)][:, None], 4.0) > 20


def test_limits_from_bins_are_where_chi2_has_risen_by_the_square_of_the_deviations():
    c = case("grid2")
    plan, covariance = jc.prepare(c.geometry, c.weights), 0.08**2 * np.eye(5)
    mean = plan.expected(jc.models.Exponential(2.0, 3.0))
    fit = plan.fit(mean, jc.models.Exponential(1.0, 2.0), covariance=covariance, level=0.9)

    def chi2(length):
        """With the best amplitude and offset, which are linear."""
        shape = np.exp(-c.r / length)
        forms = oracle.quadratic_forms(c.d, c.alpha, c.visible, c.valid)
        design = np.c_[np.sum(forms * shape, axis=(1, 2)), np.ones(5)]
        return np.linalg.lstsq(design, np.asarray(mean.correlation))[1][0] / 0.08**2

    assert fit.high.length - 3 > 1.2 * (3 - fit.low.length) > 0
    close([chi2(fit.low.length), chi2(fit.high.length)], [1.645**2] * 2, 0.03)
    assert plan.fit(mean, fit.model, covariance=covariance).low is None


def test_limits_are_found_though_the_covariance_fails_far_from_the_fit():
    c = case("grid2")
    plan, covariance = jc.prepare(c.geometry, c.weights), 0.12**2 * np.eye(5)
    mean = plan.expected(truth := jc.models.Exponential(2.0, 3.0))

    def narrow(model):
        return covariance * (1 if abs(model.length - 3) < 0.1 else np.nan)

    found, right = (plan.fit(mean, truth, covariance=x, level=0.9) for x in (narrow, covariance))
    assert found.errors.length > 0.3 * 3  # So that its profile is walked.
    close(found.low.length, right.low.length, 1e-6)


@pytest.mark.slow
def test_an_amplitudes_limits_allow_for_every_length_that_the_bins_do():
    """The best length is far under a pixel, where χ² has no slope that leads to the longer ones."""
    grid, sigma = jc.Grid((12, 12), [0, 3, 6, 9, 16]), 0.008
    r, alpha = oracle.euclidean(oracle.grid_positions(grid.shape)), np.ones(grid.size)
    d = oracle.membership(r, grid.bins.edges, "tophat", 4)
    forms = oracle.quadratic_forms(d, alpha, grid.bins.visible, np.ones(4, bool))
    plan = jc.prepare(grid)
    data = plan.expected(lambda s: 2.0 * (s < 0.5) - 0.1 * (abs(s - 1) < 0.2))
    with pytest.warns(UserWarning):
        start = jc.models.Exponential(1.0, 0.02)
        fit = plan.fit(data, start, covariance=sigma**2 * np.eye(4), level=0.95)

    shapes = [np.sum(forms * np.exp(-r / x), axis=(1, 2)) for x in np.geomspace(0.01, 9, 300)]
    amplitudes = np.geomspace(0.01, 9, 900)
    residuals = amplitudes[:, None, None] * shapes - np.asarray(data.correlation)
    profile = np.min(4 * residuals.var(axis=-1), axis=1) / sigma**2
    allowed = amplitudes[profile < profile.min() + 1.96**2]
    assert fit.model.length < 0.1 and allowed[0] < fit.model.amplitude / 5
    np.testing.assert_allclose([fit.low.amplitude, fit.high.amplitude], allowed[[0, -1]], rtol=0.15)

    # With the model's covariance a small error would give symmetric limits, but for that length.
    wide, white = jc.prepare(jc.Grid((30, 30), [0, 2, 4, 6, 9])), jc.models.Exponential(1.0, 1e-3)
    with pytest.warns(UserWarning):
        fit = wide.fit(wide.expected(white), white, level=0.95)
    assert fit.errors.amplitude < 0.3 and fit.low.amplitude < np.exp(-3 * fit.errors.amplitude)
