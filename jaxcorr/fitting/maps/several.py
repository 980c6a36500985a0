"""The fit of a `Coregional` model to several maps themselves."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxcorr.estimator.measurement import Measured
from jaxcorr.fitting.dependence import require_independent_maps
from jaxcorr.fitting.factors import (
    as_joint_model,
    factored,
    free_entries,
    in_matrices,
    trial_models,
)
from jaxcorr.fitting.joint import count_of
from jaxcorr.fitting.maps.fit import Vecchia, domain_of, maximise, prepared
from jaxcorr.fitting.maps.restricted import Restricted
from jaxcorr.fitting.maps.search import LEAST_SIGNAL, SHARES
from jaxcorr.fitting.parameters import example_of, to_vector
from jaxcorr.fitting.result import Fit, spoilt_unless
from jaxcorr.fitting.verdict import warn_of_faults
from jaxcorr.models.base import Sum
from jaxcorr.models.checks import traceable
from jaxcorr.models.coregional import Coregional, term_of
from jaxcorr.models.families import Nugget
from jaxcorr.support.arithmetic import divide, matmul
from jaxcorr.support.compiling import compiled
from jaxcorr.support.types import Array, Float, Map, PyTree


def fit_maps(
    measured: Measured,
    layout: Vecchia,
    maps: Sequence[Map],
    means: Float[Array, " maps"],
    model: PyTree,
    fixed: str | Sequence[str],
    names: Sequence[str] = ("a", "b"),
) -> Fit:
    """The fit to checked maps with these means, without its prediction and offset."""
    model = as_joint_model(model, len(maps))
    own, free = free_entries(model, len(maps), fixed)
    domain = domain_of(measured)
    traceable(domain, example_of(Sum(model.models), domain.extent))
    data, model = prepared(measured, layout, maps, model, free)
    independent = require_independent_maps(measured, data.columns[:, -1], data.trust, names)
    fit = in_matrices(maximise(measured, layout, data, *_starts(data, model), free, means)[0], free)
    warn_of_faults(fit, own, domain._replace(extent=data.extents), "the maps")
    return spoilt_unless(independent, fit)


@compiled(light=True)
def _starts(
    data: Restricted, model: Coregional
) -> tuple[Coregional, Float[Array, "starts parameters"]]:
    """One factored model, and the entries of many. They share out the maps' covariance."""
    values = (data.trust * data.columns[:, -1]).reshape(len(data.units), -1)
    noise = (data.trust**2 * data.noise).reshape(values.shape).sum(axis=1) / data.freedoms
    values /= jnp.sqrt(data.freedoms)[:, None]
    whole = matmul(values, values.T)
    whole -= jnp.diag(jnp.minimum(noise, (1 - LEAST_SIGNAL) * jnp.diagonal(whole)))
    whole *= data.units * data.units[:, None]
    white = np.array([isinstance(each, Nugget) for each in model.models])
    shares = np.where(white, 1 - SHARES[:, None], SHARES[:, None] / max(1, np.sum(~white)))
    if all(matrix is not None for matrix in model.matrices):
        shares = shares[:1]
    trials = trial_models(model, data.extents)

    def start(k: Array, share: Array) -> Coregional:
        inner = jax.tree.map(lambda x: x[k], trials)
        variances = jnp.stack([each(jnp.zeros(())) for each in inner])
        guesses = divide(share, variances, variances > 0)[:, None, None] * whole
        trial = model.with_terms(map(term_of, model.matrices, inner))
        return factored(trial, guesses.astype(whole.dtype))

    k, row = np.indices((count_of(trials), len(shares))).reshape(2, -1)
    batch = jax.vmap(start)(k, shares[row])
    return jax.tree.map(lambda x: x[0], batch), jax.vmap(to_vector)(batch)
