"""How an option is declared, and what is made from the declarations."""

import dataclasses
import difflib
import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self, TypeVar, dataclass_transform

import numpy as np

Reader = TypeVar("Reader", bound=Callable[..., object])


class Flag(NamedTuple):
    """What is known of an option besides its name, type and default."""

    help: str
    metavar: str | tuple[str, ...] = ""  # Empty for a switch; a tuple if it takes several words.
    parse: Callable[[str], object] = str
    joins: bool = False  # Given twice, it has both values as a list. Otherwise it is refused.
    each: bool = False  # With several maps, a list with commas has an entry for each.
    choices: tuple[str, ...] | None = None
    required: bool = False
    spelt: tuple[str, ...] = ()  # The flags, if they are not its name.
    opposite: str = ""  # The flag that turns a switch off.

    def giving(self, value: object) -> str:
        """The flag that gives the option this value."""
        return self.opposite if self.opposite and value is False else self.spelt[0]


def option(*flag: Any, default: object = None, **details: Any) -> Any:
    """A record's field, with the arguments of its `Flag`."""
    return dataclasses.field(default=default, metadata={"flag": Flag(*flag, **details)})


@dataclass_transform(frozen_default=True, kw_only_default=True)
class Record:
    """Some options. A subclass is a frozen dataclass, and `--help` shows its docstring."""

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, kw_only=True, eq=False)(cls)

    @classmethod
    def declared(cls) -> dict[str, dataclasses.Field]:
        """The fields that are options, by name."""
        return {x.name: x for x in dataclasses.fields(cls) if x.metadata}  # type: ignore[arg-type]

    @classmethod
    def flags(cls) -> dict[str, Flag]:
        """Each option's flag, by the option's name."""
        found = {name: field.metadata["flag"] for name, field in cls.declared().items()}
        return {
            name: flag._replace(spelt=flag.spelt or ("--" + name.replace("_", "-"),))
            for name, flag in found.items()
        }

    @classmethod
    def own_flags(cls) -> dict[str, Flag]:
        """The flags that it declares, without those that it inherits."""
        return {name: x for name, x in cls.flags().items() if name in inspect.get_annotations(cls)}

    @classmethod
    def of(cls, **keywords: Any) -> Self:
        """The record for a user's keywords, in which None is an option's default."""
        known = inspect.signature(cls).parameters
        for name in keywords.keys() - known:
            near = difflib.get_close_matches(name, known, 1)
            advice = f"did you mean {near[0]!r}?" if near else "help() lists the options."
            raise TypeError(f"This reader has no option {name!r}; {advice}")
        unset = [name for name in cls.declared() if keywords.get(name) is None]
        return cls(**{name: x for name, x in keywords.items() if name not in unset})

    def but(self, **changes: Any) -> Self:
        """A copy with other values for some options."""
        return type(self)(**vars(self) | changes)

    def recorded(self) -> dict[str, Any]:
        """The options that have a value, as plain JSON data."""
        return {name: _plain(value) for name, value in vars(self).items() if value is not None}


def _plain(value: Any) -> object:
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    if isinstance(value, Mapping):
        return {str(key): _plain(each) for key, each in value.items()}
    if hasattr(value, "comoving_distance") or hasattr(value, "unit"):
        return str(value)
    array = np.asarray(value)
    return array.tolist() if array.dtype.kind in "biuf" else str(value)


def listed(value: Any) -> list[Any]:
    """An option that has no value, one or several, as a list."""
    if value is None:
        return []
    return list(value) if isinstance(value, list | tuple | np.ndarray) else [value]


def keywords_of(record: type[Record]) -> Callable[[Reader], Reader]:
    """Show a record's options in place of a function's `**options`, in its signature and help."""

    def documented(function: Reader) -> Reader:
        signature, fields = inspect.signature(function), record.declared()
        own = [x for x in signature.parameters.values() if x.kind is not x.VAR_KEYWORD]
        keyword = inspect.Parameter.KEYWORD_ONLY
        added = [
            inspect.Parameter(name, keyword, default=field.default, annotation=field.type)
            for name, field in fields.items()
            if name not in signature.parameters
        ]
        function.__signature__ = signature.replace(parameters=own + added)  # type: ignore[attr-defined]
        lines = [f"    {name}: {flag.help}" for name, flag in record.flags().items()]
        function.__doc__ = "\n".join([inspect.getdoc(function) or "", "", "Args:", *lines])
        return function

    return documented
