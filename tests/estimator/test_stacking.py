"""Stacks."""

import astropy.units as u
import jax
import numpy as np
import oracle
import pytest
from cases import case, close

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


@pytest.mark.slow
def test_grouped_jackknife_errors_match_the_scatter():
    c = case("grid2")
    maps = np.random.default_rng(0).normal(size=(3000, 7, 9))
    batch = jax.vmap(jc.prepare(c.geometry))(maps)
    ratio = jc.stack(batch).error / (batch.correlation.std(axis=0) / np.sqrt(3000))
    assert np.abs(ratio - 1).max() < 4 / np.sqrt(2 * 255)


def test_a_few_fields_keep_their_own_covariances_and_many_give_their_scatter():
    plan = jc.prepare(jc.Grid(9, [0, 2, 5, 8]))
    matrix = plan.covariance(jc.models.Nugget(1.0))
    maps = np.random.default_rng(0).normal(size=(16, 9))
    each = [plan(values).with_covariance(matrix) for values in maps]
    close(jc.stack(each[:2]).covariance, matrix / 2)
    shapes = np.array([x.correlation for x in each])
    close(jc.stack(each).covariance, np.cov(shapes.T) / 16)


def test_only_estimates_of_one_kind_stack_and_their_units_are_converted():
    grid, rng = jc.Grid(9, [0, 2, 5, 8]), np.random.default_rng(0)
    a, b = rng.normal(size=(2, 9))
    found = jc.stack([jc.estimate(grid, a * u.K), jc.estimate(grid, 1000 * b * u.mK)])
    close(found.correlation, jc.stack([jc.estimate(grid, x) for x in (a, b)]).correlation)
    assert found.value_units == ("K", "K") and jc.io.stack is jc.stack
    cells = jc.counts_in_cells(9 * rng.random(50), [0, 2, 5, 8], 1.0).estimate()
    for other, message in [
        (jc.estimate(grid, b * u.m), "cannot be converted"),
        (jc.estimate(grid, b), "only one has a unit"),
        (jc.estimate_cross(grid, a * u.K, b * u.K), "cross-correlation"),
        (cells, "counts in cells and the first is of maps"),
        (jc.io.Result(found), "Saved results stack only with each other"),
    ]:
        with pytest.raises(ValueError, match=message):
            jc.stack([found, other])


@pytest.mark.slow
def test_a_weighted_stack_is_fitted_through_one_plan_with_the_stacks_errors():
    plan, model = jc.prepare(jc.Grid(9, [0, 2, 5, 8])), jc.models.Exponential(1.0, 2.0)
    mean = plan.expected(model)
    stacked = jc.stack([jc.stack([mean] * 2, errors=None), mean], [1.5, 1], errors=None)
    one, many = (plan.fit(x, model, fixed="length").errors.amplitude for x in (mean, stacked))
    close(many, one * np.linalg.norm([1.5, 1.5, 1]) / 4, 1e-6)
