"""Large jobs: their time, and the peak memory of the whole process."""

import contextlib
import functools
import tempfile

import jax
import jax.numpy as jnp
import numpy as np

import jaxcorr as jc
from benchmarks.measure import alone, best, header, once, peak_gib, row, vignetted

KEY = jax.random.key(0)


def one_grid(shape, slop):
    jax.config.update("jax_enable_x64", True)
    grid = jc.Grid(shape, jc.linear_edges(0, np.linalg.norm(shape), 32), slop=slop)
    values = np.random.default_rng(0).normal(size=shape)
    run = functools.partial(jc.estimate, grid, values, vignetted(shape))
    once(run)
    time, peak = once(run)[0], peak_gib()
    transform = functools.partial(jnp.fft.rfftn, jnp.asarray(values), [2 * n for n in shape])
    return time, time / best(transform, repeats=3)[0], peak


def large_grids():
    header("grid, 32 bins", "slop", "estimate s", "in padded FFTs", "peak GiB")
    for shape in [(1024,) * 2, (2048,) * 2, (4096,) * 2, (256,) * 3]:
        for slop in (0, 0.3):
            row(" × ".join(map(str, shape)), slop, *alone(one_grid, shape, slop))


def many_maps():
    grid, model = jc.Grid((64, 64), jc.linear_edges(0, 90, 32)), jc.models.Gaussian(1.0, 31.0)

    def statistic(key):
        return jc.estimate(grid, jc.simulate.gaussian(key, grid, model)).correlation

    header("case", "total s", "peak GiB")
    row("100,000 maps of 64²", once(jc.simulate.ensemble, KEY, statistic, 100_000)[0], peak_gib())


def error_bars():
    grid, exposure = jc.Grid((512, 512), jc.linear_edges(0, 723, 32)), vignetted((512, 512))
    unit = best(functools.partial(jc.estimate, grid, exposure, exposure))[0]
    header(
        "512², 32 bins",
        "s",
        "in estimates",
        "claimed accuracy, worst bin",
        "scatter of three keys, worst bin",
    )
    for length in (250.0, 40.0, 10.0):
        model = jc.models.Exponential(1.0, length)
        runs = [
            once(jc.stochastic_covariance, key, grid, model, exposure, noise_variance=1 / exposure)
            for key in jax.random.split(KEY, 3)
        ]
        bars, time = (
            np.sqrt([np.diag(result.covariance) for _, result in runs]),
            min(t for t, _ in runs),
        )
        claimed = max(float(result.accuracy.max()) for _, result in runs)
        scatter = (bars.std(axis=0, ddof=1) / bars.mean(axis=0)).max()
        row(
            f"exponential, {length:g} pixels", time, time / unit, f"{claimed:.1%}", f"{scatter:.1%}"
        )


def scattered_fields():
    x, edges = np.random.default_rng(0).random((10**6, 2)) * 100, jc.linear_edges(0, 142, 16)
    sky, model = jc.linear_edges(0, 180, 16), jc.models.Exponential(1.0, 8.0)
    header("exponential of length 8", "job", "s", "worst accuracy, or the covariance's error")
    for name, geometry in {
        "4,000 points": jc.Points(x[:4000], edges),
        "NSIDE 16": jc.Healpix(16, sky),
    }.items():
        time, found = once(jc.stochastic_covariance, KEY, geometry, model, noise_variance=0.1)
        row(name, "covariance", time, f"{found.accuracy.max():.1%}")
    for name, geometry in {
        "10⁶ points": jc.Points(x, edges, slop=0.3),
        "NSIDE 256": jc.Healpix(256, sky, slop=0.3),
    }.items():
        sampler = jc.simulate.sampler(geometry, model)
        row(name, "one draw, compiling included", once(sampler, KEY)[0], f"{sampler.error:.0e}")


def rasters():
    """Reading a 4096² raster in each format, beside estimating it."""
    import rasterio.shutil

    values = np.random.default_rng(0).normal(size=(4096, 4096)).astype(np.float32)
    layout = {"height": 4096, "width": 4096, "count": 1, "dtype": "float32", "compress": "deflate"}
    placed = {"crs": "EPSG:32633", "transform": rasterio.Affine(30, 0, 5e5, 0, -30, 4e6)}
    header("Format", "Reading s", "Estimating with a slop s")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        with rasterio.open("map.tif", "w", **layout, **placed) as file:
            file.write(values, 1)
        rasterio.shutil.copy("map.tif", "map.nc", driver="netCDF")
        rasterio.shutil.copy("map.tif", "map.asc", driver="AAIGrid", significant_digits=7)
        estimating = once(lambda data: data.measure().estimate, jc.io.read("map.tif", slop=0.3))[0]
        for name in ("map.tif", "map.nc", "map.asc"):
            row(name, once(lambda name: jc.io.read(name, slop=0.3).values, name)[0], estimating)
