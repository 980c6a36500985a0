"""Bins along a line of sight."""

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from cases import close, sigmas, slow_but

import jaxcorr as jc

EDGES, PI = [0.9, 1.7, 2.6, 3.3], [0, 1.2, 2.3]
CUBE = oracle.grid_positions((4, 5, 4))
SITES = np.random.default_rng(0).uniform([2, -2, 1], [6, 3, 5], (80, 3))
CASES = ["grid mu", "grid pi", "points mu", "points pi", "axis mu", "traced pi"]


def squashed(s, mu, amplitude=1.0, ratio=0.5):
    return amplitude * jnp.exp(-s / 2 * jnp.sqrt(mu**2 / ratio**2 + 1 - mu**2))


@pytest.mark.parametrize("case", slow_but(CASES, "grid mu", "points pi"))
def test_the_shape_and_its_mean_are_the_oracles(case):
    kind, along = case.split()
    options = {"mu": 2} if along == "mu" else {"pi": PI}
    x, axis = CUBE if kind == "grid" else SITES, 1 if kind in ("grid", "axis") else None
    values, weights = np.random.default_rng(1).uniform(1, 2, (2, 80))

    def plan(x):
        if kind == "grid":
            return jc.prepare(
                jc.Grid((4, 5, 4), EDGES, line_of_sight=1, **options), weights.reshape(4, 5, 4)
            )
        return jc.prepare(jc.Points(x, EDGES, line_of_sight=axis, **options), weights)

    prepared = jax.jit(plan)(x) if kind == "traced" else plan(x)
    geometry = prepared.measurement.geometry
    found = prepared(values.reshape(geometry.shape))
    s, pi, across = oracle.sight(x, x, axis)
    mu = pi / np.maximum(s, 1e-9)
    shown = (
        oracle.cells(s, mu, EDGES, [0, 0.5, 1.1])
        if along == "mu"
        else oracle.cells(across, pi, EDGES, PI)
    )
    rings = oracle.cells(s, s, [1e-9, *geometry.bins.edges[2:]], [0, 99]) * ~shown.any(axis=0)
    turns = 2 if along == "mu" else 10
    rings = np.concatenate(
        [rings * ((turns * mu).astype(int).clip(max=turns - 1) == k) for k in range(turns)]
    )
    d = np.concatenate([shown, np.eye(80)[None], rings[rings.any(axis=(1, 2))]]) * 1.0
    w = oracle.projector(weights / weights.sum(), [])
    forms = np.einsum("pq,qij->pij", np.linalg.pinv(oracle.normal(d, w, w), 1e-11)[:6], w @ d @ w)
    forms -= forms.mean(axis=0)
    close(found.correlation, forms @ values @ values, 1e-7)
    model = squashed if along == "mu" else lambda rp, pi: jnp.exp(-jnp.hypot(rp, 2 * pi) / 2)
    close(prepared.expected(model).correlation, np.sum(forms * squashed(s, mu), axis=(1, 2)), 1e-7)


@pytest.mark.parametrize("along", slow_but(["mu", "pi"], "pi"))
def test_landy_szalay_is_that_of_counted_pairs(along):
    rng = np.random.default_rng(2)
    sets = [rng.uniform([2, -2, 1], [6, 3, 5], (n, 3)) for n in (60, 400)]
    weights = [rng.uniform(1, 2, len(x)) for x in sets]

    def pairs(i, j):
        s, pi, across = oracle.sight(sets[i], sets[j], None)
        d = oracle.cells(across, pi, EDGES, PI)
        d = oracle.cells(s, pi / np.maximum(s, 1e-9), EDGES, [0, 0.5, 1.1]) if along == "mu" else d
        total = weights[i].sum() * weights[j].sum() - (i == j) * weights[i] @ weights[i]
        return d @ weights[j] @ weights[i] / total

    options = {"mu": 2} if along == "mu" else {"pi": PI}
    found = jc.estimate_catalogue(
        *sets, EDGES, weights=weights[0], random_weights=weights[1], **options
    )
    close(found.naive_w, (pairs(0, 0) - 2 * pairs(0, 1)) / pairs(1, 1) + 1, 1e-9)
    if along == "pi":
        close(found.projected().naive_w, 2 * np.diff(PI) @ found.naive_w.reshape(2, 3))
        close(found.projected().constant, 4.6)


@pytest.mark.parametrize("along", slow_but(["mu", "pi", "s"], "mu"))
def test_a_periodic_box_needs_no_randoms(along):
    rng = np.random.default_rng(3)
    x, weights = rng.uniform(-4, 4, (300, 3)), rng.uniform(1, 2, 300)
    s, pi, across = oracle.sight(x, x, 2, 8.0)
    shells = 4 * np.pi / 3 * np.diff(np.power(EDGES, 3))
    options, d, volumes = {
        "s": ({}, oracle.cells(s, s, EDGES, [0, 9]), shells),
        "mu": (
            {"mu": 2},
            oracle.cells(s, pi / (s + 1e-30), EDGES, [0, 0.5, 1.1]),
            np.tile(shells / 2, 2),
        ),
        "pi": (
            {"pi": PI},
            oracle.cells(across, pi, EDGES, PI),
            2 * np.pi * np.outer(np.diff(PI), np.diff(np.square(EDGES))).ravel(),
        ),
    }[along]
    options |= {"periodic": 8.0, "line_of_sight": 2 if options else None}
    found = jc.estimate_catalogue(x, None, EDGES, weights=weights, **options)
    right = d @ weights @ weights / (weights.sum() ** 2 - weights @ weights) / volumes * 512 - 1
    close([found.naive_w, found.relative_to("field").w], [right] * 2, 1e-9)
    mean = jc.prepare_catalogue(None, EDGES, **options).expected(jc.models.Gaussian(1.0, 0.6))
    close(mean.relative_to("field").w[-1], -((2 * np.pi * 0.36) ** 1.5) / 512, 0.02)
    with pytest.raises(ValueError, match="half the box"):
        jc.estimate_catalogue(x, None, [1, 4.1], **options)


def test_multipoles_of_a_known_shape():
    def model(s, mu):
        return jnp.exp(-s) + 0.3 * (3 * mu**2 - 1) / 2 * (s < 9)

    plan = jc.prepare_catalogue(None, [1, 1.01, 1.02], periodic=30.0, mu=40, line_of_sight=0)
    mean = plan.expected(model).with_covariance(np.eye(80))
    found = mean.relative_to("pairs").multipoles()
    np.testing.assert_allclose(found.w[1:], [[0.3] * 2, [0] * 2], atol=2e-3)
    close(found.constant, [1, 0, 0])
    close(found.error[1], np.sqrt(5 / 40), 1e-2)
    with pytest.raises(ValueError, match="w_p needs"):
        mean.projected()


@pytest.mark.slow
def test_small_volumes_have_the_right_multipoles_and_give_their_model():
    edges = [0.9, 1.9, 2.9, 4.1, 5.3, 6.7, 8.5, 11]
    grid = jc.Grid((7, 7, 7), edges, mu=3, line_of_sight=2)
    plan = jc.prepare(grid)
    s, pi, _ = oracle.sight(*[oracle.grid_positions(grid.shape)] * 2, 2)
    mu = pi / np.maximum(s, 1e-9)
    sigma = np.asarray(squashed(s / 3, mu))
    noise = np.random.default_rng(4).normal(size=(1500, grid.size))
    batch = jax.vmap(plan)((noise @ np.linalg.cholesky(sigma).T).reshape(-1, *grid.shape))
    d = oracle.cells(s, mu, edges[:6], [0, 1 / 3 - 1e-9, 2 / 3 - 1e-9, 1.1])
    cuts = np.arange(4) / 3
    right = np.array([np.diff(cuts), np.diff(2.5 * (cuts**3 - cuts))])
    right = right @ ((d * sigma).sum((1, 2)) / d.sum((1, 2))).reshape(3, 5)
    found = batch.multipoles((0, 2))
    for order in (0, 1):  # The monopole is compared up to its constant.
        ours, naive = (x[:, order, :5] - right[order] for x in (found.correlation, found.naive))
        ours, naive = (x - (order == 0) * x.mean(axis=1, keepdims=True) for x in (ours, naive))
        assert sigmas(ours, 0) < 4 < sigmas(naive, 0)

    start = jax.tree_util.Partial(
        lambda s, mu, **x: squashed(s / 3, mu, **x), amplitude=0.7, ratio=0.8
    )
    fit = plan.fit(jc.stack(batch), start)
    found, errors = (np.array(jax.tree.leaves(x)) for x in (fit.model, fit.errors))
    assert (np.abs(found - [1, 0.5]) < 4 * errors).all() and errors.max() < 0.03


@pytest.mark.slow
def test_slop_patches_transforms_and_float32():
    rng = np.random.default_rng(5)
    x, randoms = (rng.uniform(3, 13, (n, 3)) for n in (500, 5000))
    weights = rng.uniform(1, 2, 500)
    exact = jc.prepare_catalogue(randoms, EDGES, mu=3, patches=8, trend=1)
    found = exact(x, weights)
    assert found.multipoles((0, 2)).naive_covariance.shape == (6, 6)
    with jax.enable_x64(False):
        single = jc.estimate_catalogue(
            x, randoms, EDGES, weights=np.float32(weights), mu=3, trend=1, slop=0.3
        )
    assert (np.abs(single.w - found.w) < found.error * found.w / found.correlation / 2).all()

    def quadrupole(weights):
        return exact(x, weights).multipoles((2,)).w.sum()

    step = 1e-5 * rng.normal(size=500)
    change = quadrupole(weights + step) - quadrupole(weights - step)
    close(2 * jax.jit(jax.grad(quadrupole))(weights) @ step, change, 1e-5)


def test_refusals():
    for options, message in [
        ({"mu": 2, "pi": PI}, "not both"),
        ({"mu": 10**12}, "the limit is 2,000 bins"),
        ({"line_of_sight": 1}, "bins of mu or pi"),
        ({"mu": 2, "periodic": 9.0}, "pass line_of_sight"),
        ({"mu": 2, "basis": "linear"}, "top-hat"),
    ]:
        with pytest.raises(ValueError, match=message):
            jc.Points(SITES, EDGES, **options)
    with pytest.raises(ValueError, match="three dimensions"):
        jc.Points(SITES[:, :2], EDGES, mu=2)
    with pytest.raises(ValueError, match="at the observer"):
        jc.Points(SITES - SITES[7], EDGES, mu=2)
    with pytest.raises(ValueError, match="pass line_of_sight"):
        jc.Grid((4, 4, 4), EDGES, mu=2)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"mu": 10}, {"pi": [0, 1.5, 2.5, 3.5, 4.5]}], ids=["mu", "pi"])
def test_pairs_beyond_the_bins_keep_their_direction(options):
    def model(a, b):
        across, along = (a * jnp.sqrt(1 - b**2), a * b) if "mu" in options else (a, b)
        return jnp.exp(-jnp.hypot(across, 2 * along) / 8)

    near, whole = (
        jc.expected(jc.Grid((14, 14, 6), np.arange(n) + 0.1, line_of_sight=2, **options), model)
        for n in (6, 21)
    )
    right = oracle.centred(whole.correlation.reshape(-1, 20)[:, :5].ravel(), near.valid)
    assert np.abs(near.correlation - right).max() < 0.005 * np.ptp(right)
    assert np.abs(oracle.centred(near.naive, near.valid) - right).max() > 0.05 * np.ptp(right)


@pytest.mark.slow
def test_results_with_whole_hidden_rings_make_those_of_a_stack_whole(monkeypatch):
    def made():
        grid = jc.Points(SITES, EDGES, pi=PI)
        return jc.io.Result(jc.expected(grid, jc.models.Exponential(1.0, 2.0)))

    new = made()
    monkeypatch.setattr("jaxcorr.bins.sight.HIDDEN_DIVISIONS", 1)
    old = made()
    assert np.abs(old.estimate.correlation - new.estimate.correlation).max() > 1e-5
    close(jc.stack([old, new], errors=None).estimate.correlation, old.estimate.correlation)
