"""Where the profile of a likelihood, or of χ², crosses a threshold. This runs on the host."""

from collections.abc import Callable, Iterable

import numpy as np

# Steps along a profile, in the logarithm of a positive parameter. They end at a factor of 1,000.
STRIDES = np.cumsum([0.1, 0.15, 0.25, 0.4, 0.6, 0.9, 1.2, 1.5, 1.8])
# A crossing is refined at most this often, until the root of the rise is right to this share.
REFINEMENTS, CLOSE = 4, 0.1
# A trial that fails counts as having risen to this many times the root of the threshold.
STEEPEST = 5.0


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
