"""From the measurements of several maps to that of all their pairs."""

from collections.abc import Mapping, Sequence

import jax.numpy as jnp
import numpy as np

from jaxcorr.bins.refinement import Refinement
from jaxcorr.estimator.describe import TEMPLATE_COPIES
from jaxcorr.estimator.expectation import projected_sums
from jaxcorr.estimator.inputs import check_map
from jaxcorr.estimator.measurement import Joint, Measurement, coupling_in, noise_matrices, pairs_of
from jaxcorr.estimator.patched import Jackknife, patches_for
from jaxcorr.estimator.templates import Projection
from jaxcorr.estimator.terms import Coupling, couple
from jaxcorr.estimator.vetting import vet
from jaxcorr.models.coregional import is_semidefinite
from jaxcorr.sums.engine import Engine
from jaxcorr.support.arithmetic import magnitude, nan_unless
from jaxcorr.support.arrays import is_false, is_traced, module_for, real_array
from jaxcorr.support.compiling import compiled
from jaxcorr.support.foreign import axes_of, conversion, in_order, unit_of, with_gaps
from jaxcorr.support.limits import require_memory
from jaxcorr.support.messages import warn
from jaxcorr.support.pytree import are_equal, replace
from jaxcorr.support.types import ArrayLike, Map, PerBin

# Two PSFs draw a warning if the odd part of their correlation is over this share of its peak.
LOPSIDED = 0.05


def join(own: Sequence[Measurement], noise: Mapping[tuple[int, int], ArrayLike]) -> Joint:
    """Each map's own measurement is kept. Pairs whose maps are weighted alike share one M."""
    if any(each.crossed for each in own):
        raise ValueError("Each plan must be for one map; prepare_joint makes their pairs.")
    own = _on_one_geometry(own)
    shared = _checked_noise(own, noise)
    sides = [each.sides[0] for each in own]
    like = [
        _first_like(k, [(x.weights, x.basis, x.grouping, x.spans) for x in sides])
        for k in range(len(own))
    ]
    blurs = [_first_like(k, [each.psf for each in own]) for k in range(len(own))]
    couplings = {(k, k): own[k].coupling for k in like}
    parts, kinds = [], []
    for a, b in pairs_of(len(own)):
        kinds.append((like[a], like[b], blurs[a], blurs[b]))
        if a == b:
            parts.append(own[a])
            continue
        is_new = (like[a], like[b]) not in couplings
        if is_new:
            couplings[like[a], like[b]] = _coupling(own[0].coupling, sides[a], sides[b])
        coupling = couplings[like[a], like[b]]
        quiet = np.zeros((1, coupling.noise.shape[1]), own[0].dtype)
        coupling = replace(coupling, sides=(sides[a], sides[b]), noise=quiet)
        if (a, b) in shared:
            coupling = replace(coupling, noise=shared_bias(coupling, shared[a, b])[None])
        detectors = own[a].detectors + own[b].detectors
        part = Measurement(own[0].geometry, detectors, coupling, shared.get((a, b)), own[0].axes)
        if is_new and not is_traced(coupling):
            vet(part)
        if blurs[a] != blurs[b]:
            _check_centres(part, a, b)
        parts.append(part)
    return Joint(tuple(parts), tuple(map(kinds.index, kinds)))


def joint_jackknives(
    joint: Joint, first: Measurement, own: Sequence[Jackknife | None], given: ArrayLike
) -> tuple[Jackknife, ...] | None:
    """Each pair's, in the patches given or else in those that the maps' `own` have in common.

    `first` is the first map's measurement before it was joined.
    """
    theirs = [x.patches for x in own if x is not None]
    if given is None and not theirs:
        return None
    is_whole = len(theirs) == len(own) and first.engine.bins.count == joint.engine.bins.count
    is_whole = is_whole and all(are_equal(x.labels, theirs[0].labels) is True for x in theirs)
    found = own[0] if given is None and is_whole else None
    if found is None:
        if given is None and (
            is_traced(theirs)
            or any(is_false(are_equal(x.centres, theirs[0].centres)) or x.names for x in theirs)
        ):
            raise ValueError(
                "The plans have different patches, so no joint jackknife; pass patches to "
                "prepare_joint instead."
            )
        given = theirs[0] if given is None else in_order(joint.axes, given)
        patches = patches_for(joint.geometry, joint.detectors, given)
        found = Jackknife.of(joint.geometry, joint.parts[0], patches)
    each = {k: found.for_other(joint.parts[k]) if k else found for k in set(joint.kinds)}
    return tuple(each[k] for k in joint.kinds)


def _first_like(k: int, trees: Sequence[object]) -> int:
    """The first that is known to equal this one."""
    found = (are_equal(each, trees[k]) for each in trees)
    return next(j for j, same in enumerate(found) if not is_traced(same) and same)


def _on_one_geometry(own: Sequence[Measurement]) -> list[Measurement]:
    """Each footprint is in its map's weights already, so the footprints may differ."""
    first = own[0]
    orders = {each.axes.names for each in own if each.axes is not None} - {()}
    if len(orders) > 1:
        raise ValueError(
            f"The plans take their axes in different orders, {sorted(map(str, orders))}."
        )
    axes = axes_of(*(each.axes for each in own))
    geometry = replace(first.geometry, footprint=None)
    # All the maps are summed together, so all take the finest bins that any of them needs.
    finest = max(own, key=lambda each: each.engine.bins.count)
    refinement = finest.coupling.refinement
    found = []
    for k, each in enumerate(own):
        if each.geometry.shape != geometry.shape:
            raise ValueError(
                f"Plan {k} is for maps of shape {each.geometry.shape}, and plan 0 for "
                f"{geometry.shape}; put all the maps on one geometry."
            )
        if is_false(same := are_equal(each.geometry.engine, geometry.engine)):
            raise ValueError(
                f"Plan {k} is on another geometry than plan 0: its positions, bins, slop or engine "
                "differ. Make every plan from one geometry, and mask a map with its weights."
            )
        if each.dtype != first.dtype:
            raise ValueError(
                f"Plan {k} works in {each.dtype}, and plan 0 in {first.dtype}; give all their "
                "weights one precision."
            )
        coupling = each.coupling
        if each.engine.bins.count < finest.engine.bins.count:
            coupling = coupling_in(each.geometry, each.detectors, refinement)
        coupling = replace(coupling, engine=finest.engine)
        if is_traced(same):
            side = coupling.sides[0]
            coupling = replace(coupling, sides=(replace(side, scale=nan_unless(same, side.scale)),))
        found.append(replace(each, geometry=geometry, coupling=coupling, axes=axes))
    return found


def _coupling(like: Coupling, first: Projection, second: Projection) -> Coupling:
    """That of two maps, in the bins of another."""
    engine = like.engine
    same = are_equal(first.grouping, second.grouping)
    same_groups = not is_traced(same) and bool(same)
    if not same_groups:
        count = max(first.count, second.count)
        size = TEMPLATE_COPIES * first.weights.dtype.itemsize * count * engine.space.size
        job = f"Correlating maps that differ in {count:,} groups"
        require_memory(job, size, "Give them the same groups, rebin them")
    found = _coupled(engine, (first, second), like.refinement, same_groups=same_groups)
    return replace(found, engine=engine)


@compiled(static="same_groups", light=True)
def _coupled(
    engine: Engine, sides: tuple[Projection, ...], refinement: Refinement | None, same_groups: bool
) -> Coupling:
    """Without the engine and the sides, which would come back as copies."""
    return replace(couple(engine, sides, None, same_groups, refinement), engine=None, sides=())


@compiled(light=True)
def shared_bias(coupling: Coupling, noise: Map) -> PerBin:
    """What noise with this covariance at each sample adds to two maps' pair sums."""
    unit = magnitude(noise)
    noise = noise / unit
    own = jnp.sum(coupling.sides[0].weights * coupling.sides[1].weights * noise)
    plain = own * coupling.engine.bins.self_pairs(noise.dtype)
    return unit * projected_sums(coupling, plain, lambda rows: rows * noise)[0]


def _checked_noise(
    own: Sequence[Measurement], given: Mapping[tuple[int, int], ArrayLike]
) -> dict[tuple[int, int], Map]:
    """The covariance for each pair that has one, and zero wherever either map is not observed."""
    found: dict[tuple[int, int], Map] = {}
    geometry, variances = own[0].geometry, [each.detectors[0].noise_variance for each in own]
    for (a, b), value in given.items():
        name = f"noise_covariance[{a}, {b}]"
        if a == b or (b, a) in given:
            raise ValueError(
                f"{name} must be for two maps, and given once. A map's own noise is its plan's "
                "noise_variance."
            )
        if variances[a] is None or variances[b] is None:
            raise ValueError(
                f"{name} needs both maps' own noise_variance. Maps of counts must share no event."
            )
        factor, units = 1.0, [own[k].detectors[0].noise_unit for k in (a, b)]
        if unit_of(value) and all(units):
            factor = conversion(name, unit_of(value), "({})(1/2) ({})(1/2)".format(*units))
        value = real_array(name, with_gaps(in_order(own[0].axes, value))) * factor
        xp = module_for(value, own[a].sides, own[b].sides)
        both = (own[a].sides[0].weights != 0) & (own[b].sides[0].weights != 0)
        value = value if value.ndim else xp.broadcast_to(value, geometry.shape)
        found[min(a, b), max(a, b)] = check_map(
            geometry, name, value, xp.asarray(both, own[0].dtype)
        )
    if not found:
        return found
    ok = is_semidefinite(noise_matrices(variances, found, geometry.size))
    if is_false(ok):
        raise ValueError(
            "noise_covariance is too large for the maps' noise variances: together they must form "
            "a positive semi-definite matrix at every sample."
        )
    return {pair: nan_unless(ok, x) if is_traced(ok) else x for pair, x in found.items()}


def _check_centres(part: Measurement, a: int, b: int) -> None:
    if part.psf is None or is_traced(window := part.psf.correlation()):
        return
    window = np.asarray(window)
    if np.abs(window - np.flip(window)).max() > 2 * LOPSIDED * window.max():
        warn(
            f"The point-spread functions of maps {a} and {b} are not centred on one point, or are "
            "lopsided in different ways. Models of their cross-correlation use only its even "
            "part; centre each image on the pixel at half its shape."
        )
