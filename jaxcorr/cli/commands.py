"""The options that each command has besides those of the readers."""

from typing import Any

from jaxcorr.options.declaring import Record, option
from jaxcorr.options.texts import factors, numbers, reference

MODEL = (
    "gaussian:AMP,LENGTH, or exponential or spherical likewise; matern:AMP,LENGTH,SMOOTHNESS; "
    "nugget:AMP; powerlaw:AMP,CORE,SLOPE; purepowerlaw:LENGTH,SLOPE; or several joined by +"
)
MERGING = "merge every N bins of separation, and every M of mu or pi, as if counted so"


class Command(Record):
    """The options of every command."""

    files: list[str]
    reading: dict[str, Any]  # Those options of the readers that were given.
    no_cache: bool = option("keep no compiled programs on disk", default=False)

    @property
    def is_catalogue(self) -> bool:
        """Whether the files hold objects, and not maps."""
        return "randoms" in self.reading or "periodic" in self.reading


class Plotting(Command):
    """The options of a command that can plot."""

    plot: str | None = option("save a plot (.png, .pdf or .svg)", "PNG")


class Saving(Plotting):
    """The options of a command that can save a table."""

    output: str | None = option(
        "save as ECSV, or as .fits or .csv; for many catalogues, a folder",
        "TABLE",
        spelt=("-o", "--output"),
    )


class Reporting(Saving):
    """The options of a command that prints an estimate."""

    reference: str | list[float] | None = option(
        "which mean of C is shown as zero (default: field, over all its pairs)",
        "field|pairs|bins|LO,HI",
        reference,
    )


class Measuring(Saving):
    """The options of a command that measures files."""

    counts: bool = option("the map holds counts, evenly exposed", default=False)
    bands: list[float] | None = option("the edges of several energy bands", "A,B,C,...", numbers)
    joint: bool = option("several catalogues are tracers, and not mocks", default=False)
    errors: bool = option("errors from a fitted model, and a map's 95% limits", default=False)
    error_model: str | None = option(f"errors for this C: {MODEL}", "MODEL")
    save_patches: str | None = option("save the patches' centres, for --patches", "ECSV")


class EstimateCommand(Measuring, Reporting):
    """Measure the correlation function of a map or a catalogue."""


class StackCommand(Reporting):
    """Combine saved results."""

    weights: list[float] | None = option("a factor for each", "A,B,...", numbers)
    merge_bins: list[int] | None = option(MERGING, "N[,M]", factors)
    errors: str = option(
        "propagate: from each result's own, the default for a few; scatter: those of one field, as "
        "for mocks",
        choices=("auto", "jackknife", "propagate", "scatter"),
        default="auto",
    )


class FitCommand(Measuring):
    """Fit a model to a map, a catalogue or a saved result."""

    model: str | None = option(f"{MODEL}. The numbers are a start, and may be left out", "MODEL")
    theory: str | None = option(
        "a table of separation and C, whose amplitude and dilation are fitted, plus any --model",
        "TABLE",
    )
    merge_bins: list[int] | None = option(MERGING, "N[,M]", factors)
    between: list[float] | None = option("fit the bins in this range", "LO,HI", numbers)
    orders: list[float] | None = option("fit these multipoles, from --mu", "0,2,...", numbers)
    projected: bool = option("fit w_p, from --pi", default=False)
    anisotropic: bool = option("fit a ratio and an angle too", default=False)
    fix: str | list[str] | None = option("hold a parameter at the value given", "NAME", joins=True)
    covariance: str | None = option(
        "weight the bins by the model's covariance, the estimate's own, or that of mocks which "
        "were stacked with --errors scatter",
        "model|estimate|STACK",
    )


class WeightsCommand(Plotting):
    """Find the optimal weights for an exposure map, a table or a catalogue, and a model."""

    model: str = option(f"the assumed C, or a catalogue's w: {MODEL}", "MODEL", required=True)
    output: str = option(
        "the weights, as FITS or .npy. For a table, FITS is a copy with the column WEIGHT_OPT; for "
        "a catalogue this is a folder for such copies",
        "FILE",
        spelt=("-o", "--output"),
        required=True,
    )
    mean: float | None = option("for counts: the mean rate", "RATE", float)
    noise: float | None = option("for values: the noise variance times the exposure", "X", float)
    features: str | list[str] | None = option(
        "for a catalogue: weight by these columns, and not by position", "NAME,...", joins=True
    )
    bias: str | None = option("for a catalogue: the column of each object's bias", "NAME")


class DemoCommand(Plotting):
    """Simulate small fields, and correct their bias."""
