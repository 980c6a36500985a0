"""The joint plan of several catalogues: tracers, or slices of a survey."""

from collections.abc import Sequence

import numpy as np

from jaxcorr.catalogues.periodic import Periodic
from jaxcorr.catalogues.positions import space_of
from jaxcorr.estimator.joint_result import JointEstimate, with_joint_jackknife
from jaxcorr.estimator.measurement import pairs_of
from jaxcorr.geometry.patches import Patches, divide_field
from jaxcorr.plans.base import BasePlan
from jaxcorr.plans.boxes import BoxPlan
from jaxcorr.plans.catalogues import CataloguePlan, catalogue_plan, named_randoms
from jaxcorr.plans.joint import JointPlan
from jaxcorr.support.compiling import numpy_promotion
from jaxcorr.support.pytree import are_equal, pytree, static
from jaxcorr.support.types import ArrayLike

Tracer = CataloguePlan | BoxPlan
# The options that tracers may differ in. A cross-correlation takes the first one's.
OWN_OPTIONS = ("area", "frame", "engine", "mesh")


@pytree
class JointTracers(JointPlan):
    """What `prepare_joint` gives for catalogues. Tracers with the same randoms share their sums."""

    distinct: tuple[Tracer, ...]
    chosen: tuple[int, ...] = static()  # Which of them each pair has.
    names: tuple[str, ...] = static()

    @classmethod
    def of(
        cls, plans: Sequence[Tracer], names: tuple[str, ...], patches: ArrayLike | None
    ) -> "JointTracers":
        """The arguments are those of `prepare_joint`."""
        _require_alike(plans)
        like = [next(j for j, x in enumerate(plans) if _are_one(x, plan)) for plan in plans]
        # Tracers that share their randoms share what any of them says of the randoms' weights.
        stated = {k for k, plan in zip(like, plans, strict=True) if plan.region.stated[0]}
        own = {k: plans[k].stating(k in stated) for k in sorted(set(like))}
        if patches is not None:
            own = dict(zip(own, _in_patches(list(own.values()), patches), strict=True))
        _require_same_patches([plan.patches for plan in own.values()])
        keys = [(like[a], like[b]) for a, b in pairs_of(len(plans))]
        distinct = list(dict.fromkeys(keys))
        made = (own[a] if a == b else _crossed(own[a], own[b]) for a, b in distinct)
        return cls(tuple(made), tuple(map(distinct.index, keys)), names)

    @property
    def patches(self) -> Patches | None:
        """The first catalogue's patches, if there are any."""
        return self.distinct[0].patches

    @property
    def plans(self) -> list[BasePlan]:
        return [self.distinct[k] for k in self.chosen]

    @property
    def kinds(self) -> tuple[int, ...]:
        return tuple(map(self.chosen.index, self.chosen))

    def _means(self, mean: ArrayLike | None) -> list[ArrayLike]:
        if mean is None or not np.ndim(mean):
            return [1.0 if mean is None else mean] * len(self.names)
        return self._listed("mean", mean)

    @numpy_promotion
    def __call__(
        self,
        objects: Sequence[ArrayLike],
        weights: Sequence[ArrayLike] | None = None,
        *,
        templates: Sequence[ArrayLike] | None = None,
        labels: Sequence[ArrayLike] | None = None,
        groups: Sequence[ArrayLike] | None = None,
    ) -> JointEstimate:
        """Estimate from the catalogues. Each argument has an entry for each, which may be None."""
        positions = self._listed("objects", objects)
        given = {"weights": weights, "templates": templates, "labels": labels, "groups": groups}
        each = {name: self._listed(name, x) for name, x in given.items()}
        found = []
        for (a, b), k in zip(self.pairs, self.chosen, strict=True):
            keywords = {name: x[a] for name, x in each.items()}
            if a != b:
                keywords |= {f"other_{name}": x[b] for name, x in each.items()}
                keywords["other"] = positions[b]
            found.append(self.distinct[k](positions[a], **keywords))
        return with_joint_jackknife(JointEstimate(tuple(found), self.names))


def _are_one(first: Tracer, second: Tracer) -> bool:
    if isinstance(first, CataloguePlan) and isinstance(second, CataloguePlan):
        is_alike = first.survey == second.survey.stating(*first.survey.stated)
        return is_alike and are_equal(first.randoms, second.randoms) is True
    return True  # Boxes with the same options differ at most in their patches.


def _require_alike(plans: Sequence[Tracer]) -> None:
    first = plans[0].region
    for k, plan in enumerate(plans):
        region = plan.region
        if isinstance(plan, CataloguePlan) and len(plan.randoms.sides) > 1:
            raise ValueError(
                "Each plan must have one set of randoms; prepare_joint makes the pairs."
            )
        ours, theirs = (x.options._asdict() | x.options.view._asdict() for x in (first, region))
        differ = [
            x
            for x in ours
            if x not in (*OWN_OPTIONS, "view") and not np.array_equal(ours[x], theirs[x])
        ]
        differ += ["edges"] * (not np.array_equal(first.edges, region.edges))
        differ += ["randoms, or none"] * (type(first) is not type(region))
        if first.frame is not None and region.frame is not None:
            differ += ["frame"] * (not first.frame.is_equivalent_frame(region.frame))
        if differ:
            raise ValueError(
                f"Plan {k} differs from plan 0 in {differ[0]}; make every plan with the same bins "
                "and options."
            )
    if isinstance(first, Periodic):
        _require_same_patches([plan.patches for plan in plans])


def _require_same_patches(patches: Sequence[Patches | None]) -> None:
    marks = {x and (x.names or np.asarray(x.centres).tobytes()) for x in patches}
    if len(marks) > 1:
        raise ValueError(
            "The plans have different patches, so no joint jackknife. Pass patches to "
            "prepare_joint instead, or give every plan the same centres or the same labels."
        )


def _remade(plans: Sequence[Tracer], patches: ArrayLike | None) -> Tracer:
    """The plan for the randoms of one plan or of two."""
    region = plans[0].region
    frame = next((x.region.frame for x in plans if x.region.frame is not None), None)
    options = region.options._replace(patches=patches, frame=frame)
    sets = [x.point_sets()[0] for x in plans]
    return catalogue_plan(named_randoms(*(*sets, [None] * 4)[:2]), region.edges, options)


def _in_patches(plans: Sequence[Tracer], given: ArrayLike) -> list[Tracer]:
    """A number of patches is laid out over all the randoms together."""
    if isinstance(given, Patches) and not given.names:
        given = given.centres
    if len(plans) > 1 and np.ndim(given) == 1:
        raise ValueError(
            "These catalogues have their own randoms, so give the labels of each set to its own "
            "plan; prepare_joint takes a number of patches, or their centres."
        )
    surveys = [plan.survey for plan in plans if isinstance(plan, CataloguePlan)]
    if len(surveys) > 1 and np.ndim(given) == 0:
        first = surveys[0]
        x = np.concatenate([survey.given for survey in surveys])
        space = space_of(x, first.options.units_per_degree if first.sky else None, first.periods)[0]
        given = divide_field(space, given, first.label).centres
    return [_remade([plan], given) for plan in plans]


def _crossed(first: Tracer, second: Tracer) -> Tracer:
    patches = None
    if first.patches is not None and second.patches is not None:
        patches = first.patches.as_given()
        if first.patches.names:
            patches = np.concatenate([patches, second.patches.as_given()])
    return _remade([first, second], patches)
