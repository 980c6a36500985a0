"""The command's options."""

import argparse
import os
import re
import warnings
from typing import Any, NoReturn, TypeAlias

import jaxcorr
from jaxcorr.options.declaring import Record, listed
from jaxcorr.options.reading import (
    BinOptions,
    CatalogueOptions,
    InstrumentOptions,
    MapOptions,
    RemovalOptions,
)
from jaxcorr.options.texts import numbers, reference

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


class _Given(argparse.Action):
    """Takes a flag's value. A second one is joined to the first if the flag allows it."""

    def __init__(self, *arguments: Any, joins: bool, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self.joins = joins

    def __call__(
        self,
        parser: argparse.ArgumentParser,
        given: argparse.Namespace,
        value: Any,
        flag: Any = None,
    ) -> None:
        value = value if self.const is None else self.const
        earlier = getattr(given, self.dest)
        if earlier != self.default and self.joins:
            value = list(dict.fromkeys([*listed(earlier), *listed(value)]))
        elif earlier not in (self.default, value):
            parser.error(f"{flag} is given twice, and takes one value; give it once")
        setattr(given, self.dest, value)


def _add_records(command: argparse.ArgumentParser, *records: type[Record]) -> None:
    """Add the records' flags, each under the record that declares it."""
    for record in dict.fromkeys(x for each in records for x in each.__mro__[:-2]):
        add = command.add_argument_group((record.__doc__ or "").rstrip(".")).add_argument
        for name, flag in record.flags().items():
            if name not in record.__annotations__:
                continue
            default = record.declared()[name].default
            shared = {"action": _Given, "dest": name, "joins": flag.joins, "default": default}
            if flag.metavar or flag.choices:
                words = len(flag.metavar) if isinstance(flag.metavar, tuple) else None
                add(
                    *flag.spelt,
                    help=flag.help,
                    metavar=flag.metavar or None,
                    nargs=words,
                    type=flag.parse,
                    choices=flag.choices,
                    **shared,
                )
            else:
                add(*flag.spelt, help=flag.help, nargs=0, const=True, **shared)
            if flag.opposite:
                add(
                    flag.opposite,
                    help=f"the opposite of {flag.spelt[0]}",
                    nargs=0,
                    const=False,
                    **shared,
                )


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
    add("--counts", action="store_true", help="MAP holds counts, evenly exposed")
    add("--bands", type=numbers, metavar="A,B,C,...", help="the edges of several energy bands")
    add("--joint", action="store_true", help="several catalogues are tracers")
    _add_records(command, MapOptions, CatalogueOptions)
    add = command.add_argument_group("error bars").add_argument
    add("--errors", action="store_true", help="errors from a fitted model, and a map's 95%% limits")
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
    _add_records(command, BinOptions, RemovalOptions, InstrumentOptions)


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
    if isinstance(options.column, list):
        return True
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
