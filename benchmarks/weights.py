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
