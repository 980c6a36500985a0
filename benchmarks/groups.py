"""What an offset for each group costs, and what shells do for shuffled redshifts."""

import warnings

import jax
import numpy as np
from scipy.signal import correlate

import jaxcorr as jc
from benchmarks.counters import SURVEY_EDGES, survey
from benchmarks.deep_fields import drawn, lognormal_densities
from benchmarks.measure import alone, best, header, once, row, vignetted
from benchmarks.surveys import on_the_sky

MOCKS = 300


def _timed(geometry, values, weights, groups):
    """The seconds with groups and without, once compiled."""
    calls = [
        jax.jit(lambda v, w, g=g: jc.estimate(geometry, v, w, groups=g).correlation)
        for g in (groups, None)
    ]
    return best(*(lambda f=f: f(values, weights) for f in calls), repeats=3)


def _departure(geometry, exact, values, weights, groups):
    ours, right = (
        jc.estimate(x, values, weights, groups=groups).correlation for x in (geometry, exact)
    )
    return f"{np.abs(ours - right).max() / np.ptp(right):.2%}"


def grouped_maps():
    warnings.simplefilter("ignore")
    header("Map", "Groups", "s", "Plain, s", "Ratio", "The slop moves the shape by")
    edges = jc.linear_edges(0, 724, 32)
    exact, sloppy = (jc.Grid((512, 512), edges, slop=slop) for slop in (0, 0.3))
    weights = vignetted(exact.shape)
    values = jc.simulate.gaussian(jax.random.key(0), exact, jc.models.Exponential(1.0, 64.0))
    rows, columns = np.indices(exact.shape) // 128
    chips = 4 * rows + columns
    for name, grid, kind, groups in [
        ("512²", exact, "16 chips", chips),
        ("512², slop 0.3", sloppy, "16 chips", chips),
        ("512², slop 0.3", sloppy, "512 rows", "rows"),
    ]:
        times = _timed(grid, values, weights, groups)
        error = "" if grid is exact else _departure(grid, exact, values, weights, groups)
        row(name, kind, *times, times[0] / times[1], error)


def grouped_points():
    warnings.simplefilter("ignore")
    header("Points", "50 groups", "s", "Plain, s", "Ratio", "The slop moves the shape by")
    rng = np.random.default_rng(0)
    edges = jc.log_edges(0.005, 1.4, 20)
    for count, slop in [(2**14, 0), (10**5, 0.3), (10**6, 0.3)]:
        x = rng.random((count, 2))
        points = jc.Points(x, edges, slop=slop)
        values = jc.simulate.gaussian(jax.random.key(0), points, jc.models.Exponential(1.0, 0.1))
        weights = rng.uniform(0.5, 1.5, count)
        kinds = {
            "chips": (x * [10, 5]).astype(int) @ [5, 1],
            "strips": (x[:, 0] * 50).astype(int),
            "mixed at random": rng.integers(50, size=count),
        }
        for kind, groups in list(kinds.items())[: 2 + (count < 10**6)]:
            times, error = _timed(points, values, weights, groups), ""
            if count == 10**5 and kind != "mixed at random":
                error = _departure(points, jc.Points(x, edges), values, weights, groups)
            row(f"{count:,}, slop {slop}", kind, *times, times[0] / times[1], error)


def _from_cold(kind, grouped):
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    if kind == "sky":
        sets = [on_the_sky(10**5, True), on_the_sky(10**6)]
        labels = [
            ((x - x.min(0)) / np.ptp(x, axis=0) * [9.999, 4.999]).astype(int) @ [5, 1] for x in sets
        ]
        options = {"sky": True, "edges": jc.log_edges(0.02, 3, 20)}
        groups = {"groups": labels[0], "random_groups": labels[1]}
    else:
        sets = survey()[:2]
        r = np.linalg.norm(np.concatenate(sets), axis=1)
        options = {"mu": 10, "edges": SURVEY_EDGES}
        groups = {"shells": np.linspace(r.min(), r.max(), 51)}
    options |= groups if grouped else {}
    return once(jc.estimate_catalogue, *sets, slop=0.3, **options)[0]


def grouped_catalogues():
    header("10⁵ objects and 10⁶ randoms, slop 0.3, from cold", "s", "Plain, s", "Ratio")
    for kind, name in [("sky", "On the sky, in 50 chips"), ("space", "In (s, μ), in 50 shells")]:
        times = [alone(_from_cold, kind, grouped) for grouped in (True, False)]
        row(name, *times, times[0] / times[1])


def shuffled_redshifts():
    """Log-normal mocks of a cone that is about 70 Mpc wide and 200 deep."""
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(1)
    model = jc.models.Gaussian(0.3, 10.0)
    shape, cell, near, far = (36, 36, 84), 2.5, 800, 1000
    corner = np.array([-45, -45, near - 5])

    def inside(x):
        r = np.linalg.norm(x, axis=1)
        return x[(r > near) & (r < far) & (np.abs(x[:, :2]).max(axis=1) < 0.04 * x[:, 2])]

    def points(density, count):
        return inside(drawn(rng, density, cell, 3 * count) + corner)[:count]

    def moments(estimate):
        found = estimate.multipoles((0, 2))
        return np.array([found.naive_w, found.w])

    options = {"edges": jc.linear_edges(0, 48, 8), "mu": 5}
    shells = np.linspace(near, far, 51)
    found = {"with": [], "without": []}
    for density, _ in zip(lognormal_densities(rng, model, shape, cell), range(MOCKS), strict=False):
        objects = points(density, 1000)
        randoms = points(np.ones(shape), 6000)
        distances = np.repeat(np.linalg.norm(objects, axis=1), 6)
        randoms = randoms * (distances / np.linalg.norm(randoms, axis=1))[:, None]
        for name, chosen in {"with": shells, "without": shells[[0, -1]]}.items():
            estimate = jc.estimate_catalogue(objects, randoms, shells=chosen, **options)
            found[name].append(moments(estimate.relative_to("field")))
    # The mocks are even within each cell, which widens their Gaussian a little.
    length = np.hypot(model.length, cell / 6**0.5)
    model = jc.models.Gaussian(model.amplitude * (model.length / length) ** 3, length)
    even = points(np.ones(shape), 30_000)
    print("The largest departure of the mean from `expected`, in standard errors.\n")
    header("`shells`", "Naive ξ₀", "Naive ξ₂", "Corrected ξ₀", "Corrected ξ₂", "First bin of ξ₀")
    for name, chosen in {"with": shells, "without": shells[[0, -1]]}.items():
        expected = jc.prepare_catalogue(even, shells=chosen, **options).expected(model)
        right, draws = moments(expected.relative_to("field")), np.array(found[name])
        misses = np.abs(draws.mean(axis=0) - right) / draws.std(axis=0, ddof=1) * MOCKS**0.5
        share = draws.mean(axis=0)[1, 0, 0] / right[1, 0, 0]
        row(name, *misses.max(axis=-1).ravel(), f"{share:.1%}")


def grouped_bins():
    """The error of the exact mean on 48² pixels with uneven weights, and the noise of the shape."""
    M = jc.models
    models = [M.Gaussian(1.0, 4.0), M.Gaussian(1.0, 20.0), M.Exponential(1.0, 2.0)]
    models += [
        M.Matern(1.0, 15.0, 1.5),
        M.Spherical(1.0, 25.0),
        M.Exponential(1.0, 8.0) + M.Nugget(3.0),
    ]
    weights, (rows, columns) = vignetted((48, 48)), np.indices((48, 48))
    lags = np.arange(-47, 48)
    r, pairs = np.hypot(lags[:, None], lags), correlate(weights, weights, method="direct")

    def bias(plan, edges, model):
        sums, counts = (np.histogram(r, edges, weights=w)[0] for w in (pairs * model(r), pairs))
        right = sums / counts - np.average(model(r), weights=pairs)
        return np.abs(plan.expected(model).field_correlation - right).max() / np.ptp(right)

    def noise(plan):
        return np.diag(plan.covariance(models[-1], reference="field"))[1] ** 0.5

    header("Chips", "Bins", "Largest error", "With one mean", "Noise, over that with one mean")
    for across, count in [(2, 8), (4, 8), (4, 16), (4, 32), (8, 32)]:
        edges, labels = (
            jc.linear_edges(0, 66.5, count),
            rows * across // 48 * across + columns * across // 48,
        )
        plans = [jc.prepare(jc.Grid((48, 48), edges), weights, groups=x) for x in (labels, None)]
        errors = (f"{max(bias(plan, edges, x) for x in models):.2%}" for plan in plans)
        row(across**2, count, *errors, noise(plans[0]) / noise(plans[1]))


def grouped_jackknives():
    """The rms jackknife error of `field_correlation` over the scatter of 200 maps of 64² pixels."""
    header("Chips", "Patches", "Correlation length", "Least ratio", "Greatest")
    grid, (rows, columns) = jc.Grid((64, 64), jc.linear_edges(0, 20, 5)), np.indices((64, 64))
    keys = jax.random.split(jax.random.key(5), 200)
    for across in 2, 4:
        labels = rows * across // 64 * across + columns * across // 64
        plan = jc.prepare(grid, groups=labels, patches=30)
        for length in 1.0, 2.5:
            maps = jax.vmap(plan.simulate, (0, None))(keys, jc.models.Exponential(1.0, length))
            found = jax.vmap(plan)(maps)
            ratios = np.sqrt(np.mean(found.field_error**2, 0)) / found.field_correlation.std(
                0, ddof=1
            )
            row(across**2, 30, length, float(ratios.min()), float(ratios.max()))


def unlike_depths():
    """The amplitude of catalogues' mean shape over the true one, for clusters of members."""
    warnings.simplefilter("ignore")
    rng, spread, edges = np.random.default_rng(7), 0.015, [0, 0.02, 0.04, 0.08]
    randoms = rng.random((20_000, 2))

    def chip(x):
        return (2 * x).astype(int) @ [2, 1]

    def draw(clusters, depths):
        centres = rng.uniform(-0.1, 1.1, (rng.poisson(clusters * 1.44), 2))
        x = np.repeat(centres, rng.poisson(2000 / clusters, len(centres)), axis=0)
        x = x + rng.normal(0, spread, x.shape)
        x = x[np.all((x > 0) & (x < 1), axis=1)]
        x = x[rng.random(len(x)) < np.asarray(depths)[chip(x)]]
        return np.resize(x, (3072, 2)), 1.0 * (np.arange(3072) < len(x))

    plain, grouped = (
        jc.prepare_catalogue(randoms, edges, random_groups=x) for x in (None, chip(randoms))
    )
    header("Case", "w̄ of a field or chip", "Amplitude")
    for clusters in 400, 100:
        model = jc.models.Gaussian(1 / (clusters * 4 * np.pi * spread**2), 2**0.5 * spread)
        right = plain.expected(model).w
        pairs = (
            [plain(*draw(clusters, [depth] * 4)) for depth in (1, 0.2)] for _ in range(MOCKS // 2)
        )
        mosaics = (draw(clusters, [1, 0.3, 0.8, 0.2]) for _ in range(MOCKS // 2))
        for (name, parts), found in {
            ("Two fields, one five times as deep", 1): [jc.stack(x).w for x in pairs],
            ("Four chips, up to five times as deep", 4): [
                grouped(*x, groups=chip(x[0])).w for x in mosaics
            ],
        }.items():
            ratios = np.dot(found, right) / np.dot(right, right)
            error = ratios.std(ddof=1) / len(ratios) ** 0.5
            row(name, parts / clusters, f"{ratios.mean():.3f} ± {error:.3f}")
