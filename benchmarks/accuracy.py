"""Bias, variance and coverage, mostly on a vignetted 7′ × 8′ field with a 3.9′ Gaussian C."""

import jax
import numpy as np
import scipy.ndimage
import scipy.optimize

import jaxcorr as jc
from benchmarks.measure import data_folder, header, row, vignetted

MODEL = jc.models.Gaussian(1.0, 3.9)


def field(shape, bins, basis="tophat"):
    spacing = 8 / shape[1]
    extent = spacing * np.hypot(shape[0] - 1, shape[1] - 1)
    edges = jc.linear_edges(0, extent, bins) if np.ndim(bins) == 0 else bins
    return jc.Grid(shape, edges, spacing=spacing, basis=basis)


def binned(grid, model, weights):
    """The bins' best description of a model: its least-squares fit over the pairs."""
    alpha = weights.ravel()
    sums, overlap = grid.engine.times(model).pair_sums(alpha), grid.engine.overlap(alpha)
    return np.linalg.lstsq(overlap, sums, rcond=1e-13)[0][grid.bins.visible]


def shape_error(curve, target, valid):
    """The largest difference of shape, as a share of the target's range."""
    difference = np.asarray(curve - target)[valid]
    return f"{100 * np.abs(difference - difference.mean()).max() / np.ptp(target[valid]):.2g}%"


def binning():
    header(
        "bins",
        "naive",
        "top-hat, from its fit",
        "top-hat, from C",
        "linear, from its fit",
        "linear, from C",
    )
    weights = vignetted((56, 64))
    for bins in (6, 12, 24, 48):
        cells = []
        for basis in ("tophat", "linear"):
            grid = field((56, 64), bins, basis)
            mean, fitted = jc.expected(grid, MODEL, weights), binned(grid, MODEL, weights)
            cells += [shape_error(mean.naive, fitted, mean.valid)] if basis == "tophat" else []
            cells += [
                shape_error(mean.correlation, x, mean.valid)
                for x in (fitted, MODEL(mean.separation))
            ]
        row(bins, *cells)


def partial_bins():
    header("bins", "naive", "corrected")
    weights = vignetted((56, 64))
    for name, edges in (
        ("10 linear, 0 to 3′", jc.linear_edges(0, 3, 10)),
        ("8 logarithmic, 0.3′ to 3′", jc.log_edges(0.3, 3, 8)),
    ):
        grid = field((56, 64), edges)
        mean, fitted = jc.expected(grid, MODEL, weights), binned(grid, MODEL, weights)
        row(name, *(shape_error(x, fitted, mean.valid) for x in (mean.naive, mean.correlation)))


def single_precision():
    if (folder := data_folder()) is None:
        return
    counts, exposure, background = (
        folder / f"rosat/{x}.fits.gz" for x in ("counts", "exposure", "background")
    )
    data = jc.io.read(counts, exposure=exposure, background=background)
    exact = data.measure().estimate
    header("ROSAT, exposure times", "valid in float64", "valid in float32", "difference / peak")
    for factor in (1.0, 1e8):
        with jax.enable_x64(False):
            run = jax.jit(lambda *a: jc.estimate_counts(*a[:3], spurious=a[3]))
            rough = jax.device_get(
                run(data.geometry, data.values, data.exposure * factor, data.spurious)
            )
        shape = np.asarray(exact.correlation)[rough.valid]
        difference = rough.correlation[rough.valid].astype(float) * factor**2 - shape + shape.mean()
        row(factor, exact.valid.sum(), rough.valid.sum(), np.abs(difference).max() / shape.max())


def weighting():
    """Weights are built for MODEL, and judged on another truth."""
    shape, truth = (14, 16), jc.models.PowerLaw(1.2, 4.0, 1.5)
    grid, exposure = field(shape, 8, "linear"), vignetted(shape)
    target = np.asarray(truth(grid.bins.edges) - truth(grid.bins.edges).mean())
    signal = jax.vmap(jc.simulate.sampler(grid, truth))(
        jax.random.split(jax.random.key(0), 100_000)
    )
    white = np.random.default_rng(0).normal(size=signal.shape)
    table = {}
    for level in (0.01, 1.0, 30.0):
        noise = level / exposure
        optimised = jc.optimize_weights(grid, MODEL, noise_variance=noise).weights
        found = {
            name: (
                np.trace(jc.covariance(grid, truth, weights, noise_variance=noise)),
                jc.expected(grid, truth, weights).correlation - target,
            )
            for name, weights in (
                ("uniform", None),
                ("exposure", exposure),
                ("optimised", optimised),
            )
        }
        pairs = jc.pair_weights(grid, MODEL, noise_variance=noise, truth=truth, tolerance=np.inf)
        found["pair weights"] = np.trace(pairs.covariance), pairs.bias

        def variogram(values, noise=noise):
            return jc.variogram(grid, values, exposure, noise_variance=noise).correlation

        draws = jax.lax.map(variogram, signal + white * noise**0.5, batch_size=1000)
        # The variogram's mean is the least-squares fit over the pairs.
        fitted = binned(grid, truth, exposure)
        found["variogram"] = draws.var(axis=0).sum(), fitted - fitted.mean() - target
        for name, (variance, bias) in found.items():
            squares = 100 * np.sum(bias**2) / np.sum(target**2)
            table.setdefault(name, []).append(
                f"{variance / found['exposure'][0]:.2f}, {squares:.2f}%"
            )
    header("variance, squared bias", "noise 0.01", "noise 1", "noise 30")
    for name, cells in table.items():
        row(name, *cells)


def fitting():
    grid, noise, fields, stacks = field((14, 16), 10), 0.1, 200, 1000
    sampler, plan = jc.simulate.sampler(grid, MODEL), jc.prepare(grid, noise_variance=noise)

    def covariance(model):
        return jc.covariance(grid, model, noise_variance=noise) / fields

    def one_stack(key):
        first, second = jax.random.split(key)
        maps = jax.vmap(sampler)(jax.random.split(first, fields))
        joint = jc.stack(jax.vmap(plan)(maps + noise**0.5 * jax.random.normal(second, maps.shape)))
        fits = [
            jc.fit(joint, jc.models.Gaussian(0.7, 3.0), grid, covariance=c)
            for c in (covariance, None)
        ]
        return [(x.model.length, x.errors.length) for x in fits], joint.naive

    fits, naive = jax.lax.map(one_stack, jax.random.split(jax.random.key(0), stacks))
    x = np.asarray(grid.bins.limits()[1])[1:]

    def curve(r, amplitude, length, offset):
        return amplitude * np.exp(-0.5 * (r / length) ** 2) + offset

    lengths = np.array([scipy.optimize.curve_fit(curve, x, y[1:], (1, 3, 0))[0][1] for y in naive])
    header(f"{stacks:,} stacks of {fields} fields", "mean length (true 3.9)", "68% interval covers")
    names = ("model's covariance", "jackknife covariance", "naive, with a free offset")
    for name, (found, errors) in zip(names, [*fits, (lengths, lengths.std())], strict=True):
        mean = f"{np.mean(found):.3f} ± {np.std(found) / stacks**0.5:.3f}"
        row(name, mean, f"{np.mean(np.abs(found - 3.9) < errors):.1%}")


def grid_slop():
    """How far `slop=0.3` moves the shape, on fields that played no part in choosing its blocks."""
    rng = np.random.default_rng(7)
    header("grid and bins", "vignetted", "half masked", "rough weights", "templates", "trend=1")
    for shape in [(512, 512), (300, 700), (100_000,), (128, 96, 64)]:

        def smooth(share, shape=shape):
            white = np.fft.fftn(rng.normal(size=shape))
            x = np.fft.ifftn(scipy.ndimage.fourier_gaussian(white, share * max(shape))).real
            return x / x.std()

        values, rough = smooth(0.003) + smooth(0.02) + smooth(0.1), rng.lognormal(0, 1, shape)
        masked, extent = vignetted(shape) * (smooth(0.01) > 0), np.linalg.norm(shape)
        jobs = [
            {"weights": vignetted(shape)},
            {"weights": masked},
            {"weights": rough},
            {"weights": rough, "templates": np.stack([smooth(0.05), smooth(0)])},
            {"weights": masked, "trend": 1},
        ]
        bins = {"32 equal": jc.linear_edges(0, extent, 32), "20 log": jc.log_edges(1, extent, 20)}
        for name, edges in bins.items():
            grids, errors = [jc.Grid(shape, edges, slop=slop) for slop in (0.3, 0)], []
            for job in jobs:
                found, right = (jc.estimate(grid, values, **job) for grid in grids)
                difference = np.abs(found.correlation - right.correlation).max()
                errors.append(f"{difference / np.ptp(right.correlation[right.valid]):.0e}")
            row(f"{' × '.join(map(str, shape))}, {name}", *errors)


def point_slop():
    """What `slop=0.3` does to 10⁵ points, as shares of the exact shape's range."""
    rng, count = np.random.default_rng(7), 10**5
    uniform = rng.random((count, 2))
    clumps = rng.random((200, 2))[np.arange(count) % 200] + rng.normal(0, 0.02, (count, 2))
    holed = rng.random((3 * count, 2))
    holed = holed[np.sin(23 * holed[:, 0]) * np.cos(17 * holed[:, 1] + 1) > 0][:count]
    rough = rng.lognormal(0, 1, count)
    header("points and bins", "naive estimate", "correction")
    for name, x, options in [
        ("uniform", uniform, {}),
        ("clustered", clumps, {}),
        ("half masked", holed, {}),
        ("rough weights", uniform, {"weights": rough}),
        ("templates", uniform, {"templates": np.c_[np.sin(9 * uniform[:, 0]), rough].T}),
        ("in a cube", rng.random((count, 3)), {}),
    ]:
        values = sum(np.sin(k * x[:, 0] + 1) * np.cos(k * x[:, 1]) for k in (3, 12, 48))
        for kind, edges in (
            ("equal", jc.linear_edges(0, 1, 16)),
            ("log", jc.log_edges(0.01, 1, 16)),
        ):
            found, right = (
                jc.estimate(jc.Points(x, edges, slop=s), values, **options) for s in (0.3, 0)
            )
            naive = np.asarray(found.naive - right.naive)
            correction = found.correlation - right.correlation - (naive - naive.mean())
            size = np.ptp(right.correlation)
            row(f"{name}, {kind}", *(f"{np.abs(e).max() / size:.0e}" for e in (naive, correction)))

    model, edges = jc.models.Gaussian(1.0, 0.5), jc.linear_edges(0, 1.2, 12)
    geometry = jc.Points(clumps, edges, slop=0.3)
    plan, draw = jc.prepare(geometry), jc.simulate.sampler(geometry, model)
    results = [plan(draw(key)) for key in jax.random.split(jax.random.key(0), 400)]
    r = np.linalg.norm(np.subtract(*clumps[rng.integers(count, size=(2, 10**7))]), axis=1)
    truth = np.histogram(r, edges, weights=np.asarray(model(r)))[0] / np.histogram(r, edges)[0]
    header("mean of 400 clustered fields", "largest departure from the true shape, in σ")
    for name in ("correlation", "naive"):
        errors = np.array([getattr(each, name) for each in results]) - truth
        errors -= errors.mean(axis=1, keepdims=True)
        row(
            name,
            f"{np.abs(errors.mean(axis=0) / errors.std(axis=0)).max() * len(errors) ** 0.5:.1f}",
        )


def small_catalogue_slop():
    """What a slop does to `field_w` of clustered objects on ten times as many randoms."""
    header("objects and bins", "slop 0.3, of the peak", "slop 0.1")
    for count in (2000, 5000, 20_000):
        rng = np.random.default_rng(count)
        centres = rng.random((count // 5, 2))
        objects = (np.repeat(centres, 5, axis=0) + rng.normal(0, 0.02, (count, 2))) % 1
        randoms = rng.random((10 * count, 2))
        for kind, edges in (
            ("equal", jc.linear_edges(0, 1, 32)),
            ("log", jc.log_edges(0.01, 1, 10)),
        ):
            right, *found = (
                np.asarray(jc.estimate_catalogue(objects, randoms, edges, slop=slop).field_w)
                for slop in (0, 0.3, 0.1)
            )
            errors = (np.abs(each - right).max() / np.abs(right).max() for each in found)
            row(f"{count:,}, {kind}", *(f"{error:.1%}" for error in errors))
