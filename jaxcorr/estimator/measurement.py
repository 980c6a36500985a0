"""The measurement of a pair of maps, which may be one map twice, and that of all pairs of many."""

import abc
import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Self

import jax.numpy as jnp
import numpy as np

from jaxcorr.bins.kernels import Kernel
from jaxcorr.bins.refinement import Refinement
from jaxcorr.estimator.detector import Detector
from jaxcorr.estimator.smoothing import magnifies, smoothed_if_needed
from jaxcorr.estimator.solve import solver, to_the_field
from jaxcorr.estimator.templates import Projection
from jaxcorr.estimator.terms import Coupling, couple
from jaxcorr.geometry.base import Geometry
from jaxcorr.geometry.psf import Psf, blurred, psf_between
from jaxcorr.sums.engine import Engine, MapPairs
from jaxcorr.support.arithmetic import magnitude
from jaxcorr.support.arrays import is_traced, module_for
from jaxcorr.support.compiling import compiled
from jaxcorr.support.foreign import Dimensions
from jaxcorr.support.pytree import pytree, replace, static
from jaxcorr.support.types import Array, ArrayLike, Flag, Float, Map, MapOrScalar, Scalar

_to_the_field = compiled(light=True)(to_the_field)


def coupling_of(geometry: Geometry, detectors: tuple[Detector, ...]) -> Coupling:
    """M, its inverse and the noise terms, with the smooth correction wherever that is needed."""
    return smoothed_if_needed(
        lambda refinement: coupling_in(geometry, detectors, refinement),
        geometry.bins,
        [x.grouping for x in detectors],
        any(x.templates is not None or x.free_background for x in detectors),
        None if is_traced(geometry, detectors) else _magnifies,
    )


@compiled(light=True)
def _magnifies(coupling: Coupling) -> Flag:
    overlap: Array = jnp.diag(coupling.response.norm)
    if coupling.engine.bins.basis != "tophat":
        overlap = coupling.engine.overlap(*(side.weights for side in coupling.sides))
    return magnifies(coupling.response, coupling.solver, overlap)


def coupling_in(
    geometry: Geometry,
    detectors: tuple[Detector, ...],
    refinement: Refinement | None,
    same_groups: bool = True,
) -> Coupling:
    """The coupling of sums in the fine bins of a refinement, or else in the geometry's own."""
    groups = next((x.grouping.groups for x in detectors if x.grouping), None)
    engine = geometry.engine.as_in(groups)
    engine = engine if refinement is None else engine.recut(refinement.fine)
    fine = None if engine is geometry.engine else engine
    coupling = _coupling_alone(geometry, detectors, fine, refinement, same_groups=same_groups)
    return replace(coupling, engine=coupling.engine or fine or geometry.engine)


@compiled(static="same_groups", light=True)
def _coupling_alone(
    geometry: Geometry,
    detectors: tuple[Detector, ...],
    fine: Engine | None,
    refinement: Refinement | None,
    same_groups: bool,
) -> Coupling:
    """Without an engine that it was given, which would come back as a copy."""
    given = fine or geometry.engine
    engine = given.cached(detectors[0].weights.dtype)
    sides = tuple(x.projection(geometry) for x in detectors)
    excesses, unit = _known_noise(detectors, sides[0].weights)
    coupling = couple(engine, sides, excesses, same_groups, refinement)
    return replace(
        coupling, noise=unit * coupling.noise, engine=None if engine is given else engine
    )


def _known_noise(
    detectors: tuple[Detector, ...], alpha: Map
) -> tuple[Float[Array, "noises samples"] | None, Scalar | int]:
    """The excesses α²σ², and their unit. Two maps' noise is independent, so it adds nothing."""
    detector = detectors[0]
    if len(detectors) == 1 and detector.exposure is not None and not detector.projects:
        return detector.excesses(alpha), 1
    if len(detectors) == 1 and detector.noise_variance is not None:
        unit = magnitude(detector.noise_variance)
        return (alpha**2 * (detector.noise_variance / unit))[None], unit
    return None, 1


class Measured(abc.ABC):
    """Any number of maps on one geometry, and the pairs of them that are measured."""

    if TYPE_CHECKING:  # Each is a field of one subclass, and a property of the other.

        @property
        def parts(self) -> tuple["Measurement", ...]: ...
        @property
        def geometry(self) -> Geometry: ...
        @property
        def detectors(self) -> tuple[Detector, ...]: ...
        @property
        def axes(self) -> Dimensions | None: ...
        @property
        def kinds(self) -> tuple[int, ...]: ...

    @property
    @abc.abstractmethod
    def pairs(self) -> MapPairs:
        """The two maps of each of the `parts`."""

    @property
    @abc.abstractmethod
    def sides(self) -> tuple[Projection, ...]:
        """What is removed from each map."""

    @property
    @abc.abstractmethod
    def several(self) -> bool:
        """Whether the maps come as a list, and their whole model is a `Coregional`."""

    @abc.abstractmethod
    def with_parts(self, parts: Iterable["Measurement"]) -> Self:
        """The same pairs, measured otherwise."""

    def each(self, change: Callable[["Measurement"], "Measurement"]) -> Self:
        """With every part changed."""
        return self.with_parts(map(change, self.parts))

    def with_weights(self, weights: Float[Array, "maps samples"]) -> Self:
        """The same measurement, with the maps weighted otherwise."""
        detectors = [replace(x, weights=y) for x, y in zip(self.detectors, weights, strict=True)]

        def weighted(part: Measurement, pair: tuple[int, int]) -> Measurement:
            ends, old = tuple(detectors[k] for k in sorted(set(pair))), part.coupling
            geometry = (
                part.geometry if old.refinement else replace(part.geometry, engine=old.engine)
            )
            coupling = coupling_in(geometry, ends, old.refinement, old.same_groups)
            return replace(part, detectors=ends, coupling=coupling)

        return self.with_parts(map(weighted, self.parts, self.pairs))

    @property
    def own(self) -> list["Measurement"]:
        """The parts that pair a map with itself."""
        return [part for part in self.parts if not part.crossed]

    @property
    def engine(self) -> Engine:
        """The geometry's, with whatever it keeps between sums."""
        return self.parts[0].coupling.engine

    @property
    def dtype(self) -> np.dtype:
        """The working precision."""
        return self.parts[0].detectors[0].weights.dtype

    @property
    def any_counted(self) -> bool:
        """Whether any map holds counts."""
        return any(each.exposure is not None for each in self.detectors)


@pytree
class Measurement(Measured):
    """A geometry, a detector for each map, and the `Coupling` that follows from them."""

    geometry: Geometry
    detectors: tuple[Detector, ...]
    coupling: Coupling
    shared_noise: MapOrScalar | None = None  # The covariance of two maps' noise at one sample.
    axes: Dimensions | None = None  # Those of any labelled arrays that it was made from.

    kinds = (0,)

    @property
    def parts(self) -> tuple["Measurement"]:
        return (self,)

    @property
    def pairs(self) -> MapPairs:
        return ((0, len(self.detectors) - 1),)

    @property
    def several(self) -> bool:
        return self.crossed

    def with_parts(self, parts: Iterable["Measurement"]) -> "Measurement":
        (part,) = parts
        return part

    @property
    def sides(self) -> tuple[Projection, ...]:
        return self.coupling.sides

    @property
    def psf(self) -> Psf | None:
        """What blurs the correlation, if anything."""
        return psf_between([each.psf for each in self.detectors], *self.pairs[0])

    @property
    def counted(self) -> bool:
        """Whether every map holds counts."""
        return all(each.exposure is not None for each in self.detectors)

    @property
    def crossed(self) -> bool:
        """Whether there are two maps."""
        return len(self.detectors) == 2

    @property
    def projects(self) -> bool:
        """Whether more than the mean is removed."""
        return any(detector.projects for detector in self.detectors)

    def blurred(self, model: Kernel) -> Kernel:
        """The model as it is seen through the point-spread function."""
        return blurred(self.psf, model)

    def assuming_noise(self, variance: MapOrScalar) -> "Measurement":
        """For covariances and simulations: one map has this noise, though it is not removed."""
        return replace(self, detectors=(replace(self.detectors[0], noise_variance=variance),))

    def in_field_zero(self) -> "Measurement":
        """For covariances: the shape has zero mean over all the field's pairs."""
        coupling = self.coupling
        shape = _to_the_field(coupling.solver, coupling.reported.response, self.geometry.bins)
        return replace(
            self, coupling=replace(coupling, solver=replace(coupling.solver, shape=shape))
        )

    def showing_self_pairs(self) -> "Measurement":
        """The same measurement with its hidden bin of self-pairs shown."""
        bins = replace(self.geometry.bins, shows_self_pairs=True)
        geometry = replace(self.geometry, engine=self.geometry.engine.with_bins(bins))
        solved, smoothing = solver(self.coupling.reported.response, bins), self.coupling.smoothing
        if smoothing is not None:
            smoothing = replace(smoothing, solver=solved)
            solved = smoothing.from_fine_sums
        coupling = replace(self.coupling, solver=solved, smoothing=smoothing)
        return replace(self, geometry=geometry, coupling=coupling)


@pytree
class Joint(Measured):
    """The measurements of each pair of several maps: (0, 0), (0, 1), ..., (1, 1), ..."""

    parts: tuple[Measurement, ...]
    kinds: tuple[int, ...] = static()  # For each pair, the first that has the same M and PSF.

    several = True

    @property
    def pairs(self) -> MapPairs:
        return pairs_of(maps_in(len(self.parts)))

    @property
    def detectors(self) -> tuple[Detector, ...]:
        return tuple(part.detectors[0] for part in self.own)

    @property
    def sides(self) -> tuple[Projection, ...]:
        return tuple(part.sides[0] for part in self.own)

    @property
    def geometry(self) -> Geometry:
        return self.parts[0].geometry

    @property
    def axes(self) -> Dimensions | None:
        return self.parts[0].axes

    def with_parts(self, parts: Iterable[Measurement]) -> Self:
        return replace(self, parts=tuple(parts))


def shared_noises(measured: Measured) -> dict[tuple[int, int], MapOrScalar]:
    """The covariance of the noise, for each pair of maps that has one."""
    each = zip(measured.pairs, measured.parts, strict=True)
    return {pair: part.shared_noise for pair, part in each if part.shared_noise is not None}


def noise_matrices(
    variances: Sequence[MapOrScalar | None],
    shared: Mapping[tuple[int, int], MapOrScalar],
    size: int,
) -> Float[Array, "samples maps maps"]:
    """The covariance of the maps' noise at each sample."""
    xp, maps = module_for(variances, [*shared.values()]), range(len(variances))
    known = {(k, k): x for k, x in enumerate(variances) if x is not None} | dict(shared)
    none = np.zeros((), next(iter(known.values())).dtype)
    entries = [known.get((min(a, b), max(a, b)), none) for a in maps for b in maps]
    return xp.stack([xp.broadcast_to(x, size) for x in entries], axis=1).reshape(
        size, len(maps), -1
    )


def for_each_map(measured: Measured, mean: ArrayLike) -> list[ArrayLike]:
    """A user's `mean`, which may be one for all the maps. One that holds counts needs its own."""
    count = len(measured.detectors)
    is_listed = isinstance(mean, list | tuple) or getattr(mean, "shape", ()) == (count,)
    if not (measured.several and is_listed):
        return [mean] * count
    if len(mean) != count:
        raise ValueError(f"mean has {len(mean)} entries, but there are {count} maps.")
    if any(
        x is None and d.exposure is not None for x, d in zip(mean, measured.detectors, strict=True)
    ):
        raise ValueError("Counts need a mean rate; give one in mean for each map of counts.")
    return list(mean)


def pairs_of(maps: int) -> MapPairs:
    """Every pair of so many maps, in the order of a joint result."""
    return tuple(itertools.combinations_with_replacement(range(maps), 2))


def maps_in(pairs: int) -> int:
    """The number of maps that have so many pairs."""
    return math.isqrt(2 * pairs)
