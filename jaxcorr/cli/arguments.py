"""The command line's parser, which is made from the records of options."""

import argparse
import re
from collections.abc import Sequence
from typing import Any, NamedTuple, NoReturn

import jaxcorr
from jaxcorr.cli import commands
from jaxcorr.cli.terminal import printable
from jaxcorr.options import reading
from jaxcorr.options.declaring import Flag, Record, listed


class Usage(NamedTuple):
    """A command's own options, those of the readers that it takes, and its files."""

    own: type[commands.Command]
    readers: tuple[type[Record], ...] = ()
    files: str = ""  # What they are called, if it takes any.
    help: str = ""
    nargs: str | int = "+"


READERS = reading.MapOptions, reading.CatalogueOptions
OBSERVATION = "an image, event list, HEALPix map, raster, .npy, table or catalogue"
COMMANDS = {
    "demo": Usage(commands.DemoCommand),
    "estimate": Usage(
        commands.EstimateCommand,
        READERS,
        "MAP",
        f"{OBSERVATION}. Of several maps every pair is measured, and an F may be a list with an "
        "entry for each, or 'none'. Several catalogues are mocks",
    ),
    "stack": Usage(commands.StackCommand, (), "TABLE", "saved by `estimate -o`"),
    "fit": Usage(
        commands.FitCommand, READERS, "MAP|RESULT", f"{OBSERVATION}; or a result that was saved"
    ),
    "weights": Usage(
        commands.WeightsCommand,
        (reading.InstrumentOptions, reading.CatalogueOptions),
        "EXPOSURE|CATALOGUE",
        "an exposure as an image, HEALPix map, .npy or table; or a catalogue, with --randoms",
        nargs=1,
    ),
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **keywords: Any) -> None:  # Whatever argparse gives a subcommand's parser.
        super().__init__(argument_default=argparse.SUPPRESS, **keywords)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # So that -1e30 is no flag.

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jaxcorr: error: {printable(message)} (see {self.prog} --help)\n")


class _Take(argparse.Action):
    """Takes a flag's value. Another one is joined to it if the flag joins, and else refused."""

    def __init__(self, flag: Flag, **keywords: Any) -> None:
        super().__init__(**keywords)
        self.flag = flag

    def __call__(self, parser: Any, given: Any, value: Any, spelling: Any = None) -> None:
        value = spelling != self.flag.opposite if self.nargs == 0 else value
        earlier = getattr(given, self.dest, value)
        if earlier is not value and earlier != value:
            if not self.flag.joins:
                parser.error(f"{'/'.join(self.option_strings)} is given twice, but takes one value")
            value = list(dict.fromkeys([*listed(earlier), *listed(value)]))
        setattr(given, self.dest, value)


def _add_flags(group: Any, flags: dict[str, Flag]) -> None:
    """Add flags to a parser, or to one of its groups."""
    for name, flag in flags.items():
        takes: dict[str, Any] = {"nargs": 0}
        if flag.metavar or flag.choices:
            words = len(flag.metavar) if isinstance(flag.metavar, tuple) else None
            takes = {"nargs": words, "metavar": flag.metavar or None, "type": flag.parse}
        group.add_argument(
            *filter(None, (*flag.spelt, flag.opposite)),
            action=_Take,
            flag=flag,
            dest=name,
            choices=flag.choices,
            required=flag.required,
            help=flag.help.replace("%", "%%"),
            **takes,
        )


def parser() -> argparse.ArgumentParser:
    """The parser for every command."""
    main = _Parser(prog="jaxcorr", description=jaxcorr.__doc__)
    main.add_argument("--version", action="version", version=f"jaxcorr {jaxcorr.__version__}")
    each = main.add_subparsers(dest="command", required=True)
    for name, usage in COMMANDS.items():
        words = "%(prog)s", usage.files, "[options]"
        own = each.add_parser(name, help=usage.own.__doc__, usage=" ".join(filter(None, words)))
        if usage.files:
            own.add_argument("files", nargs=usage.nargs, metavar=usage.files, help=usage.help)
        _add_flags(own, usage.own.flags())
        # A reader's flags are listed under the small records that declare them.
        parts = (x for reader in usage.readers for x in reader.__mro__ if issubclass(x, Record))
        for record in dict.fromkeys(x for x in parts if x is not Record):
            _add_flags(own.add_argument_group(str(record.__doc__).rstrip(".")), record.own_flags())
    return main


def parse(argv: Sequence[str] | None) -> tuple[str, commands.Command]:
    """The name of the command, and its options."""
    given = vars(parser().parse_args(argv))
    name, files = given.pop("command"), given.pop("files", [])
    record = COMMANDS[name].own
    own = {key: given.pop(key) for key in record.flags() if key in given}
    return name, record(files=files, reading=given, **own)
