"""Every term, on every geometry, against the brute-force sums."""

import numpy as np
import oracle
import pytest
from cases import ALL, MAIN, case, close, slow_but

import jaxcorr as jc


@pytest.mark.parametrize("name", slow_but(ALL, "grid2", "points_linear", "sphere"))
def test_terms(name):
    c = case(name)
    s, e, spurious = c.values.ravel(), c.exposure.ravel(), c.spurious.ravel()
    np.testing.assert_allclose(c.d.sum(axis=0), 1)  # The bins cover every separation.
    observed = 1 if c.geometry.footprint is None else c.geometry.footprint.ravel()
    sums = oracle.pair_sums(c.d, s * observed, c.alpha)
    close(jc.pair_sums(c.geometry, c.values, c.weights), sums)
    matrix, naive = oracle.bias_matrix(c.d, c.alpha), oracle.naive(c.d, s, c.alpha)
    close(jc.bias_matrix(c.geometry, c.weights), matrix)
    close(jc.naive_correlation(c.geometry, c.values, c.weights), naive)
    close(jc.reconstruct(matrix, naive), oracle.solve(matrix, naive))
    shot = jc.shot_noise_vector(c.geometry, c.exposure, c.weights)
    close(shot, oracle.white_noise(c.d, c.alpha, 1 / e))
    extra = jc.spurious_bias(c.geometry, c.exposure, c.spurious, c.weights)
    close(extra, oracle.white_noise(c.d, c.alpha, spurious / e**2))


@pytest.mark.parametrize("name", slow_but(ALL, "grid2", "points_linear", "sphere"))
def test_estimate(name):
    c = case(name)
    result = jc.estimate(c.geometry, c.values, c.weights, noise_variance=c.spurious)
    naive = oracle.naive(c.d, c.values.ravel(), c.alpha)
    noise = oracle.white_noise(c.d, c.alpha, c.spurious.ravel())
    shape = oracle.solve(oracle.bias_matrix(c.d, c.alpha), naive - noise)
    np.testing.assert_array_equal(result.valid, c.valid)
    close(result.correlation, oracle.centred(shape[c.visible], c.valid))
    close(result.naive, naive[c.visible])
    close(result.pair_weight, oracle.pair_sums(c.d, c.alpha, c.alpha)[c.visible])
    close(result.mean, np.average(c.values.ravel(), weights=c.alpha))
    close(result.w, result.correlation / result.mean**2)


@pytest.mark.parametrize("name", slow_but(["grid1", "grid3", "points2", "sphere_linear"], "grid1"))
def test_counts_solve_the_papers_augmented_system(name):
    c = case(name)
    e, spurious = c.exposure.ravel(), c.spurious.ravel()
    rate = (c.counts.ravel() - spurious) / e
    naive = oracle.naive(c.d, rate, c.alpha) - oracle.white_noise(c.d, c.alpha, spurious / e**2)
    augmented = np.pad(oracle.bias_matrix(c.d, c.alpha), (1, 0))
    augmented[:, 0] = [1, *oracle.white_noise(c.d, c.alpha, 1 / e)]
    solution = oracle.solve(augmented, [np.average(rate, weights=c.alpha), *naive])
    result = jc.estimate_counts(
        c.geometry, c.counts, c.exposure, spurious=c.spurious, weights=c.weights
    )
    close(result.mean, solution[0])
    close(result.correlation, solution[1:])


@pytest.mark.parametrize("name", slow_but(MAIN, "grid2"))
def test_cross(name):
    c = case(name)
    other = c.exposure * (c.spurious > 0.6)
    beta = other.ravel() * (1 if c.geometry.footprint is None else c.geometry.footprint.ravel())
    a, b = c.values.ravel(), c.counts.ravel()
    means = [np.average(a, weights=c.alpha), np.average(b, weights=beta)]
    naive = oracle.pair_average(c.d, c.alpha, np.outer(a - means[0], b - means[1]), beta)
    shape = oracle.solve(oracle.cross_matrix(c.d, c.alpha, beta), naive)
    result = jc.estimate_cross(c.geometry, c.values, c.counts, c.weights, other)
    close(result.naive, naive[c.visible])
    close(result.correlation, oracle.centred(shape[c.visible], c.valid))
    close(result.w, result.correlation / np.prod(means))


@pytest.mark.parametrize("name", slow_but(MAIN, "grid2"))
def test_variogram(name):
    c = case(name)
    s, noise = c.values.ravel(), c.spurious.ravel()
    halves = ((s[:, None] - s) ** 2 - (noise[:, None] + noise) * (1 - np.eye(len(s)))) / 2
    weighted = c.d * np.outer(c.alpha, c.alpha) * (1 - np.eye(len(s)))
    normal = np.einsum("pij,qij->pq", weighted, c.d)
    gamma = oracle.solve(normal, (weighted * halves).sum((1, 2)))[c.visible]
    result = jc.variogram(c.geometry, c.values, c.weights, noise_variance=c.spurious)
    close(result.semivariance, gamma)
    close(result.correlation, oracle.centred(-gamma, weighted.any(axis=(1, 2))[c.visible]))


def test_plans_equal_the_one_step_functions():
    c = case("grid2")
    plan = jc.prepare(c.geometry, c.weights, noise_variance=c.spurious)
    direct = jc.estimate(c.geometry, c.values, c.weights, noise_variance=c.spurious)
    close(plan(c.values).correlation, direct.correlation)
    plan = jc.prepare_counts(c.geometry, c.exposure, spurious=c.spurious)
    direct = jc.estimate_counts(
        c.geometry, c.counts, c.exposure, spurious=c.spurious, weights=c.exposure
    )
    close(plan(c.counts).correlation, direct.correlation)
    with pytest.raises(ValueError, match="counts is negative"):
        plan(-c.counts)


@pytest.mark.parametrize("name", slow_but(["grid2", "grid_linear"], "grid2"))
def test_the_path_for_large_grids(name, monkeypatch):
    monkeypatch.setattr("jaxcorr.sums.fourier.engine.CACHE_ENTRIES", 0)
    monkeypatch.setattr("jaxcorr.sums.gram.GRAM_BLOCK", 16)
    c = case(name)
    # The same field with an extra axis, so that no program compiled earlier is reused.
    grid = jc.Grid((1, 7, 9), c.geometry.bins.edges, basis=c.geometry.bins.basis)
    result = jc.estimate(grid, c.values[None], c.alpha.reshape(1, 7, 9))
    naive = oracle.naive(c.d, c.values.ravel(), c.alpha)
    close(result.correlation, oracle.solve(oracle.bias_matrix(c.d, c.alpha), naive))
