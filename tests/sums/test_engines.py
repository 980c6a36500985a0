"""The engines against the oracle and against peers."""

import jax
import numpy as np
import oracle
import pytest
import treecorr
from cases import case, close, slow_but

import jaxcorr as jc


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
def test_many_points_equal_a_k_d_tree():
    from scipy.spatial import KDTree

    rng, edges = np.random.default_rng(0), np.linspace(0, 1.5, 6)
    x, a = rng.random((70_000, 2)), rng.random(70_000)
    tree = KDTree(x)
    sums = np.diff(tree.count_neighbors(tree, edges[1:], weights=a), prepend=0)
    close(jc.pair_sums(jc.Points(x, edges), a), sums)


@pytest.mark.parametrize("name", slow_but(["grid3", "grid_linear"], "grid3"))
def test_packed_neighbour_sums_give_the_oracles_gram_matrix_and_exact_derivatives(
    name, monkeypatch
):
    c = case(name)
    alpha, near = c.alpha / c.alpha.sum(), c.d @ c.alpha / c.alpha.sum()

    def gram(a):
        return c.geometry.engine.neighbour_moments(a, a, a[None])[0]

    plain = jax.jit(jax.grad(lambda a: gram(a)[1, 2]))(alpha)
    monkeypatch.setattr("jaxcorr.sums.fourier.engine.PACKED_ENTRIES", 0)
    assert "i32[" + str(len(near)) + "," in str(jax.make_jaxpr(gram)(alpha))
    close(jax.jit(gram)(alpha), (near * alpha) @ near.T, 1e-9)
    close(jax.jit(jax.grad(lambda a: gram(a)[1, 2]))(alpha), plain)


@pytest.mark.slow
def test_on_the_whole_sphere_every_pair_is_in_the_oracles_bin():
    rng, edges = np.random.default_rng(0), [0, 5, 40, 90, 140, 170, 177, 180]
    lon, lat = rng.uniform(0, 360, 2500), np.degrees(np.arcsin(rng.uniform(-1, 1, 2500)))
    counts = np.histogram(oracle.great_circle(lon, lat), edges)[0]
    np.testing.assert_array_equal(jc.pair_sums(jc.Sphere(lon, lat, edges), 1 + 0 * lon), counts)
