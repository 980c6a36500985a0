"""Error bars for an estimate of maps, with the statement of what they assume."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxcorr.bins.kernels import Kernel
from jaxcorr.errors.assumptions import Assumptions, assume
from jaxcorr.errors.covariances import accuracy_in_words, quickest_covariance
from jaxcorr.errors.intervals import Limits, Uncertainty
from jaxcorr.errors.plug_in import plug_in
from jaxcorr.errors.unstated import with_unstated_noise
from jaxcorr.estimator.describe import checked_maps
from jaxcorr.estimator.expectation import expectation
from jaxcorr.estimator.joint_result import joined
from jaxcorr.estimator.measure import measure
from jaxcorr.estimator.measurement import Joint, Measured, Measurement, coupling_of
from jaxcorr.estimator.result import Estimate
from jaxcorr.estimator.variogram import Variogram, semivariances
from jaxcorr.models.checks import Domain, traceable
from jaxcorr.models.coregional import Coregional
from jaxcorr.support.pytree import replace
from jaxcorr.support.types import ArrayLike


class ErrorBars(NamedTuple):
    """What `Plan.error_bars` gives.

    Attributes:
        estimate: The estimate with its covariance in every zero, or the variogram with its error.
        assumption: What the errors assume, in words. It is empty if they were kept as they were.
        limits: For one isotropic map and no model, a function that takes the `level` and the
            `reference` of `Plan.intervals` and gives its limits. Otherwise it is None.
    """

    estimate: Any
    assumption: str
    limits: Callable[[float, str | ArrayLike | None], Limits] | None = None


def map_error_bars(
    measured: Measured,
    found: Estimate | Variogram,
    model: Kernel | None,
    maps: Sequence[ArrayLike] | None,
) -> ErrorBars:
    """The errors that a model implies, or else one that is fitted to the estimate."""
    estimate = found.estimate if isinstance(found, Variogram) else found
    is_plain = not (measured.several or measured.geometry.bins.directed)
    limits, result = None, found
    if model is None and maps is not None and is_plain and found is estimate:
        uncertainty = Uncertainty.of(measured.parts[0], maps[0], estimate)
        result, method, limits = uncertainty.estimate, uncertainty.method, uncertainty.limits
    elif isinstance(found, Variogram):
        if measured.several:
            raise ValueError("A cross-variogram has no errors of its own; take its estimate's.")
        noisy, assumed = assumptions_for(measured, estimate, model, maps)
        covariance, accuracy = quickest_covariance(
            semivariances(noisy.parts[0]).measurement, assumed
        )
        result = found.with_error(np.sqrt(np.diagonal(covariance)))
        method = accuracy_in_words(accuracy)
    else:
        noisy, assumed = assumptions_for(measured, estimate, model, maps)
        covariance, accuracy = quickest_covariance(noisy.each(Measurement.in_field_zero), assumed)
        result = estimate.with_covariance(covariance, reference="field")
        method = accuracy_in_words(accuracy)
    if found is estimate and model is None:
        # A C that follows the map makes its errors follow its scatter, which would bias a fit.
        result = replace(result, prefers_model=True)
    return ErrorBars(result, "; ".join(filter(None, [_in_words(measured, model), method])), limits)


def mean_rates(measured: Measured, found: Estimate) -> ArrayLike | None:
    """The `mean` that a covariance takes, for maps with this estimate."""
    if not measured.any_counted:
        return None
    return jnp.maximum(found.means if measured.several else found.means[0], 0)


def assumptions_for(
    measured: Measured, found: Estimate, model: Kernel | None, maps: Sequence[ArrayLike] | None
) -> tuple[Measured, Assumptions]:
    """The measurement with any noise that was not stated, and the C of every two maps."""
    if isinstance(measured, Measurement) and measured.crossed:
        # The errors between two maps depend on each one's own correlation.
        joint, found = _with_own(measured, found, maps)
        is_between = model is not None and not isinstance(model, Coregional)
        noisy, assumed = assumptions_for(joint, found, None if is_between else model, maps)
        if model is not None and is_between:
            first, _, last = assumed.kernels
            between = traceable(Domain.of(measured.geometry), model)
            assumed = assumed._replace(kernels=(first, between, last))
        return replace(noisy.parts[1], detectors=noisy.detectors), assumed
    if model is None:
        return plug_in(measured, found.estimates)
    assumed = assume(measured, model, mean_rates(measured, found))

    def predict() -> list[Estimate]:
        zero = np.zeros((), measured.dtype)
        return [expectation(*x, zero) for x in zip(measured.parts, assumed.kernels, strict=True)]

    return with_unstated_noise(measured, found.estimates, predict), assumed


def _with_own(
    crossed: Measurement, found: Estimate, maps: Sequence[ArrayLike] | None
) -> tuple[Joint, Estimate]:
    """A cross-correlation between the auto-correlations of its two maps."""
    if maps is None:
        raise ValueError("A cross-correlation's errors depend on each map's own C; pass maps.")
    own, estimates = [], []
    for detector, values in zip(crossed.detectors, maps, strict=True):
        coupling = coupling_of(crossed.geometry, (detector,))
        own.append(replace(crossed, detectors=(detector,), coupling=coupling, shared_noise=None))
        estimates.append(measure(own[-1], *checked_maps(own[-1], values)))
    joint = Joint((own[0], crossed, own[1]), (0, 1, 2))
    return joint, joined((estimates[0], found, estimates[1]), ("a", "b"))


def _in_words(measured: Measured, model: Kernel | None) -> str:
    """What the errors assume."""
    fields, these = "a homogeneous Gaussian field", "this map"
    if measured.several:
        fields, these = "homogeneous Gaussian fields", "these maps"
    source = f"C = {model}"
    if model is None:
        source = f"C fitted to {these} (too small if the field is a few correlation lengths wide)"
    is_fitted = model is None
    if model is not None and measured.several and not isinstance(model, Coregional):
        source, is_fitted = source + ", each map's own C fitted to it", True
    unknown = "no noise"
    if is_fitted or measured.geometry.bins.hides_self_pairs:
        unknown = "fitted white noise of variance proportional to 1/weight"
    noises = [
        "Poisson counts"
        if each.exposure is not None
        else (unknown if each.noise_variance is None else "the given noise")
        for each in measured.detectors
    ]
    return f"1 sigma, assuming {fields} with {source}, and {' or '.join(dict.fromkeys(noises))}"
