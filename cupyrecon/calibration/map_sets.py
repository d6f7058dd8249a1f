"""One set of estimated maps, or a second where the body folds over.

A body wider than a Cartesian field of view folds in at the other side, and coils see that tissue as
they do at its true place. So the maps are estimated on a wider field, and the second set is their
part outside, moved in by one field of view.
"""

import itertools
import logging
from collections.abc import Iterable

import numpy as np

from cupyrecon.backend.base import Backend
from cupyrecon.backend.terms import HostArray, Shape
from cupyrecon.calibration.basis import blurred, pixel_places
from cupyrecon.calibration.centre import Centre, centre_of, highest_frequencies, joined
from cupyrecon.calibration.first_phase import cancels_in_mean
from cupyrecon.calibration.folding import ends_at_edge, folds_over, stiffening_at_edge
from cupyrecon.calibration.joint import FIRST_ROUNDS, TRIAL_ROUNDS, JointEstimate
from cupyrecon.compat.recipes import Recipe
from cupyrecon.mri.coils import mix_coils
from cupyrecon.mri.part import ScanPart

log = logging.getLogger("cupyrecon")

_TOUCHING = 0.02  # the power along an edge over the body's, above which the body may cross it
_FOLDED_SHARE = 2e-4  # of the energy: what must lie outside, and what the misfit must fall by
_CLEAR_FALL = 0.02  # of the misfit. A ghost outside lowers it by less, or raises it
# A start by frames that gained 2 dB or more left under 0.6 of the misfit; one that lost, over 0.95.
_BETTER_START = 0.8
_FAINTEST_FOLD = 0.002  # of the body's power; the second set is zero where less folds in
_BLUR = 0.02  # fields of view
_NUDGE = 0.03  # fields of view


def _body_power(power: HostArray) -> float:
    """The mean over the body, however much air is around it."""
    return float(power.sum() / np.sqrt(power).sum()) ** 2


def _touched_axes(estimate: JointEstimate) -> list[int]:
    """Those of the axes that may fold, along which the body crosses from one edge to the other."""
    if not estimate.centre.may_fold:
        return []
    power = estimate.power().sum(axis=0)
    least = _TOUCHING * _body_power(power)
    return [a for a in estimate.centre.may_fold if power.take([1, -2], a).min(axis=a).max() > least]


def _first_estimate(
    centre: Centre, highest: list[float], recipe: Recipe, backend: Backend
) -> JointEstimate:
    """From the frames' mean; unless they cancel in it, and their own phases do clearly better."""

    def started(*, by_frame: bool) -> JointEstimate:
        estimate = JointEstimate(centre, highest, recipe.joint_pilot, backend, by_frame=by_frame)
        estimate.advance(FIRST_ROUNDS)
        return estimate

    from_mean = started(by_frame=False)
    if not (recipe.starts_maps_by_frame and cancels_in_mean(centre)):
        return from_mean
    by_frame = started(by_frame=True)
    return by_frame if by_frame.misfit() < _BETTER_START * from_mean.misfit() else from_mean


def _best_estimate(
    centre: Centre, grid: Shape, sets: int | None, recipe: Recipe, backend: Backend
) -> JointEstimate:
    """The unfolded one if more sets were asked for, or the body reaches the edge or beyond."""
    highest, pilot = highest_frequencies(grid), recipe.joint_pilot
    plain = _first_estimate(centre, highest, recipe, backend)
    if sets == 1 or not (axes := _touched_axes(plain)):
        return plain
    edges = dict.fromkeys(axes, 0.5)
    unfolded = JointEstimate(
        centre.unfolding(axes), highest, pilot, backend, edges, by_frame=plain.by_frame
    )
    unfolded.advance(TRIAL_ROUNDS)
    is_empty_outside = unfolded.share_outside(edges) < _FOLDED_SHARE / 4
    if is_empty_outside and not (sets or recipe.models_body_at_edge):
        return plain
    unfolded.advance(FIRST_ROUNDS)
    # Even a body that only touches the edge blurs past it, and bends maps that have no room there.
    if recipe.models_body_at_edge and ends_at_edge(unfolded):
        return unfolded
    outside = unfolded.share_outside(edges)
    before, after = (estimate.misfit() / centre.energy for estimate in (plain, unfolded))
    gain = before - after
    log.debug("outside: %.2g of the energy, which lowers the misfit by %.2g", outside, gain)
    folds = min(outside, gain) > _FOLDED_SHARE and gain > _CLEAR_FALL * before
    return unfolded if sets or folds else plain


def _folded_maps(estimate: JointEstimate, grid: Shape) -> HostArray:
    """For each pixel, the maps of the brightest place outside that folds onto it, or 0."""
    centre, power, own = estimate.centre, estimate.power(), pixel_places(grid)
    across = [
        [p, p - np.where(p < 0, -1, 1)][: 1 + (a in centre.unfolded)] for a, p in enumerate(own)
    ]
    maps, brightest = np.zeros(1, np.complex64), np.array(_FAINTEST_FOLD * _body_power(power))
    for places in list(itertools.product(*across))[1:]:
        there = blurred(power, centre.places, places, _BLUR)
        maps = np.where(there > brightest, estimate.maps_at(places), maps)
        brightest = np.maximum(there, brightest)
    return maps


def _orthonormal(sets: list[HostArray], unmixing: HostArray | None) -> HostArray:
    """By Gram and Schmidt's method at each pixel, as the scan's original coils measure length.

    The root sum of squares of the sets' images is then that of the original coils' images.
    """
    metric = None if unmixing is None else unmixing.conj().T @ unmixing

    def inner(first: HostArray, second: HostArray) -> HostArray:
        second = second if metric is None else mix_coils(metric, second, 0)
        return np.asarray((first.conj() * second).sum(axis=0))

    done: list[HostArray] = []
    for maps in sets:
        for earlier in done:
            maps = maps - earlier * inner(earlier, maps)
        done.append(maps / np.sqrt(np.maximum(inner(maps, maps).real, 1e-20)))
    return np.array(done, np.complex64)


def _laid_out(sets: HostArray, scan: ScanPart) -> HostArray:
    """From (sets, coils, slices, *grid) to the layout of the scan's maps."""
    return np.ascontiguousarray(np.moveaxis(sets, 2, 0)) if scan.is_multiband else sets[:, :, 0]


def estimate_map_sets(
    scan: ScanPart, parts: Iterable[ScanPart], wanted: int | None, backend: Backend
) -> HostArray:
    """(sets, coils, *grid) for `scan`, from the `parts` of its slice. `wanted` counts the sets.

    Simultaneous slices are estimated together, and their maps are (slices, sets, coils, *grid).

    Sets that were asked for, and that no fold-over gives, are the maps a little way off: what
    tissue that moved, or fat that was shifted, is seen through.
    """
    grid, recipe = scan.grid, scan.options.recipe
    centres: list[Centre] = []
    first = scan
    for part in parts:
        if centre := centre_of(part.with_stage(gain=scan.gain), backend):
            first = first if centres else part  # whichever part asks, the same one is tested
            centres.append(centre)
    estimate = _best_estimate(joined(centres), grid, wanted, recipe, backend)
    is_at_edge = recipe.models_body_at_edge and ends_at_edge(estimate)
    if is_at_edge:
        estimate.stiffening = stiffening_at_edge(estimate)
    estimate.advance()
    places = pixel_places(grid)
    sets = [estimate.maps_at(places)]
    if estimate.centre.unfolded and (folded := _folded_maps(estimate, grid)).any():
        sets.append(folded)
        both = _laid_out(_orthonormal(sets, None), scan)
        if is_at_edge and not wanted and not folds_over(first, estimate, both):
            sets.pop()
    for nudges in [(1, 0, 0), (0, 1, 0), (-1, -1, 1)][: max(0, (wanted or 1) - len(sets))]:
        sets.append(
            estimate.maps_at([p + _NUDGE * n for p, n in zip(places, nudges, strict=False)])
        )
    return _laid_out(_orthonormal(sets, scan.stage.unmixing), scan)
