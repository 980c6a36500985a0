"""The estimate of one pair as a state of plain arrays."""

import numpy as np

from jaxcorr.bins.membership import Bins
from jaxcorr.bins.sight import SightBins
from jaxcorr.estimator.equations import Equations, Tally
from jaxcorr.estimator.origin import LeftOut, Origin
from jaxcorr.estimator.pair_counts import PairCounts
from jaxcorr.estimator.response import Response
from jaxcorr.estimator.result import Estimate
from jaxcorr.io.saving.arrays import SUFFIXES, Arrays, Settings, State, entries_for, read, written
from jaxcorr.support.pytree import replace

# These names are the format. They are spelled out so that renaming an attribute cannot change it.
ESTIMATE = {
    **entries_for("separation lower upper correlation naive pair_weight valid"),
    **entries_for("error coefficients reference"),
    "about_field.correlation": "field_correlation",
    "about_field.error": "field_error",
    "about_field.coefficients": "field_coefficients",
    "about_field.replicas": "field_replicas",
    "about_field.deviations": "deviations",
}
ORIGIN = {**entries_for("mean scale"), "samples": "jackknife_parts", "offsets": "levels"}
EQUATIONS = entries_for("naive corrected means level shot", "sums.") | entries_for(
    "depths objects share smooth"
)
RESPONSE = entries_for("normal pair_weight norm round_off layers", "response.")
LEFT_OUT = entries_for("whole removed factors", "left_out.")
TALLY = entries_for("shot share", "tally.")
PAIR_COUNTS, PAIR_REPLICAS = (
    entries_for("dd dr rd rr", f"pair_{x}.") for x in ("counts", "replicas")
)
BINS = ("basis", "below", "shown", "radius", "unit", "sectors")


def estimate_state(estimate: Estimate) -> State:
    """Everything in one pair's estimate."""
    bins, equations, counts = estimate.bins, estimate.equations, estimate.pair_counts
    # As with the amplitudes, files leave out the constant's entry.
    arrays = {"response.hidden": np.asarray(equations.response.hidden)[1:]}
    for source, entries in (
        (estimate, ESTIMATE | entries_for("amplitudes amplitudes_b")),
        (estimate.origin, ORIGIN),
        (estimate.origin.left_out, LEFT_OUT),
        (bins, entries_for("edges slack", "bins.")),
        (equations, EQUATIONS),
        (equations.response, RESPONSE),
        (equations.tally, TALLY),
        (counts, PAIR_COUNTS),
        (counts and counts.replicas, PAIR_REPLICAS),
    ):
        arrays |= written(source, entries)
    description = {
        "bins": [getattr(bins, name) for name in BINS],
        "sight": [bins.along, bins.cuts],
        "hidden_divisions": getattr(bins, "hidden_divisions", 1),
        "solved_in": bins.solved_in,
        "is_rebinned": bins.is_rebinned,
        "in_field_zero": estimate.in_field_zero,
        "prefers_model": estimate.prefers_model,
        "groups": estimate.group_labels,
        "value_units": estimate.value_units,
        "is_of_cells": equations.is_of_cells,
    }
    return State(arrays, description)


def estimate_from(arrays: Arrays, description: Settings) -> Estimate:
    """The inverse of `estimate_state`."""
    counts = None
    for entries in PAIR_REPLICAS, PAIR_COUNTS:
        if kinds := read(arrays, entries):
            counts = PairCounts(**kinds, replicas=counts)
    return Estimate(
        **read(arrays, ESTIMATE),
        origins=(origin_from(arrays, description),),
        pair_counts=counts,
        in_field_zero=description["in_field_zero"],
        prefers_model=description["prefers_model"],
    )


def origin_from(arrays: Arrays, description: Settings) -> Origin:
    """The bins and equations of one pair's state, with whatever was fitted."""
    bins = replace(
        Bins(arrays["bins.edges"], arrays["bins.slack"], *description["bins"]),
        solved_in=tuple(description.get("solved_in", ())),
        is_rebinned=description.get("is_rebinned", False),
    )
    along, cuts = description["sight"]
    if along:
        bins = SightBins.of(bins, along, cuts, description["hidden_divisions"])
    tally, left_out = read(arrays, TALLY), read(arrays, LEFT_OUT)
    equations = Equations(
        Response(**read(arrays, RESPONSE), hidden=np.insert(arrays["response.hidden"], 0, 1)),
        **read(arrays, EQUATIONS),
        tally=Tally(**tally) if tally else None,
        is_of_cells=description["is_of_cells"],
    )
    amplitudes = (arrays.get("amplitudes" + suffix) for suffix in SUFFIXES)
    each = zip(amplitudes, equations.means, strict=True)
    return Origin(
        bins,
        equations,
        **read(arrays, ORIGIN),
        fitted=tuple(np.insert(x, 0, mean) for x, mean in each if x is not None),
        left_out=LeftOut(**left_out) if left_out else None,
        group_labels=tuple(description["groups"]),
        value_units=tuple(description["value_units"]),
    )
