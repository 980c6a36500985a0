"""How often intervals hold the truth, and how often the test of isotropy alarms falsely."""

import jax
import numpy as np

import jaxcorr as jc
from benchmarks.measure import header, row, vignetted
from jaxcorr.errors.intervals import shape_intervals
from jaxcorr.errors.plug_in import plug_in

GRID, EXPOSURE = jc.Grid((24, 24), jc.linear_edges(0, 33, 10)), 4 * vignetted((24, 24))
CASES = [(False, 1.0, 2.0), (False, 1.0, 12.0), (True, 0.05, 2.0), (True, 0.5, 12.0)]


def maps(counted, amplitude, length, count):
    """A name, the plan, the model, the mean, and maps as they are observed."""
    model, mean = jc.models.Exponential(amplitude, length), 1.0 if counted else None
    plan = (
        jc.prepare_counts(GRID, EXPOSURE)
        if counted
        else jc.prepare(GRID, EXPOSURE, noise_variance=1 / EXPOSURE)
    )
    drawn = jax.vmap(lambda key: plan.simulate(key, model, mean=mean))(
        jax.random.split(jax.random.key(3), count)
    )
    return (
        f"{'log-normal counts' if counted else 'Gaussian'}, {amplitude:g}, {length:g}",
        plan,
        model,
        mean,
        np.asarray(drawn),
    )


def share(flags):
    """The mean over maps and bins, with its standard error."""
    each = np.reshape(flags, (len(flags), -1)).mean(axis=1)
    return f"{each.mean():.0%} ± {each.std() / len(each) ** 0.5:.1%}"


def intervals():
    header(
        "field, amplitude, length",
        "95% intervals cover",
        "median width / true model's 4σ",
        "2σ of the fitted model",
        "2σ of the true model",
    )
    for case in [*CASES, (True, 1.5, 12.0)]:
        name, plan, model, mean, drawn = maps(*case, 100)
        truth, known = (
            plan.expected(model).correlation,
            np.diag(plan.covariance(model, mean=mean)) ** 0.5,
        )
        found = []
        for values in drawn:
            estimate = plan(values)
            fitted = plug_in(plan.measurement, estimate).model
            estimate = estimate.with_covariance(
                plan.covariance(fitted, mean=mean and estimate.mean)
            )
            low, high = shape_intervals(plan.measurement, values, estimate, 0.95, None)
            miss = np.abs(estimate.correlation - truth)
            found.append(
                [
                    (low <= truth) & (truth <= high),
                    (high - low) / 4 / known,
                    miss < 2 * estimate.error,
                    miss < 2 * known,
                ]
            )
        covers, width, *others = np.swapaxes(found, 0, 1)
        row(name, share(covers), np.median(width), *map(share, others))


def parameter_intervals():
    header(
        "field, amplitude, length",
        "95% covers the amplitude",
        "the length",
        "length has no upper limit",
    )
    for case in CASES[1::2]:
        name, plan, model, _, drawn = maps(*case, 60)
        found = [
            plan.parameter_intervals(values, jc.models.Exponential(0.3, 5.0))[1:]
            for values in drawn
        ]
        low, high = np.array(jax.tree.leaves(found)).reshape(-1, 2, 2).swapaxes(0, 1)
        covers = (low < case[1:]) & (case[1:] < high)
        row(name, *map(share, covers.T), share(np.isinf(high[:, 1])))


def false_alarms():
    plan = jc.prepare(jc.Grid((24, 24), jc.linear_edges(0, 16, 4), sectors=4))
    header("24², 4 sectors of 4 bins", "p ≤ 0.05")
    for length, ratio in ((2.0, 1.0), (12.0, 1.0), (4.0, 0.5)):
        model = jc.models.Anisotropic(
            jc.models.Exponential(1.0, length), ratio, 0.4
        ) + jc.models.Nugget(0.1)
        keys = jax.random.split(jax.random.key(0), 150 if ratio == 1 else 50)
        drawn = jax.vmap(lambda key, model=model: plan.simulate(key, model))(keys)
        row(
            f"length {length:g}, ratio {ratio:g}",
            share([plan.isotropy(x).p_value <= 0.05 for x in drawn]),
        )


def patches():
    """Jackknife errors over the true scatter. The 25 patches are a fifth of the field across."""
    rng, side, draws = np.random.default_rng(0), 256, 400
    edges = np.array([0.005, 0.01, 0.02, 0.04, 0.08, 0.16, 0.32])
    grid = jc.Grid((side, side), edges, spacing=1 / side)
    cells = np.indices((side, side)).reshape(2, -1).T
    keys = jax.random.split(jax.random.key(0), draws)
    # One set of randoms serves every draw, so it must add little noise of its own.
    plan = jc.prepare_catalogue(rng.random((100_000, 2)), edges, patches=25, slop=0.3)
    of_maps = jc.prepare(grid, patches=25)

    def ratios(results, scale):
        shapes = np.array([each.correlation / scale(each) for each in results])
        errors = np.array([each.error / scale(each) for each in results])
        return [f"{x:.2f}" for x in np.sqrt(np.mean(errors**2, axis=0)) / shapes.std(axis=0)]

    def catalogue(rate):
        corners = np.repeat(cells, rng.poisson(np.ravel(rate) * 1500 / side**2), axis=0)
        return plan((corners + rng.random(corners.shape)) / side)

    header(
        f"{draws} draws, each ratio ± {(2 * draws) ** -0.5:.1%}", *(f"to {x:g}" for x in edges[1:])
    )
    unclustered = [catalogue(np.ones(side**2)) for _ in keys]
    row("1,500 unclustered objects", *ratios(unclustered, lambda each: each.mean**2))
    for length in (0.01, 0.03, 0.1):
        draw = jc.simulate.sampler(grid, jc.models.Exponential(1.0, length), 1.0, lognormal=True)
        results = [catalogue(draw(key)) for key in keys]
        row(f"clustered, length {length:g}", *ratios(results, lambda each: each.mean**2))
        draw = jc.simulate.sampler(grid, jc.models.Exponential(1.0, length))
        row(
            f"Gaussian map, length {length:g}",
            *ratios([of_maps(draw(k)) for k in keys], lambda _: 1),
        )
