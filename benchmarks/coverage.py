"""How often intervals hold the truth, and how often the test of isotropy alarms falsely."""

import warnings

import jax
import numpy as np

import jaxcorr as jc
from benchmarks.measure import data_folder, header, row, vignetted
from jaxcorr.errors.intervals import Uncertainty
from jaxcorr.models import Exponential, Matern, Spherical


def _fields(wide):
    """Each case's name, plan, model, and mean rate if it is of counts."""
    side, reach = (64, 24) if wide else (24, 33)
    grid, exposure = (
        jc.Grid((side, side), jc.linear_edges(0, reach, 10)),
        4 * vignetted((side, side)),
    )
    diffuse = jc.prepare(grid, exposure, noise_variance=1 / exposure)
    counted = jc.prepare_counts(grid, exposure)
    if wide:
        yield "Gaussian, Matérn (1, 2, 1.5)", diffuse, Matern(1.0, 2.0, 1.5), None
        yield "Gaussian, spherical (1, 6)", diffuse, Spherical(1.0, 6.0), None
        yield "Counts, exponential (0.2, 1.5)", counted, Exponential(0.2, 1.5), 1.0
        yield "Counts, exponential (1, 2.5)", counted, Exponential(1.0, 2.5), 1.0
        yield "Counts of mean 0.1, Matérn (0.005, 2, 1)", counted, Matern(0.005, 2.0, 1.0), 0.1
        yield "Counts of mean 0.1, Matérn (0.5, 2, 1)", counted, Matern(0.5, 2.0, 1.0), 0.1
    else:
        yield "Gaussian, Matérn (1, 10, 1)", diffuse, Matern(1.0, 10.0, 1.0), None
        yield "Counts, exponential (0.4, 8)", counted, Exponential(0.4, 8.0), 1.0
        yield "Counts, exponential (1.2, 15)", counted, Exponential(1.2, 15.0), 1.0


def share(flags):
    """The mean over maps and bins, with its standard error."""
    each = np.reshape(flags, (len(flags), -1)).mean(axis=1)
    return f"{each.mean():.0%} ± {each.std() / len(each) ** 0.5:.1%}"


def _coverage(wide, count):
    """Widths are medians, over ±2σ of the scatter of 1,000 estimates."""
    header("Field", "95% intervals cover", "Width", "In the field's zero", "Width", "±2 `error`")
    for name, plan, model, mean in _fields(wide):
        keys = jax.random.split(jax.random.key(2026), 1000)
        maps = jax.jit(jax.vmap(lambda k, p=plan, m=model, x=mean: p.simulate(k, m, mean=x)))(keys)
        estimates, expected = jax.vmap(plan)(maps), plan.expected(model)
        found = [Uncertainty.of(plan.measurement, x, plan(x)) for x in maps[:count]]
        cells = []
        for zero in ("bins", "field"):
            truth = np.asarray(expected.relative_to(zero).correlation)
            low, high = np.swapaxes([each.limits(0.95, zero) for each in found], 0, 1)
            widths = (high - low) / 4 / np.std(estimates.relative_to(zero).correlation, axis=0)
            cells += [share((low <= truth) & (truth <= high)), f"{np.median(widths):.2f}"]
        misses = [(x.estimate.correlation - expected.correlation) / x.estimate.error for x in found]
        row(name, *cells, share(np.abs(misses) < 2))


def wide_intervals():
    _coverage(True, 60)


def small_intervals():
    _coverage(False, 100)


def _image_tiles(data, side):
    grid = jc.Grid((side, side), jc.linear_edges(0, side / 2, 8))
    for i, j in np.ndindex(*(np.array(data.values.shape) // side)):
        tile = np.s_[i * side : (i + 1) * side, j * side : (j + 1) * side]
        spurious = None if data.spurious is None else data.spurious[tile]
        if np.mean(data.weights[tile] > 0) > 0.9:
            yield jc.prepare_counts(grid, data.exposure[tile], spurious=spurious), data.values[tile]


def _sky_tiles(data):
    lon, lat = data.field.sampling.coordinates.T
    labels = lon // 60 + 6 * (lat > 0)
    for tile in labels == np.unique(labels)[:, None]:
        sky = jc.Sphere(lon[tile], lat[tile], jc.linear_edges(0, 32, 8))
        yield jc.prepare(sky), data.values[tile]


def tiles():
    """The truth is the median of the tiles' shapes, which bright sources do not move."""
    if not (folder := data_folder()):
        return
    rosat = [folder / f"rosat/{name}.fits.gz" for name in ("counts", "exposure", "background")]
    cases = {
        "WMAP": _sky_tiles(jc.io.read(folder / "wmap/w_band.fits", mask=folder / "wmap/mask.fits")),
        "ROSAT": _image_tiles(jc.io.read(rosat[0], exposure=rosat[1], background=rosat[2]), 48),
        "Chandra": _image_tiles(jc.io.read(folder / "chandra/counts.fits", exposure=1), 48),
    }
    header("Map", "Tiles", "95% intervals cover", "Width / the middle 95% of the tiles")
    warnings.simplefilter("ignore")
    for name, each in cases.items():
        found = [(plan(x).correlation, *plan.intervals(x)) for plan, x in each]
        shapes, low, high = np.swapaxes(found, 0, 1)
        below, truth, above = np.percentile(shapes, [2.5, 50, 97.5], axis=0)
        width = np.median((high - low) / (above - below))
        row(name, len(found), share((low <= truth) & (truth <= high)), f"{width:.2f}")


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


def jackknives():
    """Our jackknife errors over those of the peers, on 20 clustered fields."""
    import treecorr

    rng, edges = np.random.default_rng(0), jc.log_edges(0.02, 0.5, 5)
    randoms = rng.random((10_000, 2))
    plan = jc.prepare_catalogue(randoms, edges, patches=25)
    bins = {"min_sep": 0.02, "max_sep": 0.5, "nbins": 5, "bin_slop": 0.1}

    def counted(first, second=None):
        pairs = treecorr.NNCorrelation(**bins)
        pairs.process(first, second)
        return pairs

    def listed(x, labels):
        return treecorr.Catalog(x=x[:, 0], y=x[:, 1], patch=np.asarray(labels), npatch=25)

    theirs = listed(randoms, plan.patches.labels)
    rr, ratios = counted(theirs), []
    for key in jax.random.split(jax.random.key(0), 20):
        x = np.asarray(plan.simulate(key, jc.models.Exponential(0.3, 0.04), count=800))
        found, objects = plan(x), listed(x, plan.labels_of(x))
        left = found.pair_counts.replicas
        pycorr = np.std((left.dd - left.dr - left.rd + left.rr) / left.rr, axis=0) * 24**0.5
        dd = counted(objects)
        dd.calculateXi(rr=rr, dr=counted(objects, theirs))
        covariances = (
            dd.estimate_cov("jackknife", cross_patch_weight=k) for k in ("match", "simple")
        )
        errors = [pycorr, *(np.diag(matrix) ** 0.5 for matrix in covariances)]
        ratios.append(np.asarray(found.field_w_error) / np.array(errors))
    header("ours over", "the median in each bin", "the range over fields and bins")
    names = "pycorr's formula", "TreeCorr, match", "TreeCorr, simple"
    for name, each in zip(names, np.swapaxes(ratios, 0, 1), strict=True):
        medians = ", ".join(f"{x:.2f}" for x in np.median(each, axis=0))
        row(name, medians, f"{each.min():.2f}–{each.max():.2f}")
