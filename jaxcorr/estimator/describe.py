"""From a user's arguments to a checked `Setup`, and the checks that need it prepared."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcorr._support.arrays import is_traced, working_float
from jaxcorr._support.foreign import axes_of, conversion, in_order, squared, unit_of, with_gaps
from jaxcorr._support.limits import require_memory
from jaxcorr._support.types import ArrayLike
from jaxcorr.estimator.inputs import (
    check_field,
    check_map,
    check_noise,
    check_templates,
    split_level,
)
from jaxcorr.estimator.measurement import Prepared, Setup
from jaxcorr.estimator.templates import checked_trend
from jaxcorr.geometry.base import Geometry, require_geometry
from jaxcorr.geometry.psf import Psf


class Given(NamedTuple):
    """One map's arguments, unchecked. The map itself counts only by its mask and precision."""

    weights: ArrayLike | None = None
    exposure: ArrayLike | None = None
    spurious: ArrayLike | None = None
    noise_variance: ArrayLike | None = None
    templates: ArrayLike | None = None
    values: ArrayLike | None = None


def required(exposure: ArrayLike) -> ArrayLike:
    """The exposure, where there must be one."""
    if exposure is None:
        raise TypeError("exposure is None; pass the exposure map, or 1.0 if it is uniform.")
    return exposure


def describe(
    geometry: Geometry,
    *sides: Given,
    trend: int | None = 0,
    psf: ArrayLike | None = None,
    free_background: bool = False,
    also: Sequence[Any] = (),
    dtype: Any = None,
) -> Setup:
    """Check a measurement of one map or two.

    The precision is `dtype`, or else follows the sides' arrays and those in `also`.
    """
    require_geometry(geometry)
    trend = checked_trend(trend)
    if trend and geometry.space.wraps:
        raise ValueError("A trend cannot wrap round a periodic axis; drop trend, or periodic.")
    if free_background and all(side.spurious is None for side in sides):
        raise ValueError("free_background needs the background's pattern; pass it as spurious.")
    if len({side.exposure is None for side in sides}) > 1:
        raise ValueError("Both maps must hold counts, or neither; give both an exposure.")
    axes = geometry.axes or axes_of(*(x for side in sides for x in (side.values, *side)))
    noise_unit = unit_of(sides[0].noise_variance) if sides[0].values is None else ""
    sides = tuple(_plain(side, axes) for side in sides)
    dtype = working_float(*(x for side in sides for x in side), *also) if dtype is None else dtype

    def checked(side: Given, suffix: str) -> Any:
        if side.exposure is None and side.spurious is not None:
            raise ValueError(f"spurious{suffix} describes counts; pass exposure{suffix} too.")
        if side.exposure is not None and side.noise_variance is not None:
            raise ValueError(f"The noise of counts is known already; drop noise_variance{suffix}.")
        field = check_field(
            geometry,
            side.weights,
            side.values,
            side.noise_variance,
            exposure=side.exposure,
            spurious=side.spurious,
            dtype=dtype,
            suffix=suffix,
        )
        return field._replace(
            noise_variance=check_noise(geometry, side.noise_variance, field.weights),
            templates=check_templates(geometry, side.templates, field.weights),
        )

    fields = tuple(map(checked, sides, ("",) if len(sides) == 1 else ("_a", "_b")))
    count = max(0 if field.templates is None else len(field.templates) for field in fields)
    size = 6 * dtype.itemsize * count * geometry.size
    require_memory(f"Projecting out {count:,} templates", size, "Use fewer, rebin the map")
    blurring = None if psf is None else Psf.checked(psf, geometry)
    return Setup(geometry, fields, blurring, trend, bool(free_background), axes, noise_unit)


def _plain(side: Given, axes: tuple[str, ...] | None) -> Given:
    """The maps without units and in one order of axes, with the noise in the values' unit."""
    noise = unit_of(side.noise_variance)
    values = unit_of(side.values)
    side = Given(*(with_gaps(in_order(axes, each)) for each in side))
    if noise and values and side.noise_variance is not None:
        factor = conversion("noise_variance", noise, squared(values))
        return side._replace(noise_variance=side.noise_variance * factor)
    return side


def checked_maps(setup: Setup, given: Sequence[ArrayLike]) -> tuple[tuple[Any, ...], ...]:
    """The maps to measure, and the level that has been taken from each."""
    kind = "counts" if setup.counted else "values"
    unit = unit_of(given[0])
    if (
        unit
        and setup.noise_unit
        and conversion("noise_variance", setup.noise_unit, squared(unit)) != 1
    ):
        raise ValueError(
            f"values has the unit {unit}, but the plan's noise_variance has the unit "
            f"{setup.noise_unit}; convert one of them."
        )
    names = ["counts_" * setup.counted + side for side in "ab"] if setup.crossed else [kind]
    axes = setup.axes or axes_of(*given)
    checked = []
    for name, value, field in zip(names, given, setup.fields, strict=True):
        arguments = setup.geometry, name, in_order(axes, value), field.weights
        checked.append(
            (check_map(*arguments, kind=kind), 0.0) if setup.counted else split_level(*arguments)
        )
    return tuple(zip(*checked, strict=True))


def vet(setup: Setup, prepared: Prepared) -> None:
    """Say what the weights and templates leave undetermined, if their values are known."""
    if not (setup.projects or setup.crossed) or is_traced(prepared):
        return
    coupling = prepared.coupling
    valid = np.asarray(prepared.solver.valid)
    populated = np.asarray(coupling.response.pair_weight)[setup.geometry.bins.visible] > 0
    for field, side in zip(setup.fields, coupling.sides, strict=True):
        kept = np.diagonal(np.asarray(side.mixing)) != 0
        observed = np.count_nonzero(np.asarray(side.weights))
        if setup.projects and (kept.sum() >= observed or populated.any() and not valid.any()):
            raise ValueError(
                f"Nothing is left to measure: the mean, templates and trend take {kept.sum():,} "
                f"of {observed:,} observed samples' freedom, and no bin is then determined. Use "
                "fewer templates, a lower trend or more bins."
            )
        if np.isnan(side.scale):
            raise ValueError(
                "The templates hold a gradient in one direction, which hides part of the "
                "anisotropy; with sectors, pass trend=1 as well."
            )
        background = 1 + (0 if field.templates is None else len(field.templates))
        if setup.free_background and field.spurious is not None and not kept[background]:
            warnings.warn(
                "The background has the pattern of the exposure or of the templates, so its level "
                "cannot be fitted. The shape is right, but the mean and w assume the level given.",
                stacklevel=4,
            )
    if lost := np.sum(populated & ~valid):
        cause = "The templates leave" if setup.projects else "The two footprints overlap"
        warnings.warn(
            f"{cause} too little to fix the shape in {lost} populated bin(s), which are marked "
            "invalid. Use wider bins, or stack with other fields.",
            stacklevel=4,
        )
