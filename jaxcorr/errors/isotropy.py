"""Whether an estimate's sectors agree."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcorr.errors.error_bars import assumptions_for
from jaxcorr.errors.plug_in import as_coregional
from jaxcorr.estimator.assembly import shown_modes
from jaxcorr.estimator.measure import measure_pairs
from jaxcorr.estimator.measurement import Measured, Measurement
from jaxcorr.estimator.result import Estimate
from jaxcorr.simulate.observed import observe, sky_sampler
from jaxcorr.support.compiling import compiled
from jaxcorr.support.pytree import replace
from jaxcorr.support.types import Array, ArrayLike, Float, Key

# With the map itself these make 400, so that p-values fall on round numbers.
DRAWS = 399
# This many are simulated at once. It divides DRAWS, so one program serves them all.
BATCH = 21


class Isotropy(NamedTuple):
    """The result of a test of isotropy.

    Attributes:
        p_value: How often an isotropic field's sectors would differ this much.
        chi2: The sum of the squared, whitened differences.
        dof: Their number.
    """

    p_value: float
    chi2: float
    dof: int


def _contrasts(estimate: Estimate) -> Float[np.ndarray, "shown differences"]:
    """Orthonormal differences between the sectors of each ring, blind to any hidden mode."""
    from scipy.linalg import null_space

    if not estimate.bins.sectors:
        raise ValueError("The test of isotropy needs a geometry with sectors.")
    bins = estimate.bins
    usable = np.array(estimate.valid)
    rings = np.tile(np.eye(bins.shown), bins.sectors)
    contrasts = null_space(
        np.concatenate([rings, shown_modes(estimate), np.eye(len(usable))[~usable]])
    )
    if not contrasts.size:
        raise ValueError("No bin is valid in two sectors; use wider bins or fewer sectors.")
    return contrasts


def _squares(
    differences: Float[np.ndarray, "maps n"], covariance: Float[np.ndarray, "n n"]
) -> Float[np.ndarray, " maps"]:
    return np.sum(differences * np.linalg.solve(covariance, differences.T).T, axis=-1)


@compiled()
def _shapes(
    measured: Measured, noisy: Measured, sampler: Callable[[Key], Array], keys: Key
) -> Float[Array, "maps shown"]:
    def one(key: Key) -> Array:
        maps = observe(noisy, sampler, key).reshape(len(measured.detectors), -1)
        found = measure_pairs(measured, list(maps), [0.0] * len(maps))
        return jnp.concatenate([each.correlation for each in found])

    return jax.lax.map(one, keys, batch_size=min(BATCH, measured.geometry.engine.maps_at_once))


def _unmerged(part: Measurement) -> Measurement:
    """Without the blur of merged pixels, so that the finer ones need not be simulated."""
    own = [
        x if x.psf is None or not x.psf.only_merges else replace(x, psf=None)
        for x in part.detectors
    ]
    return replace(part, detectors=tuple(own))


def isotropy_test(
    measured: Measured, estimate: Estimate, maps: Sequence[ArrayLike], key: Key
) -> Isotropy:
    """Rank the maps' differences among those of maps from the isotropic model that fits best."""
    from scipy.linalg import block_diag

    contrasts = block_diag(*map(_contrasts, estimate.estimates))
    measured = measured.each(_unmerged)
    noisy, assumed = assumptions_for(measured, estimate, None, maps)
    model = as_coregional(assumed.kernels) if measured.several else assumed.model
    mean = assumed.means if measured.several else assumed.means[0]
    sampler = sky_sampler(measured, model, mean, np.inf)
    # The differences' covariance comes from the draws, so they must outnumber them.
    draws = max(DRAWS, 4 * contrasts.shape[1])
    shapes = _shapes(measured, noisy, sampler, jax.random.split(key, draws))
    # The map is pooled with the draws, so that under isotropy each is as likely to rank first.
    differences = np.concatenate([[estimate.correlation], shapes]).astype(float) @ contrasts
    differences -= differences.mean(axis=0)
    differences /= np.abs(differences).max() or 1
    covariance = np.atleast_2d(np.cov(differences.T))
    ridge = 1e-12 * (np.trace(covariance) + 1e-100)  # A smooth field leaves some differences nil.
    squares = _squares(differences, covariance + ridge * np.eye(len(covariance)))
    return Isotropy(float(np.mean(squares >= squares[0])), float(squares[0]), contrasts.shape[1])
