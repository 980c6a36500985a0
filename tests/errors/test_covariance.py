"""Expectations and covariances, against dense algebra and against simulations."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from cases import MAIN, case, close, sigmas, slow_but, vignetted

import jaxcorr as jc


@pytest.mark.parametrize("name", slow_but([*MAIN, "grid_periodic", "grid3"], "grid2", "sphere"))
def test_expected(name):
    c = case(name)
    result = jc.expected(c.geometry, c.model, c.weights, noise_variance=c.spurious)
    signal = oracle.expected_naive(c.d, c.model(c.r), c.alpha)
    noise = oracle.expected_naive(c.d, np.diag(c.spurious.ravel()), c.alpha)
    shape = oracle.solve(oracle.bias_matrix(c.d, c.alpha), signal)
    close(result.naive, (signal + noise)[c.visible])
    close(result.correlation, oracle.centred(shape[c.visible], c.valid))


def gaussian_covariance(forms, sigma):
    products = forms @ sigma
    return 2 * np.einsum("pij,qji->pq", products, products)


@pytest.mark.parametrize("name", slow_but(MAIN, "grid2"))
def test_covariance(name):
    c = case(name)
    forms = oracle.quadratic_forms(c.d, c.alpha, c.visible, c.valid)
    exact = gaussian_covariance(forms, c.model(c.r) + np.diag(c.spurious.ravel()))
    close(jc.covariance(c.geometry, c.model, c.weights, noise_variance=c.spurious), exact)


@pytest.mark.parametrize("basis", slow_but(["tophat", "linear"], "linear"))
@pytest.mark.parametrize("kind", slow_but(["grid", "points"], "grid"))
def test_counts_covariance_equals_a_sum_over_every_outcome(kind, basis):
    """Three pixels, with the Gaussian intensity integrated by quadrature."""
    edges = [0, 0.5, 1.5, 2.5] if basis == "tophat" else [0, 1.2, 2]
    make = jc.Grid if kind == "grid" else lambda n, *a, **k: jc.Points(np.arange(n), *a, **k)
    geometry, r = make(3, edges, basis=basis), oracle.euclidean(np.arange(3))
    e, spurious, alpha = np.array([[0.5, 1, 0.7], [0.1, 0.3, 0], [1, 2, 1.5]])
    model = jc.models.Exponential(0.2, 2.0)
    nodes, shares = np.polynomial.hermite_e.hermegauss(12)
    z = np.array(list(itertools.product(nodes, repeat=3)))
    share = np.prod(list(itertools.product(shares / shares.sum(), repeat=3)), axis=1)
    # The moments are polynomials in λ, so the formula holds where a node's λ is negative too.
    lam = (0.8 + z @ np.linalg.cholesky(model(r)).T) * e + spurious
    k = np.arange(40)
    pmf = np.exp(-lam)[..., None] * lam[..., None] ** k / np.cumprod(np.maximum(k, 1.0))
    probability = np.einsum("n,na,nb,nc->abc", share, *pmf.transpose(1, 0, 2), optimize=True)
    rate = (np.indices((40,) * 3).reshape(3, -1).T - spurious) / e
    forms = oracle.quadratic_forms(oracle.membership(r, edges, basis), alpha, slice(3), [True] * 3)
    shot = np.einsum("pii,i->p", forms, 1 / e)
    y = np.einsum("ni,pij,nj->np", rate, forms, rate) - np.outer(rate @ alpha / alpha.sum(), shot)
    y -= probability.ravel() @ y
    result = jc.covariance_counts(geometry, model, 0.8, e, spurious=spurious, weights=alpha)
    close(result, (y.T * probability.ravel()) @ y, 1e-9)


def products(draws):
    centred = np.asarray(draws) - np.mean(draws, axis=0)
    return (centred[:, :, None] * centred[:, None, :]).reshape(len(centred), -1)


@pytest.mark.slow
def test_covariances_match_monte_carlo_at_half_a_count_a_pixel():
    shape, edges = (7, 9), [0, 1, 2, 5, 7, 10]
    grid, r = jc.Grid(shape, edges), oracle.euclidean(oracle.grid_positions(shape))
    model, exposure = jc.models.Gaussian(0.04, 3.0), vignetted(shape, 0.15)
    exposure *= 0.4 / exposure.mean()
    rng = np.random.default_rng(0)
    rate = rng.multivariate_normal(np.ones(63), model(r), 100_000, method="eigh").reshape(-1, 7, 9)
    counts = rng.poisson(np.maximum(rate, 0) * exposure + 0.1)
    draws = jax.vmap(jc.prepare_counts(grid, exposure, spurious=0.1, weights=1))(counts).correlation
    full = jc.covariance_counts(grid, model, 1.0, exposure, spurious=0.1, weights=1)
    gaussian = jc.covariance(grid, model, noise_variance=(exposure + 0.1) / exposure**2)
    assert sigmas(products(draws), np.ravel(full)) < 4
    assert sigmas(products(draws), np.ravel(gaussian)) > 10

    noisy = rate + rng.normal(size=rate.shape) * np.sqrt(exposure + 0.1) / exposure
    draws = jax.vmap(jc.prepare(grid))(noisy).correlation
    assert sigmas(products(draws), np.ravel(gaussian)) < 4


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    ["grid2", "grid3", "grid_cylinder", "grid_linear_hidden", "sphere_linear"],
)
def test_stochastic_covariance_knows_its_accuracy(name):
    c = case(name)
    exact = np.diag(jc.covariance(c.geometry, c.model, c.weights, noise_variance=c.spurious))

    def run(key):
        return jc.stochastic_covariance(
            key, c.geometry, c.model, c.weights, noise_variance=c.spurious, probes=3
        )  # Few probes, or the modes would span these small fields and leave nothing to sample.

    results = [run(jax.random.key(seed)) for seed in range(100)]
    variances = np.array([np.diag(result.covariance) for result in results])
    assert not variances[:, ~c.valid].any()
    assert sigmas(variances[:, c.valid], exact[c.valid]) < 4
    claimed = np.sqrt(np.mean([result.accuracy**2 for result in results], axis=0))
    np.testing.assert_allclose(np.sqrt(variances).std(axis=0), claimed * exact**0.5, rtol=0.3)


@pytest.mark.slow
@pytest.mark.parametrize("cache", [0, 2**24])
def test_stochastic_error_bars_are_within_5_percent_at_any_length(cache, monkeypatch):
    monkeypatch.setattr("jaxcorr.sums.fourier.engine.CACHE_ENTRIES", cache)
    shape = (32, 31 if cache else 30)  # Unequal, so that each path is compiled.
    grid, exposure = jc.Grid(shape, np.linspace(0, 43, 17)), vignetted(shape)
    for length in (0.5, 2.5, 15.0, 120.0):
        arguments = (grid, jc.models.Gaussian(1.0, length), exposure)
        exact = jc.covariance(*arguments, noise_variance=1e-3)
        result = jc.stochastic_covariance(jax.random.key(0), *arguments, noise_variance=1e-3)
        ratio = np.sqrt(np.diag(result.covariance) / np.diag(exact))
        assert (np.abs(ratio - 1) < 4 * result.accuracy).all() and result.accuracy.max() < 0.05


@pytest.mark.slow
def test_stochastic_covariance_has_unbiased_gradients():
    c = case("grid2")

    def gradient(function):
        def total(x):
            model, weights = jc.models.Exponential(1.0, x[0]), (c.weights + 0.1) ** x[1]
            return jnp.trace(function(c.geometry, model, weights, noise_variance=x[2]))

        return jax.grad(total)(jnp.array([2.0, 1.0, 0.3]))

    draws = jax.lax.map(
        lambda key: gradient(lambda *a, **k: jc.stochastic_covariance(key, *a, **k, probes=3)[0]),
        jax.random.split(jax.random.key(0), 200),
    )
    exact = gradient(jc.covariance)
    assert sigmas(draws, exact) < 4 < sigmas(draws, 0.9 * exact)


@pytest.mark.slow
def test_stochastic_counts_covariance():
    c = case("points_hidden")
    arguments = (c.geometry, c.model, 0.5, c.exposure)
    exact = jc.covariance_counts(*arguments, spurious=c.spurious)
    result = jc.stochastic_covariance_counts(jax.random.key(0), *arguments, spurious=c.spurious)
    ratio = np.sqrt(np.diag(result.covariance) / np.diag(exact))
    assert (np.abs(ratio - 1) < 5 * result.accuracy).all() and result.accuracy.max() < 0.1


@pytest.mark.slow
def test_covariance_in_float32_is_right_or_refused(float32):
    c = case("grid2")
    unit = jc.covariance_counts(c.geometry, jc.models.Gaussian(0.3, 3.0), 1.0, c.exposure)
    small = jc.covariance_counts(c.geometry, jc.models.Gaussian(3e-17, 3.0), 1e-8, c.exposure * 1e8)
    close(np.asarray(small, float) * 1e32, unit, 1e-4)
    with pytest.raises(ValueError, match="outside the range of float32"):
        jc.covariance_counts(c.geometry, jc.models.Gaussian(3e-25, 3.0), 1e-12, c.exposure * 1e12)


def test_a_function_whose_variables_change_is_not_served_from_the_cache():
    grid, settings = case("grid1").geometry, {"amplitude": 1.0}

    def model(r):
        return settings["amplitude"] / (1 + r)

    first = jc.expected(grid, model).correlation
    settings["amplitude"] = 2.0
    close(jc.expected(grid, model).correlation, 2 * first)
