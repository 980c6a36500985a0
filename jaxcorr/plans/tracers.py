"""The pairs between several catalogues: tracers, or slices of a survey."""

from collections.abc import Sequence

import numpy as np

from jaxcorr.catalogues.pair import ObjectPair
from jaxcorr.catalogues.periodic import Periodic
from jaxcorr.catalogues.positions import space_of
from jaxcorr.estimator.measurement import pairs_of
from jaxcorr.geometry.patches import Patches, divide_field
from jaxcorr.plans.surveys import SurveyPair, catalogue_pair, named_randoms
from jaxcorr.support.pytree import are_equal
from jaxcorr.support.types import ArrayLike

# The options that tracers may differ in. A cross-correlation takes the first one's.
OWN_OPTIONS = ("area", "frame", "engine", "mesh")


def pairs_between(
    plans: Sequence[ObjectPair], patches: ArrayLike | None
) -> tuple[tuple[ObjectPair, ...], tuple[int, ...]]:
    """The distinct pairs of these catalogues, and which of them each pair of catalogues has."""
    _require_alike(plans)
    like = [next(j for j, x in enumerate(plans) if _are_one(x, plan)) for plan in plans]
    # Tracers that share their randoms share what any of them says of the randoms' weights.
    stated = {k for k, plan in zip(like, plans, strict=True) if plan.region.stated[0]}
    own = {k: plans[k].stating(k in stated) for k in sorted(set(like))}
    if patches is not None:
        own = dict(zip(own, _in_patches(list(own.values()), patches), strict=True))
    _require_same_patches([plan.region.patches for plan in own.values()])
    keys = [(like[a], like[b]) for a, b in pairs_of(len(plans))]
    distinct = list(dict.fromkeys(keys))
    made = (own[a] if a == b else _crossed(own[a], own[b]) for a, b in distinct)
    return tuple(made), tuple(map(distinct.index, keys))


def _are_one(first: ObjectPair, second: ObjectPair) -> bool:
    if isinstance(first, SurveyPair) and isinstance(second, SurveyPair):
        is_alike = first.survey == second.survey.stating(*first.survey.stated)
        return is_alike and are_equal(first.randoms, second.randoms) is True
    return True  # Boxes with the same options differ at most in their patches.


def _require_alike(plans: Sequence[ObjectPair]) -> None:
    first = plans[0].region
    for k, plan in enumerate(plans):
        region = plan.region
        if plan.crossed:
            raise ValueError(
                "Each plan must have one set of randoms; prepare_joint makes the pairs."
            )
        ours: dict[str, ArrayLike] = first.options.by_name()
        theirs: dict[str, ArrayLike] = region.options.by_name()
        differ = [
            x for x in ours if x not in OWN_OPTIONS and not np.array_equal(ours[x], theirs[x])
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
        _require_same_patches([plan.region.patches for plan in plans])


def _require_same_patches(patches: Sequence[Patches | None]) -> None:
    marks = {x and (x.names or np.asarray(x.centres).tobytes()) for x in patches}
    if len(marks) > 1:
        raise ValueError(
            "The plans have different patches, so no joint jackknife. Pass patches to "
            "prepare_joint instead, or give every plan the same centres or the same labels."
        )


def _remade(plans: Sequence[ObjectPair], patches: ArrayLike | None) -> ObjectPair:
    """The plan for the randoms of one plan or of two."""
    region = plans[0].region
    frame = next((x.region.frame for x in plans if x.region.frame is not None), None)
    options = region.options._replace(patches=patches, frame=frame)
    sets = [x.point_sets()[0] for x in plans]
    return catalogue_pair(named_randoms(*(*sets, [None] * 4)[:2]), region.edges, options)


def _in_patches(plans: Sequence[ObjectPair], given: ArrayLike) -> list[ObjectPair]:
    """A number of patches is laid out over all the randoms together."""
    if isinstance(given, Patches) and not given.names:
        given = given.centres
    if len(plans) > 1 and np.ndim(given) == 1:
        raise ValueError(
            "These catalogues have their own randoms, so give the labels of each set to its own "
            "plan; prepare_joint takes a number of patches, or their centres."
        )
    surveys = [plan.survey for plan in plans if isinstance(plan, SurveyPair)]
    if len(surveys) > 1 and np.ndim(given) == 0:
        first = surveys[0]
        x = np.concatenate([survey.given for survey in surveys])
        space = space_of(x, first.options.units_per_degree if first.sky else None, first.periods)[0]
        given = divide_field(space, given, first.label).centres
    return [_remade([plan], given) for plan in plans]


def _crossed(first: ObjectPair, second: ObjectPair) -> ObjectPair:
    patches = None
    if first.region.patches is not None and second.region.patches is not None:
        patches = first.region.patches.as_given()
        if first.region.patches.names:
            patches = np.concatenate([patches, second.region.patches.as_given()])
    return _remade([first, second], patches)
