"""The models' conventions."""

import gstools
import jax
import numpy as np
import oracle
import pytest
import scipy.special
from cases import close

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


def test_gstools_kriges_with_the_same_model():
    rng, model = np.random.default_rng(0), Exponential(2.0, 3.0) + Nugget(0.5)
    sites, values = rng.uniform(0, 10, (21, 2)), rng.normal(size=20)
    matrix = np.asarray(model(np.linalg.norm(sites[:, None] - sites, axis=-1)))
    # Ordinary kriging at the last site, with a multiplier that makes the weights add up to one.
    system = np.block([[matrix[:20, :20], np.ones((20, 1))], [np.ones(20), 0]])
    weights = np.linalg.solve(system, target := np.append(matrix[20, :20], 1))
    smooth, nugget = model.terms
    theirs = gstools.Exponential(
        dim=2, var=smooth.amplitude, len_scale=smooth.length, nugget=nugget.amplitude
    )
    found = gstools.krige.Ordinary(theirs, sites[:20].T, values)(sites[20:].T)
    close(np.ravel(found), [weights[:20] @ values, matrix[20, 20] - weights @ target], 1e-8)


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


@pytest.mark.parametrize("options", [{}, {"sectors": 2}, {"sectors": 2, "slop": 1e-3}])
def test_replicates_at_one_site_differ_by_the_nugget(options):
    x = np.repeat(np.random.default_rng(0).random((12, 2)), 3, axis=0)
    plan = jc.prepare(jc.Points(x, [0, 0.2, 0.5, 1.5], **options))
    nugget = jc.models.Nugget(2.0)
    if options:
        nugget = jc.models.Anisotropic(nugget, 0.5, 0.3)
    # The mean of a quadratic form of white noise is its sum over the unit vectors.
    right = 2 * jax.vmap(plan)(np.eye(36)).naive.sum(axis=0)
    close(plan.expected(nugget).naive, right, 1e-6)
