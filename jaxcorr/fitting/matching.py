"""Whether measurements are the ones that an estimate came from."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxcorr._support.arithmetic import matmul, nan_unless
from jaxcorr._support.arrays import is_traced
from jaxcorr._support.compiling import compiled
from jaxcorr._support.messages import warn
from jaxcorr._support.pytree import replace
from jaxcorr._support.types import Array
from jaxcorr.estimator.expectation import Forward
from jaxcorr.estimator.response import Response
from jaxcorr.estimator.result import Estimate


def require_match(
    estimate: Estimate, fields: list[Forward], field_weights: Any, strict: bool
) -> Estimate:
    """Refuse other measurements or, unless `strict`, warn of them. Traced, they give NaN."""
    for field in fields:
        if not field.bins.asks_for_the_same(estimate.bins):
            raise ValueError(
                "geometry and estimate have different bins; pass the estimate's geometry."
            )
    weights = np.ones(len(fields)) if field_weights is None else field_weights
    matches = _matches(
        estimate.equations.response, [(x.response, x.scale) for x in fields], weights
    )
    if is_traced(matches):
        return replace(
            estimate, correlation=nan_unless(matches | (not strict), estimate.correlation)
        )
    if not np.asarray(matches):
        problem = (
            "The estimate was made with another geometry, or other weights or templates, so the "
            "model would not be measured as the data were; fit with the estimate's own plan."
        )
        if strict:
            raise ValueError(problem)
        warn(problem)
    return estimate


@compiled(light=True)
def _matches(response: Response, fields: list[tuple[Response, Array]], weights: Any) -> Array:
    """Whether these responses, stacked, have the same M and pair weights."""
    responses = [response, *(x for x, _ in fields)]
    scales = jnp.stack([x for _, x in fields])
    shares = (scales / scales.max()) ** 2 * jnp.ravel(jnp.asarray(weights))
    count = max(len(each.normal) for each in responses)
    theirs, *ours = (
        jnp.pad(
            jnp.concatenate([each.pair_weight[None], each.normal]), (0, count - len(each.normal))
        )
        for each in responses
    )
    difference = theirs - matmul(jnp.stack(ours, axis=-1), shares / shares.sum())
    coarse = any(each.normal.dtype != jnp.float64 for each in responses)
    return jnp.abs(difference).max() <= (2e-4 if coarse else 1e-6) * theirs[0].max()
