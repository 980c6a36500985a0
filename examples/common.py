"""What the examples share: their options, a vignetted exposure, and saving a figure."""

import argparse
from pathlib import Path

import numpy as np


def options(description, *paths):
    parser = argparse.ArgumentParser(description=description)
    for name in paths:
        parser.add_argument(name)
    parser.add_argument("--quick", action="store_true", help="run at a small size")
    parser.add_argument("--output", type=Path, default=Path("figures"), help="folder for figures")
    return parser.parse_args()


def vignetted(shape):
    """An exposure that falls from 1 in the middle to 0.2 in the corners."""
    y, x = np.meshgrid(*(np.linspace(-1, 1, n) for n in shape), indexing="ij")
    return 0.2 ** ((x**2 + y**2) / 2)


def save(figure, folder, name):
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / f"{name}.png", dpi=90, bbox_inches="tight")
    print("wrote", folder / f"{name}.png")
