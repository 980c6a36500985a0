"""Whether far pairs go by cells when there is no slop, and by how many. This runs on the host.

The numbers keep the shape within 0.2% of its range of that from wholly exact sums, for fields that
are correlated over half their width. The benchmark `far_pairs` measures that.
"""

import math
import os

import numpy as np

from jaxcorr.bins.membership import Bins
from jaxcorr.spaces.scattered import Scattered
from jaxcorr.sums.tree.nodes import PADDING, TILE_HEIGHT, Nodes
from jaxcorr.support.types import Float

# Sums are wholly exact for up to so many points, or for as many as this variable says.
EXACT_POINTS, EXACT_VARIABLE = 2**15, "JAXCORR_EXACT_POINTS"
# Values at points have at least so many cells, and up to twice that. The larger number is for
# groups, and for bins that would reach across fewer than `SPAN` of the others.
CELLS, MORE_CELLS, SPAN = 2**13, 2**14, 2
# Far from each other, objects are hardly correlated, and so a catalogue needs only so many.
CATALOGUE_CELLS = 3000
# Bins that reach across this share of a group, or that lie along a line of sight, have modes that
# the groups nearly hide. Even the smallest cells move those by 1%, so sums then stay wholly exact
# for this many times the points.
GROUP_SHARE, GROUP_PATIENCE = 0.35, 4
# Points are in clumps, with wide cells between, if the cells' mean scatter is this many times its
# geometric mean.
UNEVEN = 1.5
# Cells blur a border over this many times the rms error in a separation.
BLUR = 2.5


def _exact_points() -> float:
    setting = os.environ.get(EXACT_VARIABLE) or EXACT_POINTS
    try:
        most = float(setting)
    except ValueError:
        most = math.nan
    if not most >= 0:
        raise ValueError(f"{EXACT_VARIABLE} must be a number of points or inf, but is {setting!r}.")
    return most


def cells_for(space: Scattered, bins: Bins, of_objects: bool, groups: int = 1) -> int:
    """How many cells a concrete space needs for the pairs beyond some bins, or zero for none."""
    most = _exact_points()
    if space.size <= most or bins.basis != "tophat" or bins.asked.stop == len(bins.edges):
        return 0
    side, power = float(space.extent) / math.sqrt(space.dimensions), 1 / space.dimensions
    reach = np.asarray(bins.edges)[bins.asked][-1]
    if groups > 1:
        is_sensitive = bins.along or reach * groups**power > GROUP_SHARE * side
        return 0 if is_sensitive and space.size <= GROUP_PATIENCE * most else MORE_CELLS
    if of_objects:
        return CATALOGUE_CELLS
    return CELLS if reach * CELLS**power > SPAN * side else MORE_CELLS


def cell_level(count: int, cells: int, height: int) -> int:
    """The height of so many cells in a tree of so many points, or zero if there is no room.

    A root holds a tile of them or more.
    """
    return cells and min(int(math.log2(max(2, count / cells))), height - TILE_HEIGHT)


def _scatters(cells: Nodes) -> Float[np.ndarray, " tiles"]:
    """The variance of a coordinate in each tile's leaves. Points that coincide get a little."""
    boxes = np.asarray(cells.boxes, float)
    scatter, of_leaves = boxes[len(boxes) // 2 :, -2:].T
    return np.maximum(of_leaves[scatter >= 0], PADDING**2)


def are_uneven(cells: Nodes) -> bool:
    """Whether the leaves of a concrete forest differ so much in size that they should be halved."""
    scatters = _scatters(cells)
    return bool(scatters.mean() > UNEVEN * np.exp(np.log(scatters).mean()))


def blur_of(cells: Nodes, space: Scattered) -> float:
    """The range of separations over which the leaves of a concrete forest blur an edge."""
    return BLUR * math.sqrt(2 * _scatters(cells).mean()) * float(space.scale)
