"""Maps of values or of counts, as the fields of a plan."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcorr.bins.kernels import Kernel
from jaxcorr.errors.assumptions import assume
from jaxcorr.errors.covariances import quickest_covariance
from jaxcorr.errors.error_bars import ErrorBars, map_error_bars
from jaxcorr.errors.samples import Samples
from jaxcorr.estimator.describe import checked_maps, with_units
from jaxcorr.estimator.expectation import (
    Forward,
    expectation,
    forward,
)
from jaxcorr.estimator.joining import join, joint_jackknives
from jaxcorr.estimator.measure import measure, measure_pairs
from jaxcorr.estimator.measurement import Measured, Measurement, for_each_map
from jaxcorr.estimator.patched import Jackknife, with_jackknife
from jaxcorr.estimator.result import Estimate, is_field
from jaxcorr.fitting.maps.fit import Vecchia
from jaxcorr.geometry.patches import Patches
from jaxcorr.models.checks import Domain
from jaxcorr.plans.fields import Conditions, Fields
from jaxcorr.simulate.observed import observe, sky_sampler
from jaxcorr.sums.engine import MapPairs
from jaxcorr.support.arrays import is_traced, real_array
from jaxcorr.support.compiling import kept
from jaxcorr.support.foreign import axes_of, in_order
from jaxcorr.support.pytree import pytree, replace
from jaxcorr.support.types import Array, ArrayLike, Key, Map, Scalar, ShownMatrix
from jaxcorr.weights.maps import MapWeights


@pytree
class MapFields(Fields):
    """Maps on one geometry."""

    measured: Measured
    jackknives: tuple[Jackknife, ...] | None = None  # One for each pair.

    kind = "maps"
    usual_mean = 0.0
    conditions = frozenset(Conditions._fields) - {
        "count",
        "weights",
        "lognormal",
        "features",
        "bias",
    }

    @classmethod
    def joined(
        cls,
        each: Sequence["MapFields"],
        noise: Mapping[tuple[int, int], ArrayLike],
        patches: ArrayLike,
    ) -> "MapFields":
        own = [x.measured.parts[0] for x in each]
        joint = join(own, noise)
        theirs = [x.jackknives[0] if x.jackknives else None for x in each]
        return cls(joint, joint_jackknives(joint, own[0], theirs, patches))

    def __repr__(self) -> str:
        return repr(self.measured.geometry)

    @property
    def pairs(self) -> MapPairs:
        return self.measured.pairs

    @property
    def kinds(self) -> tuple[int, ...]:
        return self.measured.kinds

    def part(self, index: int) -> "MapFields":
        jackknives = self.jackknives and (self.jackknives[index],)
        return replace(self, measured=self.measured.parts[index], jackknives=jackknives)

    @property
    def patches(self) -> Patches | None:
        return None if self.jackknives is None else self.jackknives[0].patches

    @property
    def domain(self) -> Domain:
        is_blurred = any(each.psf is not None for each in self.measured.detectors)
        return Domain.of(self.measured.geometry, variance=is_blurred)

    def in_order(self, given: Sequence[ArrayLike]) -> list[ArrayLike]:
        """The maps with any labelled axes in one order."""
        axes = axes_of(self.measured.axes, *given)
        return [in_order(axes, each) for each in given]

    def checked(
        self, given: Sequence[ArrayLike], names: Sequence[str]
    ) -> tuple[list[Map], list[Scalar | float]]:
        """The maps to measure, and the level that has been taken from each."""
        return checked_maps(self.measured, *given, names=[f"Map {name}" for name in names])

    def measure(self, data: Sequence[ArrayLike], names: Sequence[str]) -> list[Estimate]:
        measured, (maps, levels) = self.measured, self.checked(data, names)
        if len(self.pairs) > 1:  # Pairs then share the program that solves their equations.
            estimates = measure_pairs(measured, maps, levels)
        else:
            estimates = [measure(measured.parts[0], maps, levels)]
        found = []
        for k, (part, pair) in enumerate(zip(measured.parts, self.pairs, strict=True)):
            ends = sorted(set(pair))
            estimate = with_units(estimates[k], part, *(data[end] for end in ends))
            if self.jackknives is not None:
                estimate = with_jackknife(
                    estimate, self.jackknives[k], part, [maps[x] for x in ends]
                )
                estimate = replace(estimate, prefers_model=True)
            found.append(estimate)
        return found

    def forward(self) -> Forward:
        return forward(self.measured.parts[0])

    def expected(self, model: Kernel, mean: Array) -> Estimate:
        (part,) = self.measured.parts
        if mean.shape not in ((), (len(part.detectors),)):
            raise ValueError(f"mean must be one number for each map, but has shape {mean.shape}.")
        return expectation(part, model, mean.astype(part.dtype))

    def covariance(self, model: Kernel, given: Conditions, relative: bool) -> ShownMatrix:
        measured = self.measured
        rate = given.mean if measured.any_counted or not relative else None
        assumed = assume(measured, model, rate, (given.model_a, given.model_b))
        if is_field(given.reference):
            measured = measured.each(Measurement.in_field_zero)
        matrix = quickest_covariance(measured, assumed, given.key, given.probes).covariance
        if not relative:
            return matrix
        means = for_each_map(measured, given.mean)
        if any(x is None or np.ndim(x) for x in means):
            raise ValueError("w is C over the squared mean; pass mean, as a number for each map.")
        means = [real_array("mean", x).astype(matrix.dtype) for x in means]
        units = jnp.stack([means[a] * means[b] for a, b in self.pairs])
        units = units.repeat(len(matrix) // len(units))
        return matrix / units / units[:, None]

    def weighing(self, model: Kernel, given: Conditions) -> MapWeights:
        assumed = assume(self.measured, model, given.mean, (given.model_a, given.model_b))
        return MapWeights(self.measured, assumed, given.key)

    def simulate(self, key: Key, model: Kernel, given: Conditions) -> Array:
        sky = sky_sampler(self.measured, model, given.mean, given.tolerance)
        return observe(self.measured, sky, key)

    def error_bars(self, plan: Any, estimate: Any, model: Kernel | None, data: Any) -> ErrorBars:
        return map_error_bars(self.measured, estimate, model, data and self.in_order(data))

    @kept
    def layout(self) -> Vecchia:
        """The blocks of the likelihood. Concrete maps have concrete ones, even within `jit`."""
        if is_traced(self):
            return Vecchia.of(self.measured)
        with jax.core.eval_context():
            return Vecchia.of(self.measured)

    def warn_if_bright(self, given: Sequence[ArrayLike], heeds_noise: bool = False) -> None:
        """Warn of each map that is measured with itself, as `Samples.warn_if_bright` does."""
        for own, values in zip(self.measured.own, self.in_order(given), strict=False):
            Samples.of(own, values).warn_if_bright(heeds_noise)
