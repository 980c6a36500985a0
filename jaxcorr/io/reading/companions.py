"""Reading a map together with the files, numbers and columns that go with it."""

import math
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxcorr.estimator.inputs import Maps
from jaxcorr.io.reading.contents import Band, Contents, Request
from jaxcorr.io.reading.counts import in_counts, require_whole, states_counts
from jaxcorr.io.reading.formats.detect import is_file, read_contents
from jaxcorr.io.reading.maps import Layer, aligned, combine
from jaxcorr.io.reading.regions.exclusions import excluded
from jaxcorr.io.units import factor_between, parse_unit, product
from jaxcorr.options.declaring import listed
from jaxcorr.options.reading import Source
from jaxcorr.support.files import PathLike
from jaxcorr.support.types import ArrayLike

COMPANIONS = ("exposure", "background", "weights", "mask", "noise_variance", "quality")
# How a companion cube's planes make up a band, where they are not added.
BANDS: dict[str, Band] = {
    "exposure": np.mean,
    "weights": np.mean,
    "mask": np.min,
    "template": np.mean,
}
# In flags of such a name zero usually means good, the opposite of a mask. A condition is clear.
FLAGS = re.compile(r"(?i)(?!.*(good|valid|[<=>])).*((?<!e)qual|flag|(\b|_)dq\b)")
# A coverage may pass 1 by this much round-off.
ROUND_OFF = 1e-6


class Accompanied(NamedTuple):
    """A map's file, its arrays, and the unit of its values or rate."""

    contents: Contents
    maps: Maps
    value_unit: str


def read_accompanied(request: Request, main: Contents | None, is_exposure: bool) -> Accompanied:
    """Read a map and its companions, aligned with the map `main` if there is one already.

    If `is_exposure`, the file is the exposure of a map that is yet to be made.
    """
    name, notes, weights = str(request.path), request.notes, request.weights
    entries = [(role, x) for role in COMPANIONS for x in listed(getattr(request, role))]
    entries += [(f"template {k}", x) for k, x in enumerate(listed(request.templates), 1)]
    columns = {str(x) for _, x in entries if not is_file(x) and not _is_number(x)}
    # In a table, a whole number as the weights is that of a column.
    is_column = str(weights) in columns or isinstance(weights, str) and weights.isdigit()
    whole = request.but(column=None, positions=None, weights=None, reserved=frozenset())

    def read_file(role: str, source: ArrayLike) -> Contents:
        band = BANDS.get(role.split()[0], np.sum)
        return read_contents(source, whole.but(onto=main, band=band, applied=set()))

    # The exposure comes first, since events are counted on its pixels.
    exposure = read_file("exposure", request.exposure) if is_file(request.exposure) else None
    contents = read_contents(
        name,
        request.but(
            reserved=request.reserved | columns,
            weights=weights if is_column else None,
            onto=exposure or request.onto,
            warns_of_weights=main is None,
        ),
    )
    main = main or contents

    def layer(role: str, source: ArrayLike) -> Layer:
        if is_file(source):
            file = exposure if exposure and role == "exposure" else read_file(role, source)
            return Layer(str(source), aligned(str(source), file, main), file.value_unit)
        if _is_number(source) and not (role == "weights" and is_column and contents.labels):
            return Layer(f"--{role}", float(source))
        if contents.columns is None:
            raise FileNotFoundError(f"{source} is not a file; check its name.")
        values, unit = contents.columns(str(source))
        return Layer(f"{source} of {name}", aligned(name, contents, main, values), unit)

    own = Layer(name, aligned(name, contents, main), contents.value_unit)
    given = {role: layer(role, x) for role, x in entries if role not in ("mask", "quality")}
    masks = [_coverage(x, layer(role, x)) for role, x in entries if role == "mask"]
    masks += [layer(role, x).values == 0 for role, x in entries if role == "quality"]
    for source in listed(request.exclude):
        shares = [given[role].values for role in ("weights", "exposure") if role in given]
        observed = math.prod([*masks, *shares], start=~np.isnan(own.values)) > 0
        inside, note = excluded(source, main, observed)
        masks.append(~inside)
        notes.append(note)
    if is_exposure:
        given["exposure"], own = own, Layer(name, np.zeros_like(own.values), "ct")
    has_noise = given.keys() & {"exposure", "noise_variance"}
    if not (has_noise or request.variogram) and states_counts(contents):
        given["exposure"] = Layer("--counts", 1.0)
        notes.append(
            f"{name} says that it holds counts, so their shot noise is removed, as with "
            "--counts; --noise-variance 0 would keep it"
        )
    if contents.area is not None:
        given["exposure"] = given["exposure"].times(contents.area)

    counted = _reconciled(own, contents, given, notes)
    if masks:
        _apply_mask(math.prod(masks), given, notes)
    maps = combine(counted, given, request.missing)
    unit = own.unit
    if "exposure" in given:
        require_whole(own, maps.values)
        unit = f"ct / ({given['exposure'].unit or 'unit exposure'})"
    elif not unit and contents.columns is None and (maps.values == abs(maps.values) // 1).all():
        notes.append(f"{name} holds whole numbers; if they are counts, pass --counts or --exposure")
    return Accompanied(contents, maps, unit)


def _is_number(source: ArrayLike) -> bool:
    try:
        float(source)
    except (TypeError, ValueError):
        return False
    return True


def _coverage(source: Source, mask: Layer) -> ArrayLike:
    """The share of each sample that a mask leaves. Whole numbers are flags that leave all of it."""
    if FLAGS.match(Path(str(source)).name):
        raise ValueError(
            f"A mask keeps the samples where it is nonzero, but in flags such as {source} zero "
            "usually means good. If so, pass it as --quality. If not, pass it as --weights, or "
            "put 'good' in its name."
        )
    values = np.asarray(mask.values)
    if not np.any(np.isfinite(values) & (values != np.round(values))):
        return np.sign(values)
    if np.any((values < 0) | (values > 1 + ROUND_OFF)):
        raise ValueError(
            f"The mask {mask.name} holds fractions, but is not between 0 and 1; pass coverage, or "
            "flags of 0 or 1."
        )
    return values


def _apply_mask(coverage: ArrayLike, given: dict[str, Layer], notes: list[str]) -> None:
    """Add the mask to the companions, and scale those that go with the area that is observed."""
    given["mask"] = Layer("The mask", coverage)
    if np.any((coverage > 0) & (coverage < 1)):
        is_counts = "exposure" in given
        roles = [x for x in ("exposure", "background") if x in given] if is_counts else ["weights"]
        given |= {role: given.get(role, Layer(role, 1.0)).times(coverage) for role in roles}
        notes.append(
            "the mask holds fractions, which are taken as coverage and multiply the "
            + " and the ".join(roles)
        )


def _reconciled(own: Layer, contents: Contents, given: dict[str, Layer], notes: list[str]) -> Layer:
    """The map, after putting it and its companions in units that suit each other."""
    if "exposure" in given:
        if "noise_variance" in given:
            raise ValueError("The noise of counts is known already; drop --noise-variance.")
        if contents.healpix is not None and contents.healpix.resampled:
            raise ValueError(f"{own.name} has pixels of several sizes; its counts cannot be split.")
        if "background" in given:
            given["background"] = in_counts(given["background"], given["exposure"], notes)
        return in_counts(own, given["exposure"], notes)
    if "background" in given:
        raise ValueError("A background is for counts; pass --exposure or --counts as well.")
    noise = given.get("noise_variance")
    if noise is not None and noise.unit and own.unit:
        squared = product(own.unit, own.unit)
        if squared is None or parse_unit(noise.unit) is None:
            notes.append(
                f"the noise variance's unit {noise.unit!r} is taken as {own.unit!r} squared"
            )
        elif (factor := factor_between(noise.unit, str(squared))) is None:
            raise ValueError(
                f"The noise variance has the unit {noise.unit}, but the map's needs {squared}; "
                "pass a variance."
            )
        else:
            given["noise_variance"] = noise.times(factor)
    return own


def read_psf(source: PathLike, main: Contents) -> np.ndarray:
    """A point-spread function on the map's pixels, before any are merged."""
    if main.sampling.kind != "grid" or main.curved:
        raise ValueError("--psf needs a map on a flat grid of pixels.")
    psf = read_contents(source, Request(pixels=main.unit == "pix"))
    if psf.sampling.kind != "grid" or psf.values.ndim != main.values.ndim:
        raise ValueError(f"{source} must be an image with the map's {main.values.ndim} axes.")
    if psf.unit != "pix":
        spacing = psf.sampling.coordinates * (factor_between(psf.unit, main.unit) or np.nan)
        if not np.allclose(spacing * main.cell, main.sampling.coordinates, rtol=0.01, atol=0):
            raise ValueError(f"The pixels of {source} are not the size of the map's; resample it.")
    return psf.values
