"""A model's mean estimate along a line of sight, against sums over pairs and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from cases import close, slow_but
from scipy.integrate import dblquad
from scipy.special import erf

import jaxcorr as jc
from jaxcorr.bins.kernels import in_sight
from jaxcorr.models import Gaussian, PurePowerLaw
from jaxcorr.models.checks import traceable

POWER_LAW, EDGES = PurePowerLaw(5.0, 1.8), np.geomspace(3, 24, 4)
RNG = np.random.default_rng(0)
SLICE, WEIGHTS = RNG.uniform([0, 0, 200], [40, 40, 230], (1500, 3)), RNG.uniform(1, 2, 1500)
CASES = {
    "one bin of pi": {"pi": [0, 30]},
    "many bins of pi": {"pi": np.linspace(0, 20, 9)},
    "pi with a slop": {"pi": [0, 30], "slop": 0.3},
    "pi with patches": {"pi": [2, 10, 30], "patches": 4},
    "one bin of mu": {"mu": 1},
    "mu with a slop": {"mu": 3, "slop": 0.3},
    "nodes of pi": {"pi": [0, 16, 32], "basis": "linear"},
    "nodes of mu": {"mu": 2, "basis": "linear"},
}


def stretched(across, along):
    return (jnp.hypot(across, along / 2) / 5) ** -1.8


def members(first, second, cuts, is_linear):
    """Each pair's share in each bin or, on the linear basis, at each node below the last."""
    if not is_linear:
        return oracle.cells(first, second, EDGES, cuts)
    radial = oracle.hats(first, np.r_[0, EDGES])[1:-1]
    middles = (cuts[1:] + cuts[:-1]) / 2
    turns = oracle.hats(second, np.r_[middles, 2 * cuts[-1] - middles[-1]][: 2 + (cuts[-1] > 2)])
    return (turns[:2, None] * radial).reshape(-1, len(first))


@pytest.mark.parametrize("case", slow_but(list(CASES), "one bin of pi"))
def test_a_model_is_averaged_over_the_randoms_pairs(case):
    options = CASES[case]
    upper = np.triu_indices(len(SLICE), 1)
    s, pi, across = (x[upper] for x in oracle.sight(SLICE, SLICE, None))
    values, weights = np.asarray(stretched(across, pi)), np.outer(WEIGHTS, WEIGHTS)[upper]
    is_linear = "basis" in options
    if "pi" in options:
        model, d = stretched, members(across, pi, np.array(options["pi"], float), is_linear)
    else:
        d = members(s, pi / s, np.linspace(0, 1, options["mu"] + 1), is_linear)
        model = lambda s, mu: stretched(s * jnp.sqrt(1 - mu**2), s * mu)  # noqa: E731
    plan = jc.prepare_catalogue(SLICE, EDGES, random_weights=WEIGHTS, **options)
    mean, level = plan.expected(model), np.average(values, weights=weights)
    close(mean.equations.level, level, 0.01)
    right = d @ (weights * values) / (d @ weights)
    if is_linear:  # The nodes' values are not averages, but they give the same sums.
        kernel = in_sight(traceable(plan.domain, model), plan.region.bins.along)
        found = plan.forward().signal.averages(kernel)[plan.region.bins.visible]
        found = found.reshape(2, -1)[:, :-1].ravel()
    else:
        found = mean.field_w + mean.equations.level
    np.testing.assert_allclose(found, right, rtol=0.01)


@pytest.mark.parametrize("count", [1, 4, 40])
def test_wp_of_a_power_law_in_a_box_does_not_depend_on_the_bins_of_pi(count):
    edges = np.array([0, 0.1, 0.3, 3, 30])
    plan = jc.prepare_catalogue(
        None, edges, periodic=1000.0, pi=np.linspace(0, 40, count + 1), line_of_sight=2
    )
    mean = plan.expected(POWER_LAW)
    found = mean.relative_to("field").projected().w + 80 * mean.equations.level

    def wp(low, high):
        def integrand(t, r):  # With π = r sinh t.
            return 4 * r**2 * np.cosh(t) * (r * np.cosh(t) / 5) ** -1.8

        return dblquad(integrand, low, high, 0, lambda r: np.arcsinh(40 / r))[0] / (
            high**2 - low**2
        )

    np.testing.assert_allclose(found, list(map(wp, edges, edges[1:])), rtol=0.003)


@pytest.mark.slow
def test_sparse_randoms_in_a_slice_give_its_closed_form(float32):
    """The first bin has so few pairs under the peak that their own average is mostly noise."""
    randoms = np.random.default_rng(1).uniform(0, [200, 200, 20], (8000, 3))
    edges, length = np.array([0.25, 0.5, 1, 4, 8]), 1.0
    plan = jc.prepare_catalogue(randoms, edges, pi=[0, 20], line_of_sight=2)
    mean = plan.expected(Gaussian(1.0, length))
    across = -2 * np.diff(np.exp(-(edges**2) / 2)) / np.diff(edges**2)
    along = (np.sqrt(np.pi / 2) * erf(20 / 2**0.5) - 1 / 20) / 10  # Pairs thin as 1 − π / 20.
    close(mean.field_w + mean.equations.level, across * along, 0.03)


@pytest.mark.slow
def test_a_map_with_a_slop_keeps_the_peak():
    x = SLICE[:1200]
    exact, sloppy = (
        jc.expected(jc.Points(x, EDGES, pi=[0, 30], slop=slop), jc.models.Exponential(1.0, 2.0))
        for slop in (0.0, 0.3)
    )
    close(sloppy.field_correlation, exact.field_correlation, 0.01)


@pytest.mark.slow
def test_it_has_derivatives_in_the_model_and_in_the_randoms_weights():
    def first(length, tilt):
        weights = 1 + tilt * (SLICE[:400, 2] - 215) ** 2 / 200
        plan = jc.prepare_catalogue(SLICE[:400], EDGES, random_weights=weights, pi=[0, 30])
        return plan.expected(PurePowerLaw(length, 1.8)).field_w[0]

    slopes = jax.jit(jax.grad(first, (0, 1)))(5.0, 1.0)
    changes = first(5.001, 1.0) - first(4.999, 1.0), first(5.0, 1.001) - first(5.0, 0.999)
    np.testing.assert_allclose(slopes, np.array(changes) / 0.002, rtol=1e-4)
