"""Catalogues with randoms."""

import jax
import numpy as np
import oracle
import pytest
import treecorr
from cases import close, sigmas, slow_but

import jaxcorr as jc

RNG = np.random.default_rng(0)
EDGES = np.array([0.05, 0.1, 0.2, 0.4, 0.8, 1.6])
RANDOMS, OBJECTS = RNG.random((300, 2)), RNG.random((50, 2)) ** 1.2


def distinct(x, edges, y=None):
    r = np.linalg.norm(x[:, None] - (x if y is None else y), axis=-1)
    d = np.array([(r >= a) & (r < b) for a, b in zip(edges[:-1], edges[1:], strict=True)], float)
    return d * (1 - np.eye(len(x))) if y is None else d


def brute_response(d, alpha):
    """H − 2G + n nᵀ over distinct randoms, with each sum divided by its own total."""
    n, near = oracle.pair_sums(d, alpha, alpha) / (1 - alpha @ alpha), d @ alpha
    gram = (near * alpha) @ near.T - np.diag(oracle.pair_sums(d, alpha, alpha**2))
    return np.diag(n) - 2 * gram / (1 - 3 * alpha @ alpha + 2 * np.sum(alpha**3)) + np.outer(
        n, n
    ), n


def brute_w(objects, u, randoms, edges):
    alpha, total = np.full(len(randoms), 1 / len(randoms)), u.sum()
    normal, n = brute_response(distinct(randoms, edges), alpha)
    sums = oracle.pair_sums(distinct(objects, edges), u, u) + (total**2 - u @ u) * n
    sums -= 2 * oracle.pair_sums(distinct(objects, edges, randoms), u * (total - u), alpha)
    return oracle.solve(normal, sums * (n > 0)) / (total**2 - u @ u)


def test_the_shape_against_brute_force():
    rng = np.random.default_rng(1)
    edges, u = np.array([0, 0.1, 0.2, 0.4, 0.7, 1.5]), rng.uniform(0.5, 2, 50)
    result = jc.estimate_catalogue(OBJECTS, RANDOMS, edges, weights=u, patches=4)
    close(result.w, brute_w(OBJECTS, u, RANDOMS, edges), 1e-9)
    close(result.mean, u.sum() / 300)


@pytest.mark.slow
def test_unequal_randoms_need_more_than_each_sums_own_total_to_lose_the_constant():
    rng = np.random.default_rng(1)
    edges, alpha = [0, 0.1, 0.2, 0.4, 0.7, 1.5], rng.dirichlet(np.ones(300))
    normal = brute_response(distinct(RANDOMS, edges), alpha)[0]
    ours = jc.estimate_catalogue(
        OBJECTS, RANDOMS, edges, random_weights=alpha
    ).equations.response.normal
    assert np.abs(normal.sum(axis=1)).max() > 1e-6 and np.abs(ours.sum(axis=1)).max() < 1e-14
    close(ours, normal - np.diag(normal.sum(axis=1)), 1e-9)


@pytest.mark.parametrize("kind", slow_but(["flat", "volume", "sky", "cross", "own randoms"], "sky"))
def test_naive_w_is_treecorrs_landy_szalay(kind):
    rng = np.random.default_rng(1)
    sky, size = kind == "sky", 30 if kind == "sky" else 1
    first, second, randoms, more = (
        size * rng.random((n, 2 + (kind == "volume"))) for n in (400, 300, 4000, 3000)
    )
    low, high = np.radians([1, 30]) if sky else (1 / 30, 1)

    def pairs(*sets):
        names, units = (
            (("ra", "dec"), {"ra_units": "deg", "dec_units": "deg"}) if sky else ("xyz", {})
        )
        counts = treecorr.NNCorrelation(min_sep=low, max_sep=high, nbins=12, bin_slop=0)
        catalogues = [
            treecorr.Catalog(**dict(zip(names, x.T, strict=False)), **units) for x in sets
        ]
        counts.process(*catalogues, metric="Arc" if sky else "Euclidean")
        return counts.npairs / (
            len(sets[0]) * (len(sets[1]) if sets[1:] else (len(sets[0]) - 1) / 2)
        )

    options = {
        "cross": {"other": second},
        "own randoms": {"other": second, "other_randoms": more},
    }.get(kind, {})
    result = jc.estimate_catalogue(
        first, randoms, size * np.geomspace(1 / 30, 1, 13), sky=sky, **options
    )
    dd, other = (pairs(first, second), second) if options else (pairs(first), first)
    theirs, rr = (
        (more, pairs(randoms, more)) if kind == "own randoms" else (randoms, pairs(randoms))
    )
    close(result.naive_w, (dd - pairs(first, theirs) - pairs(other, randoms)) / rr + 1, 1e-9)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*randoms")
def test_a_stack_of_small_fields_is_unbiased_where_landy_szalay_is_not():
    rng, edges, side = np.random.default_rng(1), np.linspace(0, 1.42, 7), 40
    model = jc.models.Exponential(0.3, 0.4)
    density = jc.simulate.sampler(
        jc.Grid((side, side), edges, spacing=1 / side), model, 1.0, lognormal=True
    )
    plan, cells = (
        jc.prepare_catalogue(rng.random((3000, 2)), edges),
        oracle.grid_positions((side, side)),
    )
    fields = []
    for rate in np.asarray(jax.vmap(density)(jax.random.split(jax.random.key(0), 800))):
        corners = np.repeat(cells, rng.poisson(rate.ravel() * 100 / side**2), axis=0)
        fields.append(plan((corners + rng.random(corners.shape)) / side))
    joint, x = jc.stack(fields), rng.random((1500, 2))
    truth = oracle.pair_average(
        distinct(x, edges), np.ones(1500), np.asarray(model(oracle.euclidean(x)))
    )
    truth -= truth.mean()
    # Each field's pairs go as 1 + w, and the square of its number of objects as 1 + w̄.
    level = np.mean(model(oracle.euclidean(x)))
    assert np.abs((joint.w - truth / (1 + level)) * joint.mean**2 / joint.error).max() < 4
    usual = np.array([each.naive_w for each in fields])
    assert sigmas(usual - usual.mean(axis=1, keepdims=True), truth) > 5
    close(plan.expected(model).w, truth, 0.04)
    found = plan.fit(joint, jc.models.Exponential(0.1, 0.2))
    assert abs(found.model.length - 0.4) < 4 * found.errors.length
    assert abs(found.model.amplitude - 0.3) < 4 * found.errors.amplitude


@pytest.mark.slow
def test_a_template_takes_a_selection_effect_out():
    rng, edges = np.random.default_rng(0), [0, 0.1, 0.2, 0.4, 0.7, 1.5]
    randoms = rng.random((3000, 2))

    def dust(x):
        return np.sin(7 * x[:, 0])

    plans = (
        jc.prepare_catalogue(randoms, edges, random_templates=dust(randoms), area=1.0, trend=1),
        jc.prepare_catalogue(randoms, edges),
    )
    draws = []
    for _ in range(100):
        x = rng.random((rng.poisson(300), 2))
        x = x[rng.random(len(x)) < (1 + 0.6 * dust(x)) / 2]
        draws.append((plans[0](x, templates=dust(x)), plans[1](x)))
    assert (
        sigmas([a.correlation for a, _ in draws], 0)
        < 4
        < 10
        < sigmas([b.correlation for _, b in draws], 0)
    )
    close(np.mean([(a.mean, a.amplitudes[0]) for a, _ in draws], axis=0), [150, 90], 0.06)


@pytest.mark.slow
def test_weights_may_be_traced_and_a_slop_stays_close():
    rng, edges = np.random.default_rng(0), jc.log_edges(0.01, 1, 10)
    randoms, x = rng.random((20_000, 2)), rng.random((3000, 2)) ** 1.3
    exact, plan = (
        jc.estimate_catalogue(x, randoms, edges),
        jc.prepare_catalogue(randoms, edges, slop=0.3),
    )
    close([plan(x).w, plan(x).naive_w], [exact.w, exact.naive_w], 0.02)
    u, change = rng.uniform(1, 2, (2, 3000))
    first = jax.jit(jax.value_and_grad(lambda u: plan(x, u).w[0]))
    close(
        first(u)[1] @ change,
        (first(u + 1e-4 * change)[0] - first(u - 1e-4 * change)[0]) / 2e-4,
        1e-5,
    )
    with jax.enable_x64(False):
        rough = jc.estimate_catalogue(x, randoms, edges, slop=0.3).w
    close(rough, plan(x).w, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"mu": 3}, {"pi": [0, 0.02, 0.06]}])
def test_sparse_randoms_keep_the_bins_exact_under_a_slop(options):
    rng, edges = np.random.default_rng(0), np.linspace(0.02, 0.08, 7)
    randoms, x = 1 + rng.random((30_000, 3)), 1 + rng.random((4000, 3)) ** 1.3
    options = options | {"patches": 6, "random_weights": rng.uniform(1, 2, len(randoms))}
    exact, plan = (jc.prepare_catalogue(randoms, edges, slop=s, **options) for s in (0, 0.3))
    assert plan.counted.counter.far and not exact.counted.counter.far
    found, right = (each(x).relative_to("field") for each in (plan, exact))
    close(found.naive_w, right.naive_w, 1e-10)
    close(found.w, right.w, 0.01)
    close(found.error, right.error, 0.02)


def test_randoms_that_do_not_suit_are_named():
    rng = np.random.default_rng(1)
    for objects, options, message in [
        (OBJECTS + [0.5, 0], {}, "miss the objects' footprint"),
        (rng.random((150, 2)) * 0.3, {}, "randoms lie beyond all the objects"),
        (rng.random((900, 2)), {}, "only 0.33 randoms"),
        (OBJECTS, {"weights": -np.ones(50)}, "must not be negative"),
        (OBJECTS, {"templates": np.ones(50)}, "same maps"),
        (rng.random((50, 3)), {}, "3 columns"),
    ]:
        with pytest.raises(ValueError, match=message):
            jc.estimate_catalogue(objects, RANDOMS, EDGES, **options)
    with pytest.warns(UserWarning, match="only 2 randoms"):
        jc.estimate_catalogue(rng.random((150, 2)), RANDOMS, EDGES)


@pytest.mark.slow
def test_a_random_in_both_sets_is_not_its_own_neighbour():
    second, weights = np.random.default_rng(5).random((50, 2)), 1 + RANDOMS[:, 0] / 9
    shared = jc.prepare_catalogue(RANDOMS, EDGES, random_weights=weights)
    options = {"other_randoms": RANDOMS[::-1], "other_random_weights": weights[::-1]}
    twice = jc.prepare_catalogue(RANDOMS, EDGES, random_weights=weights, **options)
    found, wanted = (plan(OBJECTS, other=second) for plan in (twice, shared))
    close(found.pair_counts.rr, wanted.pair_counts.rr)
    close(found.w, wanted.w, 1e-8)
    close(twice.counted.point_sets()[1][1], weights[::-1])
    # The randoms' noise is then in both catalogues, and with so many objects it is all the noise.
    none = jc.models.Coregional([(np.zeros((2, 2)), jc.models.Exponential(1.0, 0.1))])
    close(*(np.diag(x.w_covariance(none, count=[1e6, 1e6])) for x in (twice, shared)), 0.05)


@pytest.mark.slow
def test_sectors_take_templates_unless_they_hold_one_gradient():
    def estimate(maps, **options):
        if maps:
            options |= {"templates": maps(OBJECTS.T), "random_templates": maps(RANDOMS.T)}
        return jc.estimate_catalogue(OBJECTS, RANDOMS, EDGES, sectors=3, **options)

    found, wanted = (estimate(lambda x: x), estimate(None, trend=1))
    close(found.w, wanted.w, 1e-6)
    with pytest.raises(ValueError, match="gradient in one direction"):
        estimate(lambda x: np.array([x[0], np.cos(9 * x[1])]))


@pytest.mark.slow
def test_sectors_against_brute_force_and_in_a_fit():
    result = jc.estimate_catalogue(OBJECTS, RANDOMS, EDGES, sectors=3)

    def pairs(x, y=None):
        lag = x[:, None] - (x if y is None else y)
        sector = np.round(np.arctan2(lag[..., 1], lag[..., 0]) * 3 / np.pi) % 3
        counts = [(distinct(x, EDGES, y) * (sector == k)).sum(axis=(1, 2)) for k in range(3)]
        return np.concatenate(counts) / (len(x) * (len(x) - 1 if y is None else len(y)))

    close(result.naive_w, (pairs(OBJECTS) - 2 * pairs(OBJECTS, RANDOMS)) / pairs(RANDOMS) + 1)
    plan = jc.prepare_catalogue(RANDOMS, EDGES, sectors=3)
    mean = plan.expected(jc.models.Anisotropic(jc.models.Gaussian(1.0, 0.3), 0.4, 0.5))
    start = jc.models.Anisotropic(jc.models.Gaussian(0.8, 0.2), 0.6, 0.3)
    found = plan.fit(mean, start, covariance=1e-6 * np.eye(15)).model
    close([found.ratio, found.angle], [0.4, 0.5], 1e-3)


@pytest.mark.slow
def test_exact_sums_in_float32():
    rng, edges = np.random.default_rng(0), jc.log_edges(0.01, 1, 10)
    randoms, x = rng.random((10_000, 2)), rng.random((2000, 2)) ** 1.3
    exact = jc.estimate_catalogue(x, randoms, edges, patches=8)
    with jax.enable_x64(False):
        rough = jc.estimate_catalogue(x, randoms, edges, patches=8)
    close([rough.w, rough.naive_w], [exact.w, exact.naive_w], 1e-5)
    close(rough.error, exact.error, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("trend", [0, 1])
def test_no_shared_object_is_its_own_neighbour(trend):
    rng, edges = np.random.default_rng(0), [0, 0.05, 0.2, 0.5, 1.5]
    x, randoms = rng.random((200, 2)), rng.random((1500, 2))
    plan = jc.prepare_catalogue(randoms, edges, trend=trend)
    with pytest.warns(UserWarning, match="200 objects .* both catalogues"):
        crossed = plan(x, other=x[::-1])
    close([crossed.naive_w, crossed.w], [plan(x).naive_w, plan(x).w], 1e-9)
    with pytest.warns(UserWarning, match="80 objects"):
        both = plan(x[:150], other=x[70:]), plan(x[70:], other=x[:150])
    close(both[0].w, both[1].w, 1e-9)
