"""Mock catalogues: so many objects of each tracer, drawn from log-normal densities.

The logarithms of the densities are Gaussian, with the covariance ln(1 + ξ_ab) between two tracers.
One catalogue is the case of one tracer. The set-up is on the host.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcorr.bins.kernels import Kernel, Lag, Mapped, Pairs, along_angle, evaluate, is_directional
from jaxcorr.bins.membership import Bins, ball_volume
from jaxcorr.catalogues.periodic import Periodic
from jaxcorr.catalogues.positions import equal_rows, holding
from jaxcorr.catalogues.tracers import Tracers
from jaxcorr.estimator.measurement import pairs_of
from jaxcorr.models.checks import Singular
from jaxcorr.models.coregional import Coregional
from jaxcorr.simulate.methods.waves import PlaneWaves, Spectrum, shared_spectra
from jaxcorr.spaces.base import Places
from jaxcorr.spaces.globe import Globe
from jaxcorr.spaces.scattered import Scattered
from jaxcorr.support.arithmetic import added
from jaxcorr.support.arrays import is_traced
from jaxcorr.support.compiling import compiled
from jaxcorr.support.pytree import pytree, static
from jaxcorr.support.types import Array, ArrayLike, Float, Int, Key

# A box has this many cells across its narrowest bin, within these limits on their number.
CELLS_IN_A_BIN, FEWEST_CELLS, MOST_CELLS = 4, 2**15, 2**24
# An object is moved off its random by at most this share of the way to one of so many neighbours.
NUDGE, NEIGHBOURS = 1e-3, 4
# A density among randoms is the sum of this many draws of plane waves, for each tracer.
DRAWS = 2
# A model is refused if ln(1 + ξ) is missed by this share of its largest value.
MISSED = 0.02
# At this angle from the line of sight a quadrupole is zero.
TYPICAL_ANGLE = math.acos(3**-0.5)

Mock: TypeAlias = Float[Array, "_objects axes"]
# For each two tracers.
Models: TypeAlias = Sequence[Sequence[Kernel]]


class _Logarithm:
    """ln(1 + ξ). If ξ is infinite at zero, it follows its tangent within the `core`."""

    def __init__(self, model: Kernel, core: float) -> None:
        self.model, self.core = model, core
        self.directional = is_directional(model)

    def _at(self, separation: Array, lag: Lag) -> Array:
        values = evaluate(self.model, Pairs(separation, separation == 0, lag))
        if not np.all(values > -1):
            raise ValueError("A density needs a model above -1 at every separation.")
        return jnp.log1p(values)

    def __call__(self, separation: Array, lag: Lag = ()) -> Array:
        if not _is_singular(self.model):
            return self._at(separation, lag)
        r = jnp.maximum(separation, self.core)
        length = jnp.where(separation > 0, separation, 1)
        units = [jnp.where(separation > 0, x / length, k == 0) for k, x in enumerate(lag)]
        near, far = (self._at(x, tuple(x * unit for unit in units)) for x in (r, 1.01 * r))
        return near + (near - far) / 0.01 * (1 - separation / r)


def _is_singular(model: Kernel) -> bool:
    """Whether it, or any term of it, is infinite at zero."""
    parts = jax.tree.leaves(model, is_leaf=lambda x: isinstance(x, Singular))
    return any(isinstance(x, Singular) for x in parts)


def _integral(function: Kernel, radius: float, ndim: int) -> float:
    """That of a kernel over a ball, along one direction."""
    steps = (np.arange(256) + 0.5) / 256
    values = along_angle(function, radius * steps**3, TYPICAL_ANGLE)
    return (
        float(np.mean(3 * ndim * steps ** (3 * ndim - 1) * values))
        * ball_volume(ndim)
        * radius**ndim
    )


def _chosen(key: Key, density: Float[Array, " places"], count: int, even: int = 0) -> Array:
    """The places of so many objects. An `even` number of them avoid sharing one."""
    # Whole numbers add up exactly, where float32 would skip places.
    running = jnp.cumsum(jnp.round(density / density.sum() * 2**30).astype(jnp.int32))
    first, second = jax.random.split(key)
    stride = running[-1] // max(even, 1)
    spaced = jax.random.randint(first, (), 0, stride) + stride * jnp.arange(even)
    free = jax.random.randint(second, (count - even,), 0, running[-1])
    return jnp.searchsorted(running, jnp.concatenate([spaced, free]), side="right")


def _refuse_if_missed(errors: np.ndarray, variances: np.ndarray) -> None:
    """For the largest miss between each two tracers, and each one's largest ln(1 + ξ)."""
    largest = np.sqrt(np.outer(variances, variances).clip(0))
    a, b = np.unravel_index(np.argmax(errors - MISSED * largest), errors.shape)
    if errors[a, b] <= MISSED * largest[a, b]:
        return
    advice = (
        "Choose a weaker model, one with a sharper peak or, in a box, one that falls well within "
        "it."
    )
    if len(errors) > 1:
        advice += (
            " Strongly clustered tracers of unlike bias cannot be fully correlated either; lower "
            "the entries between them."
        )
    raise ValueError(
        "No log-normal density has this correlation function: mocks would miss ln(1 + ξ) by up to "
        f"{errors[a, b]:.2g}, where its largest value is {largest[a, b]:.2g}. {advice}"
    )


def _lower_root(matrix: Sequence[Sequence[np.ndarray]]) -> list[list[np.ndarray]]:
    """The rows of Cholesky's factor, entry by entry of some arrays, from their lower triangle.

    Where a matrix is not definite, its diagonal is kept and what lies beside it gives way.
    """
    root: list[list[np.ndarray]] = []
    for a, wanted in enumerate(matrix):
        row: list[np.ndarray] = []
        left = np.maximum(wanted[a], 0)
        for above, rest in zip(root, wanted, strict=False):
            rest = rest - sum(x * y for x, y in zip(row, above, strict=False))
            entry = rest / np.where(above[-1] > 0, above[-1], np.inf)
            row.append(np.clip(entry, -np.sqrt(left), np.sqrt(left)))
            left = np.maximum(left - row[-1] ** 2, 0)
        root.append([*row, np.sqrt(left)])
    return root


@pytree
class InBox:
    """Densities on a periodic grid."""

    roots: Sequence[Sequence[Float[Array, "*modes"]]]  # The `_lower_root` of their spectra.
    sides: Float[Array, " axes"]
    shape: tuple[int, ...] = static()

    @classmethod
    def of(cls, models: Models, sides: np.ndarray, axis: int | None, bins: Bins) -> "InBox":
        """For a box with these sides, and this line of sight."""
        from scipy.fft import irfftn, next_fast_len, rfftn

        largest, least = (
            (sides.prod() / x) ** (1 / len(sides)) for x in (FEWEST_CELLS, MOST_CELLS)
        )
        cell = float(np.clip(bins.narrowest / CELLS_IN_A_BIN, least, largest))
        if cell > bins.narrowest / 2:
            raise ValueError(
                f"Mocks in this box are even within cells of {cell:.3g}, which would blur the "
                f"narrowest bins. Use a smaller box, or no edge between 0 and {2 * cell:.3g}."
            )
        shape = tuple(next_fast_len(math.ceil(side / cell), True) for side in sides)
        lags = np.ix_(*(np.fft.fftfreq(n) * side for n, side in zip(shape, sides, strict=True)))
        r = np.sqrt(added(x**2 for x in lags))
        if axis is not None:
            lags = np.abs(lags[axis]), np.sqrt(r**2 - lags[axis] ** 2)
        errors, peaks = np.zeros((2, len(models), len(models)))

        def spectrum(a: int, b: int) -> np.ndarray:
            model = models[a][b]
            wanted = np.array(evaluate(_Logarithm(model, cell), Pairs(r, r == 0, lags)))
            if _is_singular(model):  # Each cell takes the pairs that its neighbours do not hold.
                near, volume = r < 3 * cell, sides.prod() / r.size
                radius = (near.sum() * volume / ball_volume(len(sides))) ** (1 / len(sides))
                whole = _integral(model, radius, len(sides)) / volume
                wanted.flat[0] = np.log1p(max(whole - np.expm1(wanted[near][1:]).sum(), 0))
            peaks[a, b], found = wanted.max(), rfftn(wanted).real
            found.flat[0] = 0  # The mean does not matter.
            return found

        spectra = [[spectrum(a, b) for b in range(a + 1)] for a in range(len(models))]
        roots = _lower_root(spectra)
        for b, a in itertools.combinations_with_replacement(range(len(models)), 2):
            missed = irfftn(sum(map(np.multiply, roots[a], roots[b])) - spectra[a][b], shape)
            # Nor does what varies within a cell.
            errors[a, b] = np.abs(missed[r > 2 * cell]).max(initial=0)
        _refuse_if_missed(errors, np.diagonal(peaks))
        return cls(roots, sides.astype(roots[0][0].dtype), shape)

    @functools.partial(jax.jit, static_argnames="counts")
    def draw(self, key: Key, counts: tuple[int, ...]) -> list[Mock]:
        """One mock of each tracer."""
        keys, dtype = jax.random.split(key, (len(counts), 3)), self.sides.dtype
        waves = [jnp.fft.rfftn(jax.random.normal(x, self.shape, dtype)) for x in keys[:, 0]]

        def mock(roots: Sequence[Array], keys: Key, count: int) -> Mock:
            field = jnp.fft.irfftn(added(map(jnp.multiply, waves, roots)), self.shape)
            cells = jnp.unravel_index(_chosen(keys[1], jnp.exp(field).ravel(), count), self.shape)
            within = jax.random.uniform(keys[2], (count, len(self.shape)), dtype)
            return (jnp.stack(cells, axis=1) + within) * (self.sides / np.array(self.shape))

        return list(map(mock, self.roots, keys, counts))


class Sites(NamedTuple):
    """One set of randoms, as the places where objects may be."""

    space: Scattered
    positions: Float[Array, "_randoms axes"]
    neighbours: Int[Array, "_randoms _neighbours"]
    order: Int[Array, " _randoms"]  # One that owes nothing to position.
    weights: Float[Array, " _randoms"]


def _sites(space: Scattered, x: Places, weights: Array) -> tuple[Sites, float]:
    """Those at these embedded positions, and the volume that each stands for."""
    from scipy.spatial import KDTree

    rank, ndim = min(NEIGHBOURS, len(x) - 1), space.dimensions
    distances, neighbours = KDTree(x).query(x, np.arange(2, rank + 2), workers=-1)
    volume = ball_volume(ndim) * np.mean((float(space.scale) * distances[:, -1]) ** ndim) / rank
    order = np.random.default_rng(0).permutation(len(x))
    positions = space.as_given(x).astype(weights.dtype)
    return Sites(holding(space, x, len(x)), positions, neighbours, order, weights), float(volume)


@pytree
class AmongRandoms:
    """Densities at the randoms' own places, since nothing else says where the survey is.

    Each object then has a random beside it, which takes 2/R from Landy–Szalay at zero separation.
    Objects are made to share a place just often enough to give that back.
    """

    sites: tuple[Sites, ...]  # These two have an entry for each tracer.
    spectra: list[Spectrum]
    # The `_lower_root` of the white noise in the logarithms, which makes more objects share.
    white: Sequence[Sequence[Float[Array, ""]]]
    owners: tuple[int, ...] = static()  # For each tracer, the first set that has its places.
    even: tuple[float, ...] = static()  # The share of its objects that is drawn so that fewer do.
    crowding: tuple[float, ...] = static()  # Its density's mean square.

    @classmethod
    def of(
        cls,
        models: Models,
        space: Scattered,
        sets: Sequence[tuple[Places, Array]],
        owners: tuple[int, ...],
        bins: Bins,
    ) -> "AmongRandoms":
        """For sets of randoms with these embedded positions and weights."""
        if space.wraps or bins.along and any(map(is_directional, itertools.chain(*models))):
            raise ValueError(
                "Mocks that are periodic, or whose model depends on the line of sight, need a "
                "box with no randoms."
            )
        sites, volumes = zip(*(_sites(space, *each) for each in sets), strict=True)
        ndim, dtype = space.dimensions, sites[0].weights.dtype
        core = min(min(volumes) ** (1 / ndim), bins.narrowest)

        def each(function: Callable[[Kernel], object]) -> list[list[Any]]:
            return [list(map(function, row)) for row in models]

        spectra, nuggets, errors = shared_spectra(space, each(lambda x: _Logarithm(x, core)), dtype)
        peaks = np.array(
            each(lambda x: along_angle(_Logarithm(x, core), jnp.zeros(()), 0.0)), float
        )
        _refuse_if_missed(errors, np.diagonal(peaks))

        # Shared places also stand for the pairs that the core has lost.
        whole = np.array(each(lambda x: _integral(x, core, ndim)))
        kept = np.array(
            each(lambda x: _integral(Mapped(_Logarithm(x, core), jnp.expm1), core, ndim))
        )
        lost, tracers = whole - kept, tuple(sites[k] for k in owners)
        places = [x for x, _ in sets]
        owners = tuple([np.array_equal(x, places[k]) for x in places].index(True) for k in owners)
        is_shared = np.equal.outer(owners, owners)
        for a, b in zip(*np.nonzero(~is_shared & (not bins.below)), strict=True):
            is_lost = _is_singular(models[a][b]) and lost[a, b] != 0
            if is_lost or len(equal_rows(places[owners[a]], places[owners[b]])[0]):
                raise ValueError(
                    "Mocks of tracers with different randoms are wrong at zero separation if the "
                    "model is infinite there, or if some randoms are in both sets. Start the bins "
                    "above zero."
                )
        sharing = np.log(2 + lost.clip(0) / np.take(volumes, owners)) - peaks
        white, raised = _white_noise(sharing * is_shared, from_zero=not bins.below)
        even = np.sqrt(1 - np.exp(np.diagonal(sharing - white)))
        crowding = np.exp(np.diagonal(peaks) + raised)
        root = _lower_root(((white + nuggets) * is_shared).astype(dtype))
        return cls(tracers, spectra, root, owners, tuple(even.tolist()), tuple(crowding.tolist()))

    def draw(self, key: Key, counts: tuple[int, ...]) -> list[Mock]:
        """One mock of each tracer, whose mean density follows its randoms' weights."""
        for sites, count, crowding in zip(self.sites, counts, self.crowding, strict=True):
            if count * crowding > len(sites.order):
                raise ValueError(
                    f"Mocks put objects at the randoms' places, and {len(sites.order):,} are too "
                    f"few for so clustered a catalogue; use {math.ceil(count * crowding):,} or "
                    "more."
                )
        return _among_randoms(self, key, counts=counts)


def _white_noise(wanted: np.ndarray, from_zero: bool) -> tuple[np.ndarray, float]:
    """A definite matrix that has at least the wanted diagonal, and how far that had to be raised.

    Two tracers avoid each other's places only if a bin shows that, as it takes many more randoms.
    """
    white = np.where(from_zero & ~np.eye(len(wanted), dtype=bool), wanted, wanted.clip(0))
    raised = max(0.0, -np.linalg.eigvalsh(white)[0])
    return white + raised * np.eye(len(white)), raised


@compiled(static="counts")
def _among_randoms(mocks: AmongRandoms, key: Key, counts: tuple[int, ...]) -> list[Mock]:
    keys, draws = jax.random.split(key, (len(counts), 5)), DRAWS * len(counts)

    def mock(k: int, sites: Sites, count: int) -> Mock:
        shape, dtype = sites.weights.shape, sites.weights.dtype
        one = functools.partial(PlaneWaves().draw, sites.space, mocks.spectra[k])
        waves = lax.map(one, jax.random.split(keys[0, 0], draws)).sum(axis=0) / draws**0.5
        white = added(
            x * jax.random.normal(keys[m, 1], shape, dtype)
            for m, x in enumerate(mocks.white[k])
            if mocks.owners[m] == mocks.owners[k]
        )
        density, even = sites.weights * jnp.exp(waves + white), round(mocks.even[k] * count)
        chosen = sites.order[_chosen(keys[k, 2], density[sites.order], count, even)]
        towards = jax.random.randint(keys[k, 3], (count,), 0, sites.neighbours.shape[1])
        step = sites.positions[sites.neighbours[chosen, towards]] - sites.positions[chosen]
        if isinstance(sites.space, Globe):
            step = (step + 180) % 360 - 180
        # Each tracer has its own range of steps, or two objects might be taken for one.
        lengths = 2 * k + jax.random.uniform(keys[k, 4], (count, 1), dtype)
        return sites.positions[chosen] + NUDGE * lengths * step

    return list(map(mock, range(len(counts)), mocks.sites, counts))


class MockMaker:
    """Draws the mocks of some plans. The set-up costs many draws, so the last model's is kept."""

    def __init__(self, tracers: Tracers) -> None:
        self.tracers = tracers
        self.last: tuple[object, InBox | AmongRandoms] | None = None

    def __call__(self, key: Key, model: Kernel, count: ArrayLike) -> Mock | list[Mock]:
        """One catalogue, or a list of several. The plan of one pair draws two of a joint model."""
        tracers = self.tracers
        if is_traced(model, count):
            raise TypeError("A mock's model and count cannot be traced; close over them.")
        if len(tracers.pairs) == 1 and isinstance(model, Coregional):
            tracers = tracers.crossed()
        counts, size = np.asarray(count), len(tracers.owners)
        if counts.dtype.kind not in "iu" or counts.shape not in ((), (size,)) or counts.min() < 1:
            several = f" or one for each of the {size} catalogues" * (size > 1)
            raise ValueError(f"count must be a whole number of objects{several}, not {count!r}.")
        kernels = tracers.kernels(model)
        leaves, structure = jax.tree.flatten(kernels)
        identity = structure, [np.asarray(x).tolist() for x in leaves]
        if self.last is None or self.last[0] != identity:
            with jax.ensure_compile_time_eval():
                self.last = identity, _densities(tracers, kernels)
        mocks = self.last[1].draw(key, tuple(np.broadcast_to(counts, size).tolist()))
        return mocks if size > 1 else mocks[0]


def _densities(tracers: Tracers, kernels: Sequence[Kernel]) -> InBox | AmongRandoms:
    region, numbers = tracers.widest, range(len(tracers.owners))
    between = dict(zip(pairs_of(len(numbers)), kernels, strict=True))
    models = [[between[min(a, b), max(a, b)] for b in numbers] for a in numbers]
    if isinstance(region, Periodic):
        axis = getattr(region.space.line_of_sight, "axis", None)
        return InBox.of(models, region.periods, axis, region.bins)
    sets = [
        (region.places("randoms", x.survey.given[x.rows]), x.side.weights[x.rows])
        for x in tracers.sets
    ]
    return AmongRandoms.of(models, region.space, sets, tracers.owners, region.bins)
