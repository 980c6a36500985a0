"""A catalogue's covariance, against dense formulas and closed forms."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import close, slow_but
from scipy.linalg import eigh
from scipy.spatial.distance import cdist

import jaxcorr as jc
from jaxcorr.models import Exponential, Gaussian, PurePowerLaw

EDGES = np.array([0.05, 0.12, 0.25, 0.45, 0.8])
MODEL, COUNT = Exponential(0.05, 0.15), 300


def dense(x, alpha, templates, members, covariances, noises):
    """The covariance of `w` as a quadratic form in the density at these points.

    `covariances` and `noises` are those of the first catalogue, the second, and between them.
    """
    alpha = alpha / alpha.sum()
    basis = np.vstack([np.ones(len(x)), *templates]).T
    keep = np.eye(len(x)) - basis @ np.linalg.solve(basis.T * alpha @ basis, basis.T * alpha)
    forms = np.array([keep.T @ (d * np.outer(alpha, alpha)) @ keep for d in members])
    response = np.tensordot(forms, members, ([1, 2], [1, 2]))
    shares = np.einsum("pij,i,j->p", members, alpha, alpha)
    solution = np.linalg.pinv(response / shares[:, None], 1e-9) / shares
    a, b, both = (
        forms @ (c + np.diag(n / alpha)) for c, n in zip(covariances, noises, strict=True)
    )
    sums = np.tensordot(a, b, ([1, 2], [2, 1])) + np.tensordot(both, both, ([1, 2], [2, 1]))
    return solution @ sums @ solution.T


def agree(found, wanted, tolerance):
    """Every combination of the bins that is blind to a constant has the right standard error."""
    differences = np.diff(np.eye(len(found)), axis=0)
    variances = eigh(*(differences @ np.asarray(x) @ differences.T for x in (found, wanted)))[0]
    assert np.abs(np.sqrt(variances) - 1).max() < tolerance, np.sqrt(variances)


def lattice(*shape):
    """Evenly spread points, whose sums converge faster than random ones'."""
    rng = np.random.default_rng(0)
    x = np.indices(shape).reshape(len(shape), -1).T
    return (x + rng.random(x.shape)) / max(shape)


def rings(r, edges):
    """Membership of the bins asked for, and of the hidden ones, which come last."""
    hidden = [r < edges[0], *((r >= x) & (r < x + 0.2) for x in np.arange(edges[-1], r.max(), 0.2))]
    return np.array([(r >= a) & (r < b) for a, b in itertools.pairwise(edges)] + hidden, float)


@pytest.mark.parametrize(
    "kind", slow_but(["plain", "weights", "no weights", "templates", "cross", "sky"], "plain")
)
def test_it_is_that_of_the_quadratic_form(kind):
    x = lattice(30, 30)
    x = x[np.hypot(*(x - 0.3).T) > 0.2]
    rng = np.random.default_rng(1)
    randoms = rng.random((20_000, 2))
    randoms = randoms[np.hypot(*(randoms - 0.3).T) > 0.2]
    weight = (lambda x: 0.2 + 3 * x[:, 0] ** 2) if "weights" in kind else lambda x: np.ones(len(x))
    maps = (lambda x: np.cos(9 * x.T)) if kind == "templates" else lambda x: x.T[:0]
    options = {"random_templates": maps(randoms)} if kind == "templates" else {}
    plan = jc.prepare_catalogue(
        randoms, EDGES, random_weights=weight(randoms), sky=kind == "sky", slop=0.3, **options
    )
    r, f = cdist(x, x), weight(x) / weight(x).mean()
    of_randoms = f / len(randoms)
    # Objects with the randoms' weights are spread evenly, and those with none follow the weights.
    of_objects = f / COUNT if kind != "no weights" else 1 / COUNT
    covariances, noises = [MODEL(r)] * 3, [of_objects + of_randoms] * 3
    options = {"count": COUNT, "weights": 1 if kind == "no weights" else None}
    if kind == "cross":
        own = Exponential(0.2, 0.15), Exponential(0.05, 0.3)
        covariances[:2] = (each(r) for each in own)
        noises[1:] = f / 900 + of_randoms, of_randoms
        options = {"count": (COUNT, 900), "model_a": own[0], "model_b": own[1]}
    wanted = dense(x, f, maps(x), rings(r, EDGES), np.array(covariances), noises)[:4, :4]
    agree(plan.w_covariance(MODEL, **options), wanted, 0.1)


@pytest.mark.slow
def test_it_has_the_noise_of_the_smooth_correction():
    """These templates are nearly a gradient, which the correction pays for in the last bin."""
    rng, trials = np.random.default_rng(2), 200
    randoms = rng.random((20_000, 2))
    plan = jc.prepare_catalogue(randoms, EDGES, random_templates=np.cos(4 * randoms.T), slop=0.3)
    found = np.array([plan(x, templates=np.cos(4 * x.T)).w for x in rng.random((trials, COUNT, 2))])
    steps = np.diff(np.eye(4), axis=0)
    covariance = plan.w_covariance(Exponential(1e-6, 0.15), count=COUNT)
    errors = np.sqrt(np.diag(steps @ covariance @ steps.T))
    assert errors[2] > 2 * errors[1]
    # The scatter of a square's sum has a standard error of up to sqrt(3.5 / trials).
    assert np.abs((found @ steps.T).std(axis=0) / errors - 1).max() < 2 * np.sqrt(3.5 / trials)


def test_a_box_has_the_sum_over_its_modes():
    edges, model, count = np.array([0.04, 0.08, 0.14, 0.22]), Gaussian(0.1, 0.05), 2000
    plan = jc.prepare_catalogue(None, edges, periodic=1.0, mu=2, line_of_sight=2)
    lags = np.array(np.meshgrid(*[np.fft.fftfreq(96)] * 3, indexing="ij"))
    r = np.linalg.norm(lags, axis=0)
    along = np.abs(lags[2]) >= r / 2
    cells = [
        (r >= a) & (r < b) & (along == k) for k in (0, 1) for a, b in itertools.pairwise(edges)
    ]
    windows = np.array([np.fft.fftn(x / x.sum()).real.ravel()[1:] for x in cells])
    power = np.fft.fftn(model(r)).real.ravel()[1:] / r.size + 1 / count
    found = plan.w_covariance(model, count=count, reference="field")
    agree(found, 2 * windows * power**2 @ windows.T, 0.06)
    close(plan.covariance(model, count=count, reference="field"), found * (count * 1999) ** 2)


@pytest.mark.slow
def test_it_is_the_scatter_of_unclustered_catalogues_along_the_line_of_sight():
    rng = np.random.default_rng(2)
    place = lambda count: rng.random((count, 3)) * [1, 1, 2] + [0, 0, 3]  # noqa: E731
    options = {"edges": [0.1, 0.2, 0.4], "pi": [0, 0.2, 0.5]}
    draws = np.array(
        [jc.estimate_catalogue(place(100), place(500), **options).w for _ in range(300)]
    )
    found = jc.prepare_catalogue(place(500), **options).w_covariance(Gaussian(0.0, 1.0), count=100)
    ratios = draws.std(axis=0) / np.sqrt(np.diag(found))
    assert np.abs(ratios - 1).max() < 4 / np.sqrt(2 * 300), ratios


@pytest.mark.slow
def test_it_is_the_scatter_of_catalogues_with_fkp_weights():
    rng, model = np.random.default_rng(4), Gaussian(1e-6, 0.05)

    def draw(count):
        x = rng.random((count, 2)) ** [2, 1]
        return x, 0.1 + 3 * x[:, 0] ** 0.5

    randoms, weights = draw(6000)
    plan = jc.prepare_catalogue(randoms, EDGES, random_weights=weights)
    fields = [plan(*draw(200)) for _ in range(400)]
    for form, covariance in (("w", plan.w_covariance), ("correlation", plan.covariance)):
        scatter = np.std([getattr(each, form) for each in fields], axis=0)
        ratios = scatter / np.sqrt(np.diag(covariance(model, count=200)))
        assert np.abs(ratios - 1).max() < 4 / np.sqrt(2 * 400), ratios


@pytest.fixture(scope="module")
def plan():
    return jc.prepare_catalogue(np.random.default_rng(3).random((400, 2)), EDGES)


@pytest.mark.slow
def test_it_has_derivatives_in_a_pure_power_law(plan):
    def spread(values):
        return jnp.trace(plan.w_covariance(PurePowerLaw(*values), count=80, lognormal=True))

    values, steps = jnp.array([0.02, 0.8]), np.diag([1e-7, 1e-6])
    around = jax.jit(jax.vmap(spread))(values + np.vstack([steps, -steps]))
    wanted = (around[:2] - around[2:]) / (2 * np.diag(steps))
    close(jax.grad(spread)(values) / wanted, np.ones(2), 1e-4)


@pytest.mark.slow
def test_float32_gives_the_same(plan):
    wanted = plan.w_covariance(PurePowerLaw(0.02, 0.8), count=80, lognormal=True)
    with jax.enable_x64(False):
        single = jc.prepare_catalogue(np.random.default_rng(3).random((400, 2)), EDGES)
        found = single.w_covariance(PurePowerLaw(0.02, 0.8), count=80, lognormal=True)
    assert found.dtype == np.float32
    close(found, wanted, 2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"count": 1}, "number of objects"),
        ({"count": np.nan}, "number of objects"),
        ({"count": (50, 60)}, "model_a and model_b"),
        ({"count": 50, "model_a": MODEL, "model_b": MODEL}, "pair of counts"),
        ({"count": 50, "weights": np.ones(50)}, "400 points"),
    ],
)
def test_what_cannot_be_right_is_refused(plan, options, message):
    with pytest.raises(ValueError, match=message):
        plan.covariance(MODEL, **options)
