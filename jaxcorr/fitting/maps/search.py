"""The search for the highest peak of a map's likelihood."""

import functools
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcorr.fitting.maps.descent import descend
from jaxcorr.fitting.maps.restricted import Restricted
from jaxcorr.fitting.parameters import (
    GUESSES,
    LENGTHS,
    Free,
    Vector,
    candidates,
    entry_names,
    entry_owners,
    from_vector,
    is_unset,
    to_vector,
)
from jaxcorr.fitting.peak import Peak
from jaxcorr.models.base import parameters, with_values
from jaxcorr.support.arrays import is_false
from jaxcorr.support.compiling import compiled
from jaxcorr.support.types import Array, Float, Index, PyTree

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

Starts: TypeAlias = Float[Array, "starts parameters"]


class _Scan(NamedTuple):
    """The likelihood along a range, and its best other peaks."""

    ranges: Float[Array, " steps"]
    likelihood: Float[Array, " steps"]  # It sums to one.
    peaks: Float[Array, "peaks parameters"]
    rises: Float[Array, " peaks"]  # In the deviance, over that of the peak that was scanned about.


def highest_peak(
    data: Restricted, rough: list[Restricted], model: PyTree, starts: Starts, free: Free
) -> Peak:
    """Search each of the `rough` copies in turn, cheapest first, and then `data` itself."""
    stages = [*rough, data]
    shape = from_vector(model, starts[0])
    climb = functools.partial(descend, model=shape, free=free)
    values = _likeliest(stages[0], shape, starts)
    for stage in rough:
        values = climb(stage, start=values, ease=ROUGH_EASE).values
    peak = climb(data, start=values, ease=1.0)
    for k in np.flatnonzero(rippled(model) & free).tolist():
        # Only the exact likelihood has the finest ripples.
        scanned = data if data.blocks.knots is None or not rough else rough[-1]
        scan = _along_the_ridge(scanned, shape, peak, free, k)
        for trial, rise in zip(scan.peaks, scan.rises, strict=True):
            if not is_false(rise < PEAK_MARGIN):
                other = climb(data, start=trial, ease=1.0)
                higher = other.deviance < peak.deviance
                peak = jax.tree.map(functools.partial(jnp.where, higher), other, peak)
        peak = _widened(peak, scan, free, k)
    return peak


def rippled(model: PyTree) -> Free:
    """The entries in which the likelihood has many peaks: the ranges of spherical models."""
    return (entry_owners(model) == "spherical") & (entry_names(model) == "length")


def starts_for(data: Restricted, model: PyTree, free: Free) -> Starts:
    """Guesses for all that is free, and for only what the user left unset."""
    listed = parameters(model)
    firsts = np.cumsum([0, *(np.size(x.value) for x in listed)])
    guessed = [
        None if x.owner and free[k] and x.name in (*GUESSES, *LENGTHS, "angle") else x.value
        for x, k in zip(listed, firsts, strict=False)
    ]
    return _guesses(data, with_values(model, guessed), model)


@compiled(light=True)
def _guesses(data: Restricted, *models: PyTree) -> Starts:
    variance = jnp.sum((data.trust * data.columns[:, -1]) ** 2) / data.freedom
    noise = jnp.sum(data.trust**2 * data.noise) / data.freedom
    variance = (
        jnp.maximum(variance - noise, LEAST_SIGNAL * variance) * data.units[0] * data.units[0]
    )

    def of(model: PyTree) -> Array:
        if not is_unset(model):
            return to_vector(model)[None]
        rows = jax.vmap(to_vector)(jax.tree.map(jnp.asarray, candidates(model, data.extents)))
        listed = parameters(model)
        unset = np.repeat([x.value is None for x in listed], [np.size(x.value) for x in listed])
        unset &= entry_names(model) == "amplitude"
        white = entry_owners(model) == "nugget"
        shares = np.where(white, 1 - SHARES[:, None], SHARES[:, None] / max(1, sum(unset & ~white)))
        return jnp.where(unset, variance * shares[:, None], rows).reshape(-1, len(unset))

    distinct = {jax.tree.structure(model): model for model in models}
    return jnp.concatenate(list(map(of, distinct.values()))).astype(data.units.dtype)


def _deviances(data: Restricted, model: PyTree, trials: Starts) -> Float[Array, " starts"]:
    found = lax.map(lambda values: data.deviance(from_vector(model, values)), trials)
    return jnp.where(jnp.isnan(found), jnp.inf, found)


@compiled()
def _likeliest(data: Restricted, model: PyTree, starts: Starts) -> Vector:
    return starts[jnp.argmin(_deviances(data, model, starts))]


@compiled()
def _along_the_ridge(
    data: Restricted, model: PyTree, peak: Peak, free: Free, k: Index | int
) -> _Scan:
    factors = jnp.exp(RANGE_STEPS.astype(peak.values.dtype))
    trials = peak.values * factors[:, None] ** peak.ridge(free, k)
    deviances = _deviances(data, model, trials)
    rises = deviances - deviances[np.argmax(RANGE_STEPS == 0)]
    walled = jnp.pad(rises, 1, constant_values=jnp.inf)
    is_other_peak = (rises < walled[:-2]) & (rises < walled[2:]) & (RANGE_STEPS != 0)
    peaks = jnp.where(is_other_peak, rises, jnp.inf)
    best = jnp.argsort(peaks)[:PEAKS]
    return _Scan(trials[:, k], jax.nn.softmax(-rises / 2), trials[best], peaks[best])


@compiled(light=True)
def _widened(peak: Peak, scan: _Scan, free: Free, k: Index | int) -> Peak:
    """The peak with the range as uncertain as the whole scan says, and not as one ripple does."""
    local = (peak.errors(free)[k] / peak.sizes[k]) ** 2
    whole = jnp.sum(scan.likelihood * jnp.log(scan.ranges / peak.values[k]) ** 2)
    excess = jnp.where(whole > local, 1 / local - 1 / whole, 0)
    return peak._replace(fisher=jnp.asarray(peak.fisher).at[k, k].add(-excess))
