"""A survey's tables of objects and of randoms, which inherit each other's columns."""

import re

import numpy as np

from jaxcorr.io.reading.points import Listed, read_points
from jaxcorr.io.reading.sky import frame_of, moved
from jaxcorr.io.sampling import Sampling
from jaxcorr.io.units import factor_between
from jaxcorr.options.reading import CatalogueOptions


def read_objects(given: CatalogueOptions) -> list[Listed]:
    """The objects, and those of any second catalogue."""
    objects = [read_points(given.path, given, [given.positions], [given.weights])]
    if given.cross is not None:
        positions = [given.cross_positions, given.positions]
        weights = [given.cross_weights, given.weights]
        return [*objects, read_points(given.cross, given, positions, weights)]
    if any(
        x is not None for x in (given.cross_weights, given.cross_randoms, given.cross_positions)
    ):
        raise ValueError("Options for a second catalogue were given, but no second one (--cross).")
    return objects


def read_randoms(given: CatalogueOptions) -> list[Listed]:
    """The randoms, if there are any, and the second catalogue's own."""
    if given.randoms is None:
        return []
    names = [given.random_positions, given.positions]
    columns = _random_columns(given.random_weights, given.weights)
    sides = [read_points(given.randoms, given, names, columns, of_randoms=True)]
    if given.cross_randoms is not None:
        names = [None, given.random_positions, given.cross_positions, given.positions]
        columns = [None, *_random_columns(given.random_weights, given.cross_weights, given.weights)]
        sides.append(read_points(given.cross_randoms, given, names, columns, of_randoms=True))
    return sides


def _random_columns(own: str | float | None, *inherited: str | None) -> list[str | None]:
    """The names that the randoms' weights may have; none, if they are one number.

    A whole number in text counts columns, unless it is a 1 that the objects' weights are not.
    """
    if own is None or isinstance(own, str) and not re.fullmatch(r"1|\d+\.\d*", own):
        return [own, *inherited]
    if own in inherited:
        return [str(own)]
    if not 0 < float(own) < np.inf:
        raise ValueError(f"random_weights must be a column or a positive number, but is {own}.")
    return [None]


def like(first: Listed, other: Listed, conversion: float) -> Listed:
    """The other table in the first's frame, and in its unit times `conversion`."""
    x = other.sampling.coordinates
    source = frame_of(other.frame)
    target = frame_of(first.frame)
    factor = factor_between(other.unit, first.unit) if other.unit and first.unit else 1.0
    ours, theirs = ((t.sampling.kind, t.sampling.coordinates.shape[1]) for t in (first, other))
    on_earth = {first.frame == "earth", other.frame == "earth"}
    if factor is None:
        raise ValueError(
            f"The positions in {other.path} are in {other.unit}, and the objects' in {first.unit}; "
            "give both one unit."
        )
    if ours != theirs or len(on_earth) > 1 and (source, target) != (None, None):
        raise ValueError(
            f"The positions in {other.path} are not of the objects' kind; give both the same "
            "coordinates."
        )
    sampling = Sampling(first.sampling.kind, moved(x * factor, source, target))
    return other._replace(sampling=sampling.in_unit(conversion))
