"""The sampler behind `intervals`."""

import numpy as np
import pytest

from jaxcorr.errors.posterior import WALKERS, converged_draws

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def draws(log_density, start=0.0):
    rng = np.random.default_rng(0)
    return converged_draws(log_density, start + rng.normal(size=(WALKERS, 4)), rng)


@pytest.mark.parametrize("start", [0.0, 150.0])
def test_it_finds_a_gaussian_even_from_far_away(start):
    found = draws(lambda x: -np.sum((x - 1) ** 2, axis=1) / 8, start)
    # The walkers alone are independent, which bounds the standard error.
    assert np.abs(found.mean(axis=0) - 1).max() < 3 * 2 / WALKERS**0.5
    assert np.abs(found.std(axis=0) - 2).max() < 3 * 2 / (2 * WALKERS) ** 0.5


@pytest.mark.parametrize(
    "log_density",
    [lambda x: x.sum(axis=1), lambda x: np.full(len(x), np.nan)],
    ids=["runs away", "never moves"],
)
def test_it_refuses_if_it_does_not_converge(log_density):
    with pytest.raises(ValueError, match="did not converge"):
        draws(log_density)
