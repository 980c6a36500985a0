"""A catalogue's dimensionless way through every step."""

import warnings

import jax
import numpy as np
import pytest
from cases import close
from scipy.stats import multivariate_normal

import jaxcorr as jc

RNG = np.random.default_rng(0)
EDGES = np.array([0.05, 0.1, 0.2, 0.4, 0.8, 1.6])
RANDOMS, OBJECTS = RNG.random((300, 2)), RNG.random((50, 2)) ** 1.2
MODEL = jc.models.PurePowerLaw(0.01, 0.8)


@pytest.fixture(scope="module")
def plan():
    return jc.prepare_catalogue(RANDOMS, EDGES, patches=10, area=1.0)


def test_the_dimensionless_columns_are_over_the_distinct_pairs(plan):
    found = plan(OBJECTS)
    pairs, shifted = 50 * 49, found.relative_to("field")
    close(found.field_correlation, shifted.correlation)
    close(found.field_w, shifted.correlation / pairs)
    close(found.field_w_error, shifted.error / pairs)
    close(found.w_error, found.error / pairs)
    close(found.w_covariance, found.covariance / pairs**2)
    table = found.to_table()
    for name in ("field_w", "field_w_error", "naive_w", "w", "w_error", "w_covariance"):
        close(table[name], getattr(found, name))
    assert repr(found).split()[3:6] == ["field_w", "field_w_error", "naive_w"]
    assert list(found.to_pandas()) == table.colnames[:-2]


def test_a_box_leads_with_xi():
    x = (np.repeat(RNG.random((40, 3)), 5, axis=0) + 0.02 * RNG.normal(size=(200, 3))) % 1
    edges = np.array([0.01, 0.05, 0.2, 0.4])
    found = jc.estimate_catalogue(x, None, edges, periodic=1.0)
    r = np.linalg.norm((x[:, None] - x + 0.5) % 1 - 0.5, axis=-1)
    xi = np.histogram(r, edges)[0] / (200 * 199 * 4 / 3 * np.pi * np.diff(edges**3)) - 1
    close(found.field_w, xi)
    assert found.w.min() < -5 < xi.min()
    close(float(repr(found).splitlines()[1].split()[3]), xi[0], 1e-4)


def test_the_likelihood_puts_the_model_at_the_estimates_density(plan):
    found, predicted = plan(OBJECTS), plan.expected(MODEL)
    given = plan.expected(MODEL, mean=found.mean)
    close(jc.log_likelihood(found, predicted), jc.log_likelihood(found, given))
    stated = plan.expected(MODEL, mean=10 * found.mean)
    assert jc.log_likelihood(found, stated) < jc.log_likelihood(found, given) - 100
    close(jax.jit(jc.log_likelihood)(found, predicted), jc.log_likelihood(found, given))


def test_the_likelihood_of_w_differs_by_the_units_alone(plan):
    found, predicted = plan(OBJECTS), np.asarray(plan.expected(MODEL).w)
    ours = jc.log_likelihood(found, predicted, w_covariance=found.w_covariance)
    theirs = multivariate_normal(predicted, found.w_covariance, allow_singular=True)
    close(ours + 4 * np.log(50 * 49), theirs.logpdf(found.w), 1e-8)
    with pytest.raises(ValueError, match="not both"):
        jc.log_likelihood(found, predicted, found.covariance, w_covariance=found.w_covariance)


def test_a_covariance_in_the_wrong_units_is_refused(plan):
    found = plan(OBJECTS)
    with warnings.catch_warnings(action="error"):
        close(found.with_w_covariance(found.w_covariance).error, found.error)
        close(found.with_covariance(found.covariance).w_error, found.w_error)
    with pytest.raises(ValueError, match="wrong units"):
        found.with_covariance(found.w_covariance)
    with pytest.raises(ValueError, match="wrong units"):
        found.with_w_covariance(found.covariance)
    close(found.with_covariance(found.w_covariance, check_units=False).error, found.w_error)


@pytest.mark.slow
def test_a_density_too_low_to_square_is_refused(float32):
    x, edges = np.random.default_rng(0).random((600, 2)), np.array([0.05, 0.1, 0.3])
    with pytest.raises(ValueError, match="too low to square in float32"):
        jc.estimate_catalogue(x[:100], x[100:], edges, weights=1e-22)
    with pytest.raises(ValueError, match="too low to square in float32"):
        jc.estimate_catalogue(1e12 * x, None, 1e12 * edges, periodic=1e12)
