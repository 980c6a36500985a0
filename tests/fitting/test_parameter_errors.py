"""The errors of fitted parameters."""

import jax
import numpy as np
import oracle
import pytest
from cases import sigmas

import jaxcorr as jc
from jaxcorr.models import Exponential
from jaxcorr.support.pytree import replace

SHAPE = (12, 14)
R = oracle.euclidean(oracle.grid_positions(SHAPE))
GRID = jc.Grid(SHAPE, np.linspace(0, 17.1, 7))


@pytest.mark.slow
def test_parameter_intervals_cover():
    plan, model = jc.prepare(GRID, noise_variance=0.1), Exponential(1.0, 5.0)
    maps = np.random.default_rng(0).multivariate_normal(
        np.zeros(168), model(R) + 0.1 * np.eye(168), 30
    )
    found = [plan.parameter_intervals(x.reshape(SHAPE), Exponential(0.5, 2.0), 0.8) for x in maps]
    covered = [
        [low.length < 5 < high.length, low.amplitude < 1 < high.amplitude] for _, low, high in found
    ]
    assert np.abs(np.mean(covered, axis=0) - 0.8).max() < 3 * np.sqrt(0.16 / 30)
    assert (
        np.mean([high.length - best.length > best.length - low.length for best, low, high in found])
        > 0.9
    )


@pytest.mark.slow
def test_a_fit_allows_for_the_noise_of_a_jackknife():
    plan, model = jc.prepare(GRID), Exponential(1.0, 1.5)
    mean, rng = plan.expected(model), np.random.default_rng(0)
    # The allowance is exact for fields whose estimates scatter normally.
    scatter = 0.03 * rng.normal(size=(1500, 14, 6)) @ np.asarray(mean.equations.response.normal)

    def pulls(scatter):
        fields = jax.vmap(
            lambda x: mean.with_origin(
                equations=replace(mean.equations, corrected=mean.equations.corrected + x)
            )
        )(scatter)
        joint = jc.stack(fields)
        fits = [
            plan.fit(joint, model, covariance=c, fixed="length") for c in (None, joint.covariance)
        ]
        return [(fit.model.amplitude - 1, fit.errors.amplitude) for fit in fits]

    allowed, ignored = (miss**2 - error**2 for miss, error in jax.lax.map(pulls, scatter))
    assert sigmas(allowed[:, None], 0) < 4 < 8 < sigmas(ignored[:, None], 0)
