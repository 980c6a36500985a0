"""Fits between two separations, to multipoles or to w_p, and fits of a scaled theory."""

import functools

import jax
import numpy as np
import pytest
from cases import close, slow_but

import jaxcorr as jc
from jaxcorr.models import Anisotropic, Exponential, Gaussian, Scaled, Tabulated

SHAPE, EDGES, BETWEEN = (8, 8, 9), [0.5, 1.5, 2.5, 3.5, 4.5, 6], (1.5, 6)
R = np.linspace(0, 20, 81)
TABLE = Tabulated(R, np.exp(-R / 2))


def squashed(s, mu, amplitude):
    return amplitude * TABLE(s) * (1 + mu**2)


@functools.cache
def stacked(along):
    """A plan, and 12 maps: fewer than it has bins."""
    view = {"mu": 3} if along == "mu" else {"pi": [0, 1.5, 2.5, 4.5]}
    plan = jc.prepare(jc.Grid(SHAPE, EDGES, line_of_sight=2, **view))
    return plan, jax.vmap(plan)(np.random.default_rng(0).normal(size=(12, *SHAPE)))


def least_squares(summed, data, unit, rings):
    """The best amplitude of `unit`, its variance, χ² and the degrees of freedom, with an offset."""
    data, unit = summed(data), summed(unit)
    used = np.tile(rings, np.size(data.constant))
    design = np.c_[np.ravel(unit.correlation), np.repeat(data.constant, len(rings))][used]
    design = design[:, design.any(axis=0)]
    inverse = np.linalg.inv(np.asarray(data.covariance)[used][:, used])
    variances = np.linalg.inv(design.T @ inverse @ design)
    best = variances @ design.T @ inverse @ (values := np.ravel(data.correlation)[used])
    misses = values - design @ best
    return best[0], variances[0, 0], misses @ inverse @ misses, np.subtract(*design.shape)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("orders", slow_but([(0, 2), (2,), None], (0, 2)))
def test_a_few_fields_weight_the_sums_with_hartlaps_factor(orders):
    plan, batch = stacked("mu" if orders else "pi")
    found, model = jc.stack(batch), jax.tree_util.Partial(squashed, amplitude=1.0)
    chosen = {"orders": orders, "projected": not orders, "between": BETWEEN}
    fit = plan.fit(found, model, covariance="estimate", level=0.95, **chosen)
    summed = (lambda x: x.multipoles(orders)) if orders else jc.Estimate.projected
    best, variance, chi2, dof = least_squares(summed, found, plan.expected(model), np.arange(5) > 0)
    error = np.sqrt(variance * 11 * 10 / (10 - dof) / (11 - dof))
    assert fit.dof == dof and np.array_equal(fit.predicted.valid, found.valid)
    close(fit.chi2, chi2 * (10 - dof) / 11, 1e-6)
    ours = jax.tree.leaves((fit.model, fit.errors, fit.low, fit.high))
    close(ours, [best, error, best - 1.96 * error, best + 1.96 * error], 1e-3)
    with pytest.raises(ValueError, match="singular"):
        plan.fit(found, model, covariance="estimate")
    # As mocks, the same fields give the errors of one.
    one = plan.fit(found, model, covariance=jc.stack(batch, errors="scatter"), **chosen)
    close(jax.tree.leaves(one.errors), [error * 12**0.5], 1e-6)


@pytest.mark.slow
def test_bins_outside_the_range_play_no_part():
    plan = jc.prepare(jc.Grid(60, np.arange(12.0)))
    truth = Scaled(TABLE, 3.0, 0.8)
    spoilt = plan.expected(lambda r: truth(r) + 5 * (r < 2))
    fit = plan.fit(spoilt, Scaled(TABLE), between=(2, 11), covariance=1e-6 * np.eye(11))
    close(jax.tree.leaves(fit.model), [3, 0.8], 1e-4)
    assert fit.dof == 9 - 1 - 2


def test_a_scaled_theory_has_two_parameters():
    lag = np.array([1.0, 0.5]), np.array([0.0, 2.0])
    model = Scaled(Anisotropic(Exponential(2.0, 3.0), 0.5, 0.3), 4.0, 1.5)
    right = Anisotropic(Exponential(8.0, 2.0), 0.5, 0.3)
    close(model(np.hypot(*lag), lag), right(np.hypot(*lag), lag))
    assert jax.tree.leaves(model) == [4.0, 1.5]
    # A program that was compiled for one table is not used for another.
    at_zero = jax.jit(lambda theory: theory(0.0))
    assert [at_zero(Scaled(Tabulated([0, 1], [x, 0]), 1.0, 1.0)) for x in (1, 2)] == [1, 2]


@pytest.mark.parametrize(
    ("model", "chosen", "message"),
    [
        (TABLE, {}, "162 free parameters, but there are 14 bins.*Scaled"),
        ("matern", {"orders": (0, 2), "between": (5, 6)}, "3 free parameters, but there are 2"),
        ("gaussian", {"between": (6, 1)}, "the lower first"),
        ("gaussian", {"projected": True}, "needs bins of pi"),
        ("gaussian", {"projected": True, "orders": [0]}, "not both"),
    ],
)
def test_refusals(model, chosen, message):
    plan, batch = stacked("mu")
    with pytest.raises(ValueError, match=message):
        plan.fit(batch[0], model, **chosen)


@pytest.mark.slow
def test_the_multipoles_of_very_many_bins_are_fitted_in_merged_ones():
    rng = np.random.default_rng(1)
    objects = (rng.choice(rng.random((400, 3)), 4000) + rng.normal(0, 0.02, (4000, 3))) % 1
    truth = Scaled(Gaussian(1 / (400 * (4 * np.pi * 0.02**2) ** 1.5), 2**0.5 * 0.02), 1.0, 1.0)
    fits = []
    for rings, mu in (100, 30), (50, 10):
        edges = jc.linear_edges(0, 0.2, rings)
        plan = jc.prepare_catalogue(None, edges, periodic=1.0, mu=mu, line_of_sight=2)
        fits.append(plan.fit(plan(objects), truth, between=(0.02, 0.15), orders=(0, 2)))
    ours, theirs = (np.array(jax.tree.leaves((x.model, x.errors))) for x in fits)
    np.testing.assert_allclose(ours, theirs, rtol=0.02)
    assert fits[0].dof == fits[1].dof and np.all(np.abs(ours[:2] - 1) < 3 * ours[2:])
