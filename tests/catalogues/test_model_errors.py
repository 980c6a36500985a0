"""A catalogue's covariance, against dense formulas and closed forms."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from cases import close, slow_but
from scipy.interpolate import make_interp_spline
from scipy.linalg import eigh
from scipy.spatial.distance import cdist

import jaxcorr as jc
from jaxcorr.models import Coregional, Exponential, Gaussian, PurePowerLaw

EDGES = np.array([0.05, 0.12, 0.25, 0.45, 0.8])
MODEL, COUNT = Exponential(0.05, 0.15), 300


def dense(x, alphas, templates, members, covariances, pairs):
    """The covariance of the pairs' `w`, as quadratic forms in the densities at these points.

    `covariances[a, b]` is that between two catalogues, with their shot noise.
    """
    basis = np.vstack([np.ones(len(x)), *templates]).T

    def weighting(alpha):
        fit = basis @ np.linalg.solve(basis.T * alpha @ basis, basis.T * alpha)
        return alpha[:, None] * (np.eye(len(x)) - fit)

    def estimator(a, b):
        shares = np.einsum("pij,i,j->p", members, alphas[a], alphas[b])
        d, shares = members[shares > 0], shares[shares > 0]
        forms = weighting(alphas[a]).T @ d @ weighting(alphas[b])
        response = np.tensordot(forms, d, ([1, 2], [1, 2]))
        solution = np.linalg.pinv(response / shares[:, None], 1e-9) / shares
        return np.tensordot(solution[:4], forms, 1)

    forms = {pair: estimator(*pair) for pair in pairs}

    def block(a, b, c, d):
        theirs = covariances[a, c] @ forms[c, d] @ covariances[d, b]
        theirs += covariances[a, d] @ forms[c, d].swapaxes(1, 2) @ covariances[c, b]
        return np.tensordot(forms[a, b], theirs, ([1, 2], [1, 2]))

    return np.block([[block(*first, *second) for second in pairs] for first in pairs])


def agree(found, wanted, tolerance, pairs=1):
    """Every combination of the bins that is blind to constants has the right standard error."""
    steps = np.kron(np.eye(pairs), np.diff(np.eye(len(found) // pairs), axis=0))
    variances = eigh(*(steps @ np.asarray(x) @ steps.T for x in (found, wanted)))[0]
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


def hats(r, nodes):
    """The shares of the nodes asked for, and then of the hidden ones and of the self-pairs."""
    shares = oracle.membership(r, nodes, "linear")
    return np.roll(shares, -np.searchsorted(nodes, EDGES[0]), axis=0)


def holed(x):
    return x[np.hypot(*(x - 0.3).T) > 0.2]


KINDS = ["plain", "weights", "no weights", "templates", "cross", "sky", "linear"]


@pytest.mark.parametrize("kind", slow_but(KINDS, "plain"))
def test_it_is_that_of_the_quadratic_form(kind):
    x, randoms = holed(lattice(30, 30)), holed(np.random.default_rng(1).random((20_000, 2)))
    weight = (lambda x: 0.2 + 3 * x[:, 0] ** 2) if "weights" in kind else lambda x: np.ones(len(x))
    maps = (lambda x: np.cos(9 * x.T)) if kind == "templates" else lambda x: x.T[:0]
    options = {"random_templates": maps(randoms)} if kind == "templates" else {}
    options |= {"sky": kind == "sky", "basis": "linear" if kind == "linear" else "tophat"}
    plan = jc.prepare_catalogue(randoms, EDGES, random_weights=weight(randoms), slop=0.3, **options)
    r, f = cdist(x, x), weight(x) / weight(x).mean()
    # Objects with the randoms' weights are spread evenly, and those with none follow the weights.
    of_objects = f / COUNT if kind != "no weights" else 1 / COUNT

    def covariance(model, noise):
        return model(r) + np.diag((noise + f / len(randoms)) / f * len(x))

    covariances, pair = np.array([[covariance(MODEL, of_objects)]]), (0, 0)
    options = {"count": COUNT, "weights": 1 if kind == "no weights" else None}
    if kind == "cross":
        own, between = (Exponential(0.2, 0.15), Exponential(0.05, 0.3)), covariance(MODEL, 0)
        first, second = covariance(own[0], of_objects), covariance(own[1], f / 900)
        covariances, pair = np.array([[first, between], [between, second]]), (0, 1)
        options = {"count": (COUNT, 900), "model_a": own[0], "model_b": own[1]}
    members = hats(r, plan.region.bins.edges) if kind == "linear" else rings(r, EDGES)
    wanted = dense(x, [f / len(x)] * 2, maps(x), members, covariances, [pair])
    agree(plan.w_covariance(MODEL, **options)[:4, :4], wanted, 0.1)


@pytest.mark.parametrize("kind", slow_but(["shared", "own", "subsample"]))
def test_that_of_several_catalogues_is_that_of_their_quadratic_forms(kind):
    """With their own randoms, the second of three has a smaller footprint and far fewer."""
    x, rng = holed(lattice(30, 30)), np.random.default_rng(1)
    wide, narrow = holed(rng.random((20_000, 2))), holed(rng.random((4000, 2)) * [0.7, 1])
    sets, counts = [wide, wide], np.diag([300, 900])
    matrices = np.array([[[0.2, 0.08], [0.08, 0.05]], [[0.02, -0.03], [-0.03, 0.1]]])
    if kind == "own":
        sets, counts = [wide, narrow, wide], np.diag([300, 400, 600])
        matrices = matrices[:, [0, 1, 1]][..., [0, 1, 1]]
    if kind == "subsample":
        counts = np.array([[300, 150], [150, 900]])
    model = Coregional(zip(matrices, [Exponential(1.0, 0.15), Gaussian(1.0, 0.08)], strict=True))
    made = {id(each): jc.prepare_catalogue(each, EDGES, slop=0.3) for each in sets}
    plan = jc.prepare_joint([made[id(each)] for each in sets])

    alphas = [(x[:, 0] < each[:, 0].max()) / np.sum(x[:, 0] < each[:, 0].max()) for each in sets]
    covariances, sizes = np.array(model(cdist(x, x))), counts.diagonal()
    for a, b in np.ndindex(counts.shape):
        noise = counts[a, b] / sizes[a] / sizes[b] + (sets[a] is sets[b]) / len(sets[a])
        covariances[a, b] += np.eye(len(x)) * noise / alphas[a].max()
    wanted = dense(x, alphas, [], rings(cdist(x, x), EDGES), covariances, plan.pairs)
    found = plan.w_covariance(model, count=counts if kind == "subsample" else sizes)
    agree(found, wanted, 0.1, len(plan.pairs))
    if kind == "shared":  # Each pair has what its own plan gives, in its own units.
        whole = plan.covariance(model, count=sizes, lognormal=True)
        close(whole[4:8, 4:8], plan[0, 1].covariance(model, count=sizes, lognormal=True))
        close(whole[8:, 8:], plan[1, 1].covariance(model[1, 1], count=900, lognormal=True))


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
@pytest.mark.parametrize("options", [{}, {"mu": 2}, {"pi": [0, 0.08, 0.2]}])
def test_a_box_on_the_linear_basis_has_the_sum_over_its_modes(options):
    nodes, model, count = np.array([0.06, 0.11, 0.17, 0.24]), Gaussian(0.1, 0.05), 2000
    sight = options and {"line_of_sight": 2}
    plan = jc.prepare_catalogue(None, nodes, periodic=1.0, basis="linear", **options, **sight)
    lags = np.array(np.meshgrid(*[np.fft.fftfreq(96)] * 3, indexing="ij"))
    r, along = np.linalg.norm(lags, axis=0), np.abs(lags[2])
    radial, turns = np.hypot(*lags[:2]) if "pi" in options else r, np.ones((2, 1, *r.shape))

    def shares(x, nodes):
        """Those that are summed, and those of a C that goes on straight beyond the ends."""
        straight = make_interp_spline(nodes[1:-1], np.eye(len(nodes) - 2), 1)(x)
        return np.array([oracle.hats(x, nodes)[1:-1], np.moveaxis(straight, -1, 0)])

    if "mu" in options:
        turns = np.array([oracle.hats(along / np.maximum(r, 1e-9), [0.25, 0.75])] * 2)
    if "pi" in options:
        turns = shares(along.clip(0.04), [0, 0.04, 0.14, 0.26])
    radial = shares(radial, np.r_[0, nodes, 0.24 + 1.2 * 0.07])
    summed, solved = (turns[:, :, None] * radial[:, None] * (r > 0)).reshape(2, -1, *r.shape)
    windows = np.fft.fftn(summed, axes=(1, 2, 3)).real.reshape(len(summed), -1)[:, 1:]
    windows = np.linalg.solve(np.tensordot(summed, solved, ([1, 2, 3],) * 2), windows)
    power = np.fft.fftn(model(r)).real.ravel()[1:] / r.size + 1 / count
    found = plan.w_covariance(model, count=count, reference="field")
    agree(found, 2 * windows * power**2 @ windows.T, 0.06)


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


@pytest.fixture(scope="module")
def both(plan):
    return jc.prepare_joint([plan, plan])


def of_two(both, values):
    """The log-normal covariance of two tracers of a power law."""
    model = Coregional([([[1, 0.6], [0.6, 0.5]], PurePowerLaw(*values))])
    return both.w_covariance(model, count=[80, 60], lognormal=True)


@pytest.mark.slow
def test_it_has_derivatives_in_a_pure_power_law(both):
    def spread(values):
        return jnp.trace(of_two(both, values))

    values, steps = jnp.array([0.02, 0.8]), np.diag([1e-7, 1e-6])
    around = jax.jit(jax.vmap(spread))(values + np.vstack([steps, -steps]))
    wanted = (around[:2] - around[2:]) / (2 * np.diag(steps))
    close(jax.grad(spread)(values) / wanted, np.ones(2), 1e-4)


@pytest.mark.slow
def test_float32_gives_the_same(both):
    wanted = of_two(both, (0.02, 0.8))
    with jax.enable_x64(False):
        single = jc.prepare_catalogue(np.random.default_rng(3).random((400, 2)), EDGES)
        found = of_two(jc.prepare_joint([single, single]), (0.02, 0.8))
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
        ({"count": [[50, 70], [70, 60]], "model_a": MODEL, "model_b": MODEL}, "in common"),
        ({"count": 50, "weights": np.ones(50)}, "400 points"),
    ],
)
def test_what_cannot_be_right_is_refused(plan, options, message):
    with pytest.raises(ValueError, match=message):
        plan.covariance(MODEL, **options)


@pytest.mark.slow
@pytest.mark.parametrize("length", [0.08, 0.5])
def test_a_deep_corner_has_the_errors_of_its_counts_in_cells(length):
    """Its wider bins pair the corner with the rest, and span far more than its close pairs do."""
    randoms, side = np.concatenate([lattice(45, 45), lattice(50, 50) / 4]), 32
    exposure = np.full((side, side), len(randoms) - 50**2) / side**2
    exposure[: side // 4, : side // 4] += 50**2 / (side // 4) ** 2
    edges, model = jc.linear_edges(0.02, 0.8, 8), Exponential(0.2, length)
    found = jc.prepare_catalogue(randoms, edges).w_covariance(model, count=1000)
    # The randoms' noise adds to the objects', as if there were fewer of those.
    exposure *= 1 / (1 / 1000 + 1 / len(randoms)) / exposure.sum()
    cells = jc.prepare_counts(jc.Grid((side, side), edges, spacing=1 / side), exposure)
    ratios = np.sqrt(np.diag(found) / np.diag(cells.covariance(model, mean=1.0)))
    assert np.abs(ratios - 1).max() < 0.2, ratios
