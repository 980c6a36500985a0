"""Several maps or catalogues that are measured together: files, columns, planes or bands."""

import dataclasses
import functools
import warnings
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxcorr.estimator.joint_result import JointEstimate
from jaxcorr.io.reading.catalogue import Catalogue, read_catalogue
from jaxcorr.io.reading.formats.detect import is_file
from jaxcorr.io.reading.observation import COMPANIONS, Observation, observations
from jaxcorr.io.reading.patches import in_words
from jaxcorr.io.saving.arrays import Settings
from jaxcorr.io.saving.joint import JointResult
from jaxcorr.io.saving.result import Result
from jaxcorr.options.reading import MapOptions
from jaxcorr.plans.joining import prepare_joint
from jaxcorr.plans.plan import JointPlan
from jaxcorr.support.messages import warn
from jaxcorr.support.pytree import are_equal
from jaxcorr.support.types import ArrayLike

# These say which map is meant, and name it.
CHOICES = ("path", "column", "plane", "energy")


def variants(keywords: Settings, own: Sequence[str]) -> dict[str, Settings]:
    """For each map, by its name, those of a reader's `own` keywords that are lists."""
    lists = {name: x for name in own if isinstance(x := keywords.get(name), list)}
    lists = {name: x for name, x in lists.items() if name != "energy" or np.ndim(x) == 2}
    count = max(len(lists.get(name, ())) for name in CHOICES)
    for name, entries in lists.items():
        if len(entries) not in (1, count):
            raise ValueError(
                f"There are {count} maps, but {len(entries)} entries in "
                f"{'the files' if name == 'path' else '--' + name.replace('_', '-')}; give one "
                "for each, or one for all."
            )
    each = [{name: x[k % len(x)] for name, x in lists.items()} for k in range(count)]
    varied = [name for name in CHOICES if len(lists.get(name, ())) > 1]
    names = [" ".join(_in_words(name, x[name], short=True) for name in varied) for x in each]
    if len(set(names)) < count:
        names = [" ".join(_in_words(name, x[name], short=False) for name in varied) for x in each]
    name, times = Counter(names).most_common(1)[0]
    if times > 1:
        raise ValueError(f"{name} is listed twice; list each map once.")
    return dict(zip(names, each, strict=True))


def _in_words(name: str, value: ArrayLike, short: bool) -> str:
    if name == "path":
        return Path(str(value).removesuffix(".gz")).stem if short else str(value)
    return {"plane": f"plane {value}", "column": str(value)}.get(name) or "{:g}-{:g}".format(*value)


@dataclasses.dataclass(frozen=True)
class Several:
    """Maps on one geometry, or catalogues with the same bins, by their names."""

    members: dict[str, Observation] | dict[str, Catalogue]

    @property
    def each(self) -> list:
        """The members in order."""
        return list(self.members.values())

    @property
    def inputs(self) -> tuple[Path, ...]:
        """The files that were read."""
        return tuple(dict.fromkeys(path for each in self.each for path in each.inputs))

    @functools.cached_property
    def plan(self) -> JointPlan:
        """Members that are described alike have one plan."""
        each = self.each
        patches = each[0].patches
        if isinstance(each[0], Observation):
            described = [(x.field.sides, x.field.psf) for x in each]
            each = [dataclasses.replace(x, patches=None) for x in each]
            each = [each[[are_equal(x, y) for x in described].index(True)] for y in described]
        elif all(x.randoms is each[0].randoms for x in each) or np.ndim(patches) == 1:
            patches = None
        else:
            each = [dataclasses.replace(x, patches=None) for x in each]
        plans = {name: x.plan for name, x in zip(self.members, each, strict=True)}
        return prepare_joint(plans, patches=patches)

    @property
    def values(self) -> list[np.ndarray]:
        """The maps."""
        return [each.values for each in self.each]

    def measure(self) -> JointResult:
        """Run the estimator, and label the result for saving."""
        each = self.each
        if isinstance(each[0], Observation):
            found, fields = self.plan(self.values), [x.field for x in each]
        else:
            tables, fields = [x.objects[0] for x in each], [x.randoms for x in each]
            names = "weights", "templates", "labels", "groups"
            given = {name: [getattr(x, name) for x in tables] for name in names}
            found = self.plan([x.sampling.coordinates for x in tables], **given)
        settings: Settings = {
            "notes": list(dict.fromkeys(x for one in each for x in one.settings["notes"]))
        }
        if (patches := self.plan.patches) is not None:
            settings["errors"] = in_words(patches.count)
        return JointResult.of_pairs(found, _labels(found, each, fields), settings, self.inputs)


def _labels(found: JointEstimate, each: list, fields: list) -> tuple[Result, ...]:
    return tuple(
        Result(
            estimate,
            each[a].unit,
            each[a].value_unit,
            each[a].settings | ({} if a == b else {"cross_unit": each[b].value_unit}),
            fields=(fields[a],) if a == b else (),
        )
        for (a, b), estimate in zip(found.pairs, found.estimates, strict=True)
    )


def read_maps(keywords: Settings) -> Several:
    """For the keywords of `read`, of which some are lists with an entry for each map."""
    each = variants(keywords, (*CHOICES, *COMPANIONS, "psf"))
    first, *others = each.values()
    found = observations(MapOptions(**keywords | first), others)
    return Several(dict(zip(each, found, strict=True)))


def read_tracers(keywords: Settings) -> Several:
    """The same for `read_catalogue`. The first catalogue's bins are those of all."""
    each = variants(keywords, ("path", "randoms"))
    own, *others = each.values()
    first = read_catalogue(**keywords | own)
    chosen: Settings = dict.fromkeys(("bins", "min_sep", "max_sep")) | {
        "log": False,
        "zero_lag": False,
    }
    chosen |= {"edges": first.settings["edges"], "slop": first.randoms.sampling.slop}
    if keywords.get("slop") is None and chosen["slop"]:  # They share the least that any needs.
        automatic: Settings = keywords | chosen | {"slop": None}
        with warnings.catch_warnings(action="ignore"):
            alone = [read_catalogue(**automatic | x) for x in others]
        least = min(x.randoms.sampling.slop or np.inf for x in alone)
        if least < chosen["slop"]:
            warn(f"Another of the catalogues needs less; using --slop {least} for them all.")
            chosen["slop"] = least
            first = read_catalogue(**keywords | own | chosen)
    found = [first]
    for other in others:
        if other.get("randoms") == own.get("randoms"):
            found.append(first.with_objects(other["path"]))
            continue
        found.append(read_catalogue(**keywords | other | chosen))
        places = {
            (x.unit, x.objects[0].frame, x.settings.get("position_angle") is None)
            for x in (first, found[-1])
        }
        if len(places) > 1 or first.read_like is None:
            raise ValueError(
                f"{other['path']} must have the first catalogue's unit and frame, and the sky "
                "takes no sectors here."
            )
    return Several(dict(zip(each, found, strict=True)))


def split(source: object) -> object:
    """An option with commas as a list, unless it is the name of a file."""
    if not isinstance(source, str) or "," not in source or is_file(source):
        return source
    return source.split(",")
