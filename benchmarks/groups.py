"""What an offset for each group costs, and what shells do for shuffled redshifts."""

import warnings

import jax
import numpy as np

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
        for name, chosen in {"with": shells, "without": None}.items():
            estimate = jc.estimate_catalogue(objects, randoms, shells=chosen, **options)
            found[name].append(moments(estimate.relative_to("field")))
    # The mocks are even within each cell, which widens their Gaussian a little.
    length = np.hypot(model.length, cell / 6**0.5)
    model = jc.models.Gaussian(model.amplitude * (model.length / length) ** 3, length)
    even = points(np.ones(shape), 30_000)
    print("The largest departure of the mean from `expected`, in standard errors.\n")
    header("`shells`", "Naive ξ₀", "Naive ξ₂", "Corrected ξ₀", "Corrected ξ₂", "First bin of ξ₀")
    for name, chosen in {"with": shells, "without": None}.items():
        expected = jc.prepare_catalogue(even, shells=chosen, **options).expected(model)
        right, draws = moments(expected.relative_to("field")), np.array(found[name])
        misses = np.abs(draws.mean(axis=0) - right) / draws.std(axis=0, ddof=1) * MOCKS**0.5
        share = draws.mean(axis=0)[1, 0, 0] / right[1, 0, 0]
        row(name, *misses.max(axis=-1).ravel(), f"{share:.1%}")


def grouped_bins():
    """The bias of wide bins on 48² pixels in 16 chips, beyond what one mean leaves."""
    warnings.simplefilter("ignore")
    rows, columns = np.indices((48, 48)) // 12
    model = jc.models.Gaussian(1.0, 6.0)

    def bias(count, basis):
        grid = jc.Grid((48, 48), jc.linear_edges(0, 66.5, count), basis=basis)
        plans = (jc.prepare(grid, groups=x) for x in (4 * rows + columns, None))
        ours, right = (plan.expected(model).correlation for plan in plans)
        return f"{np.abs(ours - right).max() / np.ptp(right):.2%}"

    header("Bins", "Top-hat", "Linear")
    for count in (8, 16, 32):
        row(count, bias(count, "tophat"), bias(count, "linear"))
