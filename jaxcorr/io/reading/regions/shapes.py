"""The shapes of regions, and which points of a plane each holds. An outline counts as inside."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxcorr.support.types import Bool, Float

# Round-off may put a point on an outline this share of the way outside.
SLACK = 1 + 1e-9
# The order of the norm in which each kind of outline is a circle.
NORMS = {"ellipse": 2, "box": np.inf, "diamond": 1}
FULL_TURN = (0.0, 360.0)

Plane: TypeAlias = Float[np.ndarray, "_points 2"]


class Length(NamedTuple):
    """A size, in "deg" or in "image" or "physical" pixels; or "linear", in the map's own unit."""

    value: float
    unit: str


class Shape(NamedTuple):
    """One shape of a file.

    Attributes:
        where: Its line or row, for messages.
        system: "image", "physical", "linear", "wcs", or an astropy frame.
        kind: One of `NORMS`, about a centre; "polygon"; or "rectangle", between two corners.
        points: The centre, vertices or corners.
        sizes: Half the extents along two axes, of a hole if it has one, and then of its outline.
        angles: Those of the first axis of the hole and of the outline, anticlockwise in degrees.
        sector: The angles between which it lies.
        negated: Whether it stands for everything outside it.
    """

    where: str
    system: str
    kind: str
    points: Plane
    sizes: Sequence[Length] = ()
    angles: Sequence[float] = (0.0, 0.0)
    sector: tuple[float, float] = FULL_TURN
    negated: bool = False

    def checked(self) -> "Shape":
        """The shape, unless its numbers make none."""
        sizes = [x.value for x in self.sizes]
        if not np.isfinite([*self.points.ravel(), *sizes, *self.angles, *self.sector]).all():
            raise ValueError(f"{self.where} lacks a position, a size or an angle; mend it.")
        if min(sizes, default=0) < 0 or min(sizes[-2:], default=1) == 0:
            raise ValueError(f"{self.where} has a size that is not positive; mend it.")
        return self

    def reach(self, points: Plane, scales: dict[str, float]) -> float:
        """The radius about the origin that holds it, given its points and each unit's size."""
        if self.kind not in NORMS:
            return float(SLACK * np.linalg.norm(points, axis=1).max())
        return float(SLACK * np.hypot(*self._halves(scales)[-1]))

    def _halves(self, scales: dict[str, float]) -> np.ndarray:
        """A shape with no sizes has no end."""
        return np.reshape([x.value * scales[x.unit] for x in self.sizes] or [np.inf] * 2, (-1, 2))

    def holds(self, x: Plane, points: Plane, scales: dict[str, float]) -> Bool[np.ndarray, " _n"]:
        """Which of `x` are inside, in a plane whose origin is the middle of its `points`."""
        if self.kind == "polygon":
            return _in_polygon(x, points)
        if self.kind == "rectangle":
            along, corner = (np.abs(_turned(y, self.angles[1])) for y in (x, points[:1]))
            return np.all(along <= SLACK * corner, axis=1)

        def radii(halves: np.ndarray, angle: float) -> np.ndarray:
            return np.linalg.norm(_turned(x, angle) / halves, NORMS[self.kind], axis=1)

        (*holes, outline), (start, end) = self._halves(scales), self.sector
        turns = (np.degrees(np.arctan2(x[:, 1], x[:, 0])) - start) % 360
        inside = (turns <= ((end - start) % 360 or 360)) & (radii(outline, self.angles[1]) <= SLACK)
        for hole in filter(np.all, holes):
            if max(hole / outline) > 1:
                raise ValueError(f"{self.where} has an inner size beyond its outer one; mend it.")
            inside &= SLACK * radii(hole, self.angles[0]) >= 1
        return inside


# A component is the intersection of its shapes. With none, it is the whole field.
Component: TypeAlias = list[Shape]


def _turned(x: Plane, angle: float) -> Plane:
    cosine, sine = np.cos(np.radians(angle)), np.sin(np.radians(angle))
    return x @ np.array([[cosine, -sine], [sine, cosine]])


def _in_polygon(x: Plane, vertices: Plane) -> Bool[np.ndarray, " _n"]:
    """A point is inside if a ray from it crosses an odd number of sides."""
    inside, on_a_side = np.zeros((2, len(x)), bool)
    for start, end in zip(vertices, np.roll(vertices, -1, axis=0), strict=True):
        a, b = start - x, end - x
        area = a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]
        inside ^= ((a[:, 1] > 0) != (b[:, 1] > 0)) & ((area > 0) == (end[1] > start[1]))
        on_a_side |= (area == 0) & (np.sum(a * b, axis=1) <= 0)
    return inside | on_a_side
