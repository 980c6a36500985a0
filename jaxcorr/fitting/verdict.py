"""Saying when a fit does not describe its data."""

import jax
import numpy as np

from jaxcorr.fitting.factors import Varied
from jaxcorr.fitting.parameters import Extent, ranges
from jaxcorr.fitting.result import Fit
from jaxcorr.models.coregional import Coregional
from jaxcorr.models.entries import Free, entry_labels, entry_names, per_entry, to_vector
from jaxcorr.support.arrays import module_for
from jaxcorr.support.messages import warn
from jaxcorr.support.types import Flag, PyTree

# A χ² is poor if the model would give a larger one less often than this.
POOR = 1e-3
# A parameter is at a bound if it is within this share of it.
AT_BOUND = 1e-3


def _at_bounds(model: PyTree, free: Free, extent: Extent, signed: bool) -> Free:
    values = to_vector(model)
    low, high = ranges(model, extent, signed)
    return free & ((values <= low * (1 + AT_BOUND)) | (values >= high * (1 - AT_BOUND)))


def runs_away(model: PyTree, free: Free, extent: Extent) -> Flag:
    """Whether the search was stopped by a bound of its own. An amplitude of zero is an answer."""
    stopped = _at_bounds(model, free, extent, False) & (entry_names(model) != "amplitude")
    return module_for(stopped).any(stopped)


def warn_of_faults(
    fit: Fit, searched: PyTree, varied: Varied, extent: Extent, data: str, signed: bool = False
) -> None:
    """Warn of each way in which a concrete fit to this kind of `data` falls short.

    `searched` is its model in the form that the search varied.
    """
    from scipy.special import chdtrc

    model, errors, searched = jax.device_get((fit.model, fit.errors, searched))
    if isinstance(model, Coregional):
        lost = varied.free & (entry_names(searched) == "amplitude") & (to_vector(searched) <= 0)
        for owner in dict.fromkeys(per_entry(searched, lambda x: x.owner)[lost]):
            warn(
                f"{owner}.matrix is singular, at the limit of its range: in that term some map has "
                "no variance of its own, so its errors are one-sided."
            )
    free = varied.reported
    values = to_vector(model)
    labels = np.array(entry_labels(model))
    names = entry_names(model)
    at_bounds = _at_bounds(model, free, extent, signed)
    # An amplitude that is consistent with zero is still measured, and so is a user's parameter.
    widest = np.where(names == "angle", np.pi / 2, np.abs(values))
    widest[names == "amplitude"] = np.abs(values[names == "amplitude"]).sum()
    may_vanish = np.isin(names, ("", "matrix")) | signed & (names == "amplitude")
    widest[may_vanish] = np.finfo(values.dtype).max
    vague = free & ~at_bounds & ~(to_vector(errors) <= widest)
    if fit.high is not None:
        vague |= ~at_bounds & np.isinf(to_vector(fit.high))

    if fit.dof > 0 and (chance := chdtrc(int(fit.dof), float(fit.chi2))) < POOR:
        warn(
            f"The model describes {data} poorly: chi2 is {float(fit.chi2):.4g} for {int(fit.dof)} "
            f"degrees of freedom (p = {chance:.1g}). The parameters and errors assume that it "
            "holds; try another model, a nugget or a trend."
        )
    for label, value in zip(labels[at_bounds], values[at_bounds], strict=True):
        warn(f"{label} is at the limit of its range, {value:.3g}, so its error is one-sided.")
    if vague.any():
        warn(
            f"{data.capitalize()} cannot determine {' or '.join(dict.fromkeys(labels[vague]))}. "
            "Hold a parameter with `fixed` (--fix), or quote a limit."
        )
    if not fit.converged:
        warn(
            "The fit did not converge, or the data do not determine every free parameter; "
            "try another start, or hold a parameter with `fixed`."
        )
