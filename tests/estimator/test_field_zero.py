"""The zero point over all of a field's pairs."""

import jax
import numpy as np
import oracle
import pytest
from cases import case, close, sigmas, slow_but

import jaxcorr as jc
from jaxcorr.models import Exponential

SHORT = jc.Grid((7, 9), [1, 2, 3, 4])
MODEL = Exponential(1.0, 2.0)


def test_the_shape_and_its_covariance_are_the_oracles():
    c = case("grid2")
    alpha = c.weights.ravel() / c.weights.sum()
    d = oracle.membership(c.r, SHORT.bins.edges, closed=SHORT.bins.visible.stop)
    w = oracle.projector(alpha, [])
    rows = np.linalg.pinv(oracle.normal(d, w, w), 1e-11)
    rows = (rows - np.einsum("pij,i,j->p", d, alpha, alpha) @ rows)[SHORT.bins.visible]
    forms = np.einsum("pq,qij->pij", rows, w @ d @ w)
    plan = jc.prepare(SHORT, c.weights)
    y = np.nan_to_num(c.values.ravel())
    matrix = plan.covariance(MODEL, reference="field")
    default = plan(c.values).with_covariance(matrix, reference="field")
    found = jax.jit(lambda x: x.relative_to("field"))(default)
    close(found.correlation, forms @ y @ y)
    spread = forms @ np.asarray(MODEL(c.r))
    close(found.covariance, 2 * np.einsum("pij,qji->pq", spread, spread))
    close([default.covariance, found.relative_to("bins").covariance], [plan.covariance(MODEL)] * 2)
    close(jc.stack([found, default], errors="propagate").field_error * 2**0.5, found.error, 0.05)
    close(default.field_covariance, matrix)
    close(default.to_table()["field_error"], found.error)
    shape_alone = default.with_covariance(default.covariance)
    with pytest.raises(ValueError, match="Pass reference='field'"):
        found.with_covariance(default.covariance)
    with pytest.raises(ValueError, match="Pass reference='field'"):
        shape_alone.relative_to("field")
    assert np.isnan(jax.jit(lambda x: x.relative_to("field").error)(shape_alone)).all()


def test_sums_along_the_line_of_sight_have_that_zero_and_its_covariance():
    rng = np.random.default_rng(0)
    x = (np.repeat(rng.random((60, 3)), 5, axis=0) + rng.normal(0, 0.02, (300, 3))) % 1
    options = {"periodic": 1.0, "pi": [0, 0.1, 0.3], "line_of_sight": 2}
    root = rng.normal(size=(4, 4))
    found = jc.estimate_catalogue(x, None, [0.01, 0.05, 0.2], **options)
    sums = np.kron([0.2, 0.4], np.eye(2))
    # In a box there is nothing to correct, so w_p is the usual one.
    w_p = found.with_w_covariance(root @ root.T, reference="field").projected()
    close([w_p.w, w_p.naive_w], [sums @ found.naive_w] * 2, 1e-9)
    close(w_p.w_covariance, sums @ root @ root.T @ sums.T)
    close(found.relative_to("bins").projected().w, sums @ found.w)
    with pytest.raises(ValueError, match="Pass reference='field'"):
        found.with_w_covariance(root @ root.T).projected()


@pytest.mark.parametrize(
    "edges", slow_but([(0, 1, 2, 4), (2, 3, 5, 9, 20), (0, 3, 300)], (0, 1, 2, 4))
)
def test_on_a_wide_field_it_is_the_naive_estimate_whatever_the_bins(edges):
    grid = jc.Grid((128, 128), edges)
    found = jc.estimate(grid, jc.simulate.gaussian(jax.random.key(0), grid, MODEL))
    close(found.relative_to("field").correlation, found.naive, 0.02)
    assert np.abs(found.correlation - found.naive).max() > 0.2 * found.naive.max()


@pytest.mark.slow
def test_so_it_is_for_a_catalogue():
    rng = np.random.default_rng(0)
    x = (np.repeat(rng.random((400, 2)), 8, axis=0) + rng.normal(0, 0.004, (3200, 2))) % 1
    found = jc.estimate_catalogue(x, rng.random((9000, 2)), jc.log_edges(0.002, 0.01, 4))
    close(found.relative_to("field").w, found.naive_w, 0.02)
    assert found.w.min() < 0 < found.naive_w.min()


@pytest.mark.slow
def test_jackknives_know_the_error_of_that_zero():
    plan = jc.prepare(SHORT)
    maps = jax.vmap(lambda k: plan.simulate(k, MODEL))(jax.random.split(jax.random.key(0), 6000))
    joint = jax.vmap(lambda x: jc.stack(jax.vmap(plan)(x)))(maps.reshape(200, 30, 7, 9))
    right = np.diag(plan.covariance(MODEL, reference="field")) / 30
    assert sigmas(joint.relative_to("field").error ** 2, right) < 4
    assert sigmas(joint.relative_to("pairs").error ** 2, right) > 10

    wide = jc.prepare(jc.Grid((96, 96), [1, 2, 3, 4]), patches=16)
    found = [wide(wide.simulate(jax.random.key(k), MODEL)) for k in range(20)]
    right = np.diag(wide.covariance(MODEL, reference="field")) ** 0.5
    close(np.mean([each.relative_to("field").error for each in found], axis=0), right, 0.2)

    fit = plan.fit(joint[0].relative_to("field"), MODEL)
    close(fit.predicted.correlation, plan.expected(fit.model).relative_to("field").correlation)
