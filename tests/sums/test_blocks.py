"""Grids with a slop: exact pairs, and M from blocks of pixels."""

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from cases import check_derivatives, close, sigmas, slow_but, vignetted
from scipy.ndimage import gaussian_filter

import jaxcorr as jc
from jaxcorr.sums.fourier import blocks
from jaxcorr.sums.fourier.blocks import BlockFourier

# With so large a slop, maps small enough for the oracle have blocks of two or three pixels a side.
SMALL = {
    "plane": ((37, 50), {"spacing": (1.0, 0.9)}),
    "line": ((301,), {}),
    "cylinder": ((33, 48), {"periodic": (False, True)}),
    "linear": ((37, 40), {"basis": "linear"}),
}


def small(name, slop=3.0):
    shape, options = SMALL[name]
    grid = jc.Grid(shape, np.array([0.03, 0.1, 0.3, 0.6]) * max(shape), slop=slop, **options)
    rng = np.random.default_rng(0)
    values = gaussian_filter(rng.normal(size=shape), 3)
    return grid, values, vignetted(shape) * rng.uniform(0.5, 1.5, shape)


@pytest.fixture
def few_exact_bins(monkeypatch):
    """On a small map, only the first bin or two are then summed pixel by pixel."""
    monkeypatch.setattr(blocks, "LEAST_PAIRS", 2**14)


def moved(found, right):
    """The largest change of the shape, as a share of its range."""
    return np.abs(found.correlation - right.correlation).max() / np.ptp(right.correlation)


@pytest.mark.parametrize("name", slow_but(SMALL, "plane"))
def test_pairs_are_the_oracles_and_m_is_near_to_its(name, few_exact_bins):
    grid, values, weights = small(name)
    assert isinstance(grid.engine, BlockFourier)
    bins, alpha = grid.bins, weights.ravel() / weights.sum()
    periods = np.where(grid.periodic, grid.spacing * grid.shape, np.inf)
    r = oracle.euclidean(oracle.grid_positions(grid.shape, grid.spacing), periods)
    d = oracle.membership(r, bins.edges, bins.basis, bins.below + bins.shown)
    n = oracle.pair_sums(d, alpha, alpha)
    residual = alpha * (values.ravel() - alpha @ values.ravel())
    found = jc.estimate(grid, values, weights)
    close(found.naive, (oracle.pair_sums(d, residual, residual) / n)[bins.visible])

    near = d @ alpha
    right = near * alpha @ near.T
    gram = jax.jit(lambda g: g.engine.neighbour_moments(alpha, alpha, alpha[None])[0])(grid)
    close(gram, gram.T)
    close(gram.sum(axis=1), n)
    assert 1e-9 < np.abs(gram - right).max() / right.max() < 2e-3


def uneven(shape):
    """A field with structure on all scales, and the options of jobs that strain even blocks."""
    rng = np.random.default_rng(1)
    values = sum(
        gaussian_filter(rng.normal(size=shape), size) * size ** (len(shape) / 2)
        for size in np.array([0.005, 0.03, 0.15]) * max(shape)
    )
    holes = gaussian_filter(rng.normal(size=shape), 2) > 0
    rough = rng.lognormal(0, 0.7, shape)
    return values, [
        {"weights": vignetted(shape)},
        {"weights": vignetted(shape) * holes},
        {"weights": rough, "noise_variance": 0.01 / rough},
        {"weights": rough, "templates": np.stack([vignetted(shape), rng.normal(size=shape)])},
    ]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "edges", "options"),
    [
        ((390, 300), jc.linear_edges(0, 492, 24), {}),
        ((390, 300), jc.log_edges(1, 200, 12), {}),
        ((260, 260), jc.log_edges(2, 200, 5), {"sectors": 3}),
        ((20_000,), jc.log_edges(1, 20_000, 15), {}),
    ],
    ids=["equal", "logarithmic", "sectors", "line"],
)
def test_the_shape_moves_by_under_a_thousandth_of_its_range(shape, edges, options):
    values, jobs = uneven(shape)
    grids = [jc.Grid(shape, edges, slop=slop, **options) for slop in (0.3, 0)]
    for job in jobs:
        found, right = (jc.estimate(grid, values, **job) for grid in grids)
        close(found.naive, right.naive)
        assert 0 < moved(found, right) < 1e-3


@pytest.mark.slow
def test_a_trend_with_a_last_bin_that_holds_few_pairs():
    values, jobs = uneven((384, 384))
    grids = [jc.Grid(values.shape, jc.linear_edges(0, 552, 32), slop=slop) for slop in (0.3, 0)]
    found, right = (jc.estimate(grid, values, **jobs[1], trend=1) for grid in grids)
    assert 0 < right.pair_weight[-1] < 1e-6 * right.pair_weight.max()
    assert moved(found, right) < 1e-2  # From blocks alone, that bin moves by 0.2.


@pytest.mark.slow
@pytest.mark.parametrize("log", [False, True])
def test_the_rosat_field(data, log):
    files = {name: data / f"rosat/{name}.fits.gz" for name in ("exposure", "background")}
    fields = [
        jc.io.read(data / "rosat/counts.fits.gz", log=log, slop=slop, **files) for slop in (0.3, 0)
    ]
    assert 0 < moved(*(field.measure().estimate for field in fields)) < 1e-3


@pytest.mark.slow
@pytest.mark.optimised
def test_the_mean_shape_is_right_where_the_naive_one_is_not(few_exact_bins):
    shape, model = (64, 64), jc.models.Exponential(1.0, 25.0)
    edges = jc.linear_edges(0, 90, 36)
    grid, weights = jc.Grid(shape, edges, slop=1.2), vignetted(shape)
    assert grid.engine.sides == (2, 2)
    plan, sampler = jc.prepare(grid, weights), jc.simulate.sampler(grid, model)
    found = jax.lax.map(lambda key: plan(sampler(key)), jax.random.split(jax.random.key(0), 1500))
    exact, alpha = jc.Grid(shape, edges).engine, jnp.asarray(weights.ravel())
    truth = exact.times(model).pair_sums(alpha) / exact.pair_sums(alpha)

    def sigmas_off(shapes):
        departures = (shapes - truth[grid.bins.visible])[:, :30]
        return sigmas(departures - departures.mean(axis=1, keepdims=True), 0)

    assert sigmas_off(found.correlation) < 3.5 < 10 < sigmas_off(found.naive)


@pytest.mark.slow
def test_two_maps_counts_and_many_templates(few_exact_bins):
    (grid, values, weights), exact = small("plane"), small("plane", slop=0)[0]
    other = np.roll(values, 2, axis=0)
    counts = np.random.default_rng(0).poisson(200 * weights * np.exp(3 * values))
    templates = np.random.default_rng(1).normal(size=(6, *grid.shape))
    for job in (
        lambda g: jc.estimate_cross(g, values, other, weights, weights[::-1] ** 2),
        lambda g: jc.estimate_counts(g, counts, weights, spurious=0.1, free_background=True),
        lambda g: jc.estimate(g, values, weights, templates=templates),
    ):
        assert moved(job(grid), job(exact)) < 5e-3


@pytest.mark.slow
def test_transforms_and_single_precision(few_exact_bins):
    grid, values, weights = small("plane")
    weights[:9, :9] = 0

    def shape(weights):
        return jc.estimate(grid, values, weights).correlation

    right = shape(weights)
    close(jax.vmap(shape)(np.stack([weights[::-1], weights]))[1], right)
    check_derivatives(lambda x: shape(weights * x), [np.ones(grid.shape)])
    assert np.isfinite(jax.grad(lambda x: shape(x)[0])(weights)).all()
    with jax.enable_x64(False):
        single = jc.estimate(*small("plane")[:2], weights).correlation
    assert single.dtype == jnp.float32
    close(single, right, 1e-4)


def test_small_maps_stay_exact_and_bad_slops_are_refused():
    assert not isinstance(jc.Grid((100, 100), [0, 9], slop=0.3).engine, BlockFourier)
    with pytest.raises(ValueError, match="zero or more"):
        jc.Grid((9, 9), [0, 9], slop=-1)
    with pytest.raises(ValueError, match="drop slop, or mesh"):
        jc.Grid((9, 9), [0, 9], slop=0.3, mesh=jax.make_mesh((1,), ("bins",)))


def test_a_slop_admits_maps_that_are_too_large_without():
    edges = jc.linear_edges(0, 5793, 200)
    with pytest.raises(ValueError, match="use a slop"):
        jc.Grid((4096, 4096), edges)
    assert jc.Grid((4096, 4096), edges, slop=0.3).size == 4096**2
