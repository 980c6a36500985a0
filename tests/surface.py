"""The public surface as plain data: names, arguments, attributes and the command's flags."""

import dataclasses
import inspect
import pkgutil

from jaxcorr.cli.arguments import parser


def resolve(path):
    return pkgutil.resolve_name(path)


def arguments(function):
    """Each public argument as `name`, `name=default`, or with a star if it is keyword-only."""
    return [
        "*" * (p.kind is p.KEYWORD_ONLY) + name + f"={p.default!r}" * (p.default is not p.empty)
        for name, p in inspect.signature(function).parameters.items()
        if not name.startswith("_") and p.kind is not p.VAR_KEYWORD
    ]


def attributes(cls):
    """A named tuple's fields, which can be unpacked, or else the fields and own members."""
    if issubclass(cls, tuple):
        return list(cls._fields)
    fields = [field.name for field in dataclasses.fields(cls)]
    return sorted(name for name in {*fields, *dir(cls)} if not name.startswith("_"))


def flags():
    commands = parser()._subparsers._group_actions[0].choices
    return {
        name: sorted(flag for action in command._actions for flag in action.option_strings)
        for name, command in commands.items()
    }
