"""Fits to small fields of clustered objects. The mocks owe nothing to jaxcorr."""

import functools
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import jax
import numpy as np
from astropy.table import Table
from scipy import fft

import jaxcorr as jc
from benchmarks.measure import best, header, row
from jaxcorr.models import Gaussian, PurePowerLaw

FIELDS = 400
EDGES = np.geomspace(0.01, 1.2, 11)
PIVOT = 0.05
ANGULAR = PurePowerLaw(PIVOT * 0.186 ** (1 / 0.8), 0.8)
SPATIAL = PurePowerLaw(5.0, 1.8)


def lognormal_densities(rng, model, shape, cell):
    """Endless fields on a grid, each from a torus that is twice as wide."""
    torus = [2 * n for n in shape]
    r = np.sqrt(sum(x**2 for x in np.ix_(*(np.fft.fftfreq(n, 1 / n) for n in torus))))
    logarithm = np.log1p(np.asarray(model(cell * np.maximum(r, 0.35))))
    root = np.sqrt(fft.rfftn(logarithm).real.clip(0)).astype(np.float32)
    while True:
        field = fft.irfftn(fft.rfftn(rng.standard_normal(torus, np.float32)) * root)
        yield np.exp(field[tuple(map(slice, shape))].astype(float))


def drawn(rng, density, cell, count):
    chosen = rng.choice(density.size, count, p=density.ravel() / density.sum())
    corners = np.column_stack(np.unravel_index(chosen, density.shape))
    return (corners + rng.random(corners.shape)) * cell


def masked(n):
    """A bright star, a gap between chips and a missing corner take 28% of the square."""
    x, y = (np.indices((n, n)) + 0.5) / n
    return (np.hypot(x - 0.3, y - 0.6) > 0.2) & (abs(x - 0.7) > 0.04) & (x + y < 1.6)


def angular(rng, count, mask=None):
    mask = np.ones((512, 512)) if mask is None else mask
    randoms = drawn(rng, mask, 1 / 512, max(20_000, 10 * count))
    densities = lognormal_densities(rng, ANGULAR, mask.shape, 1 / 512)
    mocks = (drawn(rng, density * mask, 1 / 512, count) for density in densities)
    return jc.prepare_catalogue(randoms, EDGES, slop=0.2), mocks


def narrow_survey(rng):
    """1,500 galaxies in 60 × 60 × 400 Mpc."""
    shape, cell = (48, 48, 320), 1.25
    randoms = drawn(rng, np.ones(shape), cell, 20_000)
    mocks = (drawn(rng, x, cell, 1500) for x in lognormal_densities(rng, SPATIAL, shape, cell))
    return jc.prepare_catalogue(randoms, np.geomspace(4, 100, 9), slop=0.2), mocks


def clusters(rng, centres, members, width):
    """A Thomas process, whose w is a Gaussian."""

    def mocks():
        while True:
            parents = rng.uniform(-0.5, 1.5, (rng.poisson(4 * centres), 2))
            x = np.repeat(parents, rng.poisson(members, len(parents)), axis=0)
            x += width * rng.normal(size=x.shape)
            yield x[np.all((x > 0) & (x < 1), axis=1)]

    model = Gaussian(1 / (4 * np.pi * width**2 * centres), 2**0.5 * width)
    return jc.prepare_catalogue(rng.random((20_000, 2)), EDGES, slop=0.2), mocks(), model


def poisson_amplitudes(estimates, unit):
    """Roche and Eales fit Landy–Szalay with the model less its mean over the field, `unit`."""
    found = np.array([each.naive_w for each in estimates])
    weights = estimates[0].pair_weight / (1 + np.maximum(found, -0.9))
    return (weights * found) @ unit / (weights @ unit**2)


def correlated_amplitudes(found, unit):
    """The same fit of each field, with the covariance of all the other fields."""
    others = (np.cov(np.delete(found, k, axis=0).T) for k in range(len(found)))
    weights = np.array([np.linalg.solve(matrix, unit) for matrix in others])
    return np.sum(weights * found, axis=1) / (weights @ unit)


def fitted(plan, mocks, truth, fixed):
    """Each field's fit, and how often the 68% and 95% limits hold each parameter."""
    warnings.simplefilter("ignore")
    free = [x for x in vars(truth) if x != fixed]
    start = type(truth)(**{x: None if x in free else y for x, y in vars(truth).items()})

    def holds(fit):
        return [getattr(fit.low, p) <= getattr(truth, p) <= getattr(fit.high, p) for p in free]

    estimates = [plan(objects) for _, objects in zip(range(FIELDS), mocks, strict=False)]
    fits = [plan.fit(each, start, fixed=fixed) for each in estimates]
    covered = [
        [holds(plan.fit(each, fit.model, fixed=fixed, level=0.6827)), holds(fit)]
        for each, fit in zip(estimates, fits, strict=True)
    ]
    shares = [" and ".join(f"{x:.1%}" for x in each) for each in np.mean(covered, axis=0)]
    return fits, shares


def mean_of(values):
    return f"{np.mean(values):.3f} ± {np.std(values) / FIELDS**0.5:.3f}"


def study(name, plan, mocks, truth, fixed, pivot=PIVOT):
    """The amplitude is the model's value at the pivot."""
    fits, shares = fitted(plan, mocks, truth, fixed)
    ours = [float(fit.model(pivot) / truth(pivot)) for fit in fits]
    row(name, mean_of(ours), f"{np.std(ours):.2f}", *shares)


def _header():
    header("Fields", "Mean amplitude", "Scatter", "68% limits cover", "95% limits cover")


def amplitudes():
    """The fitted amplitude over the true one, on log-normal fields."""
    _header()
    rngs = np.random.default_rng(2701).spawn(6)
    for rng, count in zip(rngs, (800, 200, 5000), strict=False):
        study(f"{count:,} objects", *angular(rng, count), ANGULAR, "slope")
    study("800, masked", *angular(rngs[3], 800, masked(512)), ANGULAR, "slope")
    study("A narrow redshift survey", *narrow_survey(rngs[5]), SPATIAL, "slope", 5.0)


def roche_eales():
    """The usual fit beside ours, on the first fields of `amplitudes`. Scatter is over the mean."""
    warnings.simplefilter("ignore")
    plan, mocks = angular(np.random.default_rng(2701).spawn(6)[0], 800)
    estimates = [plan(objects) for _, objects in zip(range(FIELDS), mocks, strict=False)]
    unit = np.asarray(plan.expected(ANGULAR).field_w)
    start = PurePowerLaw(None, ANGULAR.slope)
    fitted_at_pivot = jax.jit(lambda each: plan.fit(each, start, fixed="slope").model(PIVOT))
    naive, corrected = (
        np.array([getattr(x, y) for x in estimates]) for y in ("naive_w", "field_w")
    )
    found = {
        "Roche–Eales, Poisson errors": poisson_amplitudes(estimates, unit),
        "Roche–Eales, the mocks' covariance": correlated_amplitudes(naive, unit),
        "The same on the corrected shape": correlated_amplitudes(corrected, unit),
        "`plan.fit`": np.array([fitted_at_pivot(each) / ANGULAR(PIVOT) for each in estimates]),
    }
    draws = np.random.default_rng(0).integers(FIELDS, size=(1000, FIELDS))
    header("Fit", "Mean amplitude", "Scatter over the mean")
    for name, x in found.items():
        error = np.std(x[draws].std(axis=1) / x[draws].mean(axis=1))
        row(name, mean_of(x), f"{x.std() / x.mean():.3f} ± {error:.3f}")


def free_slope():
    """With the slope free, a few flat fits have any amplitude, and so that has no useful mean."""
    plan, mocks = angular(np.random.default_rng(2701).spawn(6)[4], 800)
    fits, shares = fitted(plan, mocks, ANGULAR, ())
    level = plan.expected(ANGULAR).equations.level / plan.expected(ANGULAR).equations.squared_mean
    at_pivot = np.array([fit.model(PIVOT) for fit in fits])
    levels = np.array([fit.integral_constraint for fit in fits])
    seen = (at_pivot - levels) / (1 + levels) * (1 + level) / (ANGULAR(PIVOT) - level)
    names = "Median amplitude", "Mean within the field", "Mean slope", "Bounded above"
    header(*names, "68% limits cover", "95% limits cover")
    row(
        f"{np.median(at_pivot) / ANGULAR(PIVOT):.2f}",
        mean_of(seen),
        mean_of([fit.model.slope for fit in fits]),
        f"{np.mean([np.isfinite(fit.high.length) for fit in fits]):.0%}",
        *shares,
    )


def other_fields():
    """The same on clusters of points, which are not log-normal."""
    _header()
    rng = np.random.default_rng(2705)
    study("200 clusters of 4", *clusters(rng, 200, 4, 0.03), "length")
    study("40 clusters of 20", *clusters(rng, 40, 20, 0.03), "length")


def deep_field_command():
    """`jaxcorr fit` beside `jaxcorr estimate`, from cold, for 5,000 objects and 10⁵ randoms."""
    rng = np.random.default_rng(2703)
    density = next(lognormal_densities(rng, ANGULAR, (512, 512), 1 / 512))
    with tempfile.TemporaryDirectory() as folder:
        paths = [str(Path(folder) / name) for name in ("objects.fits", "randoms.fits")]
        places = drawn(rng, density, 1 / 512, 5000), rng.random((100_000, 2))
        for path, x in zip(paths, places, strict=True):
            Table(0.3 * x + [150, 2], names=["ra", "dec"]).write(path)
        shared = [paths[0], "--randoms", paths[1], "--no-cache"]
        lines = ["estimate", *shared], ["fit", *shared, "--model", "purepowerlaw"]
        run = functools.partial(subprocess.run, check=True, capture_output=True)
        runs = (functools.partial(run, [sys.executable, "-m", "jaxcorr", *x]) for x in lines)
        plain, fitted = best(*runs, repeats=3)
    header("Estimate s", "Fit with limits s", "Ratio")
    row(plain, fitted, fitted / plain)
