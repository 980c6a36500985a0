"""The command's options."""

import argparse
import os
import re
import warnings
from typing import Any, NoReturn, TypeAlias

import jaxcorr

MODEL = (
    "gaussian:AMP,LENGTH, or exponential or spherical likewise; matern:AMP,LENGTH,SMOOTHNESS; "
    "nugget:AMP; powerlaw:AMP,CORE,SLOPE; purepowerlaw:LENGTH,SLOPE; or several joined by +"
)
OBSERVATION = "image, event list, HEALPix map, raster, .npy, table or catalogue"

Reference: TypeAlias = str | list[float] | None


class _Parser(argparse.ArgumentParser):
    def __init__(self, **keywords: Any) -> None:  # Whatever argparse gives a subcommand's parser.
        super().__init__(**keywords)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # So that -1e30 is no flag.

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jaxcorr: error: {message} (see {self.prog} --help)\n")


def numbers(text: str) -> list[float]:
    """A comma-separated list of numbers."""
    return [float(part) for part in text.split(",")]


def names(text: str) -> tuple[str, ...]:
    """A comma-separated list of columns."""
    return tuple(text.split(","))


def planes(text: str) -> int | list[int] | dict[str, int]:
    """One number, several, or one for each of some named dimensions."""
    if "=" in text:
        return {name: int(index) for name, index in (x.split("=") for x in text.split(","))}
    return [int(part) for part in text.split(",")] if "," in text else int(text)


def pi_edges(text: str) -> list[float]:
    """Edges, or the last edge and a number of equal bins from zero."""
    most, colon, count = text.partition(":")
    return jaxcorr.linear_edges(0, float(most), int(count)).tolist() if colon else numbers(text)


def one_or_several(text: str) -> float | list[float]:
    """A number, or a list of them."""
    return numbers(text) if "," in text else float(text)


def reference(text: str) -> Reference:
    """A zero point."""
    if text not in ("field", "pairs", "bins") and len(numbers(text)) != 2:
        raise ValueError(text)
    return text if text.isalpha() else numbers(text)


def _add_outputs(command: argparse.ArgumentParser, shape: bool = True) -> None:
    add = command.add_argument_group("output").add_argument
    if shape:
        add(
            "--reference",
            type=reference,
            metavar="field|pairs|bins|LO,HI",
            help="which mean of C is shown as zero (default: field, over all its pairs)",
        )
    add("-o", "--output", metavar="TABLE", help="save as ECSV, or as .fits or .csv")
    add("--plot", metavar="PNG", help="save a plot (.png, .pdf or .svg)")


def _add_measurement(command: argparse.ArgumentParser) -> None:
    """What both an estimate and its optimal weights depend on."""
    add = command.add_argument_group(
        "what is not signal (F: a file, a number, or a table's column)"
    ).add_argument
    add("--background", metavar="F", help="expected spurious counts in each pixel")
    add("--free-background", action="store_true", help="fit the level of --background")
    add(
        "--template",
        action="append",
        dest="templates",
        metavar="F",
        help="remove this map, with a fitted amplitude",
    )
    add("--trend", type=int, default=0, metavar="K", help="remove a fitted polynomial of degree K")
    add(
        "--groups",
        metavar="F|rows|columns",
        help="remove an unknown offset from each chip, line or night: a column or map of labels",
    )
    add("--mask", metavar="F", help="nonzero where the data are good")
    add("--quality", metavar="F", help="flags that are zero where the data are good")
    add(
        "--exclude",
        action="append",
        metavar="F",
        help="leave out these DS9 or CIAO regions, or this table of sources",
    )
    add(
        "--missing",
        type=numbers,
        action="extend",
        metavar="X,...",
        help="the values that mark missing data",
    )
    add("--psf", metavar="F", help="the point-spread function, for errors and fits")

    add = command.add_argument_group("bins").add_argument
    add("--bins", type=int, metavar="N", help="number of bins (default: up to 32)")
    add("--min-sep", type=float, metavar="X", help="first edge (default: near 0; a pixel if --log)")
    add(
        "--max-sep",
        type=float,
        metavar="X",
        help="last edge (default: across the samples; half for --variogram)",
    )
    add("--log", action="store_true", help="logarithmic bins")
    add("--zero-lag", action="store_true", help="add a bin for zero separation alone")
    add("--edges", type=numbers, metavar="A,B,...", help="explicit edges")
    add("--basis", choices=["tophat", "linear"], default="tophat", help="linear: edges are nodes")
    add(
        "--unit",
        metavar="U",
        help="unit of separations: deg, arcmin, km, d, pix, ... (default: MAP's)",
    )
    add("--sectors", type=int, metavar="N", help="divide each bin into N directions")
    add(
        "--slop",
        type=float,
        metavar="X",
        help="trade a little accuracy for speed, on large maps and many points; try 0.3",
    )
    add(
        "--engine",
        choices=["auto", "native", "xla"],
        help="what sums pairs of points: the C++ kernel or XLA (default: the kernel, if built)",
    )


def _add_estimate(command: argparse.ArgumentParser) -> None:
    command.add_argument("path", metavar="MAP", help=OBSERVATION)
    _add_observation(command)
    _add_outputs(command)


def _add_observation(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add(
        "others",
        nargs="*",
        default=[],
        metavar="MAP",
        help="further maps, to measure every pair; an F may then be a list, with one for each. "
        "Further catalogues are mocks, and -o is a folder for their results and their covariance",
    )
    add("--exposure", metavar="F", help="the exposure, which implies that MAP holds counts")
    add("--counts", action="store_true", help="MAP holds counts, evenly exposed")
    add(
        "--weights",
        metavar="F",
        help="weights, or columns to multiply as A*B (default: the exposure, or one)",
    )
    add("--noise-variance", metavar="F", help="variance of the white noise to remove")
    add("--variogram", action="store_true", help="also give the semivariance, and plot it")
    _add_measurement(command)

    add = command.add_argument_group("what to read").add_argument
    add("--rebin", type=int, metavar="N", help="merge N pixels along each axis")
    add(
        "--plane",
        type=planes,
        metavar="K,...",
        help="planes of a cube or bands of a raster, from 0; in NetCDF also as time=2,level=0",
    )
    add("--column", metavar="NAME,...", help="the columns of values, or the variables")
    add("--positions", type=names, metavar="A,B", help="the columns of positions")
    add(
        "--sky",
        action="store_true",
        default=None,
        help="the positions are longitude and latitude; a raster is unprojected",
    )
    add(
        "--flat",
        action="store_false",
        dest="sky",
        default=None,
        help="the positions are in a plane",
    )
    add(
        "--energy",
        type=float,
        nargs=2,
        metavar=("LO", "HI"),
        help="band of events or of a cube, in keV",
    )
    add("--bands", type=numbers, metavar="A,B,C,...", help="the edges of several energy bands")
    add("--energy-column", metavar="NAME", help="apply --energy to this column, in its own units")

    add = command.add_argument_group("catalogues").add_argument
    add("--randoms", metavar="TABLE", help="the randoms, which imply that MAP is a catalogue")
    add(
        "--random-weights",
        metavar="NAME",
        help="the randoms' column of weights, or 1 for none (default: --weights, if they have it)",
    )
    add(
        "--random-positions",
        type=names,
        metavar="A,B",
        help="the randoms' columns of positions, if they have other names",
    )
    add(
        "--joint",
        action="store_true",
        help="several catalogues are tracers; --randoms may be a list",
    )
    add("--area", type=float, metavar="X", help="the area or volume surveyed, for densities")

    add = command.add_argument_group("redshift surveys and boxes").add_argument
    add("--redshift", metavar="NAME", help="the column of redshifts; --unit is Mpc or Mpc/h")
    add("--distance", metavar="NAME", help="the column of comoving distances")
    add(
        "--random-radial",
        metavar="NAME",
        help="the randoms' redshifts or distances, if their column has another name",
    )
    add(
        "--cosmology",
        metavar="NAME",
        help="one of astropy's, such as Planck18; or as H0=70,Om0=0.3",
    )
    add(
        "--shells",
        type=one_or_several,
        metavar="X|A,B,...",
        help="width or edges of shells, if the randoms have the objects' redshifts",
    )
    add(
        "--periodic",
        type=one_or_several,
        metavar="SIDE,...",
        help="MAP is a catalogue in a periodic box",
    )
    add("--mu", type=int, metavar="N", help="divide each bin of s into N of |mu|")
    add(
        "--pi",
        type=pi_edges,
        metavar="MAX:N|A,B,...",
        help="the bins of |pi|; --bins are then those of r_p",
    )
    add(
        "--line-of-sight",
        type=int,
        metavar="K",
        help="the axis of the line of sight, from 0 (default: the direction from the origin)",
    )

    add = command.add_argument_group("cross-correlation").add_argument
    add("--cross", metavar="MAP2", help="a second map or catalogue, with independent noise")
    add("--cross-column", metavar="NAME", help="its column of values (default: --column)")
    add("--cross-positions", type=names, metavar="A,B", help="its positions, if named otherwise")
    for name in ("exposure", "background", "weights", "mask", "randoms"):
        default = "none" if name == "background" else "that of MAP"
        add(f"--cross-{name}", metavar="F", help=f"its {name} (default: {default})")

    add = command.add_argument_group("error bars").add_argument
    add("--errors", action="store_true", help="errors from a fitted model, and a map's 95%% limits")
    add(
        "--patches",
        metavar="N|NAME|F",
        help="jackknife errors from N patches, a column or map of labels, or a table of centres",
    )
    add("--save-patches", metavar="ECSV", help="save the patches' centres, for --patches")
    add("--error-model", metavar="MODEL", help=f"errors for this C: {MODEL}")


def _add_stack(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("results", nargs="+", metavar="TABLE", help="saved by `estimate -o`")
    add("--weights", type=numbers, metavar="A,B,...", help="a factor for each")
    add(
        "--errors",
        choices=["auto", "jackknife", "propagate", "scatter"],
        default="auto",
        help="propagate: from each result's own, the default for a few; "
        "scatter: those of one field, as for mocks",
    )
    _add_outputs(command)


def _add_fit(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("path", metavar="MAP|RESULT", help=f"{OBSERVATION}; or what `estimate` or `stack` saved")
    add(
        "--model",
        required=True,
        help=f"{MODEL}. The numbers are a starting point, and may be left out",
    )
    add("--anisotropic", action="store_true", help="fit a ratio and an angle too")
    add("--fix", action="append", metavar="NAME", help="hold a parameter at the value given")
    add(
        "--covariance",
        choices=["model", "estimate"],
        help="weight the bins by the model's covariance, or by the estimate's own",
    )
    _add_outputs(command, shape=False)
    _add_observation(command)
    command.set_defaults(reference=None)


def _add_weights(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("path", metavar="EXPOSURE", help="image, HEALPix map or .npy")
    add("--model", required=True, help=f"the assumed C: {MODEL}")
    add("-o", "--output", required=True, metavar="MAP", help="the weights, as FITS or .npy")
    kind = command.add_mutually_exclusive_group(required=True).add_argument
    kind("--mean", type=float, metavar="RATE", help="for counts: the mean rate")
    kind(
        "--noise", type=float, metavar="X", help="otherwise: the noise variance times the exposure"
    )
    _add_measurement(command)


def _add_demo(command: argparse.ArgumentParser) -> None:
    command.add_argument("--plot", metavar="PNG", help="save a plot")


COMMANDS = {
    "demo": (_add_demo, "simulate small fields, and correct their bias"),
    "estimate": (_add_estimate, "measure the correlation function of a map or a catalogue"),
    "stack": (_add_stack, "combine saved results"),
    "fit": (_add_fit, "fit a model to a map, a catalogue or a saved result"),
    "weights": (_add_weights, "find the optimal weights for an exposure map and a model"),
}


def given_options(options: argparse.Namespace) -> list[str]:
    """The names of the options for reading and estimating that do not have their defaults."""
    _add_observation(plain := argparse.ArgumentParser())
    defaults = vars(plain.parse_args([]))
    return [name for name, usual in defaults.items() if getattr(options, name) != usual]


def module_of(options: argparse.Namespace) -> str:
    """The module of `jaxcorr.cli` that runs a command."""
    if options.command != "estimate":
        return str(options.command)
    is_catalogue = options.randoms is not None or options.periodic is not None
    to_folder = is_catalogue and (options.output or "").endswith(os.sep)
    if is_joint(options):
        return "joint"
    return "mocks" if options.others or to_folder else "estimate"


def is_joint(options: argparse.Namespace) -> bool:
    """Whether several maps or catalogues are to be measured together."""
    if options.randoms is not None or options.periodic is not None:
        return bool(options.joint)
    columns = "," in (options.column or "") and not _is_one_column(options)
    return bool(options.others or options.bands or columns or isinstance(options.plane, list))


def _is_one_column(options: argparse.Namespace) -> bool:
    """Whether a table has a column whose name holds the commas."""
    from jaxcorr.io.reading.formats.detect import read_sheet

    try:
        with warnings.catch_warnings(action="ignore"):
            return bool(read_sheet(options.path).has(options.column))
    except (ValueError, OSError):
        return False


def parser() -> argparse.ArgumentParser:
    """The parser for every subcommand."""
    main = _Parser(prog="jaxcorr", description=jaxcorr.__doc__)
    main.add_argument("--version", action="version", version=f"jaxcorr {jaxcorr.__version__}")
    commands = main.add_subparsers(dest="command", required=True)
    for name, (add_options, purpose) in COMMANDS.items():
        add_options(command := commands.add_parser(name, help=purpose))
        command.add_argument(
            "--no-cache", action="store_true", help="keep no compiled programs on disk"
        )
    return main
