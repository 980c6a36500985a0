"""Reading a map together with the files, numbers and columns that go with it."""

import dataclasses
import math
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxcorr.estimator.inputs import Maps
from jaxcorr.io.reading.contents import Band, Contents, Request, refuse_fill_values
from jaxcorr.io.reading.formats.detect import is_file, read_contents, split_extension
from jaxcorr.io.reading.maps import aligned, combine
from jaxcorr.io.reading.regions.exclusions import excluded
from jaxcorr.io.units import factor_between, parse_unit, product
from jaxcorr.support.files import PathLike
from jaxcorr.support.messages import warn
from jaxcorr.support.types import ArrayLike

Source = PathLike | float | None
# How a companion cube's planes make up a band, where they are not added.
BANDS: dict[str, Band] = {
    "exposure": np.mean,
    "weights": np.mean,
    "mask": np.min,
    "template": np.mean,
}


class Accompanied(NamedTuple):
    """A map's file, its arrays, the unit of its values or rate, the files read, and notes."""

    contents: Contents
    maps: Maps
    value_unit: str
    inputs: list[Path]
    notes: list[str]


def _one_by_one(sources: dict) -> dict[str, Source]:
    """With each entry of a list under a key of its own."""
    found = {}
    for key, source in sources.items():
        for k, each in enumerate(source if isinstance(source, list | tuple) else [source]):
            found[f"{key} {k + 1}" if k else key] = each
    return found


def _sort_sources(
    sources: dict[str, Source],
) -> tuple[dict[str, str], dict[str, ArrayLike], dict[str, str]]:
    """The sources that are files, numbers, and names of columns."""
    files = {}
    numbers: dict[str, ArrayLike] = {}
    columns = {}
    for key, source in sources.items():
        if source is None:
            continue
        if not isinstance(source, int | float) and is_file(source):
            files[key] = str(source)
            continue
        try:
            numbers[key] = float(source)  # type: ignore[arg-type]
        except (TypeError, ValueError):
            columns[key] = str(source)
    return files, numbers, columns


def read_accompanied(
    path: PathLike,
    sources: dict[str, Source],
    exclude: list[PathLike],
    request: Request,
    main: Contents | None = None,
    is_exposure: bool = False,
    bins_onto_main: bool = True,
) -> Accompanied:
    """Read `path` and its `sources`, aligned with the map `main` if there is one already.

    If `is_exposure`, the file is the exposure of a map that is yet to be made. Events need not be
    binned onto `main` if that is another band of their file, since all bands have the same cells.
    """
    sources = _one_by_one(sources)
    paths, given, columns = _sort_sources(sources)
    whole = request._replace(column=None, positions=None, reserved=frozenset())
    numbered = isinstance(sources.get("weights"), str) and str(sources["weights"]).isdigit()
    weights = str(sources["weights"]) if numbered and "weights" in given else columns.get("weights")
    files = {
        key: read_contents(source, whole._replace(band=BANDS.get(key.split()[0], np.sum)))
        for key, source in paths.items()
    }
    reserved = request.reserved | frozenset(columns.values())
    onto = files.get("exposure", main if bins_onto_main else None)
    contents = read_contents(
        path,
        request._replace(
            reserved=reserved, weights=weights, onto=onto, warns_of_weights=main is None
        ),
    )
    if weights is not None and contents.labels is not None:  # In a table, a number is a column's.
        columns["weights"] = weights
    main = contents if main is None else main
    notes = [note for each in (contents, *files.values()) for note in each.notes]

    units = {key: each.value_unit for key, each in files.items()}
    given |= {key: aligned(str(paths[key]), each, main) for key, each in files.items()}
    for key, name in columns.items():
        if contents.columns is None:
            raise FileNotFoundError(f"{name} is not a file; check its name.")
        values, units[key] = contents.columns(name)
        given[key] = aligned(str(path), contents, main, values)
    if re.search(
        r"(?i)qual|flag|(\b|_)dq\b", columns.get("mask") or Path(str(paths.get("mask", ""))).name
    ):
        warn(
            f"A mask keeps the samples where it is nonzero, but in {sources['mask']} zero "
            "usually means good. If so, pass it as --quality instead."
        )
    for key in [key for key in given if key.startswith(("mask ", "quality"))]:
        layer = given.pop(key)
        given["mask"] = given.get("mask", 1.0) * (layer == 0 if "quality" in key else layer)
    for source in exclude:
        layers = [given.get(key, 1.0) for key in ("mask", "weights", "exposure")]
        observed = math.prod(layers, start=aligned(str(path), contents, main) * 0 + 1) > 0
        inside, note = excluded(source, main, observed)
        given["mask"] = given.get("mask", 1.0) * ~inside
        notes = [*notes, note]
    if is_exposure:
        given["exposure"] = contents.values
        units["exposure"] = contents.value_unit
        contents = dataclasses.replace(
            contents, values=np.zeros_like(contents.values), value_unit=""
        )
    if contents.area is not None:
        given["exposure"] = contents.area * given.get("exposure", 1.0)
    elif contents.events:
        given.setdefault("exposure", 1.0)
    _reconcile(str(path), contents, given, units)
    notes += _apply_coverage(str(path), given)

    maps = combine(str(path), aligned(str(path), contents, main), given)
    refuse_fill_values(str(path), maps.values[maps.weights > 0], request.missing)
    counted = "exposure" in given
    imaged = contents.columns is None
    if not counted and imaged and (maps.values == abs(maps.values) // 1).all():
        warn(
            f"{path} holds whole numbers. If they are counts, pass --counts or --exposure to "
            "remove the shot noise."
        )
    unit = f"ct / ({units.get('exposure') or 'unit exposure'})" if counted else contents.value_unit
    inputs = [split_extension(source)[0].resolve() for source in (path, *paths.values(), *exclude)]
    return Accompanied(contents, maps, unit, inputs, notes)


def _apply_coverage(path: str, given: dict[str, ArrayLike]) -> list[str]:
    """A mask between 0 and 1 is the share of each sample that was observed. Returns any note."""
    mask = np.asarray(given.get("mask", 1.0))
    if not np.any(np.isfinite(mask) & (mask != np.round(mask))):
        return []
    if np.any((mask < 0) | (mask > 1 + 1e-6)):
        raise ValueError(
            f"The mask of {path} holds fractions, but is not between 0 and 1; pass coverage, or "
            "flags of 0 or 1."
        )
    if "exposure" not in given:
        given["weights"] = given.get("weights", 1.0) * mask
        return ["the mask holds fractions, which are taken as coverage and multiply the weights"]
    given |= {key: given[key] * mask for key in ("exposure", "background") if key in given}
    return [
        "the mask holds fractions, which are taken as coverage and multiply the exposure and any "
        "background"
    ]


def _reconcile(
    path: str, contents: Contents, given: dict[str, ArrayLike], units: dict[str, str]
) -> None:
    """Check that the companions suit the map, and put the noise in its unit."""
    counted = "exposure" in given
    if "background" in given and not counted:
        raise ValueError("A background is for counts; pass --exposure or --counts as well.")
    if "noise_variance" in given and counted:
        raise ValueError("The noise of counts is known already; drop --noise-variance.")
    if counted and contents.healpix is not None and contents.healpix.resampled:
        raise ValueError(f"{path} has pixels of several sizes, whose counts cannot be divided.")
    for name, unit in {
        path: contents.value_unit,
        "The background": units.get("background", ""),
    }.items():
        stated = parse_unit(unit) if counted else None
        if stated is not None and any(
            base.is_equivalent("s") for base in getattr(stated, "bases", ())
        ):
            raise ValueError(
                f"{name} has the unit {unit}, but must hold counts, not a rate; multiply it by the "
                "exposure."
            )
    noise = units.get("noise_variance")
    own = contents.value_unit
    if noise and own:
        squared = product(own, own)
        if squared is None or parse_unit(noise) is None:
            warn(f"The noise variance's unit {noise!r} is taken to be the square of {own!r}.")
        elif (factor := factor_between(noise, str(squared))) is None:
            raise ValueError(
                f"The noise variance has the unit {noise}, but the map's needs {squared}; pass a "
                "variance."
            )
        else:
            given["noise_variance"] = given["noise_variance"] * factor


def read_psf(source: PathLike, main: Contents) -> np.ndarray:
    """A point-spread function on the map's pixels, before any are merged."""
    if main.sampling is None or main.sampling.kind != "grid" or main.curved:
        raise ValueError("--psf needs a map on a flat grid of pixels.")
    psf = read_contents(source, Request(pixels=main.unit == "pix"))
    if psf.sampling is None or psf.sampling.kind != "grid" or psf.values.ndim != main.values.ndim:
        raise ValueError(f"{source} must be an image with the map's {main.values.ndim} axes.")
    if psf.unit != "pix":
        spacing = psf.sampling.coordinates * (factor_between(psf.unit, main.unit) or np.nan)
        if not np.allclose(spacing * main.cell, main.sampling.coordinates, rtol=0.01, atol=0):
            raise ValueError(f"The pixels of {source} are not the size of the map's; resample it.")
    return psf.values
