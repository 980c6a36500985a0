"""The checker that jaxtyping applies to every function of the package while it is tested."""

import typing

from beartype import BeartypeConf, beartype
from jaxtyping import AbstractArray

_check = beartype(conf=BeartypeConf(is_pep484_tower=True))


def _has_shape(hint):
    is_array = isinstance(hint, type) and issubclass(hint, AbstractArray)
    return is_array or any(map(_has_shape, typing.get_args(hint)))


def checked(function):
    """Check arrays alone. Other arguments are mypy's, and bad ones must reach our own messages."""
    hints = {name: hint for name, hint in function.__annotations__.items() if _has_shape(hint)}
    function.__annotations__ = hints
    return _check(function) if hints else function
