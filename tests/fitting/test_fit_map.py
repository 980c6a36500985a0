"""Fits to a map itself."""

import warnings

import jax
import numpy as np
import oracle
import pytest
import scipy.optimize
from cases import close, sigmas, slow_but

import jaxcorr as jc
from jaxcorr.models import Exponential, Nugget, Spherical

SITES = np.random.default_rng(0).uniform(0, 100, (120, 2))
R = oracle.euclidean(SITES)
POINTS = jc.Points(SITES, jc.linear_edges(0, 60, 10))


def covariance(family, sill, length, nugget):
    x = np.minimum(R / length, 1)
    shape = np.exp(-R / length) if family is Exponential else 1 - 1.5 * x + 0.5 * x**3
    return sill * shape + nugget * np.eye(len(R))


def draws(family, truth, count, seed):
    noise = np.random.default_rng(seed).normal(size=(count, len(R)))
    return 7 + noise @ np.linalg.cholesky(covariance(family, *truth)).T


@pytest.mark.parametrize("family", slow_but([Exponential, Spherical], Exponential))
def test_the_fit_is_at_the_highest_peak_of_the_dense_likelihood(family):
    (values,) = draws(family, (1.0, 25.0, 0.3), 1, 3)

    def deviance(logs):
        return -oracle.restricted_log_likelihood(covariance(family, *np.exp(logs)), values)

    lengths = np.geomspace(10, 100, 12 if family is Spherical else 1)
    peaks = [scipy.optimize.minimize(deviance, np.log([1, length, 0.3])) for length in lengths]
    best = min(peaks, key=lambda peak: peak.fun)
    fit = jc.prepare(POINTS).fit_map(values, family(50.0, 0.1) + Nugget())
    np.testing.assert_allclose(jax.tree.leaves(fit.model), np.exp(best.x), rtol=0.01)
    assert fit.converged

    def profile(nugget):
        return scipy.optimize.minimize(lambda x: deviance([*x, np.log(nugget)]), best.x[:2]).fun

    if family is Exponential:
        assert profile(fit.high.terms[1].amplitude) - best.fun == pytest.approx(1.92, abs=0.15)


@pytest.mark.slow
@pytest.mark.optimised
def test_parameters_scatter_at_the_bound_and_less_than_from_bins():
    truth, count = (1.0, 8.0, 0.05), 400
    plan, maps = jc.prepare(POINTS), draws(Exponential, truth, count, 1)
    model = Exponential(0.5, 8.0) + Nugget(0.05)
    fixed = ["length", "nugget.amplitude"]
    bound = oracle.cramer_rao(lambda sill: covariance(Exponential, sill, *truth[1:]), truth[:1])

    matrix = plan.covariance(Exponential(*truth[:2]) + Nugget(truth[2]))

    def sills(values):
        fits = (
            plan.fit_map(values, model, fixed),
            plan.fit(plan(values), model, covariance=matrix, fixed=fixed),
        )
        return [fit.model.terms[0].amplitude for fit in fits], fits[0].errors.terms[0].amplitude

    (of_map, of_bins), errors = jax.lax.map(sills, maps)
    assert sigmas(of_map[:, None], 1) < 4
    assert sigmas((of_map[:, None] - 1) ** 2, bound**2) < 3
    assert sigmas(((of_bins - 1) ** 2 - (of_map - 1) ** 2)[:, None], 0) > 4
    close(errors.mean(), bound[0], 0.05)


@pytest.mark.slow
def test_fits_are_mapped_and_run_in_float32():
    plan, maps = jc.prepare(POINTS), draws(Exponential, (1.0, 15.0, 0.3), 2, 4)
    each = [jax.tree.leaves(plan.fit_map(x, "exponential+nugget").model) for x in maps]
    both = jax.vmap(lambda x: plan.fit_map(x, "exponential+nugget"))(maps)
    np.testing.assert_allclose(np.transpose(jax.tree.leaves(both.model)), each, rtol=1e-3)
    assert both.low is None
    with jax.enable_x64(False):
        single = jc.prepare(POINTS).fit_map(np.float32(maps[0] * 1e-9), "exponential+nugget")
    np.testing.assert_allclose(
        jax.tree.leaves(single.model), np.multiply(each[0], [1e-18, 1, 1e-18]), rtol=0.03
    )
    with pytest.raises(TypeError, match="map_log_likelihood"):
        jax.grad(lambda x: plan.fit_map(x, "exponential").model.length)(maps[0])


@pytest.mark.slow
def test_a_large_map_of_counts_through_a_psf():
    psf = np.outer([1, 2, 1], [1, 2, 1])
    grid, model = jc.Grid((60, 60), jc.linear_edges(0, 20, 10)), Exponential(0.05, 3.0)
    plan = jc.prepare_counts(grid, 100.0, spurious=5.0, psf=psf)
    counts = plan.simulate(jax.random.key(0), model, mean=1.0)

    def pulls(fit):
        found, errors = jax.tree.leaves(fit.model), jax.tree.leaves(fit.errors)
        return np.abs(np.subtract(found, [0.05, 3.0]) / errors).max()

    with warnings.catch_warnings(action="error"):
        assert pulls(plan.fit_map(counts, "exponential")) < 3
    with pytest.warns(UserWarning, match="describes the map poorly"):
        unblurred = jc.prepare_counts(grid, 100.0, spurious=5.0).fit_map(counts, "exponential")
    assert unblurred.low.length > 3


@pytest.mark.slow
def test_a_fit_says_what_the_map_cannot_tell():
    plan = jc.prepare(POINTS)
    with pytest.warns(UserWarning, match="nugget.amplitude is at the limit"):
        fit = plan.fit_map(np.sin(SITES[:, 0] / 9) * np.cos(SITES[:, 1] / 7), "exponential+nugget")
    assert fit.low.terms[1].amplitude == 0 < fit.high.terms[1].amplitude
    with pytest.warns(UserWarning, match="cannot determine|length is at the limit"):
        fit = plan.fit_map(draws(Exponential, (1.0, 1e4, 0.0), 1, 0)[0], "exponential")
    assert fit.high.length == np.inf and fit.low.length > 10


@pytest.mark.slow
@pytest.mark.optimised
def test_errors_on_sparse_counts_allow_for_a_rate_that_is_not_gaussian():
    grid, count = jc.Grid((20, 20), [0, 5, 30]), 150
    logarithm = np.log1p(2 * np.exp(-oracle.euclidean(oracle.grid_positions(grid.shape)) / 1.0))
    rng = np.random.default_rng(5)
    fields = rng.normal(size=(count, grid.size)) @ np.linalg.cholesky(logarithm).T
    maps = rng.poisson(np.exp(fields - logarithm[0, 0] / 2)).reshape(count, *grid.shape)

    def pulls(plan_of):
        def one(counts):
            fit = plan_of(counts).fit_map(counts, Exponential(1.0, 1.0), "length")
            return (
                jax.numpy.log(fit.model.amplitude / 2) * fit.model.amplitude / fit.errors.amplitude
            )

        return np.asarray(jax.lax.map(one, 1.0 * maps))[:, None]

    counted = pulls(lambda _: jc.prepare_counts(grid, 1.0))
    gaussian = pulls(lambda counts: jc.prepare(grid, noise_variance=counts.mean()))
    assert sigmas(np.abs(counted) < 1, 0.6827) < 3 < 6 < sigmas(np.abs(gaussian) < 1, 0.6827)


@pytest.mark.slow
@pytest.mark.filterwarnings("error:.*samples carry", "ignore:The map cannot determine")
def test_a_stray_site_or_a_few_huge_variances_leave_the_peak_where_it_was():
    (values,) = draws(Exponential, (1.0, 25.0, 0.3), 1, 3)
    kept = jc.Points(SITES[3:], jc.linear_edges(0, 60, 10))
    right = jc.prepare(kept, noise_variance=0.1).fit_map(values[3:], Exponential() + Nugget())
    noise = np.r_[[1e12] * 3, [0.1] * 117]
    noisy = values + np.r_[1e6, -2e6, 3e5, np.zeros(117)]
    fit = jc.prepare(POINTS, noise_variance=noise).fit_map(noisy, Exponential() + Nugget())
    np.testing.assert_allclose(jax.tree.leaves(fit.model), jax.tree.leaves(right.model), rtol=0.02)

    sites = np.r_[[[5e6, 4e6]], SITES[1:]]
    apart = oracle.euclidean(sites)

    def deviance(logs):
        sill, length, nugget = np.exp(logs)
        matrix = sill * np.exp(-apart / length) + nugget * np.eye(len(sites))
        return -oracle.restricted_log_likelihood(matrix, values)

    best = np.exp(scipy.optimize.minimize(deviance, np.log([1, 25, 0.3])).x)
    with pytest.warns(UserWarning, match="1 site.* far from all the others, the first at index 0"):
        plan = jc.prepare(jc.Points(sites, jc.linear_edges(0, 60, 10)))
        fit = plan.fit_map(values, Exponential() + Nugget())
    assert fit.converged
    np.testing.assert_allclose(jax.tree.leaves(fit.model), best, rtol=0.02)


@pytest.mark.slow
def test_repeated_rows_are_refused():
    (values,) = draws(Exponential, (1.0, 25.0, 0.3), 1, 3)
    rows = np.r_[:100, :20]
    plan = jc.prepare(jc.Points(SITES[rows], jc.linear_edges(0, 60, 10)))
    with pytest.raises(ValueError, match="20 of the 120 samples are repeated"):
        plan.fit_map(values[rows], Exponential() + Nugget())


@pytest.mark.slow
def test_a_field_that_is_too_smooth_for_float32_is_refused():
    noise, found = np.random.default_rng(0).normal(size=len(R)), []
    smooth, rough = (
        np.linalg.cholesky(np.exp(-0.5 * (R / 25) ** 2) + x * np.eye(len(R))) @ noise
        for x in (1e-5, 1e-2)
    )
    for x64 in (True, False):
        with jax.enable_x64(x64):
            plan = jc.prepare(jc.Points(SITES, [0, 30, 60]))
            fit = plan.fit_map(rough, "gaussian+nugget")
            found.append(jax.tree.leaves((fit.model, fit.errors)))
    np.testing.assert_allclose(found[1], found[0], rtol=0.03)
    with jax.enable_x64(False):
        model = jc.models.Gaussian(1.0, 25.0) + Nugget(1e-5)
        for method in (plan.fit_map, plan.map_log_likelihood):
            with pytest.raises(ValueError, match="too smooth for float32.*float64"):
                method(smooth, model)
        assert np.isnan(jax.jit(plan.map_log_likelihood)(smooth, model))


@pytest.mark.slow
def test_an_amplitudes_error_allows_for_heavy_tails():
    noise = np.random.default_rng(0).laplace(size=(300, len(R))) / 2**0.5
    maps = noise @ np.linalg.cholesky(covariance(Exponential, 1.0, 3.0, 0.0)).T
    plan = jc.prepare(POINTS)
    fits = jax.lax.map(lambda x: plan.fit_map(x, Exponential(1.0, 3.0), "length"), maps)
    squares = np.log(fits.model.amplitude) ** 2
    assert sigmas(squares - (fits.errors.amplitude / fits.model.amplitude) ** 2, 0) < 3
    assert sigmas(squares, 2 / len(R)) > 5  # What a Gaussian field would have.
