"""The command's options."""

import argparse
import re
from typing import Any, NoReturn

import jaxcorr


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # So that -1e30 is no flag.

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jaxcorr: error: {message} (see {self.prog} --help)\n")


def numbers(text: str) -> list[float]:
    """A comma-separated list of numbers."""
    return [float(part) for part in text.split(",")]


def reference(text: str) -> str | list[float]:
    """A zero point."""
    if text not in ("pairs", "bins") and len(numbers(text)) != 2:
        raise ValueError(text)
    return text if text.isalpha() else numbers(text)


def _add_outputs(command: argparse.ArgumentParser) -> None:
    group = command.add_argument_group("output")
    group.add_argument(
        "--reference",
        type=reference,
        metavar="pairs|LO,HI",
        help="the average of C that is called zero (default: over the bins)",
    )
    group.add_argument("-o", "--output", metavar="TABLE", help="save as ECSV, or as .fits or .csv")
    group.add_argument("--plot", metavar="PNG", help="save a plot (.png, .pdf or .svg)")


def _add_estimate(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "path", metavar="MAP", help="image, event list, HEALPix map, .npy or table"
    )
    add = command.add_argument_group(
        "other maps (a file, a number, or a table's column)"
    ).add_argument
    add("--exposure", metavar="F", help="the exposure; means that MAP holds counts")
    add("--counts", action="store_true", help="MAP holds counts, evenly exposed")
    add("--background", metavar="F", help="expected spurious counts in each pixel")
    add("--weights", metavar="F", help="weights (default: the exposure, or one)")
    add("--mask", metavar="F", help="nonzero where the data are good")
    add("--noise-variance", metavar="F", help="variance of the white noise to remove")
    add("--quality", metavar="F", help="flags that are zero where the data are good")

    add = command.add_argument_group("what is not signal").add_argument
    add("--template", action="append", dest="templates", metavar="F", help="project out this map")
    add("--trend", type=int, default=0, metavar="K", help="project out polynomials up to degree K")
    add("--free-background", action="store_true", help="fit the level of --background")
    add(
        "--exclude", action="append", metavar="F", help="DS9 or CIAO regions, or a table of sources"
    )
    add("--psf", metavar="F", help="the point-spread function, for errors and fits")

    add = command.add_argument_group("bins").add_argument
    add("--bins", type=int, metavar="N", help="number of bins (default: up to 32)")
    add("--min-sep", type=float, metavar="X", help="first edge (default: 0, or a pixel with --log)")
    add("--max-sep", type=float, metavar="X", help="last edge (default: across the field)")
    add("--log", action="store_true", help="logarithmic bins")
    add("--zero-lag", action="store_true", help="add a bin for zero separation alone")
    add("--edges", type=numbers, metavar="A,B,...", help="explicit edges")
    add("--basis", choices=["tophat", "linear"], default="tophat", help="linear: edges are nodes")
    add(
        "--unit",
        metavar="U",
        help="unit of separations: deg, arcmin, km, d, pix, ... (default: MAP's)",
    )

    add = command.add_argument_group("what to read").add_argument
    add("--rebin", type=int, metavar="N", help="merge N pixels along each axis")
    add("--plane", type=int, metavar="K", help="one plane of a cube, from 0")
    add("--column", metavar="NAME", help="the column of values")
    add("--positions", type=lambda x: tuple(x.split(",")), metavar="A,B", help="their positions")
    add(
        "--energy",
        type=float,
        nargs=2,
        metavar=("LO", "HI"),
        help="band of events or of a cube, in keV",
    )
    add(
        "--missing",
        type=numbers,
        action="extend",
        metavar="X,...",
        help="values that mark missing data",
    )
    add("--energy-column", metavar="NAME", help="apply --energy to this column, in its own units")

    add = command.add_argument_group("cross-correlation").add_argument
    add("--cross", metavar="MAP2", help="a second map, with independent noise")
    for name in ("exposure", "background", "weights", "mask"):
        default = "none" if name == "background" else "that of MAP"
        add(f"--cross-{name}", metavar="F", help=f"its {name} (default: {default})")

    add = command.add_argument_group("error bars").add_argument
    add("--errors", action="store_true", help="for a Gaussian field with a C fitted to the map")
    add(
        "--error-model",
        metavar="NAME:A,B",
        help="for this C: gaussian:AMP,LENGTH, exponential:AMP,LENGTH or powerlaw:AMP,CORE,SLOPE",
    )
    _add_outputs(command)


def parser() -> argparse.ArgumentParser:
    """The parser for every subcommand."""
    main = _Parser(prog="jaxcorr", description=jaxcorr.__doc__)
    main.add_argument("--version", action="version", version=f"jaxcorr {jaxcorr.__version__}")
    commands = main.add_subparsers(dest="command", required=True)

    demo = commands.add_parser("demo", help="simulate small fields, and correct their bias")
    demo.add_argument("--plot", metavar="PNG", help="save a plot")
    _add_estimate(commands.add_parser("estimate", help="measure a map's correlation function"))
    stack = commands.add_parser("stack", help="combine saved results, with jackknife errors")
    stack.add_argument("results", nargs="+", metavar="TABLE", help="saved by `estimate -o`")
    stack.add_argument("--weights", type=numbers, metavar="A,B,...", help="a factor for each")
    _add_outputs(stack)
    return main
