"""Sectors, anisotropic models and the test of isotropy."""

import gstools
import jax
import numpy as np
import oracle
import pytest
from cases import close, sigmas, slow_but

import jaxcorr as jc
from jaxcorr.models import Anisotropic, Exponential, Gaussian, Nugget

MODEL = Anisotropic(Exponential(1.0, 4.0), 0.5, 0.6)


def stretched(lag):
    along, across = lag @ [np.cos(0.6), np.sin(0.6)], lag @ [-np.sin(0.6), np.cos(0.6)]
    return np.exp(-np.hypot(along, across / 0.5) / 4)


def directed(kind, sectors=4):
    """A geometry, the lags, and the membership: the bins shown, sector by sector, and the rest."""
    rng = np.random.default_rng(2)
    edges, basis = np.array([0, 1.6, 3.1, 5.2, 10.5]), "linear" if "linear" in kind else "tophat"
    if "points" in kind:
        x = rng.random((60, 2)) * 7
        x[1] = x[0]
        geometry = jc.Points(x, edges, sectors=sectors, basis=basis)
    else:
        x = oracle.grid_positions((7, 9), (1, 0.9))
        geometry = jc.Grid(
            (7, 9),
            edges,
            spacing=(1, 0.9),
            sectors=sectors,
            basis=basis,
            periodic="periodic" in kind,
        )
    lag = x[:, None] - x
    lag = lag - [7, 8.1] * np.round(lag / [7, 8.1]) * ("periodic" in kind)
    r = np.linalg.norm(lag, axis=-1)
    sector = np.floor(np.arctan2(lag[..., 1], lag[..., 0]) * sectors / np.pi + 0.5 + 1e-9) % sectors
    rings = oracle.membership(r, edges, basis) * (r > 0)
    shown = [ring * (sector == k) for k in range(sectors) for ring in rings]
    return geometry, lag, np.array([*shown, np.eye(len(r)), (r == 0) - np.eye(len(r))])


@pytest.mark.parametrize(
    "kind",
    slow_but(["grid", "points", "grid linear", "points linear", "periodic"], "grid"),
)
def test_sectors_against_the_oracle(kind):
    rng = np.random.default_rng(1)
    geometry, lag, d = directed(kind, 3 if "linear" in kind else 4)
    (s, alpha), shown = rng.uniform(0.5, 2, (2, geometry.size)), slice(-2)
    plan = jc.prepare(geometry, alpha.reshape(geometry.shape), noise_variance=0.3)
    result = plan(s.reshape(geometry.shape))
    q, noise = oracle.quadratic_forms(d, alpha, shown, result.valid), 0.3 * np.eye(len(s))
    close(result.correlation, s @ q @ s - np.sum(q * noise, axis=(1, 2)), 1e-9)
    close(result.naive, oracle.naive(d, s, alpha)[shown] * result.valid, 1e-9)
    close(
        np.unique(result.direction),
        np.arange(geometry.bins.sectors) * np.pi / geometry.bins.sectors,
    )
    close(plan.expected(MODEL).correlation, np.sum(q * stretched(lag), axis=(1, 2)), 1e-9)
    spread = q @ (stretched(lag) + noise)
    close(plan.covariance(MODEL), 2 * np.einsum("pij,qji->pq", spread, spread), 1e-9)


@pytest.mark.parametrize("kind", slow_but(["grid", "points"], "points"))
def test_directional_variograms_equal_gstools(kind):
    rng = np.random.default_rng(1)
    x = oracle.grid_positions((9, 11)) if kind == "grid" else rng.random((99, 2)) * 10
    values, edges, angles = rng.normal(size=99), [0.3, 1.7, 3.3, 6.1], np.arange(4) * np.pi / 4
    geometry = (
        jc.Grid((9, 11), edges, sectors=4) if kind == "grid" else jc.Points(x, edges, sectors=4)
    )
    directions = np.c_[np.cos(angles), np.sin(angles)]
    theirs = gstools.vario_estimate(x.T, values, edges, direction=directions, angles_tol=np.pi / 8)[
        1
    ]
    close(jc.variogram(geometry, values.reshape(geometry.shape)).semivariance, theirs.ravel())


@pytest.mark.slow
def test_a_plane_hides_every_quadratic_and_half_a_plane_is_refused():
    grid = jc.Grid((12, 14), np.linspace(0, 17.1, 7), sectors=4)
    plan, ramp = jc.prepare(grid, trend=1), np.indices((12, 14))[0]
    mean, r = plan.expected(MODEL), np.asarray(plan.expected(MODEL).separation)
    whole, angle = jc.expected(grid, MODEL), mean.direction
    modes = (
        np.array([r**0, r**2, r**2 * np.cos(2 * angle), r**2 * np.sin(2 * angle)]) * mean.valid
    ).T
    roots = np.sqrt(mean.pair_weight / mean.pair_weight.sum())
    assert (
        np.linalg.lstsq(modes * roots[:, None], (mean.correlation - whole.correlation) * roots)[1]
        ** 0.5
        < 0.02
    )
    found = plan.fit(mean, Anisotropic(Exponential()), covariance=1e-6 * np.eye(24))
    close(
        [found.model.ratio, found.model.angle % np.pi, found.model.model.length],
        [0.5, 0.6, 4],
        1e-4,
    )
    with pytest.raises(ValueError, match="pass trend=1"):
        jc.prepare(grid, templates=ramp)


@pytest.mark.slow
def test_an_ensembles_ratio_and_angle_are_recovered_within_their_errors():
    grid, fields = jc.Grid((16, 16), np.linspace(0, 21.3, 6), sectors=4), 100
    plan = jc.prepare(grid, noise_variance=0.1)
    covariance = plan.covariance(MODEL) / fields

    def one(key):
        maps = jax.vmap(lambda key: plan.simulate(key, MODEL))(jax.random.split(key, fields))
        found = plan.fit(
            jc.stack(jax.vmap(plan)(maps)),
            Anisotropic(Exponential(0.7, 3.0), 0.8, 0.3),
            covariance=covariance,
        )
        return (found.model.ratio - 0.5) / found.errors.ratio, (
            found.model.angle - 0.6
        ) / found.errors.angle

    pulls = np.transpose(jax.lax.map(one, jax.random.split(jax.random.key(0), 100)))
    assert sigmas(pulls, 0) < 4 and sigmas(pulls**2, 1) < 4


@pytest.mark.slow
@pytest.mark.optimised
def test_the_isotropy_test_seldom_alarms_falsely_and_finds_stripes():
    plan = jc.prepare(jc.Grid((20, 20), np.linspace(0, 12, 4), sectors=4))
    keys = jax.random.split(jax.random.key(0), 60)

    def alarms(model, keys):
        return np.mean([plan.isotropy(plan.simulate(key, model)).p_value <= 0.1 for key in keys])

    assert alarms(Exponential(1.0, 2.0) + Nugget(0.2), keys) < 0.1 + 3 * np.sqrt(0.09 / 60)
    assert alarms(Anisotropic(Gaussian(1.0, 3.0), 0.3, 0.8) + Nugget(0.1), keys[:10]) > 0.7


def test_what_has_no_directions_says_so():
    rng = np.random.default_rng(1)
    for call, message in [
        (lambda: jc.Grid((3, 3, 3), [0, 2], sectors=4), "two dimensions"),
        (
            lambda: jc.Grid((9, 9), np.linspace(0, 9, 1900), sectors=36),
            "by 36 sectors is too large",
        ),
        (lambda: jc.expected(jc.Points(rng.random((9, 2)), [0, 2], slop=0.1), MODEL), "sectors"),
        (lambda: jc.expected(jc.Grid(4, [0, 4]), MODEL), "depends on direction"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
