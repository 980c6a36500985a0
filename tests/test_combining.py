"""Stacks, cross-correlations and counts in cells."""

import jax
import numpy as np
import oracle
import pytest
from cases import case, close, sigmas, slow_but

import jaxcorr as jc


@pytest.mark.slow
def test_unequal_fields_give_the_true_shape_where_an_average_does_not():
    nodes = np.linspace(0, 8, 5)
    truth = jc.models.Tabulated(nodes, [1, 0.8, 0.3, 0.1, 0.2])  # The basis holds it exactly.
    hole = np.arange(30).reshape(5, 6) % 7 > 0
    grids = [
        jc.Grid((5, 6), nodes, spacing=0.5, footprint=hole, basis="linear"),
        jc.Grid((5, 6), nodes, spacing=2.5, basis="linear"),
        jc.Grid((5, 6), nodes, spacing=1.0, basis="linear"),
    ]
    each = [jc.expected(grid, truth, depth) for grid, depth in zip(grids, (3, 1, 2), strict=True)]
    target = truth(nodes) - truth(nodes).mean()
    close(jc.stack(each, [1, 5, 0.1]).correlation, target)
    assert np.abs(np.mean([x.correlation for x in each], axis=0) - target).max() > 0.05


def test_a_stack_solves_the_joint_equations_and_its_jackknife_leaves_each_out():
    c, rng = case("grid2"), np.random.default_rng(0)
    maps, factors = rng.normal(size=(4, 7, 9)), np.array([1, 2, 0.5, 1])
    weights = rng.random((4, 7, 9)) * c.geometry.footprint * np.arange(1, 5)[:, None, None]

    def joint(fields):
        normal = sums = 0
        for k in fields:
            alpha = weights[k].ravel()
            n = factors[k] * oracle.pair_sums(c.d, alpha, alpha)
            normal += n[:, None] * oracle.bias_matrix(c.d, alpha)
            sums += n * oracle.naive(c.d, maps[k].ravel(), alpha)
        return oracle.solve(normal, sums)

    each = [jc.estimate(c.geometry, *field) for field in zip(maps, weights, strict=True)]
    rests = np.array([joint(set(range(4)) - {k}) for k in range(4)])
    batch = jax.tree.map(lambda *x: np.stack(x), *each)
    for result in (jc.stack(each, factors), jc.stack(batch, factors)):
        close(result.correlation, joint(range(4)))
        close(result.covariance, 3 * np.cov(rests.T, ddof=0))
        close(result.pair_weight, factors @ batch.pair_weight)
    nested = jc.stack([jc.stack(each[:2], factors[:2]), jc.stack(each[2:], factors[2:])])
    close(nested.correlation, joint(range(4)))


def test_a_bin_of_one_field_alone_has_no_finite_error():
    grid, rng = jc.Grid(9, [0, 1, 3, 5, 8]), np.random.default_rng(0)
    short = np.arange(9.0) < 5
    fields = [jc.estimate(grid, rng.normal(size=9), w) for w in (short, short, np.ones(9))]
    result = jc.stack(fields)
    assert result.valid.all() and list(np.isinf(result.error)) == [False, False, False, True]
    with pytest.raises(ValueError, match="bins differ"):
        jc.stack([fields[0], jc.estimate(jc.Grid(9, [0, 1, 3, 6, 8]), np.ones(9), short)])
    with pytest.raises(ValueError, match="one for each"):
        jc.stack(fields, [1, 2])


def test_grouped_jackknife_errors_match_the_scatter():
    c = case("grid2")
    maps = np.random.default_rng(0).normal(size=(3000, 7, 9))
    batch = jax.vmap(jc.prepare(c.geometry))(maps)
    ratio = jc.stack(batch).error / (batch.correlation.std(axis=0) / np.sqrt(3000))
    assert np.abs(ratio - 1).max() < 4 / np.sqrt(2 * 255)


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
    assert sigmas(run(a, b, np.full((4, 3, 5), 2.0)).correlation, target) < 4
    assert sigmas(run(a, a, c.exposure).correlation, target) > 20


def test_cells_conserve_the_catalogue():
    rng = np.random.default_rng(0)
    x = rng.random((500, 2)) * [4, 3]
    cells = jc.counts_in_cells(x, [0, 1, 2, 5], 1.0, bounds=[[0, 4], [0, 3]])
    np.testing.assert_array_equal(cells.counts, np.histogram2d(*x.T, [range(5), range(4)])[0])
    close(cells.estimate().w, jc.estimate_counts(cells.geometry, cells.counts, 1.0).w)
    # Two points on a parallel, either side of longitude zero.
    sky = jc.counts_in_cells([[359.0, 60.0], [1.0, 60.0]], [0, 2], 0.1, sky=True)
    assert sky.counts.sum() == 2 and sky.geometry.spacing[0] * 10 == pytest.approx(1, rel=1e-4)
    with pytest.warns(UserWarning, match="randoms for each"):
        jc.counts_in_cells(x, [0, 5], 1.0, randoms=x[::-1])


@pytest.mark.parametrize("basis", slow_but(["tophat", "linear"], "tophat"))
def test_sparse_randoms_leave_no_bias(basis):
    rng = np.random.default_rng(0)
    with pytest.warns(UserWarning, match="randoms"):
        cells = [
            jc.counts_in_cells(
                rng.random((rng.poisson(600), 2)) ** 0.7,
                [0, 0.04, 0.3, 0.7, 1.4],
                0.05,
                randoms=rng.random((1200, 2)) ** 0.7,
                bounds=[[0, 1], [0, 1]],
                basis=basis,
            )
            for _ in range(600)
        ]
    assert sigmas([each.estimate().w for each in cells], 0) < 4
    ignoring = [jc.estimate_counts(x.geometry, x.counts, x.exposure).w for x in cells]
    assert sigmas(ignoring, 0) > 10
