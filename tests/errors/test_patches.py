"""Jackknife errors from patches, for maps and for catalogues."""

import jax
import numpy as np
import oracle
import pytest
from astropy_healpix import HEALPix
from cases import check_derivatives, close, slow_but

import jaxcorr as jc

EDGES = np.array([0, 0.1, 0.2, 0.4, 0.7, 1.5])


def left_out(d, products, labels, count):
    """Each bin's sum without each patch, with Mohammad and Percival's weight across borders."""
    share = count / (2 + np.sqrt(2) * (count - 1))
    inside = labels == np.arange(count)[:, None]
    ends = inside[:, :, None].astype(int) + inside[:, None]
    return np.einsum("pij,kij->kp", d, products * np.choose(ends, [1, 1 - share, 0]))


def spread(normal, n, averages):
    shapes = np.array([oracle.solve(normal, n * (each - n @ each / n.sum())) for each in averages])
    return np.sqrt(len(shapes) - 1) * shapes.std(axis=0)


def field(kind):
    """A geometry, its observed samples, and their membership of its bins."""
    x = np.random.default_rng(0).random((120, 2))
    basis = "linear" if "linear" in kind else "tophat"
    seen = slice(None)
    if "grid" in kind:
        wraps = "periodic" in kind
        edges = EDGES * (0.7 if wraps else 1)
        geometry = jc.Grid((12, 10), edges, spacing=0.083, basis=basis, periodic=(wraps, False))
        x = 0.083 * oracle.grid_positions((12, 10))
        r = oracle.euclidean(x, [12 * 0.083 if wraps else np.inf, np.inf])
    elif kind == "healpix":
        lon, lat = (x.deg for x in HEALPix(4).healpix_to_lonlat(np.arange(192)))
        seen, edges = lat > -20, EDGES * 120
        geometry, r = (
            jc.Healpix(4, edges, footprint=seen),
            oracle.great_circle(lon[seen], lat[seen]),
        )
    else:
        edges = EDGES
        geometry, r = jc.Points(x + 50, edges, basis=basis), oracle.euclidean(x)
    return geometry, seen, oracle.membership(r, edges, basis)


KINDS = ["grid", "points", "periodic grid", "linear points", "healpix"]


@pytest.mark.parametrize("crossed", slow_but([False, True], False))
@pytest.mark.parametrize("kind", slow_but(KINDS, "grid", "points"))
def test_a_maps_errors_against_brute_force(kind, crossed):
    geometry, seen, d = field(kind)
    a, b, weights, variance = np.random.default_rng(1).uniform(0.5, 2, (4, *geometry.shape))
    if crossed:
        plan = jc.prepare_cross(geometry, weights, weights, patches=4)
        result = plan(a, b)
    else:
        plan = jc.prepare(geometry, weights, noise_variance=variance / 9, patches=4)
        result, b = plan(a), a
    a, b, alpha, variance, labels = (
        np.ravel(x)[seen] for x in (a, b, weights, variance / 9, plan.patches.labels)
    )
    alpha = alpha / alpha.sum()
    w = oracle.projector(alpha, np.zeros((0, len(alpha))))
    products = np.outer(w @ a, w @ b) - (0 if crossed else np.diag(alpha**2 * variance))
    averages = left_out(d, products, labels, 4) / left_out(d, np.outer(alpha, alpha), labels, 4)
    n = oracle.pair_sums(d, alpha, alpha)
    close(result.error, spread(oracle.normal(d, w, w), n, averages), 1e-8)


def test_a_catalogues_errors_against_brute_force():
    rng = np.random.default_rng(1)
    randoms, objects, u = rng.random((300, 2)), rng.random((50, 2)), rng.uniform(0.5, 2, 50)
    plan = jc.prepare_catalogue(randoms, EDGES, patches=4)
    result, u = plan(objects, u), u / u.sum()
    x = np.r_[objects, randoms]
    labels = np.linalg.norm(x[:, None] - plan.patches.centres, axis=-1).argmin(axis=1)
    np.testing.assert_array_equal(labels, np.r_[plan.labels_of(objects), plan.patches.labels])

    d = oracle.membership(oracle.euclidean(x), EDGES) * (1 - np.eye(350))
    u, alpha = np.r_[u, np.zeros(300)], np.r_[np.zeros(50), np.full(300, 1 / 300)]
    rr, dr = np.outer(alpha, alpha) / (1 - 1 / 300), np.outer(u * (1 - u), alpha)
    sums = left_out(d, np.outer(u, u) - dr - dr.T + (1 - u @ u) * rr, labels, 4)
    densities = (1 - np.bincount(labels, u)) / (1 - np.bincount(labels, alpha))
    averages = sums / left_out(d, rr, labels, 4) / densities[:, None] ** 2
    response = result.equations.response
    expected = spread(np.asarray(response.normal), np.asarray(response.pair_weight), averages)
    close(result.error / result.mean**2, expected, 1e-9)


@pytest.mark.slow
def test_errors_of_counts_match_their_scatter():
    draws, grid = 400, jc.Grid((48, 48), [0, 0.5, 1.5, 2.5, 4])
    counts = np.random.default_rng(0).poisson(3.0, (draws, 48, 48))
    found = jax.vmap(jc.prepare_counts(grid, 10.0, spurious=1.0, patches=16))(counts)
    ratio = np.sqrt(np.mean(found.error**2, axis=0)) / np.std(found.correlation, axis=0)
    assert np.abs(ratio - 1).max() < 4 / np.sqrt(2 * draws)


def test_labels_and_centres_can_be_read_back_and_reused():
    rng = np.random.default_rng(0)
    sky = np.c_[rng.uniform(-5, 5, 120), rng.uniform(40, 50, 120)]
    geometry, values = jc.Sphere(*sky.T, 10 * EDGES), rng.normal(size=120)
    plan = jc.prepare(geometry, patches=4)
    patches = plan.patches
    nearest = oracle.great_circle(*np.r_[sky, patches.centres].T)[:120, 120:].argmin(axis=1)
    np.testing.assert_array_equal(patches.labels, nearest)
    for again in (patches, patches.centres, 10 * patches.labels, np.array([*"abcd"])[nearest]):
        close(jc.estimate(geometry, values, patches=again).error, plan(values).error)


@pytest.mark.slow
def test_objects_take_their_own_labels_or_their_nearest_randoms():
    rng = np.random.default_rng(0)
    randoms, objects = rng.random((400, 2)), rng.random((60, 2))

    def strips(x):
        return np.array(["west", "middle", "east"])[(3 * x[:, 0]).astype(int)]

    plan = jc.prepare_catalogue(randoms, EDGES, patches=strips(randoms))
    nearest = strips(randoms)[np.linalg.norm(objects[:, None] - randoms, axis=-1).argmin(axis=1)]
    np.testing.assert_array_equal(np.array(plan.patches.names)[plan.labels_of(objects)], nearest)
    close(plan(objects, labels=nearest).error, plan(objects).error)
    assert not np.allclose(plan(objects, labels=nearest[::-1]).error, plan(objects).error)
    with pytest.raises(ValueError, match="unknown patch 'north'"):
        plan(objects, labels=["north", *nearest[1:]])


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["grid", "points"])
def test_errors_have_derivatives_and_work_in_float32(kind):
    geometry = field(kind)[0]
    values, weights = np.random.default_rng(0).uniform(1, 2, (2, *geometry.shape))

    def error(values, weights):
        return jc.estimate(geometry, values, weights, patches=4).error

    check_derivatives(error, (values, weights))
    exact = error(values, weights)
    with jax.enable_x64(False):
        close(error(1e-12 * values, weights) * 1e24, exact, 1e-4)


def test_patches_that_cannot_serve_are_refused():
    grid, halves = jc.Grid((8, 8), [0, 2, 5]), np.indices((8, 8))[0] // 4
    for patches, weights, message in [
        (7, None, "7 patches for 64"),
        (0 * halves, None, "1 patches for 64"),
        (halves[:4], None, "labels of shape"),
        (np.where(np.eye(8), np.nan, halves), None, "label at 8 observed"),
        (halves / 2, None, "whole numbers"),
        (np.indices((8, 8))[0] // 3, np.indices((8, 8))[0] < 6, "Patch 2 is empty"),
        ([[1, 1], [6, 6], [90, 90]], None, "Patch 2 is empty"),
    ]:
        with pytest.raises(ValueError, match=message):
            jc.prepare(grid, weights, patches=patches)
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda labels: jc.prepare(grid, patches=labels))(halves)
