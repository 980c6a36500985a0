"""What a fit's numbers mean: their units, and the constant that the estimate lacks."""

import numpy as np

from jaxcorr.cli.figures import squared_unit
from jaxcorr.estimator.joint_result import JointEstimate
from jaxcorr.estimator.result import printed_names
from jaxcorr.fitting.result import Fit
from jaxcorr.io import JointResult, Result


def field_offset(fit: Fit) -> np.ndarray:
    """What the model implies must be added to `field_correlation` to give C. See `Fit.offset`."""
    predicted = fit.predicted
    each = np.asarray(fit.offset + predicted.correlation - predicted.field_correlation)
    return each * predicted.valid if np.ndim(fit.offset) else each[np.argmax(predicted.valid)]


def offset_in_words(result: Result | JointResult, fit: Fit) -> str:
    """What to add to the column that `estimate` prints and plots."""
    is_joint = isinstance(result, JointResult)
    pairs = fit.predicted.estimates if isinstance(fit.predicted, JointEstimate) else [fit.predicted]
    shown = result.parts[0].estimate if isinstance(result, JointResult) else result.estimate
    offset = field_offset(fit) if shown.reference is None else fit.offset
    rows = np.broadcast_to(offset, np.shape(fit.predicted.valid)).reshape(len(pairs), -1)
    numbers = []
    for row, predicted in zip(rows, pairs, strict=True):
        unit = float(predicted.equations.squared_mean) if shown.is_catalogue else 1.0
        numbers.append(_range(row[np.asarray(predicted.valid)] / unit))
    name = printed_names(shown)[0]
    what = "Integral constraint" if name == "field_w" else "Implied offset"
    return f"{what}, to add to {name}{' of each pair in turn' * is_joint}: {', '.join(numbers)}"


def _range(values: np.ndarray) -> str:
    """One number, or the range of an offset that a hidden mode makes differ between bins."""
    if not len(values):
        return "unknown"
    low, high = f"{values.min():.4g}", f"{values.max():.4g}"
    return low if low == high else f"from {low} to {high} by bin"


def units_in_words(result: Result | JointResult) -> str:
    """Those of the parameters."""
    lengths = f"Lengths in {result.unit or 'the units of the positions'}"
    first = result.parts[0] if isinstance(result, JointResult) else result
    if first.estimate.is_catalogue:
        return f"{lengths}; amplitudes are dimensionless"
    if not isinstance(result, JointResult):
        unit = squared_unit(result) or "the square of the values' unit"
        return f"{lengths}; amplitudes in {unit}"
    units = {name: result[name, name].value_unit for name in result.estimate.names}
    listed = "".join(f"; {name} is in {unit}" for name, unit in units.items() if unit)
    return f"{lengths}; matrices in the product of their two maps' units{listed}"
