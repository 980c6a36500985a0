"""The interface of a way to draw."""

import abc
import dataclasses
from typing import ClassVar, Generic, TypeAlias, TypeVar

import numpy as np

from jaxcorr.bins.kernels import Kernel
from jaxcorr.spaces.base import Space
from jaxcorr.support.types import Array, Float, Key, PyTree, Scalar

S = TypeVar("S", bound=Space)
# A square root of a covariance, in whatever pytree its method keeps it.
Root: TypeAlias = PyTree


@dataclasses.dataclass(frozen=True)
class Method(abc.ABC, Generic[S]):
    """One way to simulate in one kind of space. It is a static argument of compiled programs."""

    name: ClassVar[str]
    on_host: ClassVar[bool] = False  # Whether `factor` needs the model's values.

    @abc.abstractmethod
    def factor(self, space: S, model: Kernel, dtype: np.dtype) -> tuple[Root, Scalar]:
        """A root of the covariance, and the largest difference of its square from the model."""

    @abc.abstractmethod
    def draw(self, space: S, root: Root, key: Key) -> Float[Array, "..."]:
        """The root applied to white noise, in the space's shape."""
