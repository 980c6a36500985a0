"""Saved plans for catalogues: the randoms, the options, and the sums over the randoms' pairs."""

import io
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table
from jax.sharding import Mesh

from jaxcorr.bins.membership import Bins
from jaxcorr.catalogues.options import Options, View
from jaxcorr.catalogues.periodic import Periodic
from jaxcorr.catalogues.selection import RandomPairs
from jaxcorr.io.saving.arrays import SUFFIXES, Arrays, Settings, State, opening, unzipped, zipped
from jaxcorr.io.saving.migration import up_to_date
from jaxcorr.plans.catalogues import catalogue_plan
from jaxcorr.plans.plan import CataloguePlan
from jaxcorr.plans.surveys import SurveyPair, named_randoms
from jaxcorr.support.arrays import is_traced
from jaxcorr.support.files import PathLike, check_target, write_atomically

# These names are the format.
OPTIONS = ("sky", "basis", "slop", "trend", "area", "sectors", "units_per_degree", "unit")
VIEW = ("mu", "pi", "line_of_sight", "periodic")
PAIRS = ("normal", "products", "overlap", "plain")
POINT_SET = ("randoms", "weights", "templates", "groups")
# What the command calls the plan that it keeps beside the results of many catalogues.
BESIDE_RESULTS = "plan.npz"


def save_plan(path: PathLike, plan: CataloguePlan, *, note: str = "") -> None:
    """Write a catalogue's plan atomically, as an `.npz` archive that `load_plan` reads.

    Args:
        path: The file.
        plan: From `prepare_catalogue`.
        note: Any text to keep with it.
    """
    if not isinstance(plan, CataloguePlan):
        raise TypeError(f"Only a catalogue's plan can be saved, and not a {type(plan).__name__}.")
    if is_traced(plan):
        raise TypeError("A traced plan cannot be saved; save it outside jit.")
    check_target(path)
    pair, region = plan.counted, plan.region
    options = region.options
    arrays: dict[str, Any] = {"edges": region.edges}
    description: Settings = {
        "plan": {name: np.asarray(getattr(options, name)).tolist() for name in OPTIONS},
        "view": {name: np.asarray(getattr(options.view, name)).tolist() for name in VIEW},
        "note": note,
    }
    if isinstance(region, Periodic):
        arrays["patches"], arrays["weights"] = region.divisions, pair.point_sets()[0][1]
    if isinstance(pair, SurveyPair):
        arrays |= _randoms_arrays(pair)
        if region.frame is not None:
            from astropy.coordinates import SkyCoord

            stream = io.StringIO()
            Table([SkyCoord(region.frame)], names=["frame"]).write(stream, format="ascii.ecsv")
            description["frame"] = stream.getvalue()
    write_atomically(path, zipped(arrays, description))


def _randoms_arrays(plan: SurveyPair) -> dict[str, Any]:
    survey, selection = plan.survey, plan.selection
    arrays: dict[str, Any] = dict(zip(PAIRS, selection.pairs, strict=True))
    arrays["shells"] = survey.options.shells
    if (patches := survey.patches) is not None:
        arrays["patches"] = patches.as_given()
    for suffix, each in zip(SUFFIXES, plan.point_sets(), strict=False):
        arrays |= {name + suffix: x for name, x in zip(POINT_SET, each, strict=True)}
    return arrays


def load_plan(path: PathLike, *, engine: str = "auto", mesh: Mesh | None = None) -> CataloguePlan:
    """Read a plan that `save_plan` wrote. Its randoms are sorted again, but not paired.

    Args:
        path: The file.
        engine: What sums the pairs, as in `prepare_catalogue`.
        mesh: The devices to share the pairs among, as in `prepare_catalogue`.
    """
    return _plan_from(*_opened(path), engine, mesh)


def load_in_bins(path: PathLike, bins: Bins) -> CataloguePlan:
    """The plan of some results, in their bins. For rebinned ones it pairs the randoms again."""
    arrays, description = _opened(path)
    if bins.is_rebinned:
        arrays = {name: x for name, x in arrays.items() if name not in PAIRS}
        arrays["edges"] = arrays["edges"][:: (len(arrays["edges"]) - 1) // bins.shown]
        if bins.along:
            description["view"][bins.along] = bins.divisions if bins.along == "mu" else bins.cuts
    return _plan_from(arrays, description, "auto", None)


def _plan_from(
    arrays: Arrays, description: Settings, engine: str, mesh: Mesh | None
) -> CataloguePlan:
    frame = description.get("frame")
    options = Options(
        **description["plan"],
        patches=arrays.get("patches"),
        view=View(**description["view"]),
        engine=engine,
        mesh=mesh,
        shells=arrays.get("shells"),
        frame=frame and Table.read(frame, format="ascii.ecsv")["frame"],
    )
    sets = ([arrays.get(x + suffix) for x in POINT_SET] for suffix in SUFFIXES)
    known = None
    if "normal" in arrays:
        known = RandomPairs(arrays["normal"], arrays["products"], *map(arrays.get, PAIRS[2:]))
    return catalogue_plan(named_randoms(*sets), arrays["edges"], options, known=known)


def note_of(path: PathLike) -> str | None:
    """The note that a plan was saved with, or None if there is no such file."""
    return _opened(path)[1]["note"] if Path(path).exists() else None


def _opened(path: PathLike) -> State:
    content = Path(path).read_bytes()
    with opening(path, "plan", "It must be as `save_plan` wrote it."):
        state = unzipped(content)
        if "plan" not in state.description:
            raise ValueError("it holds something else")
        return up_to_date(*state)
