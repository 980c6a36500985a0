"""Columns of numbers as text."""

from typing import Any

import numpy as np

# These describe a bin whether or not it is valid.
LABELS = ("direction", "position_angle", "separation", "lower", "upper")


def tabulate(columns: dict[str, Any], valid: Any) -> str:
    """The columns side by side, with dashes for what is not valid."""
    widths = {name: max(13, len(name) + 1) for name in columns}
    lines = ["".join(name.rjust(width) for name, width in widths.items())]
    arrays: dict[str, Any] = {
        name: np.ma.filled(np.ma.asarray(each, float), np.nan) for name, each in columns.items()
    }
    for row, known in enumerate(np.asarray(valid)):
        cells = {
            name: f"{x[row]:.5g}"
            if known and not np.ma.getmaskarray(columns[name])[row] or name in LABELS
            else "--"
            for name, x in arrays.items()
        }
        lines.append("".join(cells[name].rjust(width) for name, width in widths.items()))
    return "\n".join(lines)
