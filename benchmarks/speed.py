"""jaxcorr's whole estimate, with traced weights, beside peers that compute only the naive one."""

import functools
import importlib.util
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import treecorr

import jaxcorr as jc
from benchmarks.measure import agree, best, data_folder, header, once, row, vignetted

RNG = np.random.default_rng(0)
COLUMNS = (
    "case",
    "set-up s",
    "first call s",
    "estimate s",
    "TreeCorr s",
    "ratio",
    "one-off ratio",
    "difference",
)
estimate = jax.jit(jc.estimate)
estimate_many = jax.jit(jax.vmap(jc.estimate, (None, 0, None)))


def with_treecorr(place, values, weights, upper, bins, **options):
    pairs = treecorr.KKCorrelation(
        min_sep=1e-12, max_sep=upper, nbins=bins, bin_type="Linear", **options
    )
    residual = values - np.average(values, weights=weights)
    pairs.process(treecorr.Catalog(k=residual.ravel(), w=weights.ravel(), **place))
    return pairs.xi


def compare(name, build, values, weights, peer, tolerance, repeats=3):
    """One row. The first bin is left out of the check, as only ours holds self-pairs."""
    set_up, geometry = once(build)
    ours = functools.partial(estimate, geometry, jnp.asarray(values), jnp.asarray(weights))
    (first, result), (theirs, answer) = once(ours), once(peer)
    difference = agree(result.naive[1:], answer[1:], tolerance)
    time = best(ours, repeats=2 * repeats - 1)[0]
    for _ in range(repeats - 1):
        theirs, time = min(theirs, once(peer)[0]), min(time, best(ours)[0])
    row(name, set_up, first, time, theirs, theirs / time, theirs / (set_up + first), difference)
    return geometry, theirs


def smooth_values(x):
    """Long-ranged structure plus noise, for positions in the unit box."""
    return np.sin(5 * x[:, 0]) + np.cos(3 * x[:, 1]) + RNG.normal(size=len(x))


def grids():
    header(*COLUMNS)
    gradients = []
    for side in (256, 512):
        x, upper = np.indices((side, side)).reshape(2, -1).T * 1.0, side * 2**0.5
        values, weights = smooth_values(x / side).reshape(side, side), vignetted((side, side))
        build = functools.partial(jc.Grid, (side, side), jc.linear_edges(0, upper, 32))
        peer = functools.partial(
            with_treecorr, {"x": x[:, 0], "y": x[:, 1]}, values, weights, upper, 32
        )
        grid, _ = compare(f"{side}², default slop", build, values, weights, peer, 0.05, repeats=2)
        gradient = jax.jit(jax.grad(lambda *a: jnp.sum(jc.estimate(*a).correlation ** 2), 2))
        calls = [functools.partial(f, grid, values, weights) for f in (estimate, gradient)]
        times = best(*calls, functools.partial(jc.prepare(grid, weights), values), repeats=8)
        gradients.append((f"{side}²", *times[1:] / times[0]))
    print()
    header("grid", "gradient in the weights / estimate", "prepared plan / estimate")
    for each in gradients:
        row(*each)


def ensemble():
    grid = jc.Grid((64, 64), jc.linear_edges(0, 90, 32))
    maps, weights = jnp.asarray(RNG.normal(size=(1000, 64, 64))), jnp.asarray(vignetted((64, 64)))
    ours = functools.partial(estimate_many, grid, maps, weights)
    first, result = once(ours)
    agree(result.correlation[-1], estimate(grid, maps[-1], weights).correlation, 1e-10)
    padded = jnp.pad(maps, ((0, 0), (0, 64), (0, 64)))
    time, fft = best(ours, functools.partial(jax.jit(jnp.fft.rfft2), padded), repeats=15)
    header("case", "first call s", "estimate s", "rfft2 s", "estimate / rfft2")
    row("1,000 maps of 64²", first, time, fft, time / fft)


def with_corrfunc(x, values, weights, edges):
    from Corrfunc.theory import DD

    height = np.linspace(0, 1e-30, len(x))  # Corrfunc prints a warning if every z is equal.

    def sums(w):
        options = {"weights1": w, "weight_type": "pair_product", "periodic": False}
        pairs = DD(1, os.cpu_count(), edges, *x.T.copy(), height, **options)
        return pairs["npairs"] * pairs["weightavg"]

    return sums(weights * (values - np.average(values, weights=weights))) / sums(weights)


def points():
    header(*COLUMNS)
    centres = RNG.uniform(0.1, 0.9, (64, 2))
    clustered = np.clip(centres[np.arange(16_384) % 64] + RNG.normal(0, 0.02, (16_384, 2)), 0, 1)
    cases = {
        "16,384 uniform": RNG.random((16_384, 2)),
        "16,384 clustered": clustered,
        "200,000 uniform": RNG.random((200_000, 2)),
    }
    edges, kept = jc.linear_edges(0, 2**0.5, 20), []
    for name, x in cases.items():
        values, weights = smooth_values(x), RNG.uniform(0.5, 1, len(x))
        place = {"x": x[:, 0], "y": x[:, 1]}
        peer = functools.partial(with_treecorr, place, values, weights, edges[-1], 20, bin_slop=0)
        build, repeats = functools.partial(jc.Points, x, edges), 3 if len(x) < 10**5 else 1
        kept.append(
            (x, values, weights, *compare(name, build, values, weights, peer, 1e-4, repeats))
        )

    x, values, weights, geometry, theirs = kept[0]
    maps = jnp.asarray(values + RNG.normal(size=(128, len(x))))
    many = functools.partial(estimate_many, geometry, maps, weights)
    one = functools.partial(estimate, geometry, values, weights)
    agree(many().naive[5], estimate(geometry, maps[5], weights).naive, 1e-10)
    print()
    header("16,384 uniform points", "estimate s", "peer s", "ratio")
    time = best(many, repeats=3)[0] / 128
    row("each of 128 maps, against TreeCorr", time, theirs, theirs / time)
    if importlib.util.find_spec("Corrfunc"):
        peer = functools.partial(with_corrfunc, x, values, weights, edges)
        agree(one().naive[1:], peer()[1:], 1e-8)
        time, theirs = best(one, peer, repeats=3)
        row("one map, against Corrfunc's two passes", time, theirs, theirs / time)


def sphere():
    from astropy.io import fits
    from astropy_healpix import HEALPix

    if (folder := data_folder()) is None:
        return
    band, mask = (
        fits.getdata(folder / f"wmap/{name}.fits")["I_STOKES"].ravel().astype(float)
        for name in ("w_band", "mask")
    )
    header(*COLUMNS)
    for nside in (32, 64, 128):
        # Finer maps repeat the pixels of the nside 32 map.
        pixels = np.arange(12 * nside**2)
        parents = HEALPix(32).nested_to_ring(pixels // (nside // 32) ** 2)
        seen = mask[parents] > 0
        lon, lat = (x.deg for x in HEALPix(nside, "nested").healpix_to_lonlat(pixels[seen]))
        values, weights, upper = band[parents[seen]], np.ones(seen.sum()), 180.001
        place = {"ra": lon, "dec": lat, "ra_units": "deg", "dec_units": "deg"}
        options = {"bin_slop": 0, "metric": "Arc"}
        peer = functools.partial(
            with_treecorr, place, values, weights, np.radians(upper), 20, **options
        )
        build = functools.partial(jc.Sphere, lon, lat, jc.linear_edges(0, upper, 20))
        name = f"nside {nside}, {seen.sum():,} pixels"
        compare(name, build, values, weights, peer, 1e-3, repeats=3 if nside == 32 else 1)


def command():
    if (folder := data_folder()) is None:
        return
    files = [folder / f"rosat/{name}.fits.gz" for name in ("counts", "exposure", "background")]
    script = Path(__file__).with_name("treecorr_rosat.py")
    with tempfile.TemporaryDirectory() as scratch:
        table = Path(scratch, "rosat.ecsv")
        line = [
            "-m",
            "jaxcorr",
            "estimate",
            files[0],
            "--exposure",
            files[1],
            "--background",
            files[2],
            "-o",
            table,
        ]
        ours, peer = (
            functools.partial(subprocess.check_output, [sys.executable, *words])
            for words in (line, [script, folder / "rosat", str(511 * 2**0.5 / 32), "32"])
        )
        (first, _), (theirs, printed) = once(ours), once(peer)
        difference = agree(
            jc.io.load(table).estimate.naive[1:20], np.array(printed.split(), float)[1:20], 0.05
        )
        time, theirs = np.minimum(best(ours, peer, repeats=1), [first, theirs])
    header("case", "jaxcorr s", "TreeCorr script s", "ratio", "difference")
    row("ROSAT, from a cold start", time, theirs, theirs / time, difference)


def compiling():
    header("geometry", "compile s, 20 bins", "compile s, 200 bins")
    x = RNG.random((16_384, 2))
    makers = {
        "256² grid": lambda edges: jc.Grid((256, 256), edges, spacing=1 / 256),
        "16,384 points": lambda edges: jc.Points(x, edges),
    }
    for name, make in makers.items():

        def seconds(bins, make=make):
            geometry = make(jc.linear_edges(0, 1.5, bins))
            ones = np.ones(geometry.shape)
            jax.clear_caches()
            return once(lambda: estimate.lower(geometry, ones, ones).compile())[0]

        row(name, *np.min([[seconds(20), seconds(200)] for _ in range(3)], axis=0))


def variogram():
    import gstools

    x = np.indices((96, 96)).reshape(2, -1) * 1.0
    values, edges = smooth_values(x.T / 96), jc.linear_edges(0, 135.1, 32)
    ours = functools.partial(jc.variogram, jc.Grid((96, 96), edges), values.reshape(96, 96))
    peer = functools.partial(gstools.vario_estimate, x, values, edges)
    (first, result), (theirs, answer) = once(ours), once(peer)
    difference, time = agree(result.semivariance[1:], answer[1][1:], 1e-8), best(ours)[0]
    header("case", "first call s", "variogram s", "GSTools s", "ratio", "difference")
    row("96², 32 bins", first, time, theirs, theirs / time, difference)
