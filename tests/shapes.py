"""jaxtyping checks the shapes that the package's functions state, while it is tested."""

import functools
import inspect
import typing

import jaxtyping
from beartype import BeartypeConf, beartype

_check = beartype(conf=BeartypeConf(is_pep484_tower=True))
_jaxtyped = jaxtyping.jaxtyped


def install():
    """Call this before the package is imported."""
    jaxtyping.jaxtyped = lambda **options: functools.partial(_jaxtyped_if_needed, **options)
    jaxtyping.install_import_hook("jaxcorr", "shapes.checked")


def checked(function):
    """Check arrays alone. Other arguments are mypy's, and bad ones must reach our own messages."""
    hints = {name: hint for name, hint in function.__annotations__.items() if _has_shape(hint)}
    function.__annotations__ = hints
    return _check(function) if hints else function


def _has_shape(hint):
    is_array = isinstance(hint, type) and issubclass(hint, jaxtyping.AbstractArray)
    return is_array or any(map(_has_shape, typing.get_args(hint)))


def _jaxtyped_if_needed(target, **options):
    """The hook would wrap every function, which is slow, though many have no shape to check."""
    hints = target.__annotations__.values()
    may_have_shapes = any(isinstance(hint, str) or _has_shape(hint) for hint in hints)
    return _jaxtyped(target, **options) if inspect.isclass(target) or may_have_shapes else target
