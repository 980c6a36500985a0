"""Where the profile of a likelihood, or of χ², crosses a threshold. This runs on the host."""

from collections.abc import Callable, Iterable
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

LEVEL = 0.95
# Steps start at the symmetric limit or at this, and grow by this factor up to this.
FIRST_STEP, GROWTH, REACH = 0.7, 1.6, 12.0
# A crossing is refined at most this often, until the root of the rise is right to this share.
REFINEMENTS, CLOSE = 4, 0.1
# A trial that fails counts as having risen to this many times the root of the threshold.
STEEPEST = 5.0


def deviations(level: float) -> float:
    """How many standard deviations to either side hold this probability."""
    if not 0.01 <= level <= 0.995:
        raise ValueError(
            f"level must be a probability from 0.01 to 0.995, such as 0.95, not {level}."
        )
    return NormalDist().inv_cdf((1 + level) / 2)


class Axis(NamedTuple):
    """Steps along one parameter: in ln(value + floor), or with no floor, in many errors."""

    value: float
    error: float
    floor: float | None
    bounds: np.ndarray

    @property
    def unit(self) -> float:
        """The change in the value for each unit of a small step."""
        return REACH * self.error if self.floor is None else self.value + self.floor

    def at(self, step: float) -> float:
        """The value after a step."""
        change = self.unit * (step if self.floor is None else np.expm1(step))
        return float(np.clip(self.value + change, *self.bounds))

    def steps(self, normal: float, side: int, sizes: np.ndarray | None = None) -> np.ndarray:
        """Those to the lower side or the upper, until the first that reaches a bound."""
        if sizes is None:
            first = np.fmin(normal * self.error / self.unit, FIRST_STEP)
            sizes = first * GROWTH ** np.arange(np.log(REACH / first) / np.log(GROWTH))
        steps = (2 * side - 1) * sizes
        return steps[: 1 + sum(self.at(step) != self.bounds[side] for step in steps)]

    def limit(self, step: float) -> float:
        """The value at a `crossing`. If there was none, it is zero or infinite."""
        if np.isfinite(step):
            return self.at(step)
        return step if step > 0 or self.floor is None else 0.0


def crossing(
    rise: Callable[[float], float], steps: Iterable[float], threshold: float, margin: float = 0.0
) -> float:
    """The outermost step at which a profile that is 0 at 0 reaches `threshold`, or ±inf.

    The walk ends once the profile is `margin` above the threshold.
    """

    def height(step: float) -> float:
        # The root of the rise is nearly linear in the step.
        ratio = np.nan_to_num(rise(step) / threshold, nan=np.inf)
        return float(np.sqrt(np.clip(ratio, 0, STEEPEST**2)))

    inside = (0.0, 0.0)
    outside = None
    for step in steps:
        here = step, height(step)
        if here[1] < 1:
            inside, outside = here, None
        elif outside is None:
            outside = here
        if here[1] ** 2 >= 1 + margin / threshold:
            break
    if outside is None:
        return float(np.copysign(np.inf, step))
    for _ in range(REFINEMENTS):
        step = float(np.interp(1, (inside[1], outside[1]), (inside[0], outside[0])))
        if min(1 - inside[1], outside[1] - 1) < CLOSE:
            break
        here = step, height(step)
        inside, outside = (here, outside) if here[1] < 1 else (inside, here)
    return step
