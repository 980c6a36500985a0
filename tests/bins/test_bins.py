"""Edges, hidden bins and nodes."""

import jax
import numpy as np
import oracle
import pytest
from cases import close, vignetted

import jaxcorr as jc
from jaxcorr.bins.membership import interval_of


def test_edge_helpers():
    close(jc.linear_edges(0, 6, 3), [0, 2, 4, 6])
    close(jc.log_edges(1, 100, 2), [1, 10, 100])
    counts = jc.pair_sums(jc.Grid(5, jc.linear_edges(0, 4, 2, zero_lag=True)), np.ones(5))
    close(counts, [5, 8, 12])
    counts = jc.pair_sums(jc.Grid(5, jc.log_edges(2, 8, 2, zero_lag=True)), np.ones(5))
    close(counts, [5, 8, 10, 2])


@pytest.mark.parametrize("x64", [True, False])
def test_separations_on_edges_bin_as_histogram_does(x64):
    lags = oracle.euclidean(oracle.grid_positions((6, 13)))
    counts = np.histogram(lags, np.arange(14))[0]
    with jax.enable_x64(x64):
        edges = np.cumsum([0] + [0.1] * 13)
        grid = jc.Grid((6, 13), edges, spacing=0.1)
        points = jc.Points(oracle.grid_positions((6, 13), 0.1) + 1000, edges)
        for geometry in (grid, points):
            close(jc.pair_sums(geometry, np.ones(geometry.shape)), counts, 1e-5)


def test_hidden_edges_depend_on_the_users_edges_alone():
    small, large = (jc.Grid((n, n), [1, 2, 4]).bins.edges for n in (8, 50))
    np.testing.assert_array_equal(small, large[: len(small)])
    assert small[-1] >= 7 * 2**0.5 > small[-2]


@pytest.mark.slow
@pytest.mark.parametrize("edges", [jc.linear_edges(0, 3, 10), jc.log_edges(0.3, 3, 8)])
def test_bins_over_part_of_the_field_give_the_right_shape(edges):
    shape, model = (28, 32), jc.models.Gaussian(1.0, 3.9)
    weights, r = vignetted(shape), oracle.euclidean(oracle.grid_positions(shape, 0.25))
    result = jc.expected(jc.Grid(shape, edges, spacing=0.25), model, weights)
    truth = oracle.pair_average(oracle.membership(r, edges), weights.ravel(), np.asarray(model(r)))
    truth = oracle.centred(truth, result.valid)
    errors = [
        np.abs(oracle.centred(x, result.valid) - truth).max()
        for x in (result.correlation, result.naive)
    ]
    assert errors[0] < 0.01 * np.ptp(truth) < errors[1] / 3


def test_a_first_edge_above_zero_absorbs_white_noise_even_with_duplicates():
    x = np.repeat(np.random.default_rng(0).random((30, 2)), 2, axis=0)
    points = jc.Points(x, [0.1, 0.3, 0.6, 1.5])
    matrix = jc.bias_matrix(points)
    noise = jc.reconstruct(matrix, jc.shot_noise_vector(points, 1.0))
    assert np.ptp(noise[1:]) < 1e-12 and noise[0] - noise[1] == pytest.approx(1)


def test_nodes_that_the_separations_cannot_tell_apart_are_invalid():
    # Separation 1 alone falls between the nodes 0.8 and 1.3.
    grid = jc.Grid(7, [0, 0.8, 1.3, 2, 4, 6], basis="linear")
    result = jc.expected(grid, lambda r: 10 - r)
    np.testing.assert_array_equal(result.valid, [True, False, False, True, True, True])
    close(result.correlation, oracle.centred(-result.separation, result.valid))


@pytest.mark.parametrize(("numbers", "limits"), [(50, 7), (5000, 7), (5000, 60)])
def test_every_search_for_an_interval_agrees_with_numpy(numbers, limits):
    rng = np.random.default_rng(0)
    edges = np.sort(rng.random(limits))
    x = np.append(edges, rng.uniform(-0.1, 1.1, numbers))
    found = jax.jit(interval_of)(edges, x)
    np.testing.assert_array_equal(found, np.searchsorted(edges, x, side="right"))
