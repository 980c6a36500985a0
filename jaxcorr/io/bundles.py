"""Reading a map together with the files, numbers and columns that go with it."""

import warnings
from pathlib import Path
from typing import Any, NamedTuple

from jaxcorr._files import PathLike
from jaxcorr.io.formats import read_samples, split_extension
from jaxcorr.io.layers import Layers, aligned, combine
from jaxcorr.io.samples import Samples, Selection

Source = PathLike | float | None


class Bundle(NamedTuple):
    """A map's file, its layers, the unit of its values or rate, and every file that was read."""

    samples: Samples
    layers: Layers
    value_unit: str
    inputs: list[Path]


def _sort_sources(sources: dict[str, Source]) -> tuple[dict[str, Any], ...]:
    """The sources that are files, numbers, and names of columns."""
    files, numbers, columns = {}, {}, {}
    for key, source in sources.items():
        if source is None:
            continue
        if not isinstance(source, int | float) and split_extension(source)[0].is_file():
            files[key] = source
            continue
        try:
            numbers[key] = float(source)  # type: ignore[arg-type]
        except (TypeError, ValueError):
            columns[key] = str(source)
    return files, numbers, columns


def read_bundle(
    path: PathLike,
    sources: dict[str, Source],
    selection: Selection,
    rebin: int | None,
    main: Samples | None = None,
) -> Bundle:
    """Read `path` and its `sources`, aligned with the map `main` if there is one already."""
    paths, given, columns = _sort_sources(sources)
    whole = Selection(plane=selection.plane, pixels=selection.pixels)
    files = {key: read_samples(source, whole) for key, source in paths.items()}
    onto = files.get("exposure", main)
    samples = read_samples(path, selection, extra=set(columns.values()), onto=onto, rebin=rebin)
    main = samples if main is None else main

    for key, name in columns.items():
        if samples.columns is None:
            raise FileNotFoundError(f"{name} is not a file; check its name.")
        given[key] = samples.columns(name)
    given |= {key: aligned(str(paths[key]), each, main) for key, each in files.items()}
    if samples.area is not None:
        given["exposure"] = samples.area * given.get("exposure", 1.0)
    elif samples.events:
        given.setdefault("exposure", 1.0)
    counted = "exposure" in given
    if "background" in given and not counted:
        raise ValueError("A background is for counts; pass --exposure or --counts as well.")
    if "noise_variance" in given and counted:
        raise ValueError("The noise of counts is known already; drop --noise-variance.")

    layers = combine(str(path), aligned(str(path), samples, main), given)
    if not counted and samples.columns is None and (layers.values == abs(layers.values) // 1).all():
        warnings.warn(
            f"{path} holds whole numbers. If they are counts, pass --counts or --exposure to "
            "remove the shot noise.",
            stacklevel=3,
        )
    exposure_unit = files["exposure"].value_unit if "exposure" in files else ""
    unit = f"ct / ({exposure_unit or 'unit exposure'})" if counted else samples.value_unit
    inputs = [split_extension(source)[0].resolve() for source in (path, *paths.values())]
    return Bundle(samples, layers, unit, inputs)
