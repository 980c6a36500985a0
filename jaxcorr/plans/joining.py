"""`prepare_joint`."""

from collections.abc import Mapping, Sequence

from jaxcorr.estimator.result import number_of
from jaxcorr.plans.plan import JointPlan, Plan
from jaxcorr.support.compiling import numpy_promotion
from jaxcorr.support.types import ArrayLike


@numpy_promotion
def prepare_joint(
    plans: Sequence[Plan] | Mapping[str, Plan],
    *,
    noise_covariance: Mapping[tuple[int | str, int | str], ArrayLike] | None = None,
    patches: ArrayLike | None = None,
) -> JointPlan:
    """Join the plans of several maps, or of several catalogues, to measure all their pairs.

    Args:
        plans: One for each map, from `prepare` or `prepare_counts` on one geometry; or one for
            each catalogue, from `prepare_catalogue` with the same bins. A dictionary names them.
            Maps with the same weights share their work, and may be given the same plan.
        noise_covariance: For pairs of maps whose noise is correlated at one sample, its covariance:
            one number or a map, as in `{(0, 1): 0.3}`. Its bias is removed.
        patches: For a joint jackknife, as for `prepare`. By default they are the plans' own.

    Examples:
        >>> grid = jc.Grid((8, 8), [0, 2, 5, 10])
        >>> plan = jc.prepare_joint([jc.prepare(grid)] * 3)
        >>> found = plan(np.random.default_rng(0).normal(size=(3, 8, 8)))
        >>> found[0, 2].correlation.shape, found.correlation.shape
        ((3,), (18,))
    """
    if not isinstance(plans, Sequence | Mapping) or not len(plans):
        raise TypeError("plans must be a list or a dictionary, with a plan for each map.")
    names = tuple(map(str, plans if isinstance(plans, Mapping) else range(len(plans))))
    each = list(plans.values() if isinstance(plans, Mapping) else plans)
    noise = {} if noise_covariance is None else noise_covariance
    if not isinstance(noise, Mapping) or not all(
        isinstance(x, tuple) and len(x) == 2 for x in noise
    ):
        raise TypeError("noise_covariance must be a dictionary of pairs, as in {(0, 1): 0.3}.")
    if not all(isinstance(x, Plan) and type(x.fields) is type(each[0].fields) for x in each):
        kinds = sorted({type(plan).__name__ for plan in each})
        raise TypeError(f"plans must all be of maps or all of catalogues, but holds {kinds}.")
    if any(plan.names for plan in each):
        raise TypeError("plans holds a joint plan; list the plan of each of its fields instead.")
    shared = {(number_of(a, names), number_of(b, names)): x for (a, b), x in noise.items()}
    return JointPlan(each[0].fields.joined([x.fields for x in each], shared, patches), names)
