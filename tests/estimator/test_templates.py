"""Templates, trends, free backgrounds, point-spread functions and zero points."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
import scipy.linalg
import scipy.signal
import scipy.stats
from cases import MAIN, case, check_derivatives, close, sigmas, slow_but, vignetted

import jaxcorr as jc

SHAPE = (12, 14)
X = oracle.grid_positions(SHAPE)
R = oracle.euclidean(X)
EDGES = np.linspace(0, 17.1, 13)


def two_templates(c):
    return np.random.default_rng(7).normal(size=(2, *c.geometry.shape)).cumsum(axis=-1)


def solved(c, w_a, w_b, sums):
    """The shape for these pair sums."""
    return oracle.centred(oracle.solve(oracle.normal(c.d, w_a, w_b), sums)[c.visible], c.valid)


def forms(c, w_a, w_b):
    """Q[p] for which correlation[p] = aᵀ Q[p] b."""
    rows = np.array([solved(c, w_a, w_b, row) for row in np.eye(len(c.d))]).T
    return np.einsum("pq,qij->pij", rows, w_a @ c.d @ w_b)


@pytest.mark.parametrize("name", slow_but(MAIN, "grid2"))
def test_a_diffuse_field_against_the_oracle(name):
    c = case(name)
    templates, s, noise = two_templates(c), c.values.ravel(), np.diag(c.spurious.ravel())
    w = oracle.projector(c.alpha, templates)
    q = forms(c, w, w)
    plan = jc.prepare(c.geometry, c.weights, noise_variance=c.spurious, templates=templates)
    result = plan(c.values)
    close(result.correlation, s @ q @ s - np.sum(q * noise, axis=(1, 2)), 1e-9)
    close(
        result.naive, oracle.pair_average(c.d, c.alpha, oracle.products(c.alpha, w @ s))[c.visible]
    )
    close([result.mean, *result.amplitudes], oracle.amplitudes(c.alpha, templates, s), 1e-9)
    close(plan.expected(c.model).correlation, np.sum(q * c.model(c.r), axis=(1, 2)), 1e-9)
    spread = q @ (c.model(c.r) + noise)
    close(plan.covariance(c.model), 2 * np.einsum("pij,qji->pq", spread, spread), 1e-9)

    added = plan(c.values + 1e3 * templates[0] - 7 * templates[1])
    close(
        [added.correlation, added.naive, added.w],
        [result.correlation, result.naive, result.w],
        1e-9,
    )
    close(added.amplitudes - result.amplitudes, [1e3, -7])
    assert result.hidden_modes == ()


@pytest.mark.parametrize("name", slow_but(MAIN, "grid2"))
def test_counts_against_the_oracle_whatever_the_backgrounds_level(name):
    c = case(name)
    e, n, spurious = c.exposure.ravel(), c.counts.ravel(), c.spurious.ravel()
    templates = two_templates(c)
    every = [*templates.reshape(2, -1), spurious / e]
    w = oracle.projector(c.alpha, every)
    q, rate = forms(c, w, w), (n - spurious) / e
    fitted = oracle.amplitudes(c.alpha, every, rate)
    for level in (1, 1.3):
        options = {"weights": c.weights, "templates": templates, "free_background": True}
        result = jc.estimate_counts(
            c.geometry, c.counts, c.exposure, spurious=level * c.spurious, **options
        )
        close(result.correlation, rate @ q @ rate - np.einsum("pii,i->p", q, n / e**2), 1e-9)
        close([result.mean, level * (1 + result.amplitudes[2])], [fitted[0], 1 + fitted[3]], 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", MAIN)
def test_a_cross_correlation_against_the_oracle(name):
    c = case(name)
    templates, a, b = two_templates(c), c.values.ravel(), c.counts.ravel()
    beta = c.exposure.ravel() * (
        1 if c.geometry.footprint is None else c.geometry.footprint.ravel()
    )
    q = forms(c, oracle.projector(c.alpha, templates), oracle.projector(beta, templates[1:] ** 2))
    plan = jc.prepare_cross(
        c.geometry,
        c.weights,
        c.exposure,
        templates=templates,
        templates_b=templates[1:] ** 2,
        noise_variance_a=c.spurious,
    )
    close(plan(c.values, c.counts).correlation, a @ q @ b, 1e-9)
    close(
        plan(c.values, c.counts).amplitudes_b,
        oracle.amplitudes(beta, templates[1:] ** 2, b)[1:],
        1e-9,
    )
    shared, other = c.model(c.r), jc.models.Gaussian(4.0, 0.2 * c.r.max())
    close(plan.expected(c.model).correlation, np.sum(q * shared, axis=(1, 2)), 1e-9)
    own = q.transpose(0, 2, 1) @ (shared + np.diag(c.spurious.ravel())), q @ np.asarray(other(c.r))
    exact = np.einsum("pij,qji->pq", *own) + np.einsum("pij,qji->pq", q @ shared, q @ shared)
    close(plan.covariance(c.model, model_a=c.model, model_b=other), exact, 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", MAIN)
@pytest.mark.parametrize("trend", [1, 2])
def test_a_trend_against_the_oracle(name, trend):
    c = case(name)
    terms = [
        np.prod(each, axis=0)
        for k in range(1, trend + 1)
        for each in itertools.combinations_with_replacement(c.x.T, k)
    ]
    w, s = oracle.projector(c.alpha, terms), c.values.ravel()
    n = oracle.pair_sums(c.d, c.alpha, c.alpha)
    matrix = oracle.normal(c.d, w, w) / np.where(n > 0, n, 1)[:, None]
    close(jc.bias_matrix(c.geometry, c.weights, trend=trend), matrix, 1e-9)
    naive = oracle.pair_average(c.d, c.alpha, oracle.products(c.alpha, w @ s))
    tilted = c.values + 5 * terms[-1].reshape(c.values.shape)
    close(jc.naive_correlation(c.geometry, tilted, c.weights, trend=trend), naive, 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("basis", ["tophat", "linear"])
@pytest.mark.parametrize("trend", [1, 2])
def test_a_trend_leaves_the_shape_right_up_to_its_hidden_modes(basis, trend):
    grid, model = jc.Grid(SHAPE, EDGES, basis=basis), jc.models.Exponential(1.0, 4.0)
    alpha, d = vignetted(SHAPE).ravel(), oracle.membership(R, EDGES, basis)
    weighted = d * np.outer(alpha, alpha)

    def binned(x):
        return np.linalg.solve(np.einsum("pij,qij->pq", weighted, d), np.sum(weighted * x, (1, 2)))

    plan = jc.prepare(grid, vignetted(SHAPE), trend=trend)
    result, truth = plan.expected(model), binned(np.asarray(model(R)))
    modes = np.array([binned(R ** (2 * j)) for j in range(trend + 1)]).T

    def error(curve):
        return np.abs((np.eye(len(d)) - modes @ np.linalg.pinv(modes)) @ (curve - truth)).max()

    assert result.hidden_modes == ("r^2", "r^4")[:trend] and "a + b r^2" in repr(result)
    assert error(result.correlation) < (0.03 if basis == "tophat" else 0.002) < error(result.naive)
    close(plan.expected(lambda r: model(r) - 0.01 * r**2).correlation, result.correlation, 1e-9)


@pytest.mark.slow
def test_templates_that_span_a_plane_hide_what_a_trend_hides():
    grid, values = jc.Grid(SHAPE, EDGES), np.random.default_rng(0).normal(size=SHAPE)
    x, y = X.T.reshape(2, *SHAPE)
    trend = jc.estimate(grid, values + 3 * x - y, trend=1)
    close(
        trend.amplitudes, oracle.amplitudes(np.ones(len(X)), X.T, (values + 3 * x - y).ravel())[1:]
    )
    own = jc.estimate(grid, values, templates=[x + y, 2 + 0 * x, 1e-9 * (x - 2 * y), x])
    close(own.correlation, trend.correlation, 1e-9)
    assert own.hidden_modes == ("r^2",) and own.amplitudes[1] == own.amplitudes[3] == 0
    one = jc.estimate(grid, values, templates=[x, x, x, x])
    assert one.hidden_modes == ()
    with pytest.raises(ValueError, match="same trend"):
        jc.stack([one, trend])
    joint = jc.stack([own, trend])
    close(joint.correlation, trend.correlation, 1e-9)
    assert joint.hidden_modes == ("r^2",) and joint.amplitudes is None


@pytest.mark.slow
def test_a_plane_in_one_map_hides_r2_from_a_cross_correlation():
    plan = jc.prepare_cross(jc.Grid(SHAPE, EDGES), templates_b=X.T.reshape(2, *SHAPE))
    assert plan.expected(jc.models.Gaussian(1.0, 3.0)).hidden_modes == ("r^2",)
    assert np.abs(plan.expected(lambda r: r**2).correlation).max() < 1e-10


@pytest.mark.slow
def test_a_trend_on_a_small_patch_of_sky_in_float32(float32):
    rng, edges = np.random.default_rng(0), np.linspace(0, 0.14, 9)
    lon, lat = 200 + 0.1 * rng.random(300), 40 + 0.1 * rng.random(300)
    values, sphere = rng.normal(size=300), jc.Sphere(lon, lat, edges)
    with jax.enable_x64(True):
        exact = jc.estimate(sphere, values, trend=2).correlation
    close(jc.estimate(sphere, values + 90 * (lat - 40), trend=2).correlation, exact, 2e-3)


@pytest.mark.slow
def test_an_ensemble_with_templates_is_unbiased_where_subtracting_them_first_is_not():
    grid, model = (
        jc.Grid(SHAPE, EDGES, basis="linear"),
        jc.models.Tabulated(EDGES, np.exp(-EDGES / 6)),
    )
    rng, weights = np.random.default_rng(0), vignetted(SHAPE)
    templates = np.stack([1 / weights, X[:, 0].reshape(SHAPE)])
    maps = rng.multivariate_normal(np.zeros(len(R)), model(R), 4000, method="eigh")
    maps += rng.normal(0, 5, (4000, 2)) @ templates.reshape(2, -1)
    truth = oracle.centred(model(EDGES), np.ones(13, bool))
    draws = jax.vmap(jc.prepare(grid, weights, templates=templates))(maps.reshape(-1, *SHAPE))
    assert sigmas(draws.correlation, truth) < 4
    cleaned = (maps @ oracle.projector(weights.ravel(), templates)).reshape(-1, *SHAPE) / weights
    assert sigmas(jax.vmap(jc.prepare(grid, weights))(cleaned).correlation, truth) > 20


@pytest.mark.slow
def test_counts_with_a_wrong_background_have_the_mean_and_covariance_predicted():
    shape, rng = (7, 9), np.random.default_rng(0)
    grid, r = jc.Grid(shape, [0, 1, 2, 5, 7, 10]), oracle.euclidean(oracle.grid_positions(shape))
    model, exposure = jc.models.Gaussian(0.04, 3.0), 0.8 * vignetted(shape)
    foreground, spurious = np.linspace(0, 1, 9) * np.ones(shape), np.full(shape, 0.3)
    rate = rng.multivariate_normal(np.ones(63), model(r), 60_000, method="eigh").reshape(-1, *shape)
    counts = rng.poisson(np.maximum(rate + foreground, 0) * exposure + spurious)

    def plan(level, free=True):
        return jc.prepare_counts(
            grid, exposure, spurious=level * spurious, templates=foreground, free_background=free
        )

    draws, mean = jax.vmap(plan(1.3))(counts), plan(1).expected(model).correlation
    assert sigmas(draws.correlation, mean) < 4 and sigmas(draws.mean[:, None], 1) < 4
    assert sigmas(jax.vmap(plan(1.3, False))(counts).mean[:, None], 1) > 20
    products = np.einsum("np,nq->npq", *[draws.correlation - mean] * 2).reshape(len(counts), -1)
    assert sigmas(products, np.ravel(plan(1).covariance(model, mean=1 + foreground))) < 4
    assert sigmas(products, np.ravel(plan(1).covariance(model, mean=1))) > 10


@pytest.mark.slow
def test_a_fit_with_a_trend_recovers_the_length():
    grid, truth, fields = jc.Grid(SHAPE, EDGES), jc.models.Gaussian(1.0, 3.0), 100
    plan, rng = jc.prepare(grid, noise_variance=0.1, trend=1), np.random.default_rng(0)
    maps = rng.multivariate_normal(np.zeros(len(R)), truth(R) + 0.1 * np.eye(len(R)), (200, fields))
    maps += rng.normal(size=(200, fields, 2)) @ X.T
    covariance = plan.covariance(truth) / fields

    def one(maps):
        joint = jc.stack(jax.vmap(plan)(maps.reshape(-1, *SHAPE)))
        found = plan.fit(joint, jc.models.Gaussian(0.7, 2.0), covariance=covariance)
        return found.model.length, found.errors.length, found.chi2, found.dof

    lengths, errors, chi2, dof = jax.lax.map(one, maps)
    assert sigmas(lengths[:, None], 3) < 4 and sigmas(((lengths - 3) / errors)[:, None] ** 2, 1) < 4
    assert (dof == 12 - 2 - 2).all() and sigmas(chi2[:, None], 8) < 4
    cleaned = (maps[:20] @ oracle.projector(np.ones(len(X)), X.T)).reshape(-1, *SHAPE)
    plain = jc.prepare(grid, noise_variance=0.1)
    joint = jc.stack(jax.vmap(plain)(cleaned))
    ignoring = plain.fit(joint, truth, covariance=plain.covariance(truth) / len(cleaned))
    assert abs(ignoring.model.length - 3) > 10 * ignoring.errors.length
    exact = plan.fit(plan.expected(truth), truth, covariance=covariance)
    whole = exact.predicted.correlation + exact.offset  # The last bin holds only the corners.
    close(whole[:-1], truth(exact.predicted.separation[:-1]), 0.05)


def test_the_likelihood_marginalises_hidden_modes():
    plan, model = (
        jc.prepare(jc.Grid(SHAPE, EDGES), vignetted(SHAPE), trend=1),
        jc.models.Exponential(1.0, 4.0),
    )
    estimate, predicted = plan(np.random.default_rng(0).normal(size=SHAPE)), plan.expected(model)
    covariance, r = np.asarray(plan.covariance(model)), np.asarray(estimate.separation)
    contrasts = scipy.linalg.null_space([r**0, r**2])
    density = scipy.stats.multivariate_normal(cov=contrasts.T @ covariance @ contrasts)
    exact = density.logpdf((estimate.correlation - predicted.correlation) @ contrasts)
    close(jc.log_likelihood(estimate, predicted.correlation + 2 - r**2, covariance), exact, 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["grid2", "points_hidden", "sphere_linear"])
def test_derivatives_in_templates_and_weights(name):
    c = case(name)

    def shape(templates, weights):
        result = jc.estimate_counts(
            c.geometry, c.counts, c.exposure, weights=weights, templates=templates, trend=1
        )
        return jnp.concatenate([result.correlation, result.amplitudes])

    check_derivatives(shape, (two_templates(c), c.weights))


@pytest.mark.slow
def test_weights_are_optimised_for_the_plans_templates():
    grid, model = jc.Grid(SHAPE, EDGES[::2]), jc.models.Gaussian(1.0, 4.0)
    options = {"noise_variance": 0.05 / vignetted(SHAPE), "trend": 1}
    plan = jc.prepare(grid, vignetted(SHAPE), **options)
    best = plan.optimize(model, steps=10)
    after = np.trace(jc.prepare(grid, best.weights, **options).covariance(model))
    assert (
        best.gain == pytest.approx(1 - after / np.trace(plan.covariance(model)))
        and best.gain > 0.05
    )


@pytest.mark.slow
@pytest.mark.parametrize("periodic", [False, True])
def test_a_lopsided_psf_blurs_the_forward_model(periodic):
    shape, edges, psf = (6, 8), [0, 1, 2, 4, 6, 9], np.array([[3.0, 1, 0], [0, 1, 2]])
    grid, model = jc.Grid(shape, edges, periodic=periodic), jc.models.Exponential(1.0, 1.0)
    periods, wide = shape if periodic else None, (7, 10)
    rows = [scipy.signal.convolve(x.reshape(wide), psf / 7, "valid").ravel() for x in np.eye(70)]
    sky = np.asarray(model(oracle.euclidean(oracle.grid_positions(wide), periods)))
    sigma = np.transpose(rows) @ sky @ np.array(rows)
    d = oracle.membership(oracle.euclidean(oracle.grid_positions(shape), periods), edges)
    plan = jc.prepare(grid, noise_variance=0.2, psf=psf)
    mean = plan.expected(model)
    q = oracle.quadratic_forms(d, np.ones(48), slice(None), mean.valid)
    close(mean.correlation, np.sum(q * sigma, axis=(1, 2)), 1e-9)
    spread = q @ (sigma + 0.2 * np.eye(48))
    close(plan.covariance(model), 2 * np.einsum("pij,qji->pq", spread, spread), 1e-9)

    keys = jax.random.split(jax.random.key(0), 3000)
    draws = jax.vmap(lambda key: plan(plan.simulate(key, model)).correlation)(keys)
    held, unblurred = d.any(axis=(1, 2)), jc.expected(grid, model).correlation
    np.testing.assert_array_equal(mean.valid, held)  # A periodic map has no pairs in the last bin.
    draws = draws[:, held]
    assert sigmas(draws, mean.correlation[held]) < 4 < sigmas(draws, unblurred[held])


def test_a_zero_point_moves_the_shape_and_its_errors():
    c = case("grid1")
    plan = jc.prepare(c.geometry, c.weights)
    covariance, plain = np.asarray(plan.covariance(c.model)), plan(c.values)
    inside = (plain.separation >= 0.4) & (plain.separation <= 1)
    for reference, shares in (("pairs", plain.pair_weight), ((0.4, 1), plain.pair_weight * inside)):
        shift = (np.eye(6) - shares / shares.sum()) * c.valid[:, None]
        first = plain.with_covariance(covariance).relative_to(reference)
        for result in (first, plain.relative_to(reference).with_covariance(covariance)):
            close(result.correlation, shift @ plain.correlation)
            close(result.covariance, shift @ covariance @ shift.T)
    close(first.relative_to("bins").covariance, covariance)
    mean = plan.expected(c.model)
    one_bin = plain.with_covariance(covariance).relative_to((1.5, 2))
    close(jc.log_likelihood(one_bin, mean), jc.log_likelihood(plain, mean, covariance), 1e-8)
    with pytest.raises(ValueError, match="No valid bin"):
        plain.relative_to((50, 60))


@pytest.mark.slow
def test_bad_templates_are_named():
    grid, ones = jc.Grid((3, 4), [0, 1, 2, 4]), np.ones((3, 4))
    spoiled = np.where(np.eye(3, 4), np.nan, np.arange(4.0))
    for options, message in [
        ({"templates": np.ones((3, 4, 2))}, r"templates has shape.*\(T, 3, 4\)"),
        ({"templates": [ones, spoiled]}, r"templates\[1\] is NaN"),
        ({"templates": np.eye(12).reshape(12, 3, 4)}, "Nothing is left"),
        ({"trend": 2}, "Nothing is left"),
        ({"trend": 9}, "at most 4"),
        ({"psf": np.ones(3)}, "psf has shape"),
        ({"psf": 0 * ones}, "positive sum"),
    ]:
        with pytest.raises(ValueError, match=message):
            jc.estimate(grid, ones, **options)
    assert np.isfinite(jc.estimate(grid, ones, 1 - np.eye(3, 4), templates=spoiled).amplitudes)
    with pytest.raises(ValueError, match="periodic"):
        jc.prepare(jc.Grid(4, [0, 2], periodic=True), trend=1)
    with pytest.raises(ValueError, match="psf is an image on a Grid"):
        jc.prepare(jc.Points([0, 1], [0, 2]), psf=[1])
    with pytest.raises(ValueError, match="pass it as spurious"):
        jc.prepare_counts(grid, 1, free_background=True)
    with pytest.warns(UserWarning, match="level cannot be fitted"):
        jc.prepare_counts(grid, 1, spurious=2, free_background=True)


@pytest.mark.slow
def test_a_fit_knows_the_estimates_own_measurement():
    c, model = case("grid2"), jc.models.Exponential(1.0, 3.0)
    estimate = jc.expected(c.geometry, model, c.weights).with_covariance(np.eye(5))
    for plan in (
        jc.prepare(c.geometry),
        jc.prepare(c.geometry, c.weights, templates=two_templates(c)),
    ):
        with pytest.raises(ValueError, match="other weights or templates"):
            plan.fit(estimate, model)
    with pytest.raises(ValueError, match="another geometry, or other weights"):
        jc.fit(estimate, model, c.geometry)
