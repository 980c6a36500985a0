"""Optimal weights: their time from cold, and their gain on fresh simulations."""

import jax
import numpy as np

import jaxcorr as jc
from benchmarks.measure import alone, data_folder, header, once, peak_gib, row, vignetted
from benchmarks.speed import treecorr_unit


def problem(name):
    """A function from weights to a plan, the starting weights, the model and the mean."""
    if name == "ROSAT":
        files = [data_folder() / f"rosat/{x}.fits.gz" for x in ("counts", "exposure", "background")]
        data = jc.io.read(files[0], exposure=files[1], background=files[2], bins=16, max_sep=1.9)
        mean = data.values.sum() / data.exposure.sum()

        def counted(weights):
            return jc.prepare_counts(
                data.geometry, data.exposure, spurious=data.spurious, weights=weights
            )

        return counted, data.weights, jc.models.Exponential(0.1 * mean**2, 0.5), mean
    if name == "10⁵ points":
        x = np.random.default_rng(0).random((10**5, 2))
        geometry = jc.Points(x, jc.linear_edges(0, 1.42, 16), slop=0.1)
        exposure, model, level = (
            0.2 ** (2 * ((x - 0.5) ** 2).sum(axis=1)),
            jc.models.Gaussian(1.0, 0.48),
            0.1,
        )
    else:
        side, short = int(name.partition("²")[0]), "short" in name
        geometry, exposure = (
            jc.Grid((side, side), jc.linear_edges(0, 1.40625 * side, 16)),
            vignetted((side, side)),
        )
        model, level = (
            (jc.models.Exponential(1.0, 3.0), 0.01)
            if short
            else (jc.models.Gaussian(1.0, 62 * side / 128), 0.1)
        )
    return (
        lambda weights: jc.prepare(geometry, weights, noise_variance=level / exposure),
        exposure,
        model,
        None,
    )


def paired_ratio(first, second):
    """The ratio of two means over the same draws, and its standard error."""
    ratio = first.mean() / second.mean()
    return ratio, np.std(first - ratio * second) / second.mean() / len(first) ** 0.5


def one_search(name, draws):
    jax.config.update("jax_enable_x64", True)
    make, start, model, mean = problem(name)
    time, best = once(lambda: make(start).optimize(model, mean=mean))
    peak, plans = peak_gib(), [make(start), make(best.weights)]
    keys, field = (
        jax.random.split(jax.random.key(1), draws),
        jc.simulate.sampler(
            plans[0].measurement.geometry, model, mean or 0.0, lognormal=bool(mean), tolerance=0.02
        ),
    )

    def both(key):
        values = jc.simulate.observed.observe(plans[0].measurement, field, key)
        return [plan(values).correlation for plan in plans]

    shapes = np.array([both(key) for key in keys])
    before, after = ((shapes - shapes.mean(axis=0)) ** 2).sum(axis=-1).T
    ratio, error = paired_ratio(after, before)
    return time, peak, f"{best.gain:.1%}", f"{1 - ratio:.1%} ± {error:.1%}"


def optimising():
    unit = treecorr_unit()
    header(
        "case",
        "s",
        f"in TreeCorr 256² estimates of {unit:.1f} s",
        "peak GiB",
        "gain claimed",
        "gain in simulations",
    )
    cases = {"128²": 3000, "128², short": 3000, "512²": 500, "10⁵ points": 200}
    for name, draws in (cases | ({"ROSAT": 300} if data_folder() else {})).items():
        time, *rest = alone(one_search, name, draws)
        row(name, time, time / unit, *rest)


def against_the_optimum():
    """On 32², where every weight can be free, the coarse search beside the exact one."""
    from jaxcorr.weights import maps, objective

    make, start, model, _ = problem("32², short")
    exact = make(start).optimize(model, steps=40)
    maps.EXACT_SAMPLES = objective.EXACT_SAMPLES = 0
    before, after = (
        np.trace(make(x).covariance(model)) for x in (start, make(start).optimize(model).weights)
    )
    header("32², length 3", "exact optimum", "coarse search", "share")
    row(
        "gain",
        f"{exact.gain:.1%}",
        f"{1 - after / before:.1%}",
        f"{(1 - after / before) / exact.gain:.0%}",
    )


def pair_weights():
    """Weights are built for one model and judged on another, in fresh simulations."""
    shape, model, truth = (
        (128, 128),
        jc.models.Gaussian(1.0, 62.0),
        jc.models.PowerLaw(1.2, 64, 1.5),
    )
    grid, draws = jc.Grid(shape, jc.linear_edges(0, 180, 8), basis="linear"), 1500
    target = np.asarray(truth(grid.bins.edges) - truth(grid.bins.edges).mean())
    field = jc.simulate.sampler(grid, truth)
    header(
        "128², noise",
        "pair weights, s",
        "mean squared error / optimal pixel weights'",
        "squared bias / signal",
    )
    for level in (0.1, 7.0, 70.0):
        noise = level / vignetted(shape)
        best = jc.optimize_weights(grid, model, noise_variance=noise).weights
        plan = jc.prepare(grid, best, noise_variance=noise)
        options = {"noise_variance": noise, "truth": truth, "tolerance": np.inf}
        time, pairs = once(jc.pair_weights, grid, model, **options)

        def errors(key, plan=plan, pairs=pairs):
            values = jc.simulate.observed.observe(plan.measurement, field, key)
            return [((x - target) ** 2).sum() for x in (pairs(values), plan(values).correlation)]

        ours, theirs = np.array(
            [errors(key) for key in jax.random.split(jax.random.key(1), draws)]
        ).T
        ratio, error = paired_ratio(ours, theirs)
        row(level, time, f"{ratio:.2f} ± {error:.2f}", f"{pairs.relative_bias:.1%}")


def survey(name, seed, count):
    """Randoms, their density up to a factor as a function of position, the edges and the model."""
    rng = np.random.default_rng(seed)
    if name == "falling density":
        x = rng.uniform([-100, -100, 100], [100, 100, 500], (40 * count, 3))
        x = x[np.hypot(*x.T[:2]) < 0.2 * x[:, 2]]

        def density(x):
            return np.exp(-(np.linalg.norm(x, axis=1) - 100) / 90)

        edges, model = jc.linear_edges(10, 70, 6), jc.models.Exponential(0.5, 15.0)
    else:
        x, ratio = rng.random((20 * count, 2)), 1 if name.startswith("even") else 20

        def density(x):
            return np.where((x < 0.25).all(axis=1), 1, 1 / ratio)

        edges = jc.linear_edges(0.02, 0.8, 8)
        model = jc.models.Exponential(0.2, float(name.split()[-1]))
    return x[rng.random(len(x)) < density(x)][:count], density, edges, model


def against_fkp(name, draws, seed=1, count=3000):
    """The summed variance of w over that with no weights, in log-normal mocks."""
    jax.config.update("jax_enable_x64", True)
    randoms, density, edges, model = survey(name, seed, 10 * count)
    plan = jc.prepare_catalogue(randoms, edges, slop=0.3)
    best = plan.optimize(model, count=count)
    # FKP's P₀ is the best of three on the mocks themselves, which can only favour it.
    variance = plan.variance(model, count=count)
    middle = min(np.geomspace(1, 1e3, 13), key=lambda p: variance(1 / (1 + p * density(randoms))))
    powers = [0.0] if name.startswith("even") else [middle / 2, middle, 2 * middle]
    functions = [lambda x: np.ones(len(x)), best.weights_at]
    functions += [lambda x, p=p: 1 / (1 + p * density(x)) for p in powers]
    plans = [
        jc.prepare_catalogue(randoms, edges, slop=0.3, random_weights=f(randoms)) for f in functions
    ]
    batch = jax.tree.map(lambda *x: np.stack(x), *plans)
    measure = jax.jit(jax.vmap(lambda plan, x, u: plan(x, u).w, (0, None, 0)))
    batch, shapes = jax.device_put(batch), []
    for key in jax.random.split(jax.random.key(seed), draws):
        x = np.asarray(plan.simulate(key, model, count=count))
        shapes.append(measure(batch, x, np.stack([f(x) for f in functions])))
    shapes = np.array(shapes)
    plain, ours, *fkp = ((shapes - shapes.mean(axis=0)) ** 2).sum(axis=-1).T
    fkp = min(fkp, key=np.mean)
    (ratio, error), (over, uncertainty) = paired_ratio(ours, plain), paired_ratio(ours, fkp)
    claimed, found = f"{best.gain:.1%}", f"{1 - ratio:.1%} ± {error:.1%}"
    return claimed, found, f"{1 - fkp.mean() / plain.mean():.1%}", f"{over:.3f} ± {uncertainty:.3f}"


def one_catalogue_search():
    jax.config.update("jax_enable_x64", True)
    randoms, _, edges, model = survey("deep corner, length 0.08", 2, 10**5)
    return once(lambda: jc.prepare_catalogue(randoms, edges).optimize(model, count=5000))[0]


def catalogue_weights():
    """Weights that are told nothing of the depth, beside FKP's, on fresh mocks."""
    header("field", "gain claimed", "gain in mocks", "FKP's gain", "our variance over FKP's")
    corners = [f"deep corner, length {length}" for length in (0.08, 0.5)]
    for name in (*corners, "even, length 0.5", "falling density"):
        row(name, *alone(against_fkp, name, 500))
    header("5,000 objects on 10⁵ randoms", "s")
    row("from cold", alone(one_catalogue_search))
