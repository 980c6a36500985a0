"""The keywords that a reader was called with."""

import types
from typing import Any, TypeAlias

from jaxcorr.io.saving.arrays import Settings
from jaxcorr.options.declaring import Record, listed

__all__ = ["listed"]

# Each keyword is an attribute. Only a reader's signature lists them.
Options: TypeAlias = types.SimpleNamespace


def flag_of(name: str, value: object) -> str:
    """The command's flag that gives a keyword this value."""
    spelt = {"templates": "template", "sky": "sky" if value else "flat"}.get(name, name)
    return "--" + spelt.replace("_", "-")


def recorded(options: Any) -> Settings:
    """The options that were given, as plain JSON data."""
    return Record.recorded(options)
