"""The estimates of several maps, their expectation, and their joint errors from patches."""

import jax
import numpy as np
import oracle
import pytest
import scipy.signal
from cases import case, close, slow_but
from several import PAIRS, SMOOTH, forms, three

import jaxcorr as jc
from jaxcorr.models import Coregional, Exponential

RNG = np.random.default_rng(0)
GRID = jc.Grid((20, 18), [0, 2, 5, 12, 30])
MAPS = np.tensordot(np.linalg.cholesky(SMOOTH), RNG.normal(size=(3, 6, 20, 18)), 1).swapaxes(0, 1)


@pytest.mark.parametrize("name", slow_but(["grid2", "points_linear", "sphere"], "grid2"))
def test_unlike_maps_give_the_dense_estimate_and_its_mean(name):
    t = three(name)
    q, x = forms(t), np.ravel(t.maps)
    found = t.plan(t.maps)
    close(found.correlation, x @ q @ x - np.sum(q * t.noise, axis=(1, 2)), 1e-9)
    close(t.plan.expected(t.model).correlation, np.sum(q * t.signal, axis=(1, 2)), 1e-9)
    assert found.pairs == tuple(PAIRS) and found[1, 1].offsets.shape == (2,)
    close(found[2, 0].amplitudes_b.size + found[2, 0].amplitudes, found[2, 2].amplitudes)


@pytest.mark.parametrize("kind", slow_but(["grid", "blocks", "points", "slop"], "grid"))
def test_each_pair_is_what_one_map_or_two_give(kind):
    x = RNG.random((360, 2)) * 20
    geometry = {
        "grid": lambda: GRID,
        "blocks": lambda: jc.Grid((20, 18), [0, 2, 5, 12, 30], slop=0.3),
        "points": lambda: jc.Points(x, [0, 2, 5, 12]),
        "slop": lambda: jc.Points(x, [0, 2, 5, 12], slop=0.3),
    }[kind]()
    maps = MAPS[0].reshape(3, *geometry.shape) + np.arange(3).reshape(3, *[1] * len(geometry.shape))
    uneven = RNG.uniform(0.5, 2, geometry.shape)
    weights = [uneven, None, uneven.copy()]
    plan = jc.prepare_joint(
        {k: jc.prepare(geometry, w) for k, w in zip("uvw", weights, strict=True)}
    )
    found = plan(maps)
    assert plan.kinds == (0, 1, 0, 3, 4, 0)
    for a, b in [*PAIRS, (2, 1)]:
        alone = (
            jc.estimate(geometry, maps[a], weights[a])
            if a == b
            else jc.estimate_cross(geometry, maps[a], maps[b], weights[a], weights[b])
        )
        for name in ("correlation", "naive", "field_correlation", "pair_weight", "means", "mean"):
            close(getattr(found["uvw"[a], b], name), getattr(alone, name))
    assert found.to_table()["second"][-1] == "w" and len(found.to_pandas()) == found.valid.size


@pytest.mark.slow
def test_counts_go_with_diffuse_maps():
    t = three("grid2", (0, 2))
    c, found = t.case, t.plan(t.maps)
    for k in range(3):
        close(found[k, k].correlation, t.plans[k](t.maps[k]).correlation)
    rates = [(x - c.spurious) / c.exposure if k != 1 else x for k, x in enumerate(t.maps)]
    crossed = np.repeat([a != b for a, b in PAIRS], 5)
    close(found.correlation[crossed], (np.ravel(rates) @ forms(t) @ np.ravel(rates))[crossed], 1e-9)


@pytest.mark.slow
def test_each_map_has_its_own_psf():
    c = case("grid3")
    wide = np.einsum("i,j,k", *[[1.0, 2.0, 1.0]] * 3) / 64
    psfs = [None, wide, np.array([[[0.1, 0.8, 0.1]]])]
    plan = jc.prepare_joint([jc.prepare(c.geometry, c.weights, psf=psf) for psf in psfs])
    model = Coregional([(SMOOTH, Exponential(1.0, 2.0))])
    found = plan.expected(model)
    sky = np.exp(-oracle.euclidean(oracle.grid_positions((6, 5, 7), (1.0, 1.5, 0.5))) / 2)
    padded = [np.pad([[[1.0]]], 1), wide, np.pad(psfs[2], [(1, 1), (1, 1), (0, 0)])]
    points = np.eye(210).reshape(210, 6, 5, 7)
    blurs = [scipy.signal.convolve(points, x[None], "valid").reshape(210, 60).T for x in padded]
    for a, b in PAIRS:
        truth = oracle.expected_naive(c.d, SMOOTH[a, b] * blurs[a] @ sky @ blurs[b].T, c.alpha)
        close(found[a, b].naive, truth[c.visible] * c.valid, 1e-9)
    shifted = [jc.prepare(c.geometry, psf=x) for x in (None, [[[0.0, 0.0, 1.0]]])]
    with pytest.warns(UserWarning, match="not centred on one point"):
        jc.prepare_joint(shifted)


@pytest.mark.parametrize("errors", slow_but(["patches", "jackknife", "scatter"], "patches"))
def test_patches_and_stacks_give_the_joint_covariance(errors):
    own = jc.prepare(GRID)
    plan = jc.prepare_joint([own] * 3, patches=6 if errors == "patches" else None)
    if errors == "patches":
        found, alone = plan(MAPS[0]), jc.prepare(GRID, patches=6)(MAPS[0, 2])
        shapes, factor = np.asarray(found.replicas), 25 / 6
    else:
        batch = jax.vmap(plan)(MAPS)
        found, alone = (
            jc.stack(batch, errors=errors),
            jc.stack(jax.vmap(own)(MAPS[:, 2]), errors=errors),
        )
        shapes, factor = np.asarray(batch.correlation), 1 if errors == "scatter" else 1 / 6
        close(batch[4][0, 1].correlation, plan(MAPS[4])[0, 1].correlation)
    close(found[2, 2].covariance, alone.covariance)
    close(found.covariance, np.cov(shapes.T) * factor)
    for zero in ("field", "pairs", (3, 10)):
        moved = found.relative_to(zero)
        close(moved.covariance[-4:, -4:], alone.relative_to(zero).covariance)
    shift = np.kron(np.eye(6), np.eye(4) - moved[0, 0].reference)
    close(moved.covariance, shift @ found.covariance @ shift.T)


@pytest.mark.slow
def test_the_fields_own_covariances_are_propagated():
    plan = jc.prepare_joint([jc.prepare(GRID)] * 3)
    model = Coregional([(SMOOTH, Exponential(1.0, 2.0))])
    matrix = plan.covariance(model, reference="field")
    fields = [plan(x).with_covariance(matrix, reference="field") for x in MAPS[:2]]
    close(fields[0].covariance, plan.covariance(model), 1e-9)
    found = jc.stack(fields, errors="propagate")
    close(found.covariance, plan.covariance(model) / 2, 1e-9)
    close(found.relative_to("field").covariance, matrix / 2, 1e-9)


def test_cross_variograms_are_half_the_mean_product_of_differences():
    c = case("points_hidden")
    a, b = c.values, np.ma.masked_array(c.values**2, c.weights == 0)
    both = np.outer(c.weights > 0, c.weights > 0) & ~np.eye(90, dtype=bool)
    products = (a - a[:, None]) * (b.data - b.data[:, None]) / 2
    truth = [products[both & (d > 0)].mean() for d in c.d[c.visible]]
    found = jc.variogram(c.geometry, a, other=b)
    close(found.semivariance, truth)
    with pytest.raises(ValueError, match="fit them together"):
        jc.fit(found, "exponential", c.geometry)


@pytest.mark.slow
def test_a_plans_variograms_lose_the_shared_noise():
    own = jc.prepare(GRID, noise_variance=0.5)
    found = jc.prepare_joint([own] * 2, noise_covariance={(1, 0): 0.2}).variograms(MAPS[0, :2])
    close(
        found[0, 1].semivariance + 0.2,
        jc.variogram(GRID, MAPS[0, 0], other=MAPS[0, 1]).semivariance,
    )
    close(found[1, 1].semivariance + 0.5, jc.variogram(GRID, MAPS[0, 1]).semivariance)


def test_what_does_not_go_together_is_refused():
    own, t = jc.prepare(GRID), three()
    for other, match in [
        (t.plans[0], r"shape \(7, 9\)"),
        (jc.prepare(jc.Grid((20, 18), [0, 2, 5, 13, 30])), "another geometry"),
        (jc.prepare(jc.Grid((20, 18), [0, 2, 5, 12, 30], spacing=1.01)), "another geometry"),
    ]:
        with pytest.raises(ValueError, match=match):
            jc.prepare_joint([own, other])
    with pytest.raises(TypeError, match="all be of maps"):
        jc.prepare_joint([own, GRID])
    with pytest.raises(ValueError, match="own noise_variance"):
        jc.prepare_joint([own] * 2, noise_covariance={(0, 1): 0.1})
    with pytest.raises(ValueError, match="too large"):
        jc.prepare_joint(t.plans[:1] * 2, noise_covariance={(0, 1): 0.4})
    with pytest.raises(ValueError, match="3 maps"):
        t.plan(t.maps[:2])
    with pytest.raises(ValueError, match=r"Map 2 has shape \(20, 18\)"):
        t.plan([*t.maps[:2], MAPS[0, 0]])
    small, key = Coregional([(np.eye(2), Exponential(1.0, 1.0))]), jax.random.key(0)
    for use in (
        t.plan.expected,
        t.plan.covariance,
        own.expected,
        lambda x: t.plan.simulate(key, x),
    ):
        with pytest.raises(ValueError, match="wrong size"):
            use(small)
    with pytest.raises(TypeError, match=r"need a models\.Coregional"):
        t.plan.covariance(Exponential(1.0, 1.0))
    for matrix in ([[1, 2], [2, 1]], [[1, 0.5], [0, 1]], [[0, 1e-3], [1e-3, 1]]):
        with pytest.raises(ValueError, match="semi-definite"):
            Coregional([(matrix, Exponential(1.0, 1.0))])
    with pytest.raises(ValueError, match="one size"):
        small + t.model
