"""What every reader returns, whether of one map, of catalogues or of several."""

import abc
import dataclasses
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxcorr.estimator.result import Estimate
from jaxcorr.estimator.variogram import Variogram
from jaxcorr.io.reading.formats.detect import is_file, split_extension
from jaxcorr.io.reading.patches import Axes
from jaxcorr.io.saving.arrays import Settings
from jaxcorr.io.saving.field import SavedField
from jaxcorr.io.saving.result import Result
from jaxcorr.options.reading import ReaderOptions
from jaxcorr.plans.plan import Plan


@dataclasses.dataclass(frozen=True)
class Dataset(abc.ABC):
    """Data with all that is needed to measure them."""

    unit: str  # Of separations.
    value_unit: str
    field: SavedField  # The measurement without the data.
    settings: Settings
    inputs: tuple[Path, ...]
    patches: int | np.ndarray | None
    axes: Axes

    @property
    def notes(self) -> list[str]:
        """Which columns and geometry were used, and what was left out."""
        return list(self.settings["notes"])

    @property
    def maps(self) -> list[np.ndarray] | None:
        """The values of each map, or None for catalogues."""
        return None

    @property
    def compass(self) -> list[float] | None:
        """How directions become position angles, if the file says where north is."""
        return self.settings.get("position_angle")

    @property
    @abc.abstractmethod
    def plan(self) -> Plan:
        """The plan of this measurement."""

    @abc.abstractmethod
    def _estimate(self) -> Estimate:
        """The plan applied to the data."""

    def _labelled(self, estimate: Estimate, variograms: Sequence[Variogram | None]) -> Result:
        """The result for an estimate, and for the variogram of each of its pairs."""
        labels = self.unit, self.value_unit, dict(self.settings)
        return Result(
            estimate, *labels, variogram=variograms[0], fields=(self.field,), inputs=self.inputs
        )

    def measure(self) -> Result:
        """Run the estimator that suits the data, and label the result for saving."""
        estimate = self._estimate()
        variograms: list[Variogram | None] = [None] * len(estimate.pairs)
        if self.maps is not None and self.settings["variogram"]:
            variograms = list(self.plan.variograms(self.maps).values())
        result = self._labelled(estimate, variograms)
        if self.plan.patches is not None:
            result.settings["errors"] = (
                f"jackknife over {self.plan.patches.count} patches, too small where the "
                "correlation length nears a patch's size"
            )
        return result


def files_in(*each: ReaderOptions) -> tuple[Path, ...]:
    """The files that any of these options name, each once, and the data's own first."""
    values = [value for given in each for value in (given.path, *vars(given).values())]
    sources = [
        x for value in values for x in (value if isinstance(value, list | tuple) else [value])
    ]
    return tuple(dict.fromkeys(split_extension(x)[0].resolve() for x in sources if is_file(x)))
