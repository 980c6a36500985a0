"""Whether forward models are those of the fields that an estimate came from."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from jaxcorr.bins.membership import Bins
from jaxcorr.estimator.expectation import Forward
from jaxcorr.estimator.response import Response
from jaxcorr.estimator.result import Estimate
from jaxcorr.support.arithmetic import matmul, nan_unless
from jaxcorr.support.arrays import is_traced
from jaxcorr.support.compiling import compiled
from jaxcorr.support.pytree import replace
from jaxcorr.support.types import Array, ArrayLike, Flag, Scalar

# Responses match if they differ by this share of the largest pair weight, in float64 and float32.
FINE, COARSE = 1e-6, 2e-4
# A rebinned estimate's may be from an M in other bins, and so differ by this share.
REBINNED = 0.02


def require_match(
    estimate: Estimate, forwards: Sequence[Forward], field_weights: ArrayLike | None, leeway: float
) -> Estimate:
    """Refuse other measurements; traced, they give NaN. They may differ by this `leeway`."""
    if not all(forward.bins.asks_for_the_same(estimate.bins) for forward in forwards):
        raise ValueError("geometry and estimate have different bins; pass the estimate's geometry.")
    weights = np.ones(len(forwards)) if field_weights is None else field_weights
    own, responses = estimate.equations.response, [forward.response for forward in forwards]
    if estimate.bins.is_rebinned and not all(x.bins.is_rebinned for x in forwards):
        # A plan that was made in the wider bins has other hidden ones, and its own smoothing.
        is_plain = estimate.equations.smooth is None and not any(x.smoothing for x in forwards)
        own, leeway = _shown(own, estimate.bins, is_plain), max(leeway, REBINNED)
        responses = [_shown(x.response, x.bins, is_plain) for x in forwards]
    matches = _matches(own, responses, [x.scale for x in forwards], weights, leeway)
    if is_traced(matches):
        return replace(estimate, correlation=nan_unless(matches, estimate.correlation))
    if not matches:
        raise ValueError(
            "The estimate was made with another geometry, or other weights or templates, so the "
            "model would not be measured as the data were; fit with the estimate's own plan."
        )
    return estimate


def _shown(response: Response, bins: Bins, with_matrix: bool) -> Response:
    """What `_matches` compares, in the bins that are shown."""
    normal = response.normal[bins.visible][:, bins.visible] * with_matrix
    return replace(response, normal=normal, pair_weight=response.pair_weight[bins.visible])


@compiled(light=True)
def _matches(
    joint: Response,
    responses: list[Response],
    scales: list[Scalar],
    weights: ArrayLike,
    leeway: Scalar | float,
) -> Flag:
    """Whether the fields' responses, stacked, have the joint one's M and pair weights."""
    every = [joint, *responses]
    count = max(len(response.normal) for response in every)

    def table(response: Response) -> Array:
        rows = jnp.concatenate([response.pair_weight[None], response.normal])
        return jnp.pad(rows, (0, count - len(response.normal)))

    sizes = jnp.stack(scales)
    shares = (sizes / sizes.max()) ** 2 * jnp.ravel(jnp.asarray(weights))
    stacked = matmul(jnp.stack(list(map(table, responses)), axis=-1), shares / shares.sum())
    fine = all(response.normal.dtype == jnp.float64 for response in every)
    tolerance = jnp.maximum(FINE if fine else COARSE, leeway) * joint.pair_weight.max()
    return jnp.abs(table(joint) - stacked).max() <= tolerance
