"""The search for the highest peak of a map's likelihood."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcorr.fitting.factors import factored
from jaxcorr.fitting.maps.descent import descend
from jaxcorr.fitting.maps.restricted import Restricted
from jaxcorr.fitting.parameters import GUESSES, LENGTHS, candidates, with_amplitudes
from jaxcorr.fitting.peak import Peak
from jaxcorr.models.base import Parameter, parameters, with_values
from jaxcorr.models.coregional import Coregional
from jaxcorr.models.entries import Free, entry_names, entry_owners, from_vector
from jaxcorr.support.arithmetic import divide, matmul
from jaxcorr.support.arrays import is_false
from jaxcorr.support.compiling import compiled
from jaxcorr.support.types import Array, Float, Index, PyTree, Scalar

# Starts give these shares of the map's variance to the correlated terms, and the rest to a nugget.
SHARES = np.array([0.01, 0.1, 0.5, 0.9, 0.999])
# However much noise is stated, the model starts with this share of the variance.
LEAST_SIGNAL = 0.01
# A rough copy of the likelihood is only searched to this multiple of the usual tolerance.
ROUGH_EASE = 100.0
# A spherical model's range is scanned over these steps in its logarithm. So many other peaks are
# climbed, if their deviance is within this of the first one's.
RANGE_STEPS = 0.04 * np.arange(-27, 36)
PEAKS, PEAK_MARGIN = 3, 4.0


class _Scan(NamedTuple):
    """The likelihood along a range, and its best other peaks."""

    ranges: Float[Array, " steps"]
    likelihood: Float[Array, " steps"]  # It sums to one.
    peaks: list[PyTree]
    rises: Float[Array, " peaks"]  # In the deviance, over that of the peak that was scanned about.


def highest_peak(data: Restricted, rough: list[Restricted], model: PyTree, free: Free) -> Peak:
    """Search each of the `rough` copies in turn, cheapest first, and then `data` itself."""
    start = _likeliest([*rough, data][0], _starts(data, model, free))
    for stage in rough:
        start = descend(stage, start, free, ROUGH_EASE).model
    peak = descend(data, start, free, 1.0)
    for k in np.flatnonzero(rippled(start) & free).tolist():
        # Only the exact likelihood has the finest ripples.
        scanned = data if data.blocks.knots is None or not rough else rough[-1]
        scan = _along_the_ridge(scanned, peak, free, k)
        for trial, rise in zip(scan.peaks, scan.rises, strict=True):
            if not is_false(rise < PEAK_MARGIN):
                other = descend(data, trial, free, 1.0)
                higher = other.deviance < peak.deviance
                peak = jax.tree.map(functools.partial(jnp.where, higher), other, peak)
        peak = _widened(peak, scan, free, k)
    return peak


def rippled(model: PyTree) -> Free:
    """The entries in which the likelihood has many peaks: the ranges of spherical models."""
    return (entry_owners(model) == "spherical") & (entry_names(model) == "length")


def _starts(data: Restricted, model: PyTree, free: Free) -> PyTree:
    """A batch of guesses for what the user left unset and, for one map, for all that is free."""
    if isinstance(model, Coregional):
        return _guesses(data, model)
    listed = parameters(model)
    firsts = np.cumsum([0, *(np.size(x.value) for x in listed)])
    guessed = [
        None if x.owner and free[k] and x.name in (*GUESSES, *LENGTHS, "angle") else x.value
        for x, k in zip(listed, firsts, strict=False)
    ]
    return _guesses(data, with_values(model, guessed), model)


@compiled(light=True)
def _guesses(data: Restricted, *models: PyTree) -> PyTree:
    values = (data.trust * data.columns[:, -1]).reshape(len(data.units), -1)
    noise = (data.trust**2 * data.noise).reshape(values.shape).sum(axis=1) / data.freedoms
    values /= jnp.sqrt(data.freedoms)[:, None]
    whole = matmul(values, values.T)
    whole -= jnp.diag(jnp.minimum(noise, (1 - LEAST_SIGNAL) * jnp.diagonal(whole)))
    whole *= data.units * data.units[:, None]
    distinct = {jax.tree.structure(model): model for model in models}
    batches = [_sharing(whole, model, data.extents) for model in distinct.values()]
    return jax.tree.map(lambda *x: jnp.concatenate(x).astype(whole.dtype), *batches)


def _sharing(whole: Float[Array, "maps maps"], model: PyTree, extents: Array) -> PyTree:
    """The model's `candidates`, with each way to share out the maps' covariance among its terms."""
    name = "matrix" if isinstance(model, Coregional) else "amplitude"
    sizes = [x for x in parameters(model) if x.name == name]
    is_white = [x.owner.startswith("nugget") for x in sizes if x.value is None]

    def start(trial: PyTree, share: Scalar) -> PyTree:
        def portion(size: Parameter) -> Array:
            correlated = share / max(1, is_white.count(False))
            return whole * (1 - share if size.owner.startswith("nugget") else correlated)

        if not isinstance(model, Coregional):
            return with_amplitudes(model, trial, lambda size: portion(size)[0, 0])
        variances = jnp.stack([each(jnp.zeros(())) for each in trial.models])[:, None, None]
        guesses = divide(jnp.stack(list(map(portion, sizes))), variances, variances > 0)
        return factored(model, trial, guesses.astype(whole.dtype))

    every = jax.vmap(jax.vmap(start, (0, None)), (None, 0))
    shares = (SHARES if is_white else SHARES[:1]).astype(whole.dtype)
    batch = every(candidates(model, extents), shares)
    return jax.tree.map(lambda x: lax.collapse(x, 0, 2), batch)


def _deviances(data: Restricted, trials: PyTree) -> Float[Array, " trials"]:
    found = lax.map(data.deviance, trials)
    return jnp.where(jnp.isnan(found), jnp.inf, found)


@compiled()
def _likeliest(data: Restricted, starts: PyTree) -> PyTree:
    best = jnp.argmin(_deviances(data, starts))
    return jax.tree.map(lambda x: x[best], starts)


@compiled()
def _along_the_ridge(data: Restricted, peak: Peak, free: Free, k: Index | int) -> _Scan:
    factors = jnp.exp(RANGE_STEPS.astype(peak.sizes.dtype))
    trials = peak.values * factors[:, None] ** peak.ridge(free, k)
    model_at = functools.partial(from_vector, peak.model)
    deviances = _deviances(data, jax.vmap(model_at)(trials))
    rises = deviances - deviances[np.argmax(RANGE_STEPS == 0)]
    walled = jnp.pad(rises, 1, constant_values=jnp.inf)
    is_other_peak = (rises < walled[:-2]) & (rises < walled[2:]) & (RANGE_STEPS != 0)
    peaks = jnp.where(is_other_peak, rises, jnp.inf)
    best = jnp.argsort(peaks)[:PEAKS]
    others = list(map(model_at, trials[best]))
    return _Scan(trials[:, k], jax.nn.softmax(-rises / 2), others, peaks[best])


@compiled(light=True)
def _widened(peak: Peak, scan: _Scan, free: Free, k: Index | int) -> Peak:
    """The peak with the range as uncertain as the whole scan says, and not as one ripple does."""
    local = (peak.errors(free)[k] / peak.sizes[k]) ** 2
    whole = jnp.sum(scan.likelihood * jnp.log(scan.ranges / peak.values[k]) ** 2)
    excess = jnp.where(whole > local, 1 / local - 1 / whole, 0)
    return peak._replace(fisher=jnp.asarray(peak.fisher).at[k, k].add(-excess))
