"""The types of arrays, with their shapes in jaxtyping's notation.

An axis has one name throughout: "samples" for a flat map, "bins" for all bins, hidden ones
included, "shown" for those asked for, and "columns" for the constant and the templates.
"""

import sys
from typing import TYPE_CHECKING, Any, TypeAlias

import jax
import numpy as np

# Importing jaxtyping would add a twentieth to the time that jaxcorr takes to import, so shapes are
# plain annotations unless it is there already, as in the tests, which check them.
if TYPE_CHECKING or "jaxtyping" not in sys.modules:
    from typing import Annotated as Bool
    from typing import Annotated as Complex
    from typing import Annotated as Float
    from typing import Annotated as Int
    from typing import Annotated as Real
    from typing import Annotated as Shaped
else:
    from jaxtyping import Bool, Complex, Float, Int, Real, Shaped

__all__ = ["Bool", "Complex", "Float", "Int", "Real", "Shaped"]

# Concrete inputs stay NumPy's until they enter a compiled program.
if TYPE_CHECKING:
    Array: TypeAlias = jax.Array | np.ndarray
else:
    Array = jax.Array | np.ndarray | np.generic

Scalar: TypeAlias = Float[Array, ""]
Flag: TypeAlias = Bool[Array, ""]
Index: TypeAlias = Int[Array, ""]
Map: TypeAlias = Float[Array, " samples"]
# One number may stand for a whole map, so that no large constant enters a compiled program.
MapOrScalar: TypeAlias = Map | Scalar
PerBin: TypeAlias = Float[Array, " bins"]
BinMatrix: TypeAlias = Float[Array, "bins bins"]
Neighbours: TypeAlias = Float[Array, "bins samples"]
Shown: TypeAlias = Float[Array, " shown"]
ShownMatrix: TypeAlias = Float[Array, "shown shown"]
Key: TypeAlias = jax.Array

# What users pass: arrays of any library, quantities, masked arrays, nested lists and numbers.
ArrayLike: TypeAlias = Any
# A user's own structure, such as a model or what a statistic returns.
PyTree: TypeAlias = Any
# Sums over the pairs within each patch, and over those that cross its border, of which it has half.
ByPatch: TypeAlias = Float[Array, "patches sides bins"]
