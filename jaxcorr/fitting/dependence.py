"""Maps that are combinations of each other, as shares of a whole are. No joint fit can take them.

Such a combination has no variance at any separation. A fit explains that by an ever longer length.
"""

from collections.abc import Sequence
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcorr.estimator.measurement import Measured
from jaxcorr.estimator.result import Estimate
from jaxcorr.support.arithmetic import divide, epsilon, matmul, safe_sqrt
from jaxcorr.support.arrays import is_false
from jaxcorr.support.compiling import compiled
from jaxcorr.support.types import Array, Flag, Float, Scalar

# Maps are dependent if a combination keeps under this share of their variance, which allows for
# values that were rounded to a hundredth of their scatter. Stated noise may explain so little.
ROUNDED = 1e-4
# Otherwise, and in sums over distinct samples, it must vanish to so many units in the last place.
EXACT_ULPS = 64
# With fewer shared samples than this for each map, a combination may be so small by chance.
FEWEST = 3
# A map takes part in the combination if it has this share of the largest coefficient.
INVOLVED = 0.02

Joined: TypeAlias = Float[Array, " joined"]  # The maps, end to end.
Columns: TypeAlias = Float[Array, "joined columns"]  # The last holds their residuals.


def require_independent_maps(
    measured: Measured, columns: Columns, trust: Joined, names: Sequence[str]
) -> Flag:
    """Refuse maps that are dependent where all are fully trusted. Traced, they give False."""
    return _require(*_of_samples(measured, columns, trust), names)


def require_independent_bins(found: Estimate) -> Flag:
    """Refuse maps whose pair sums show them to be dependent. Traced, they give False."""
    return _require(*_of_sums(found), found.names)


def _require(independent: Flag, combination: Float[Array, " maps"], names: Sequence[str]) -> Flag:
    if is_false(independent):
        sizes = np.abs(combination)
        involved = np.array(names)[sizes > INVOLVED * sizes.max()]
        raise ValueError(
            f"The maps {', '.join(involved)} are linearly dependent: one is a copy, a multiple or "
            "a sum of the others, as when shares add up to a whole. Leave one out. If they do "
            "differ a little, fit their difference in its place."
        )
    return independent


@compiled(light=True)
def _of_samples(
    measured: Measured, columns: Columns, trust: Joined
) -> tuple[Flag, Float[Array, " maps"]]:
    maps = len(measured.detectors)
    shared = (trust.reshape(maps, -1) == 1).all(axis=0)
    values = columns[:, -1].reshape(maps, -1) * shared
    values = (values - divide(values.sum(axis=1), shared.sum(), shared.any())[:, None]) * shared
    least, combination = _weakest(matmul(values, values.T)[None])
    is_stated = all(
        x.exposure is not None or x.noise_variance is not None for x in measured.detectors
    )
    floor = EXACT_ULPS * epsilon(values) if is_stated else ROUNDED
    return ~(least < floor) | (shared.sum() < FEWEST * (maps + 1)), combination


@compiled(light=True)
def _of_sums(found: Estimate) -> tuple[Flag, Float[Array, " maps"]]:
    estimates = found.estimates
    count = min(each.bins.count for each in estimates)  # Wider fields hide more.
    sums = jnp.stack([each.equations.naive[:count] for each in estimates], axis=1)
    (a, b), maps = np.transpose(found.pairs), len(found.names)
    matrices = jnp.zeros((len(sums), maps, maps), sums.dtype)
    least, combination = _weakest(matrices.at[:, a, b].set(sums).at[:, b, a].set(sums))
    # A pair's sums add up to zero, so each bin but one gives a condition.
    bins = estimates[0].equations.response.populated.sum()
    return ~(least < EXACT_ULPS * epsilon(sums)) | (bins < 3), combination


def _weakest(matrices: Float[Array, "bins maps maps"]) -> tuple[Scalar, Float[Array, " maps"]]:
    """How nearly all the matrices send one combination of standardised maps to zero, and which."""
    roots = safe_sqrt(jnp.abs(matrices.diagonal(axis1=1, axis2=2)).max(axis=0))
    scales = divide(1, roots, roots > 0)
    rows = (scales[:, None] * matrices * scales).reshape(-1, len(scales))
    # A map that is constant is no combination of the others.
    rows = jnp.concatenate([rows, jnp.diag(roots == 0).astype(rows.dtype)])
    _, values, vectors = jnp.linalg.svd(lax.stop_gradient(rows), full_matrices=False)
    return values[-1], vectors[-1]
