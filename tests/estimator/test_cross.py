"""Cross-correlations."""

import jax
import numpy as np
import oracle
import pytest
from cases import case, close, sigmas

import jaxcorr as jc


@pytest.mark.parametrize("overlap", [0, 1, 2])
def test_footprints_that_barely_overlap(overlap):
    """Without two shared pixels, a slope in C passes for a difference of the two means."""
    grid, rng = jc.Grid(10, np.arange(11) - 0.5 * (np.arange(11) > 0)), np.random.default_rng(0)
    alpha, beta = np.arange(10.0) < 5 + overlap, np.arange(10.0) >= 5
    d = oracle.membership(oracle.euclidean(np.arange(10)), grid.bins.edges)
    matrix = oracle.cross_matrix(d, alpha * 1.0, beta * 1.0)
    assert np.linalg.matrix_rank(matrix, 1e-10) == (7, 8, 9)[overlap]
    a, b = rng.normal(size=(2, 10))
    if overlap < 2:
        with pytest.warns(UserWarning, match="overlap too little"):
            result = jc.estimate_cross(grid, a, b, alpha, beta)
        assert not result.valid.any() and not result.correlation.any()
    else:
        result = jc.estimate_cross(grid, a, b, alpha, beta)
        close(result.correlation, oracle.solve(matrix, np.asarray(result.naive)))


@pytest.mark.slow
def test_two_halves_of_an_exposure_have_no_shot_noise():
    c, rng = case("grid3"), np.random.default_rng(0)
    covariance = 0.02 * c.model(c.r)
    rate = rng.multivariate_normal(np.ones(60), covariance, 20_000).reshape(-1, 4, 3, 5)
    a, b = (rng.poisson(np.maximum(rate, 0) * e + c.spurious) for e in (c.exposure, 2.0))

    def cross(a, b, exposure_b):
        spurious = {"spurious_a": c.spurious, "spurious_b": c.spurious}
        return jc.estimate_cross_counts(c.geometry, a, b, c.exposure, exposure_b, **spurious)

    alpha, beta = c.exposure.ravel(), np.ones(60)
    naive = oracle.expected_naive(c.d, covariance, alpha, beta)
    target = oracle.solve(oracle.cross_matrix(c.d, alpha, beta), naive)
    run = jax.vmap(cross, (0, 0, None))
    halves, whole = run(a, b, np.full((4, 3, 5), 2.0)), run(a, a, c.exposure)
    assert (halves.valid == c.valid).all()
    assert sigmas(halves.correlation[:, c.valid], target[c.valid]) < 4
    assert sigmas(whole.correlation[:, c.valid], target[c.valid]) > 20
