"""A line of sight."""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np

from jaxcorr.support.arithmetic import added
from jaxcorr.support.arrays import is_traced, module_for, whole_number
from jaxcorr.support.pytree import pytree, static
from jaxcorr.support.types import Array, ArrayLike, Bool, Float


@pytree
class Sight:
    """An axis, or else the direction from an observer to each pair's midpoint."""

    axis: int | None = static()
    observer: Float[Array, " axes"] | None = None  # In the space's own coordinates.

    @classmethod
    def along(cls, axis: int | None, needs_axis: str) -> "Sight":
        """That of a user's axis, which the thing `needs_axis` cannot do without."""
        if axis is None:
            raise ValueError(f"In {needs_axis} the line of sight is an axis; pass line_of_sight.")
        if not -3 <= whole_number("line_of_sight", axis, -3) < 3:
            raise ValueError(f"line_of_sight must be an axis, 0, 1 or 2, but got {axis}.")
        return cls(int(axis) % 3)

    @classmethod
    def of(cls, axis: int | None, wraps: bool, observer: ArrayLike) -> "Sight":
        """For scattered points, with the user's origin at `observer`."""
        if axis is not None or wraps:
            return cls.along(axis, "a periodic box")
        return cls(None, observer)

    def is_at_observer(self, x: Float[Array, "points axes"]) -> Bool[Array, " points"]:
        """For points in the space's own coordinates."""
        if self.observer is None:
            return np.zeros(len(x), bool)
        return module_for(x).abs(x - self.observer).max(axis=1) < 1e-12

    def depth(self, x: Float[np.ndarray, "points axes"]) -> Float[np.ndarray, " points"]:
        """How far along it points are, in the space's own coordinates."""
        if self.observer is None:
            return x[:, self.axis]
        return np.linalg.norm(x - np.asarray(self.observer), axis=1)

    def refuse_at_observer(self, name: str, x: Float[Array, "points axes"]) -> None:
        """Refuse points, in the space's own coordinates, that are at the observer."""
        if self.observer is not None and not is_traced(self, x):
            at = np.flatnonzero(self.is_at_observer(np.asarray(x)))
            if len(at):
                raise ValueError(
                    f"{name} has a point at the observer, the origin, in row {at[0]}; it has no "
                    "line of sight. Remove it, or pass an axis as line_of_sight."
                )

    def split(
        self, lag: Sequence[Array], sums: Callable[[], Sequence[Array]]
    ) -> tuple[Array, Array]:
        """|π| and r_p², from the differences of two positions and their `sums`."""
        if self.observer is None:
            others = [x**2 for axis, x in enumerate(lag) if axis != self.axis]
            return jnp.abs(lag[self.axis or 0]), added(others)
        observer = self.observer.astype(lag[0].dtype)
        line = [x - 2 * observer[axis] for axis, x in enumerate(sums())]
        square = added(x**2 for x in line)
        square = jnp.where(square > 0, square, 1)
        dot = added(x * y for x, y in zip(lag, line, strict=True))
        across = added((x - dot / square * y) ** 2 for x, y in zip(lag, line, strict=True))
        return jnp.abs(dot) / jnp.sqrt(square), across
