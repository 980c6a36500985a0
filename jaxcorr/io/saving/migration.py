"""Bringing the state in an older file up to date. Each step mends what one version lacks."""

import jax
import numpy as np

from jaxcorr.estimator.assembly import assemble
from jaxcorr.geometry.psf import sharp
from jaxcorr.io.saving.arrays import SUFFIXES, Arrays, Settings, State, prefixed, unzipped
from jaxcorr.io.saving.estimates import origin_from
from jaxcorr.support.compiling import compiled, numpy_promotion

# What a result's description means by leaving these out.
UNSTATED = {
    "sight": ["", []],
    "hidden_divisions": 1,
    "in_field_zero": False,
    "prefers_model": False,
    "groups": [],
    "value_units": ["", ""],
    "is_of_cells": False,
    "is_cross": False,
}

_assemble = compiled(light=True)(numpy_promotion(assemble))


def up_to_date(arrays: Arrays, description: Settings) -> State:
    """The state of a result or a plan of any version, as the newest would hold it."""
    version, arrays = description["format_version"], dict(arrays)
    if "plan" in description:
        if version < 5:
            _plan_before_smoothing(arrays)
    elif "joint" in description:
        if "pair0" in arrays:
            description = description | {"pairs": _unnested(arrays)}
    else:
        description = UNSTATED | description
        if version < 2:
            _before_templates(arrays, description)
        if version < 3:
            _before_field_zero(arrays, description)
        if version < 5:
            _before_tallies(arrays, description)
            _before_smoothing(arrays, description)
    return State(arrays, description)


def _unnested(arrays: Arrays) -> list[Settings]:
    """Each pair had a whole archive of its own. This gives their descriptions."""
    found: list[Settings] = []
    while (name := f"pair{len(found)}") in arrays:
        own, description = up_to_date(*unzipped(arrays.pop(name).tobytes()))
        arrays |= prefixed(f"{name}.", own)
        found.append(description)
    return found


def _before_templates(arrays: Arrays, description: Settings) -> None:
    """There were no hidden modes and no catalogues, and a field had only its weights."""
    arrays["response.hidden"] = np.zeros(0, arrays["response.normal"].dtype)
    arrays["sums.shot"] = 0 * arrays["sums.level"]
    description["fields"] = [[*field, {}, {}] for field in description["fields"]]


def _before_field_zero(arrays: Arrays, description: Settings) -> None:
    """The shape in the field's zero follows from the equations, but its errors do not."""
    origin = origin_from(arrays, description)
    with jax.enable_x64(origin.equations.naive.dtype == np.float64):
        solved = _assemble(origin.bins, origin.equations, origin.scale)
    arrays["about_field.correlation"] = np.asarray(solved.field_correlation)


def _before_tallies(arrays: Arrays, description: Settings) -> None:
    """The sums of a catalogue's auto-correlation imply its tally."""
    settings, shot = description["settings"], arrays["sums.shot"]
    if "tally.shot" in arrays or not (settings.get("catalogue") or shot != 0):
        return
    is_auto = arrays["sums.means"][0] == arrays["sums.means"][1]
    arrays["tally.shot"] = np.full(2, shot * is_auto, shot.dtype)
    arrays["tally.share"] = np.asarray(1 / max(len(description["fields"]), 1), shot.dtype)
    is_one_field = settings.get("catalogue") and "fields" not in settings
    description["prefers_model"] = bool(is_auto and is_one_field and "samples" in arrays)


def _before_smoothing(arrays: Arrays, description: Settings) -> None:
    """There was no smooth correction, and merged pixels had no window without a PSF."""

    def of_fields(settings: Settings) -> list[Settings]:
        parts = settings.get("fields")
        return [x for part in parts for x in of_fields(part)] if parts else [settings]

    settings, fields = description["settings"], description["fields"]
    if "plan" in settings:
        settings["staircase"] = True
    for k, ((*_, options), own) in enumerate(zip(fields, of_fields(settings), strict=False)):
        options["staircase"] = True
        if (own.get("rebin") or 1) > 1 and f"field{k}.psf" not in arrays:
            arrays[f"field{k}.psf"] = sharp(arrays[f"field{k}.weights"].shape)
            options["merged"] = own["rebin"]


def _plan_before_smoothing(arrays: Arrays) -> None:
    """Unweighted randoms had weights of one, and there were no sums for the smooth correction."""
    for suffix in SUFFIXES:
        if np.all(arrays.get("weights" + suffix, 0) == 1) and "randoms" in arrays:
            del arrays["weights" + suffix]
    if {"groups", "shells", "templates", "templates_b"} & set(arrays):
        del arrays["normal"]
