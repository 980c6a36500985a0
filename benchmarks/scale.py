"""Large jobs: their time, and the peak memory of the whole process."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxcorr as jc
from benchmarks.measure import alone, best, header, once, peak_gib, row, vignetted

KEY = jax.random.key(0)


def one_grid(shape):
    jax.config.update("jax_enable_x64", True)
    grid = jc.Grid(shape, jc.linear_edges(0, np.linalg.norm(shape), 32))
    values = np.random.default_rng(0).normal(size=shape)
    run = functools.partial(jc.estimate, grid, values, vignetted(shape))
    time, peak = min(once(run)[0], once(run)[0]), peak_gib()
    padded = jnp.pad(values, [(0, n) for n in shape])
    fft = best(functools.partial(jax.jit(jnp.fft.rfftn), padded), repeats=3)[0]
    return time, 1e9 * time / (values.size * np.log2(values.size)), time / fft, peak


def large_grids():
    header("grid, 32 bins", "estimate s", "ns / (N log₂ N)", "in padded FFTs", "peak GiB")
    for shape in [(512,) * 2, (1024,) * 2, (2048,) * 2, (4096,) * 2, (256,) * 3]:
        row(" × ".join(map(str, shape)), *alone(one_grid, shape))


def many_points():
    x = np.random.default_rng(0).random((100_000, 3))
    time, _ = once(lambda: jc.estimate(jc.Points(x[:, :2], jc.linear_edges(0, 1.42, 20)), x[:, 2]))
    header("case", "total s", "peak GiB")
    row("100,000 points, 20 bins", time, peak_gib())


def many_maps():
    grid, model = jc.Grid((64, 64), jc.linear_edges(0, 90, 32)), jc.models.Gaussian(1.0, 31.0)

    def statistic(key):
        return jc.estimate(grid, jc.simulate.gaussian(key, grid, model)).correlation

    header("case", "total s", "peak GiB")
    row("100,000 maps of 64²", once(jc.simulate.ensemble, KEY, statistic, 100_000)[0], peak_gib())


def error_bars():
    grid, exposure = jc.Grid((512, 512), jc.linear_edges(0, 723, 32)), vignetted((512, 512))
    header("512², 32 bins", "s", "claimed accuracy, worst bin", "scatter of three keys, worst bin")
    for length in (250.0, 40.0, 10.0):
        model = jc.models.Exponential(1.0, length)
        runs = [
            once(jc.stochastic_covariance, key, grid, model, exposure, noise_variance=1 / exposure)
            for key in jax.random.split(KEY, 3)
        ]
        bars = np.sqrt([np.diag(result.covariance) for _, result in runs])
        claimed = max(float(result.accuracy.max()) for _, result in runs)
        scatter = (bars.std(axis=0, ddof=1) / bars.mean(axis=0)).max()
        row(f"exponential, {length:g} pixels", runs[0][0], f"{claimed:.1%}", f"{scatter:.1%}")


def optimising():
    grid, exposure = jc.Grid((128, 128), jc.linear_edges(0, 180, 16)), vignetted((128, 128))
    model = jc.models.Gaussian(1.0, 62.0)
    time, result = once(jc.optimize_weights, grid, model, noise_variance=0.1 / exposure)
    header("case", "total s", "gain", "peak GiB")
    row("128², 16 bins", time, f"{result.gain:.1%}", peak_gib())
