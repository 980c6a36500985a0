"""Columns of numbers as text."""

import numpy as np

from jaxcorr.support.types import Array, Bool

# These describe a bin whether or not it is valid.
LABELS = ("direction", "position_angle", "mu", "pi", "separation", "lower", "upper")
# Room for five digits with their sign, point and exponent.
CELL_WIDTH = 13


def tabulate(columns: dict[str, np.ndarray], valid: Bool[Array, " shown"]) -> str:
    """The columns side by side, with dashes for what is not valid."""

    def cells(name: str, values: np.ndarray) -> list[str]:
        known = np.asarray(valid) & ~np.ma.getmaskarray(values) | (name in LABELS)
        numbers = np.asarray(values, float)
        texts = [f"{x:.5g}" if shown else "--" for x, shown in zip(numbers, known, strict=True)]
        return [text.rjust(max(CELL_WIDTH, len(name) + 1)) for text in (name, *texts)]

    return "\n".join(map("".join, zip(*map(cells, columns, columns.values()), strict=True)))
