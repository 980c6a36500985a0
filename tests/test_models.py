"""The models' conventions, and fits that find their own way."""

import gstools
import jax
import numpy as np
import oracle
import pytest
import scipy.special
from cases import close, sigmas, slow_but

import jaxcorr as jc
from jaxcorr.models import (
    Anisotropic,
    Exponential,
    Gaussian,
    Matern,
    Nugget,
    PurePowerLaw,
    Spherical,
)

R = np.r_[0, np.geomspace(1e-4, 30, 40)]


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (Gaussian(2, 3), gstools.Gaussian(var=2, len_scale=3 * np.sqrt(np.pi / 2))),
        (Exponential(2, 3), gstools.Exponential(var=2, len_scale=3)),
        (Spherical(2, 3) + Nugget(0.5), gstools.Spherical(var=2, len_scale=3, nugget=0.5)),
        *(
            (Matern(2, 3, nu), gstools.Matern(var=2, len_scale=3 / np.sqrt(2), nu=nu))
            for nu in (0.2, 1, 15)
        ),
    ],
)
def test_conventions_against_gstools(ours, theirs):
    close(ours(R), theirs.cov_nugget(R), 1e-7)


def test_anisotropy_against_gstools():
    lag = np.random.default_rng(0).normal(size=(2, 20))
    theirs = gstools.Exponential(dim=2, var=2, len_scale=3, anis=0.4, angles=0.7).cov_spatial(lag)
    close(Anisotropic(Exponential(2, 3), 0.4, 0.7)(np.hypot(*lag), tuple(lag)), theirs)


def test_matern_is_differentiable_in_its_smoothness():
    def exact(nu):
        x = np.sqrt(2 * nu) * R[1:] / 3
        return 2 ** (1 - nu) / scipy.special.gamma(nu) * x**nu * scipy.special.kv(nu, x)

    slope = jax.jit(jax.jacrev(lambda nu: Matern(1.0, 3.0, nu)(R)))(1.3)
    close(slope, np.r_[0, (exact(1.3001) - exact(1.2999)) / 2e-4], 1e-5)


def test_a_pure_power_law_needs_its_self_pairs_hidden():
    x, edges = oracle.grid_positions((6, 7)), [0.5, 1.5, 3, 8]
    r, grid = oracle.euclidean(x), jc.Grid((6, 7), edges)
    forms = oracle.quadratic_forms(
        oracle.membership(r, grid.bins.edges), np.ones(42), grid.bins.visible, [True] * 3
    )
    right = np.sum(forms * (np.where(r > 0, r, 0.1) / 2) ** -1.8, axis=(1, 2))
    close(jc.expected(grid, PurePowerLaw(2, 1.8)).correlation, right)
    for call in (jc.covariance, lambda _, model: jc.expected(jc.Grid(5, [0, 2, 4]), model)):
        with pytest.raises(ValueError, match="not finite at separation 0"):
            call(grid, PurePowerLaw(2, 1.8))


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
    assert len(jc.variogram(points, maps[0])) == 4 and fits[0].predicted.valid.shape == (8,)
