"""The keywords that a reader was called with."""

import types
from collections.abc import Mapping
from typing import TypeAlias

import numpy as np

from jaxcorr.io.saving.arrays import Settings
from jaxcorr.support.types import ArrayLike

# Each keyword is an attribute. Only a reader's signature lists them.
Options: TypeAlias = types.SimpleNamespace


def listed(value: ArrayLike) -> list[ArrayLike]:
    """One option or several as a list."""
    if value is None:
        return []
    return list(value) if isinstance(value, list | tuple | np.ndarray) else [value]


def flag_of(name: str, value: object) -> str:
    """The command's flag that gives a keyword this value."""
    spelt = {"templates": "template", "sky": "sky" if value else "flat"}.get(name, name)
    return "--" + spelt.replace("_", "-")


def recorded(options: Options) -> Settings:
    """The options that were given, as plain JSON data."""
    return {name: _plain(value) for name, value in vars(options).items() if value is not None}


def _plain(value: ArrayLike) -> object:
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    if isinstance(value, Mapping):
        return {str(key): _plain(each) for key, each in value.items()}
    if hasattr(value, "comoving_distance"):
        return str(value)
    array = np.asarray(value)
    return (
        array.tolist() if array.dtype.kind in "biuf" and not hasattr(value, "unit") else str(value)
    )
