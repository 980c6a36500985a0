"""A footprint in cells, and the estimator as a quadratic form in their densities."""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxcorr.bins.kernels import Kernel, Pairs, evaluate
from jaxcorr.bins.membership import Bins, ball_volume
from jaxcorr.catalogues.positions import holding
from jaxcorr.catalogues.selection import Randoms, Weighted
from jaxcorr.errors.cells import CellMatrix, PerCell, totals
from jaxcorr.estimator.expectation import Forward
from jaxcorr.estimator.solve import to_the_field
from jaxcorr.estimator.templates import Projection
from jaxcorr.spaces.base import Places
from jaxcorr.spaces.globe import Globe
from jaxcorr.spaces.scattered import Scattered
from jaxcorr.sums.groups import Groups
from jaxcorr.support.arithmetic import divide, matmul
from jaxcorr.support.k_means import evenly_chosen, k_means, nearest
from jaxcorr.support.limits import require_memory
from jaxcorr.support.pytree import pytree, replace
from jaxcorr.support.types import Array, Float, Int, Scalar

# The covariance takes the bins times the cube of the cells, so over MANY_BINS there are fewer.
CELLS, FEWER_CELLS, MANY_BINS = 144, 96, 300
# So many randoms stand for each cell. With fewer than the second number, there are fewer cells.
MEMBERS, LEAST_MEMBERS = 28, 4
ROUNDS = 6
# A member's volume comes from its distance to this neighbour, among at most so many randoms.
NEIGHBOUR, NEIGHBOURHOOD = 8, 2**15
# The guess at where a bin's pairs lie counts as this many pairs of members for each cell. It
# decides for narrow bins, which hold too few pairs of members to say.
GUESSED_PAIRS = 8
# The cells' densities are smoothed over this many times their mean square radius. Less lets the
# waves that they cannot resolve count twice, and more leaves the edges to the Fourier modes. In
# three dimensions most cells are at an edge.
SMOOTHING, SMOOTHING_IN_SPACE = 2.0, 0.8
# A table of bins by cells by cells is held about this many times over.
TABLE_COPIES = 8

ByBin: TypeAlias = Float[Array, "bins cells cells"]


class Division(NamedTuple):
    """Which randoms stand for each cell. It depends on their positions alone."""

    members: Int[Array, " members"]
    labels: Int[Array, " members"]
    sample: Scattered  # The members' space.
    centres: Scattered
    volumes: PerCell  # In units of the field's extent.
    squares: PerCell  # The mean square distance from the centre, in those units.

    @classmethod
    def of(cls, space: Scattered, x: Places, bins: Bins) -> "Division":
        """For randoms at these embedded positions."""
        from scipy.spatial import KDTree

        count = CELLS if bins.count <= MANY_BINS else FEWER_CELLS
        count = max(1, min(count, len(x) // LEAST_MEMBERS))
        size = TABLE_COPIES * 8 * bins.count * count**2
        require_memory(f"The covariance of {bins.count:,} bins", size, "Use fewer bins")
        many = np.random.default_rng(0).permutation(len(x))[:NEIGHBOURHOOD]
        members = many[evenly_chosen(x[many], count * MEMBERS)]
        y = x[members]
        centres = np.array(k_means(y, y[evenly_chosen(y, count)], ROUNDS))
        labels = nearest(y, centres)
        if isinstance(space, Globe):
            centres /= np.linalg.norm(centres, axis=1, keepdims=True)

        unit, ndim = float(space.scale / space.extent), space.dimensions
        rank = min(NEIGHBOUR, len(many) - 1)
        reach = unit * KDTree(x[many]).query(y, [rank + 1])[0][:, 0]
        each = ball_volume(ndim) * reach**ndim / rank * len(many) / len(y)
        squares = unit**2 * np.sum((y - centres[labels]) ** 2, axis=1)
        held = np.maximum(np.bincount(labels, minlength=count), 1)
        volumes, squares = (np.bincount(labels, z, count) for z in (each, squares))
        sample, middles = holding(space, y, len(y)), holding(space, centres, count)
        return cls(members, labels, sample, middles, _positive(volumes), _positive(squares / held))

    def totals(self, values: Float[Array, "... members"]) -> Float[Array, "... cells"]:
        """The sum over each cell's members."""
        return totals(values, self.labels, len(self.volumes)).astype(values.dtype)


def _positive(sizes: np.ndarray) -> np.ndarray:
    """A cell of one random, or of one position, takes the others' typical size."""
    return np.where(sizes > 0, sizes, np.median(sizes[sizes > 0]) if sizes.any() else 1)


@pytree
class CellForms:
    """The estimator on the cells."""

    division: Division
    alphas: Float[Array, "2 members"]  # Each catalogue's random weights, which sum to one.
    forms: ByBin  # Q: the shape in the field's zero is δ_aᵀ Q δ_b, for the cells' overdensities.
    pairs: ByBin  # The share of each shown bin's pairs that is between two cells.
    blurs: PerCell  # The mean square distance over which `forms` smooth each cell's density.

    @property
    def weights(self) -> Float[Array, "2 cells"]:
        """Each catalogue's share in each cell."""
        return self.division.totals(self.alphas)

    def patterns(self, weights: Float[Array, "*#sides members"] | float) -> Float[Array, "2 cells"]:
        """Each cell's share of the shot noise over its share of the field, for these weights."""
        noise, shares = self.division.totals(self.alphas * weights), self.weights
        return divide(noise / noise.sum(axis=1, keepdims=True), shares, shares > 0)

    def matrix(self, model: Kernel, within: PerCell) -> CellMatrix:
        """The model between the cells' centres, with the values `within` them on the diagonal."""
        pairs = self.division.centres.all_pairs()
        return jnp.where(pairs.same, within, evaluate(model, pairs).astype(within.dtype))


def cells_of(
    division: Division,
    randoms: Randoms,
    forward: Forward,
    lags: Float[Array, "2 bins"],
    extent: Scalar | float,
) -> CellForms:
    """`lags` are each bin's typical ones along and across the line of sight, over the extent."""
    sides = tuple(Weighted(*(x[..., division.members] for x in side)) for side in randoms.sides)
    grouping = randoms.grouping
    if grouping is not None:
        labels = jnp.asarray(grouping.groups.labels)[division.members]
        grouping = replace(grouping, groups=Groups(labels, grouping.groups.count))
    alphas = jnp.stack([sides[k].normalised()[0] for k in (0, -1)])
    weights = division.totals(alphas)
    count = len(division.volumes)

    def normalised(table: ByBin) -> ByBin:
        total = table.sum(axis=(1, 2), keepdims=True)
        return divide(table, total, total > 0)

    guess = _nearness(division, lags, extent, bool(forward.bins.along)).astype(alphas.dtype)
    guess = normalised(guess * weights[0][:, None] * weights[1])
    guess *= GUESSED_PAIRS * count * jnp.prod(jnp.sum(alphas**2, axis=1) / len(alphas.T)) ** 0.5
    pairs = normalised(_counted(division, forward.bins, alphas) + guess)

    solution = to_the_field(forward.solver, forward.response, forward.bins)
    forms = matmul(solution * forward.response.pair_weight, pairs.reshape(len(pairs), -1))
    squares = (division.centres.all_pairs().separation / extent).astype(alphas.dtype) ** 2
    factor = SMOOTHING_IN_SPACE if division.centres.dimensions > 2 else SMOOTHING
    widths = factor * (division.squares[:, None] + division.squares).astype(alphas.dtype)
    smoothing = jnp.exp(-squares / widths) * weights[:, None]
    sums = smoothing.sum(axis=2, keepdims=True)
    smoothing = divide(smoothing, sums, sums > 0)
    first, second = (
        matmul(smoothing[k], _projector(division, sides[k].projection(grouping))) for k in (0, -1)
    )
    forms = matmul(first.T, matmul(forms.reshape(-1, count, count), second))
    blurs = jnp.sum(smoothing * squares, axis=2).mean(axis=0)
    return CellForms(division, alphas, forms, pairs[forward.bins.visible], blurs)


def _counted(division: Division, bins: Bins, alphas: Float[Array, "2 members"]) -> ByBin:
    """The weight of the pairs of members in each bin, between each two cells."""
    count = len(division.volumes)
    every = jnp.arange(len(division.labels))

    def row(i: Array) -> Array:
        pairs = division.sample.pairs_between(i[None], every)
        index = bins.locate(pairs)[0][0] * count + division.labels
        return jax.ops.segment_sum(alphas[1] * (every != i), index, bins.count * count)

    def add(table: jax.Array, i: jax.Array) -> tuple[jax.Array, None]:
        return table.at[division.labels[i]].add(alphas[0, i] * row(i)), None

    table = jax.lax.scan(add, jnp.zeros((count, bins.count * count), alphas.dtype), every)[0]
    return table.reshape(count, bins.count, count).swapaxes(0, 1)


def _nearness(
    division: Division, lags: Float[Array, "2 bins"], extent: Scalar | float, sighted: bool
) -> ByBin:
    """In proportion, how often two cells hold a pair at each lag, if they are Gaussian clouds."""
    centres: Pairs = division.centres.all_pairs()
    ndim = division.centres.dimensions
    variance = (division.squares[:, None] + division.squares) / ndim
    if not sighted:
        lags = jnp.stack([0 * lags[0], jnp.hypot(*lags)])
    wanted = lags[..., None, None]
    found = [x / extent for x in (centres.lag if sighted else (0, centres.separation))]
    misses = sum((a - b) ** 2 for a, b in zip(wanted, found, strict=True)) / (2 * variance)
    mirrored = 1 + jnp.exp(-2 * wanted[0] * found[0] / variance)
    ringed = jax.scipy.special.i0e(wanted[1] * found[1] / variance)
    peak = jnp.exp(misses.min(axis=(1, 2), keepdims=True) - misses)
    return peak * mirrored * ringed * (variance.min() / variance) ** (ndim / 2)


def _projector(division: Division, side: Projection) -> CellMatrix:
    """What takes the fitted mean and templates off the cells' densities."""
    alpha = side.weights
    weighted = division.totals(side.weighted)
    shares = division.totals(alpha)
    return jnp.eye(len(shares), dtype=alpha.dtype) - matmul(
        divide(weighted, shares, shares > 0).T, weighted
    )


def one_cell(centre: Scattered, volume: float, shown: int, dtype: np.dtype) -> CellForms:
    """A periodic box of this volume, in units of its extent. Its mean is all that the cell has."""
    only = np.zeros(1, np.int32)
    division = Division(only, only, centre, centre, np.full(1, volume), np.zeros(1))
    table = np.ones((shown, 1, 1), dtype)
    return CellForms(division, np.ones((2, 1), dtype), 0 * table, table, np.zeros(1, dtype))
