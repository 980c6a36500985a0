"""Bins, edges, and the geometries against each other and against TreeCorr."""

import jax
import numpy as np
import oracle
import pytest
import treecorr
from cases import case, close, slow_but, vignetted

import jaxcorr as jc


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


@pytest.mark.parametrize("basis", slow_but(["tophat", "linear"], "tophat"))
def test_points_on_a_grid_equal_the_grid(basis):
    rng, shape, edges = np.random.default_rng(0), (23, 31), [0.5, 1, 1.5, 2.5, 5, 6.5]
    values, weights = rng.normal(size=shape), rng.random(shape)
    grid = jc.estimate(jc.Grid(shape, edges, spacing=(0.5, 0.3), basis=basis), values, weights)
    points = jc.Points(oracle.grid_positions(shape, (0.5, 0.3)), edges, basis=basis)
    close(jc.estimate(points, values.ravel(), weights.ravel()).correlation, grid.correlation)


@pytest.mark.parametrize("kind", ["grid", "points", "sphere"])
def test_pair_sums_equal_treecorr_at_zero_slop(kind):
    rng, edges = np.random.default_rng(0), np.linspace(0.37, 21.3, 8)
    x = oracle.grid_positions((40, 50)) if kind == "grid" else rng.random((2000, 2)) ** 2 * 40
    values, weights = rng.normal(size=2000), rng.random(2000)
    options = {"min_sep": edges[0], "max_sep": edges[-1], "nbins": 7, "bin_slop": 0}
    if kind == "sphere":
        geometry = jc.Sphere(*x.T, edges)
        place = {"ra": x[:, 0], "dec": x[:, 1], "ra_units": "deg", "dec_units": "deg"}
        options.update(metric="Arc", min_sep=np.radians(edges[0]), max_sep=np.radians(edges[-1]))
    else:
        geometry = jc.Grid((40, 50), edges) if kind == "grid" else jc.Points(x, edges)
        place = {"x": x[:, 0], "y": x[:, 1]}
    peer = treecorr.KKCorrelation(bin_type="Linear", **options)
    peer.process(treecorr.Catalog(k=values, w=weights, **place))
    sums = jc.pair_sums(geometry, (values * weights).reshape(geometry.shape))
    # TreeCorr counts each pair once, and keeps its weights in single precision.
    close(sums[geometry.bins.visible], 2 * peer.xi * peer.weight, 1e-5)


@pytest.mark.slow
def test_wide_tiles_equal_a_k_d_tree():
    from scipy.spatial import KDTree

    rng, edges = np.random.default_rng(0), np.linspace(0, 1.5, 6)
    x, a = rng.random((70_000, 2)), rng.random(70_000)
    tree = KDTree(x)
    sums = np.diff(tree.count_neighbors(tree, edges[1:], weights=a), prepend=0)
    close(jc.pair_sums(jc.Points(x, edges), a), sums)


def test_nodes_that_the_separations_cannot_tell_apart_are_invalid():
    # Separation 1 alone falls between the nodes 0.8 and 1.3.
    grid = jc.Grid(7, [0, 0.8, 1.3, 2, 4, 6], basis="linear")
    result = jc.expected(grid, lambda r: 10 - r)
    np.testing.assert_array_equal(result.valid, [True, False, False, True, True, True])
    close(result.correlation, oracle.centred(-result.separation, result.valid))


def test_one_sample_and_one_bin():
    for geometry in (jc.Grid(1, [0, 1]), jc.Points([3.0], [0, 1])):
        result = jc.estimate(geometry, [2.0])
        assert (result.mean, result.correlation[0]) == (2, 0)


@pytest.mark.parametrize("name", slow_but(["grid3", "grid_linear"], "grid3"))
def test_packed_neighbour_sums_give_the_oracles_gram_matrix_and_exact_derivatives(
    name, monkeypatch
):
    c = case(name)
    alpha, near = c.alpha / c.alpha.sum(), c.d @ c.alpha / c.alpha.sum()

    def gram(a):
        return c.geometry.neighbour_moments(a, a, a[None])[0]

    plain = jax.jit(jax.grad(lambda a: gram(a)[1, 2]))(alpha)
    monkeypatch.setattr("jaxcorr.geometry.grid.PACKED_ENTRIES", 0)
    assert "i32[" + str(len(near)) + "," in str(jax.make_jaxpr(gram)(alpha))
    close(jax.jit(gram)(alpha), (near * alpha) @ near.T, 1e-9)
    close(jax.jit(jax.grad(lambda a: gram(a)[1, 2]))(alpha), plain)


def test_tiles_on_the_whole_sphere_bin_every_pair_as_the_oracle_does():
    rng, edges = np.random.default_rng(0), [0, 5, 40, 90, 140, 170, 177, 180]
    lon, lat = rng.uniform(0, 360, 2500), np.degrees(np.arcsin(rng.uniform(-1, 1, 2500)))
    counts = np.histogram(oracle.great_circle(lon, lat), edges)[0]
    np.testing.assert_array_equal(jc.pair_sums(jc.Sphere(lon, lat, edges), 1 + 0 * lon), counts)
