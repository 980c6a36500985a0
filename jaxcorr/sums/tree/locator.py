"""Finding a pair's bin in a time that does not depend on the number of bins."""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcorr.bins.membership import Bins
from jaxcorr.bins.sight import SightBins
from jaxcorr.support.arithmetic import added
from jaxcorr.support.pytree import pytree, static
from jaxcorr.support.types import Array, Flag, Float, Int, Scalar

# A table has 2^digits cells in each octave. The fewest leave 14 bits of an entry for the count.
DIGITS = range(6, 13)

# Each pair's bin, from the lags of the pairs and whether they count. See `apart` for the flag.
Lazy: TypeAlias = Callable[[], Array]
# The last argument gives the pairs' |π| and r_p², if there is a line of sight.
Locate: TypeAlias = Callable[[Callable[[], list[Array]], Lazy, Flag, Callable[[], Any]], Array]


def apart(function: Callable[[], Array], always: Flag) -> Array:
    """The function's value, from a loop that XLA cannot merge with others.

    A loop that holds a look-up is not vectorised, so arithmetic runs ten times as fast without it.
    The flag must be true, but not known to be.
    """
    return lax.cond(always, function, functools.partial(jnp.zeros_like, jax.eval_shape(function)))


def squared(lag: list[Array]) -> Array:
    """The square of a lag's length."""
    return added(x**2 for x in lag)


def pick(table: Array, index: Int[Array, "..."]) -> Array:
    """Entries along the first axis, without the checks that would triple the time."""
    entries = jnp.asarray(table).at[index]
    return entries.get(mode="promise_in_bounds", wrap_negative_indices=False)


@pytree
class Locator:
    """The bins of pairs of distinct points, from their lags in the points' own coordinates.

    The bits of a positive float rise with it. The leading ones choose a cell of a table, whose
    entry holds the number of rings passed so far. Adding the other bits to it carries one more
    just when the float has reached the limit within the cell, so one look-up is exact.
    """

    bins: Bins
    limits: Float[Array, " inner_edges"]  # The squared distance at which each later ring starts.
    lowest: Scalar  # The table starts at this power of two.
    scale: Scalar  # The separation at a distance of one, in flat space.
    octaves: int = static()
    digits: int = static()
    crowd: int = static()  # The most limits in one cell. Each takes a table.

    @classmethod
    def of(
        cls, bins: Bins, distances: Float[np.ndarray, " inner_edges"], scale: float, dtype: np.dtype
    ) -> "Locator":
        """For bins whose rings start at these distances, and coordinates of this type."""
        limits = np.where(distances > 0, np.maximum(distances**2, 4 * np.finfo(np.float32).tiny), 0)
        limits = np.minimum(np.append(limits, np.inf), 2.0**20)
        if jax.dtypes.canonicalize_dtype(dtype) == np.float32:  # Rounding up keeps x ≥ limit.
            rounded = limits.astype(np.float32)
            limits = np.where(rounded < limits, np.nextafter(rounded, np.inf), rounded).astype(
                float
            )
        shares, exponents = np.frexp(limits[limits > 0])
        for digits in DIGITS:
            cells = np.floor((exponents + 2 * shares) * 2**digits)
            crowd = np.unique(cells, return_counts=True)[1].max()
            if crowd == 1:
                break
        lowest = np.ldexp(1.0, exponents[0] - 2)
        octaves = 8 * ((exponents[-1] - exponents[0]) // 8 + 2)
        return cls(bins, limits, lowest, np.asarray(scale), int(octaves), digits, int(crowd))

    def for_squares(self, dtype: np.dtype) -> Locate:
        """The function that locates pairs. One that does not count goes after the last bin."""
        whole = np.dtype(f"i{dtype.itemsize}")
        shift = jnp.finfo(dtype).nmant - self.digits
        cells = self.octaves << self.digits

        def bits_of(x: Array) -> jax.Array:
            both = (
                lax.bitcast_convert_type(jnp.asarray(y, dtype), whole) for y in (x, self.lowest)
            )
            return jnp.clip(next(both) - next(both), 0, (cells << shift) - 1)

        limits = bits_of(self.limits)
        starts = jnp.arange(cells, dtype=whole) << shift
        passed = jnp.searchsorted(limits, starts, "right", method="compare_all").astype(whole)
        tables = []
        for k in range(self.crowd):
            gap = jnp.clip(limits.at[passed + k].get(mode="clip") - starts, 1, 1 << shift)
            tables.append((1 + passed * (k == 0) << shift) - gap - starts)

        def ring_of(bits: Array) -> Array:
            cell = jnp.maximum(bits, 0) >> shift
            return added((pick(table, cell) + bits) >> shift for table in tables).astype(jnp.int32)

        def locate(
            lag: Callable[[], list[Array]], counted: Lazy, always: Flag, sight: Callable[[], Any]
        ) -> Array:
            bins = self.bins
            bits = apart(lambda: jnp.where(counted(), bits_of(squared(lag())), -1), always)
            index = ring = ring_of(bits)
            if isinstance(bins, SightBins):
                across = ring
                if bins.along == "pi":
                    across = ring_of(apart(lambda: bits_of(sight()[1]), always))
                scale = self.scale.astype(dtype)
                index = apart(
                    lambda: bins.in_sight(
                        ring, across, scale * jnp.sqrt(squared(lag())), scale * sight()[0]
                    ),
                    always,
                )
            elif bins.sectors:
                index = apart(lambda: bins.by_direction(ring, lag(), squared(lag()) > 0), always)
            return jnp.where(bits < 0, bins.count, index)

        return locate
