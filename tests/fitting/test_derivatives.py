"""Fits under `grad` and `jvp`, against central differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import close, slow_but

import jaxcorr as jc
from jaxcorr.models import Coregional, Exponential, Gaussian

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

GRID = jc.Grid((9, 10), [0.5, 1.5, 2.5, 4, 6, 9])
MODEL = Exponential(1.0, 2.0)
RNG = np.random.default_rng(6)
R = np.hypot(*(x.ravel()[:, None] - x.ravel() for x in np.indices(GRID.shape)))
# These maps determine their length, so that the fits are smooth functions of the data.
ROOT = np.linalg.cholesky(np.exp(-R / 1.2) + 0.2 * np.eye(90))
MAPS = (RNG.normal(size=(4, 90)) @ ROOT.T).reshape(4, 9, 10)
OBJECTS = (np.repeat(RNG.random((60, 2)), 4, axis=0) + RNG.normal(0, 0.03, (240, 2))) % 1
MARKS, RANDOMS = RNG.normal(size=240), RNG.random((1500, 2))
EDGES = [0.01, 0.03, 0.06, 0.1, 0.2]


def given(t):
    """The data, the covariance and a fixed parameter all vary."""
    plan = jc.prepare(GRID)
    covariance = 1e-6 * jnp.diag(1 + t * np.arange(5))
    found = plan(MAPS[0] + t * MAPS[1])
    model = MODEL + Gaussian(0.1 + t / 9, 1.0)
    return plan.fit(
        found, model, covariance=covariance, fixed=["gaussian.amplitude", "gaussian.length"]
    )


def weighted(t):
    plan = jc.prepare(GRID, jnp.exp(t * MAPS[1]))
    return plan.fit(plan(MAPS[0] + t * MAPS[2]), "exponential")


def variogram(t):
    return jc.prepare(GRID).fit(jc.variogram(GRID, MAPS[0] + t * MAPS[1]), MODEL)


def joint(t):
    plan = jc.prepare_joint([jc.prepare(GRID, noise_variance=0.2)] * 2)
    found = plan([MAPS[0] + t * MAPS[1], MAPS[0] + MAPS[2]])
    return plan.fit(found, Coregional([([[1.0, 1.0], [1.0, 2.0]], MODEL)]))


def catalogue(t):
    plan = jc.prepare_catalogue(RANDOMS, EDGES)
    return plan.fit(plan(OBJECTS, jnp.exp(t * MARKS)), Gaussian(1.0, 0.04))


def box(t):
    plan = jc.prepare_catalogue(None, EDGES, periodic=[1, 1])
    found = plan(OBJECTS, jnp.exp(t * MARKS))
    return plan.fit(found, Gaussian(1.0, 0.04), w_covariance=0.01 * np.eye(4))


@pytest.mark.parametrize(
    "fitted", slow_but([given, weighted, variogram, joint, catalogue, box], given)
)
def test_parameters_errors_and_chi2_have_their_slopes(fitted):
    def numbers(t):
        fit = fitted(t)
        leaves = jax.tree.leaves((fit.model, fit.errors, fit.chi2, fit.offset))
        return jnp.concatenate(list(map(jnp.ravel, leaves)))

    t = 0.15
    assert fitted(t).converged
    near, far = (numbers(t + h) - numbers(t - h) for h in (0.01, 0.02))
    right = (8 * near - far) / 0.12
    mixture = np.cos(np.arange(len(right)))
    close(jax.grad(lambda t: numbers(t) @ mixture)(t), right @ mixture, 2e-3)
    if fitted is given:
        close(jax.jvp(numbers, (t,), (1.0,))[1], right, 2e-4)
