"""Several maps or catalogues that are measured together: files, columns, planes or bands."""

import dataclasses
import functools
import warnings
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from jaxcorr.estimator.result import Estimate
from jaxcorr.estimator.variogram import Variogram
from jaxcorr.io.reading.catalogue import PER_OBJECT, catalogues
from jaxcorr.io.reading.dataset import Dataset, files_in
from jaxcorr.io.reading.formats.detect import is_file, read_sheet
from jaxcorr.io.reading.observation import observations
from jaxcorr.io.saving.result import JointResult, Result
from jaxcorr.options.declaring import listed
from jaxcorr.options.reading import MapOptions, ReaderOptions
from jaxcorr.plans.joining import prepare_joint
from jaxcorr.plans.plan import Plan
from jaxcorr.support.pytree import are_equal

Given = TypeVar("Given", bound=ReaderOptions)
# In a list with an entry for each map, this stands for a map that has none.
ABSENT = "none"


@dataclasses.dataclass(frozen=True)
class Several(Dataset):
    """Maps on one geometry, or catalogues with the same bins. The other fields are the first's."""

    names: tuple[str, ...]
    members: tuple[Any, ...]

    @property
    def maps(self) -> list[np.ndarray] | None:
        return self.members[0].maps and [each.values for each in self.members]

    @property
    def compass(self) -> list[float] | None:
        return self.members[0].compass

    @functools.cached_property
    def plan(self) -> Plan:
        """Members that are described alike have one plan."""
        fields = [x.field for x in self.members]
        described = [(x.sides, x.sampling.coordinates, getattr(x, "psf", None)) for x in fields]
        each = [self.members[[are_equal(x, y) for x in described].index(True)] for y in described]
        # Patches are laid out once for all, unless each table of randoms has its own labels.
        has_own = self.maps is None and (
            np.asarray(self.patches).ndim == 1 or all(x is each[0] for x in each)
        )
        if not has_own:
            plain = {id(x): dataclasses.replace(x, patches=None) for x in each}
            each = [plain[id(x)] for x in each]
        plans = {name: x.plan for name, x in zip(self.names, each, strict=True)}
        return prepare_joint(plans, patches=None if has_own else self.patches)

    def _estimate(self) -> Estimate:
        if self.maps is not None:
            return self.plan(self.maps)
        tables = [x.objects[0] for x in self.members]
        given = {name: [getattr(x, name) for x in tables] for name in PER_OBJECT}
        return self.plan([x.sampling.coordinates for x in tables], **given)

    def _labelled(self, estimate: Estimate, variograms: Sequence[Variogram | None]) -> Result:
        def part(pair: tuple[int, int], found: Estimate, variogram: Variogram | None) -> Result:
            a, b = (self.members[k] for k in pair)
            settings = a.settings | ({} if a is b else {"cross_unit": b.value_unit})
            fields = (a.field,) if a is b else ()
            return Result(found, a.unit, a.value_unit, settings, variogram=variogram, fields=fields)

        parts = tuple(map(part, estimate.pairs, estimate.estimates, variograms))
        return JointResult.of_pairs(estimate, parts, {"notes": self.notes}, self.inputs)


def read_together(each: dict[str, Given]) -> Dataset:
    """One map or catalogue, or several by their names."""
    options: list[Any] = list(each.values())
    if len(options) > 1 and options[0].cross is not None:
        raise ValueError("Several maps are all cross-correlated; list them, and drop --cross.")
    first, *others = found = (observations if isinstance(options[0], MapOptions) else catalogues)(
        options
    )
    if not others:
        return first
    notes = list(dict.fromkeys(note for x in found for note in x.notes))
    inputs = files_in(*options)
    common = first.unit, first.value_unit, first.field, first.settings | {"notes": notes}, inputs
    return Several(*common, first.patches, first.axes, tuple(each), tuple(found))


def variants(
    given: Given, paths: Sequence[str], bands: Sequence[tuple[float, float]] = ()
) -> dict[str, Given]:
    """The options of each map, by its name, for these files and any bands, columns or planes."""
    planes = getattr(given, "plane", None)
    choices: dict[str, Sequence] = {
        "path": paths,
        "column": [
            x for text in listed(getattr(given, "column", None)) for x in _columns(text, given)
        ],
        "plane": planes if isinstance(planes, list) else (),
        "energy": bands,
    }
    count = max(map(len, choices.values()))
    chosen = [
        {name: _entry(name, x, k, count) for name, x in choices.items() if x} for k in range(count)
    ]
    if count == 1:
        return {"": given.but(**chosen[0])}
    for k, changes in enumerate(chosen):
        for name in (name for name, flag in given.flags().items() if flag.each):
            own = [_entry(name, _split(x), k, count) for x in listed(getattr(given, name))]
            own = [x for x in own if x != ABSENT]
            changes[name] = own if len(own) > 1 else next(iter(own), None)
    names = _names(chosen, [name for name, x in choices.items() if len(x) > 1])
    return {name: given.but(**changes) for name, changes in zip(names, chosen, strict=True)}


def _entry(name: str, entries: Sequence, k: int, count: int) -> Any:
    """That of the k-th map, in a list with one for each or one for all."""
    if len(entries) not in (1, count):
        where = "the files" if name == "path" else "--" + name.replace("_", "-")
        raise ValueError(
            f"There are {count} maps, but {len(entries)} entries in {where}; give one for each, or "
            "one for all."
        )
    return entries[k % len(entries)]


def _split(source: object) -> list:
    """The entries of a list with commas, unless it is the name of a file."""
    return source.split(",") if isinstance(source, str) and not is_file(source) else [source]


def _columns(text: str, given: ReaderOptions) -> list[str]:
    """The names in a list with commas, unless a table has a column of that very name."""
    try:
        with warnings.catch_warnings(action="ignore"):
            is_one = "," not in text or read_sheet(given.path).has(text)
    except (ValueError, OSError):  # It is no table, or its reader will say what is wrong.
        is_one = False
    return [text] if is_one else text.split(",")


def _names(chosen: Sequence[dict[str, Any]], varied: Sequence[str]) -> list[str]:
    """Each map's name, from what sets it apart. A file's folder is left out if it can be."""

    def in_words(name: str, value: Any, is_short: bool) -> str:
        if name == "path" and is_short:
            return Path(value.removesuffix(".gz")).stem
        return {"plane": "plane {}", "energy": "{0[0]:g}-{0[1]:g}"}.get(name, "{}").format(value)

    for is_short in (True, False):
        names = [" ".join(in_words(name, x[name], is_short) for name in varied) for x in chosen]
        name, times = Counter(names).most_common(1)[0]
        if times == 1:
            return names
    raise ValueError(f"{name} is listed twice; list each map once.")
