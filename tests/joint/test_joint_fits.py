"""Fits of one model to several maps, and joint plans under JAX's transforms."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
import scipy.optimize
from cases import close, sigmas
from several import SMOOTH, WHITE, three

import jaxcorr as jc
from jaxcorr.models import Coregional, Exponential, Nugget

pytestmark = pytest.mark.slow
# The second map is in other units.
UNITS = np.outer([1, 1e-5], [1, 1e-5])
TRUTH = Coregional(
    [(SMOOTH[:2, :2] * UNITS, Exponential(1.0, 1.5)), (2 * WHITE[:2, :2] * UNITS, Nugget(1.0))]
)


def entries(model):
    """Each free parameter once, in units in which it is of order one."""
    upper = np.triu_indices(2)
    matrices = [np.asarray(x / UNITS)[..., upper[0], upper[1]] for x in model.matrices]
    return np.concatenate([np.asarray(model.models[0].length)[..., None], *matrices], axis=-1)


def test_the_likelihood_is_the_dense_one():
    t = three()
    seen = np.concatenate(t.alphas) > 0
    own = [
        np.kron(np.eye(3)[k], np.ravel(x))[seen]
        for k in range(3)
        for x in (np.ones(63), *t.columns[k])
    ]
    sigma = (t.signal + t.noise)[seen][:, seen]
    truth = oracle.restricted_log_likelihood(sigma, np.ravel(t.maps)[seen], own[1:])
    close(t.plan.map_log_likelihood(t.maps, t.model), truth)


def test_blocks_approximate_it(monkeypatch):
    grid, rng = jc.Grid((26, 24), [0, 40]), np.random.default_rng(0)
    plans = [jc.prepare(grid, rng.random(grid.shape) > 0.2) for _ in range(2)]
    maps = jc.prepare_joint(plans).simulate(jax.random.key(0), TRUTH)
    exact = jc.prepare_joint(plans).map_log_likelihood(maps, TRUTH)
    monkeypatch.setattr("jaxcorr.fitting.maps.fit.EXACT_SAMPLES", 0)
    assert 0 < abs(jc.prepare_joint(plans).map_log_likelihood(maps, TRUTH) - exact) < 0.5


def test_the_mean_estimate_gives_back_the_model():
    t = three()
    mean = t.plan.expected(t.model)
    matrix = 1e-6 * t.plan.covariance(t.model)
    fit = t.plan.fit(mean, "exponential+nugget", covariance=matrix, level=0.9)
    close(fit.model.matrices, t.model.matrices, 1e-5)
    close(fit.predicted.correlation, mean.correlation, 1e-5)
    assert fit.converged and fit.dof == 6 * 4 - 13 and fit.covariance_source == "given"
    level = t.alphas[0] @ t.signal[:63, 63:126] @ t.alphas[1]
    close((mean.correlation + fit.offset - mean.field_correlation)[5:10], np.full(5, level), 1e-4)

    # The errors are those of the Fisher matrix in the matrices' own entries.
    def shape(x):
        matrices = jnp.zeros((2, 3, 3)).at[:, *np.triu_indices(3)].set(x[1:].reshape(2, 6))
        matrices = matrices + jnp.triu(matrices, 1).mT
        terms = zip(matrices, [Exponential(1.0, x[0]), Nugget(1.0)], strict=True)
        return t.plan.expected(Coregional(terms)).correlation

    def listed(model):
        return np.r_[
            model.models[0].length, *(np.asarray(x)[np.triu_indices(3)] for x in model.matrices)
        ]

    slopes = np.asarray(jax.jit(jax.jacfwd(shape))(listed(t.model)))
    errors = np.sqrt(np.diag(np.linalg.inv(slopes.T @ np.linalg.pinv(matrix, 1e-11) @ slopes)))
    close(listed(fit.errors), errors, 1e-3)
    # With such small errors χ² is a parabola in every entry.
    for limits, deviations in ((fit.low, -1.645), (fit.high, 1.645)):
        close((listed(limits) - listed(t.model)) / errors, np.full(13, deviations), 0.03)
        close(limits.matrices[1], limits.matrices[1].T, 0)


def test_limits_from_maps_are_where_the_dense_likelihood_has_fallen():
    grid = jc.Grid((7, 6), [0, 2, 9])
    r, means = oracle.euclidean(oracle.grid_positions(grid.shape)), [np.repeat([0, 1], 42)]

    def sigma(first, between, second, length):
        matrix = [[first, between], [between, second]]
        return np.kron(matrix, np.exp(-r / length)) + 0.3 * np.eye(84)

    values = np.linalg.cholesky(sigma(1, -1, 4, 1)) @ np.random.default_rng(3).normal(size=84)

    def least(held=None, value=None):
        def deviance(x):
            x = x if held is None else np.insert(x, held, value)
            is_valid = min(x[0], x[3]) > 0 and x[0] * x[2] >= x[1] ** 2
            return (
                -2 * oracle.restricted_log_likelihood(sigma(*x), values, means) if is_valid else 1e9
            )

        start = np.delete([3.0, -1.0, 9.0, 1.0], [] if held is None else held)
        return scipy.optimize.minimize(deviance, start, method="Nelder-Mead").fun

    plan = jc.prepare_cross(grid, noise_variance_a=0.3, noise_variance_b=0.3)
    _, *limits = plan.parameter_intervals(list(values.reshape(2, 7, 6)), "exponential", 0.68)
    found = [[*x.matrices[0][np.triu_indices(2)], x.models[0].length] for x in limits]
    rises = [least(k, value) - least() for side in found for k, value in enumerate(side)]
    np.testing.assert_allclose(rises, np.full(8, 0.99), atol=0.1)


@pytest.mark.filterwarnings("ignore:.*cannot determine")
def test_a_joint_plan_of_one_map_fits_as_its_own_plan_does():
    plan = jc.prepare(jc.Grid((9, 8), [0, 1.2, 2.5, 5, 8]), noise_variance=0.1)
    values, joint = (
        plan.simulate(jax.random.key(1), Exponential(1.0, 1.0)),
        jc.prepare_joint([plan]),
    )
    alone = plan.fit(plan(values), "exponential", level=0.68)
    found = joint.fit(joint([values]), "exponential", level=0.68)
    for name in ("model", "errors", "low", "high"):
        (matrix, shape), theirs = getattr(found, name).terms[0], getattr(alone, name)
        close([matrix[0, 0], shape.length], [theirs.amplitude, theirs.length], 0.01)


@pytest.mark.optimised
@pytest.mark.parametrize("way", ["bins", "maps"])
def test_fits_are_unbiased_and_know_their_scatter(way):
    grid = jc.Grid((48, 48) if way == "bins" else (16, 14), [0, 0.5, 1.2, 2.1, 3.5, 6])
    plan = jc.prepare_joint([jc.prepare(grid)] * 2)
    keys = jax.random.split(jax.random.key(0), 1100 if way == "bins" else 30)
    maps = np.asarray(jax.vmap(lambda key: plan.simulate(key, TRUTH))(keys))
    if way == "bins":
        matrix = jc.stack(jax.vmap(plan)(maps[100:]), errors="scatter").covariance
    start = Coregional([(None, Exponential()), TRUTH.terms[1]])
    with warnings.catch_warnings(action="ignore"):
        fits = [
            plan.fit(plan(x), "exponential+nugget", covariance=matrix)
            if way == "bins"
            else plan.fit_map(x, start, "nugget.matrix")
            for x in maps[:100]
        ]
    value, error = np.transpose([fit.derived(lambda m: m.coefficient(0, 1, 0)) for fit in fits])
    truth = TRUTH.coefficient(0, 1, 0)
    assert sigmas(value, truth) < 3.5 < sigmas(value, TRUTH.coefficient(0, 1))
    assert sigmas(((value - truth) / error) ** 2, 1) < 3.5
    if way == "bins":
        found, errors = (
            np.array([entries(x) for x in each])
            for each in zip(*((x.model, x.errors) for x in fits), strict=True)
        )
        assert sigmas(found, entries(TRUTH)) < 3.5
        assert sigmas(((found - entries(TRUTH)) / errors) ** 2, 1) < 3.5


def test_maps_that_are_fully_correlated_draw_a_warning_and_a_stack_fits():
    grids = [jc.Grid(shape, [0, 0.5, 1.2, 2.5, 5]) for shape in [(9, 8), (7, 9)]]
    plans = [jc.prepare_joint([jc.prepare(grid, noise_variance=0.05)] * 2) for grid in grids]
    over = Coregional([([[1, 1], [1, 1]], Exponential(1.0, 2.0))])
    means = [plan.expected(over) for plan in plans]
    found = jc.stack(means, errors=None)
    start = Coregional([(None, Exponential(None, 2.0))])
    fit = jc.fit(found, start, plans, fixed="length")
    close(fit.model.matrices[0], np.ones((2, 2)), 1e-3)
    alone = plans[0].fit(means[0], start, fixed="length")
    assert fit.covariance_source == "model" and fit.errors.models[0].length == 0
    assert np.all(fit.errors.matrices[0] < 0.85 * alone.errors.matrices[0])
    maps = plans[0].simulate(jax.random.key(0), over)
    maps = [maps[0], 0.9 * maps[0] + 0.1 * maps[1]]  # They differ by less than their noise.
    with pytest.warns(UserWarning, match=r"exponential\.matrix is singular"):
        close(plans[0].fit_map(maps, start, "length").model.coefficient(0, 1), 1.0, 1e-9)


def test_under_jit_and_grad_and_in_float32():
    c = three().case
    maps, model = np.array(three().maps[:2]), Coregional([(SMOOTH[:2, :2], Exponential(1.0, 2.0))])

    @jax.jit
    def everything(weights, scale):
        plans = [jc.prepare(c.geometry, x, noise_variance=0.3) for x in (weights, None)]
        plan = jc.prepare_joint(plans, noise_covariance={(0, 1): 0.1 * scale})
        scaled = Coregional([(scale * SMOOTH[:2, :2], Exponential(1.0, 2.0))])
        parts = plan(maps).correlation, plan.covariance(scaled).diagonal()
        return jnp.concatenate(parts) @ np.cos(np.arange(30))

    def along(t):
        return everything(c.weights * (1 + t * c.exposure), 1 + t)

    close(jax.grad(along)(0.0), (along(1e-5) - along(-1e-5)) / 2e-5, 1e-6)
    plan = jc.prepare_joint([jc.prepare(c.geometry, noise_variance=0.3)] * 2)
    maps = np.asarray(plan.simulate(jax.random.key(0), model))
    truth = jax.jit(lambda x: plan.fit(plan(x), model, covariance=plan.covariance(model)))(maps)
    with jax.enable_x64(False):
        grid = jc.Grid((7, 9), [0, 1, 2, 5, 7, 10], footprint=c.geometry.footprint)
        plans = [jc.prepare(grid, noise_variance=0.3 * x) for x in np.diag(UNITS)]
        single = jc.prepare_joint(plans)
        tiny = Coregional([(SMOOTH[:2, :2] * UNITS, Exponential(1.0, 2.0))])
        found = single(maps * np.sqrt(np.diag(UNITS))[:, None, None])
        fit = single.fit(found, "exponential", covariance=single.covariance(tiny))
    assert fit.chi2.dtype == np.float32
    close(fit.model.matrices[0] / UNITS, truth.model.matrices[0], 3e-3)
    close(fit.errors.matrices[0] / UNITS, truth.errors.matrices[0], 3e-3)


def test_maps_that_depend_on_each_other_are_refused():
    grid = jc.Grid((8, 9), [0, 1.2, 2.5, 5, 8])
    one, keys = jc.prepare(grid), jax.random.split(jax.random.key(0), 3)
    sand, silt, zinc = (30 + 8 * np.asarray(one.simulate(x, Exponential(1.0, 2.0))) for x in keys)
    plan = jc.prepare_joint(dict.fromkeys(["sand", "zinc", "silt", "clay"], one))
    maps = np.array([sand, zinc, silt, 100 - sand - silt])
    for attempt in (
        lambda: plan.fit_map(maps.round(1), "exponential"),
        lambda: plan.fit(plan(maps), "exponential"),
    ):
        with pytest.raises(ValueError, match="sand, silt, clay are linearly dependent"):
            attempt()
    with pytest.raises(ValueError, match="linearly dependent"):
        jc.prepare_cross(grid).fit_map([sand, -3 * sand], "exponential")
