"""The joint plan of several maps."""

from collections.abc import Mapping, Sequence

import jax.numpy as jnp

from jaxcorr.errors.assumptions import assume
from jaxcorr.errors.covariances import PROBES, quickest_covariance
from jaxcorr.errors.samples import Samples
from jaxcorr.errors.unstated import with_unstated_noises
from jaxcorr.estimator.describe import checked_maps, with_units
from jaxcorr.estimator.expectation import mean_estimate, quick_forward
from jaxcorr.estimator.joining import join
from jaxcorr.estimator.joint_result import JointEstimate, number_of, with_joint_jackknife
from jaxcorr.estimator.measure import measure_pairs
from jaxcorr.estimator.measurement import Joint, Measurement, for_each_map
from jaxcorr.estimator.patched import Jackknife, patches_for, with_jackknife
from jaxcorr.estimator.result import is_field
from jaxcorr.estimator.variogram import Variogram, variogram_of
from jaxcorr.fitting.joint import finished_jointly
from jaxcorr.fitting.maps.fit import likelihood_of
from jaxcorr.fitting.maps.several import fit_maps
from jaxcorr.fitting.result import Fit
from jaxcorr.geometry.patches import Patches
from jaxcorr.models.coregional import Coregional
from jaxcorr.plans.base import BasePlan
from jaxcorr.plans.joint import JointPlan
from jaxcorr.plans.maps import Plan, layout_of
from jaxcorr.simulate.observed import observe, sky_sampler
from jaxcorr.support.arrays import checked_key, is_false, is_traced, require_in_range
from jaxcorr.support.compiling import numpy_promotion
from jaxcorr.support.foreign import axes_of, in_order
from jaxcorr.support.pytree import are_equal, pytree, replace, static
from jaxcorr.support.types import Array, ArrayLike, Float, Key, Map, PyTree, Scalar, ShownMatrix


@pytree
class JointMaps(JointPlan):
    """What `prepare_joint` gives for maps."""

    joint: Joint
    jackknives: tuple[Jackknife, ...] | None  # One for each pair.
    names: tuple[str, ...] = static()

    @classmethod
    def of(
        cls,
        plans: Sequence[Plan],
        names: tuple[str, ...],
        noise: Mapping[tuple[int | str, int | str], ArrayLike],
        patches: ArrayLike | None,
    ) -> "JointMaps":
        """The arguments are those of `prepare_joint`."""
        if any(plan.measurement.crossed for plan in plans):
            raise ValueError("Each plan must be for one map; prepare_joint makes their pairs.")
        shared = {(number_of(a, names), number_of(b, names)): x for (a, b), x in noise.items()}
        joint = join([plan.measurement for plan in plans], shared)
        first = _jackknife(joint, plans, patches)
        if first is None:
            return cls(joint, None, names)
        each = {k: first.for_other(joint.parts[k]) if k else first for k in set(joint.kinds)}
        return cls(joint, tuple(each[k] for k in joint.kinds), names)

    @property
    def patches(self) -> Patches | None:
        """The patches of the jackknife, if there is one."""
        return None if self.jackknives is None else self.jackknives[0].patches

    @property
    def plans(self) -> list[BasePlan]:
        return list(map(Plan, self.joint.parts, self.jackknives or [None] * len(self.pairs)))

    @property
    def kinds(self) -> tuple[int, ...]:
        return self.joint.kinds

    def _means(self, mean: ArrayLike | None) -> list[ArrayLike]:
        each = for_each_map(self.joint, 0.0 if mean is None else mean)
        return [0.0 if x is None else x for x in each]

    def _in_order(self, given: Sequence[ArrayLike]) -> list[ArrayLike]:
        maps = self._listed("maps", given)
        axes = axes_of(self.joint.parts[0].axes, *maps)
        return [in_order(axes, each) for each in maps]

    def _checked(self, given: Sequence[ArrayLike]) -> tuple[list[Map], list[Scalar | float]]:
        each = zip(self.joint.own, self._in_order(given), self.names, strict=True)
        found = [checked_maps(own, x, name=f"Map {name}") for own, x, name in each]
        return [maps[0] for maps, _ in found], [levels[0] for _, levels in found]

    @numpy_promotion
    def __call__(self, maps: Sequence[ArrayLike]) -> JointEstimate:
        """Estimate from the maps, in the order of the plans."""
        checked, levels = self._checked(maps)
        given = self._listed("maps", maps)
        each = zip(measure_pairs(self.joint, checked, levels), self.joint.parts, strict=True)
        found = [
            with_units(estimate, part, given[a], given[b])
            for (estimate, part), (a, b) in zip(each, self.pairs, strict=True)
        ]
        require_in_range(*(x.correlation for x in found), *(x.naive for x in found))
        if self.jackknives is not None:
            ends = ([checked[k] for k in sorted(set(pair))] for pair in self.pairs)
            patched = map(with_jackknife, found, self.jackknives, self.joint.parts, ends)
            found = [replace(each, prefers_model=True) for each in patched]
        return with_joint_jackknife(JointEstimate(tuple(found), self.names))

    @numpy_promotion
    def covariance(
        self,
        model: Coregional,
        *,
        mean: ArrayLike | None = None,
        key: Key | None = None,
        probes: int = PROBES,
        reference: str | None = None,
    ) -> ShownMatrix:
        joint = self.joint.each(Measurement.in_field_zero) if is_field(reference) else self.joint
        return quickest_covariance(joint, assume(joint, model, mean), key, probes).covariance

    def covariance_for(self, found: JointEstimate, model: Coregional) -> ShownMatrix:
        counted = any(each.counted for each in self.joint.own)
        predicted = self.expected(model) if found[0, 0].bins.hides_self_pairs else found
        noisy = replace(self, joint=with_unstated_noises(self.joint, found, predicted))
        return noisy.covariance(model, mean=jnp.maximum(found.means, 0) if counted else None)

    def showing_self_pairs(self) -> "JointMaps":
        return JointMaps(self.joint.each(Measurement.showing_self_pairs), None, self.names)

    @numpy_promotion
    def simulate(
        self,
        key: Key,
        model: Coregional,
        *,
        mean: ArrayLike | None = None,
        tolerance: float | None = None,
    ) -> Float[Array, "maps ..."]:
        sky = sky_sampler(self.joint, model, mean, tolerance)
        return observe(self.joint, sky, checked_key(key))

    @numpy_promotion
    def map_log_likelihood(self, maps: Sequence[ArrayLike], model: Coregional) -> Scalar:
        return likelihood_of(self.joint, layout_of(self, self.joint), self._checked(maps)[0], model)

    @numpy_promotion
    def fit_map(
        self, maps: Sequence[ArrayLike], model: PyTree, fixed: str | Sequence[str] = ()
    ) -> Fit:
        found, layout = replace(self, jackknives=None)(maps), layout_of(self, self.joint)
        if not is_traced(found):
            for own, values in zip(self.joint.own, self._in_order(maps), strict=True):
                Samples.of(own, values).warn_if_bright(heeds_noise=True)
        checked = self._checked(maps)[0]
        fit = fit_maps(self.joint, layout, checked, found.means, model, fixed, self.names)
        forwards = {k: quick_forward(self.joint.parts[k]) for k in set(self.kinds)}
        each = zip(self.kinds, self.pairs, found.estimates, strict=True)
        predicted = [mean_estimate(forwards[k], fit.model[pair], x.means) for k, pair, x in each]
        return finished_jointly(fit, predicted, found, relative=False)

    @numpy_promotion
    def variograms(self, maps: Sequence[ArrayLike]) -> dict[tuple[int, int], Variogram]:
        given = self._in_order(maps)
        each = zip(self.pairs, self.joint.parts, self(given).estimates, strict=True)
        return {
            pair: variogram_of(part, [given[k] for k in sorted(set(pair))], estimate)
            for pair, part, estimate in each
        }


def _jackknife(joint: Joint, plans: Sequence[Plan], given: ArrayLike | None) -> Jackknife | None:
    """That of the first pair: in the patches given, or else in those that the plans all have."""
    own = [plan.patches for plan in plans if plan.patches is not None]
    if given is None and not own:
        return None
    is_whole = len(own) == len(plans)
    is_whole &= plans[0].measurement.engine.bins.count == joint.engine.bins.count
    if given is None and is_whole and all(are_equal(x.labels, own[0].labels) is True for x in own):
        return plans[0].jackknife
    if given is None:
        if is_traced(own) or any(
            is_false(are_equal(x.centres, own[0].centres)) or x.names for x in own
        ):
            raise ValueError(
                "The plans have different patches, so no joint jackknife; pass patches to "
                "prepare_joint instead."
            )
        given = own[0]
    patches = patches_for(joint.geometry, joint.detectors, in_order(joint.parts[0].axes, given))
    return Jackknife.of(joint.geometry, joint.parts[0], patches)
