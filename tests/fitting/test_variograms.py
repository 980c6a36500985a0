"""Fits to semivariances."""

import jax
import numpy as np
import oracle
import pytest
import scipy.optimize
from cases import close, sigmas, slow_but

import jaxcorr as jc
from jaxcorr.errors.assumptions import assume
from jaxcorr.errors.covariances import shape_covariance
from jaxcorr.estimator.variogram import semivariances
from jaxcorr.models import Exponential, Nugget

SITES = np.random.default_rng(0).uniform(0, 100, (100, 2))
R = oracle.euclidean(SITES)
EDGES = np.linspace(0, 60, 9)
MEMBERS = (EDGES[:-1, None, None] <= R) & (EDGES[1:, None, None] > R) & (R > 0)
MODEL = Exponential(1.0, 15.0) + Nugget(0.2)
SIGMA = np.exp(-R / 15) + 0.2 * np.eye(100)


@pytest.mark.parametrize("slop", slow_but([0.0, 1e-3], 0.0))
def test_the_mean_and_covariance_are_those_of_the_quadratic_forms(slop):
    weights = np.random.default_rng(1).uniform(0.5, 2, 100)
    pairs = MEMBERS * np.outer(weights, weights)
    forms = (pairs.sum(axis=2, keepdims=True) * np.eye(100) - pairs) / pairs.sum((1, 2))[
        :, None, None
    ]
    plan = jc.prepare(jc.Points(SITES, EDGES, slop=slop), weights, noise_variance=0.3)
    found = semivariances(plan.measurement)
    close(found(MODEL), np.einsum("pij,ji->p", forms, SIGMA), 5e-3 if slop else 1e-10)
    spread = forms @ (SIGMA + 0.3 * np.eye(100))
    right = 2 * np.einsum("pij,qji->pq", spread, spread)
    assumed = assume(found.measurement, MODEL)
    close(
        shape_covariance(found.measurement, assumed, None).covariance, right, 2e-2 if slop else 1e-9
    )
    if slop:
        close(
            shape_covariance(found.measurement, assumed, jax.random.key(0)).covariance, right, 0.1
        )


@pytest.mark.slow
@pytest.mark.optimised
def test_the_fit_is_as_precise_as_the_usual_one_and_beats_products():
    points = jc.Points(SITES, EDGES)
    plan = jc.prepare(points)
    maps = np.random.default_rng(2).normal(size=(80, 100)) @ np.linalg.cholesky(SIGMA).T
    pairs, h = MEMBERS.sum((1, 2)), (EDGES[1:] + EDGES[:-1]) / 2
    matrix = plan.covariance(MODEL)

    def usual(values):
        gamma = (MEMBERS * (values[:, None] - values) ** 2).sum((1, 2)) / pairs / 2

        def residuals(x):
            return (x[0] * (1 - np.exp(-h / x[1])) + x[2] - gamma) * pairs**0.5 / h

        return scipy.optimize.least_squares(residuals, [1, 15, 0.2], bounds=(0, np.inf)).x

    def ours(values):
        start = Exponential() + Nugget()
        found = jc.variogram(points, values)
        fits = plan.fit(found, start), plan.fit(found, start, covariance=matrix)
        return [jax.tree.leaves(fit.model) for fit in fits]

    found = [*np.swapaxes(jax.lax.map(ours, maps), 1, 2), list(map(usual, maps))]
    differences, products, least_squares = np.minimum(np.abs(np.divide(found, [1, 15, 0.2]) - 1), 2)
    gain = least_squares - differences
    assert (gain.mean(axis=0) > -gain.std(axis=0) / len(maps) ** 0.5).all()
    assert (products - differences)[:, 2].mean() > 0 and sigmas(
        (products - differences)[:, 2:], 0
    ) > 3


@pytest.mark.slow
def test_a_saved_variogram_is_fitted_as_it_was_and_in_float32(tmp_path):
    values = np.linalg.cholesky(SIGMA) @ np.random.default_rng(3).normal(size=100)
    points = jc.Points(SITES, EDGES)
    fit = jc.fit(jc.variogram(points, values), "exponential+nugget", points)
    jc.io.save(tmp_path / "v.ecsv", jc.variogram(points, values))
    again = jc.fit(jc.io.load(tmp_path / "v.ecsv").variogram, "exponential+nugget", points)
    close(jax.tree.leaves(again.model), jax.tree.leaves(fit.model), 1e-6)
    assert fit.dof == 5
    with jax.enable_x64(False):
        points = jc.Points(np.float32(SITES), EDGES)
        single = jc.fit(jc.variogram(points, np.float32(values)), "exponential+nugget", points)
    close(jax.tree.leaves(single.model), jax.tree.leaves(fit.model), 1e-2)
