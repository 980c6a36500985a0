"""Fits that find their own way."""

import jax
import numpy as np
import oracle
import pytest
from cases import sigmas, slow_but

import jaxcorr as jc
from jaxcorr.models import (
    Exponential,
    Gaussian,
    Matern,
    Nugget,
    Spherical,
)


@pytest.mark.parametrize(
    ("start", "truth"),
    [
        ("spherical+nugget", Spherical(3e-6, 700.0) + Nugget(1e-6)),
        pytest.param(Matern, Matern(40.0, 300.0, 1.7), marks=pytest.mark.slow),
        pytest.param(
            Gaussian(length=9.0) + Exponential(),
            Gaussian(1.0, 9.0) + Exponential(2.0, 500.0),
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_fit_finds_its_own_start(start, truth):
    plan = jc.prepare(jc.Grid(150, np.r_[0, np.geomspace(5, 1500, 12)], spacing=10.0))
    mean = plan.expected(truth)
    found = plan.fit(mean, start, covariance=1e-6 * truth(0.0) ** 2 * np.eye(12))
    np.testing.assert_allclose(jax.tree.leaves(found.model), jax.tree.leaves(truth), rtol=1e-3)


@pytest.mark.slow
def test_a_fit_keeps_within_range_and_holds_one_terms_parameter():
    plan = jc.prepare(jc.Grid(40, np.linspace(0, 39, 9)))
    dented = plan.expected(lambda r: Exponential(1.0, 5.0)(r) - 0.2 * (r == 0))
    start, covariance = Exponential(1.0, 3.0) + Nugget(0.3), 1e-4 * np.eye(8)
    assert abs(plan.fit(dented, start, covariance=covariance).model.terms[1].amplitude) < 1e-12
    held = plan.fit(dented, start, covariance=covariance, fixed="nugget.amplitude")
    assert held.model.terms[1].amplitude == 0.3 and held.errors.terms[0].amplitude > 0
    with pytest.warns(UserWarning, match="did not converge"):
        plan.fit(plan.expected(lambda r: -(r**1.3)), Exponential(), covariance=covariance)
    with pytest.raises(TypeError, match="only fit can do without"):
        plan.expected(Exponential())


@pytest.mark.parametrize("first_edge", slow_but([0, 0.5]))
def test_a_variogram_is_fitted_with_its_nugget(first_edge):
    rng, truth = np.random.default_rng(0), Spherical(1.0, 3.0) + Nugget(0.4)
    x = rng.random((150, 2)) * 14
    points = jc.Points(x, np.linspace(first_edge, 8, 9))
    maps = rng.multivariate_normal(np.zeros(150), truth(oracle.euclidean(x)), 7)
    fits = [jc.fit(jc.variogram(points, values), Spherical() + Nugget(), points) for values in maps]
    pulls = [
        np.subtract(*map(jax.tree.leaves, (fit.model, truth))) / jax.tree.leaves(fit.errors)
        for fit in fits
    ]
    assert sigmas(pulls, 0) < 4 and np.median(np.abs(pulls)) < 1.3
    assert fits[0].predicted.valid.shape == (8,)
