"""The coarse search that starts each voxel in the basin of its best fit."""

import itertools
from typing import Any

import numpy as np

from cupyrecon.backend.terms import Array, HostArray, squared
from cupyrecon.fitting.curves import Curves
from cupyrecon.fitting.linear import Vector, combined, dot, energy, explained, gram_of
from cupyrecon.fitting.model import SignalModel, ranges_of

_CANDIDATES_AT_ONCE = 48  # their scores take no more room than a step of the fit does


def _candidates(model: SignalModel) -> HostArray:
    """(parameters, candidates): places that are spread evenly over the ranges."""
    axes = [(np.arange(own.search_points) + 0.5) / own.search_points for own in ranges_of(model)]
    return np.array(list(itertools.product(*axes))).T


def _orthonormal(curves: Vector) -> Vector:
    """By Gram and Schmidt. A curve that adds nothing becomes 0."""
    units: Vector = []
    for own in curves:
        rest = own - combined([dot(unit, own) for unit in units], units) if units else own
        units.append(rest / (energy(rest) + 1e-20 * energy(own) + 1e-290) ** 0.5)
    return units


def _shared_scores(curves: Curves, y: Array, places: Array) -> Array:
    """The energy that each candidate explains, (voxels, candidates), by matrix products."""
    xp, candidates = curves.xp, curves.at(places)

    def products(own: Array) -> Array:
        return xp.tensordot(y, own.conj(), ((0,), (0,)))

    if curves.model.amplitude_ranges:
        gram, right = gram_of(candidates), list(map(products, candidates))
        return explained(gram, right, curves.amplitudes(gram, right))
    first, *others = (squared(products(unit)) for unit in _orthonormal(candidates))
    return sum(others, first)


def _own_scores(curves: Curves, y: Array, places: Array) -> Array:
    """The same, where each voxel has curves of its own."""
    scores = []
    for n in range(places.shape[1]):
        candidate = curves.at(places[:, n : n + 1])
        scores.append(sum(squared(dot(unit, y)) for unit in _orthonormal(candidate)))
    return curves.xp.stack(scores, axis=1)


def _vertex(scores: Array, best: Array, xp: Any) -> Array:
    """Of the parabola through the best score and its neighbours, in candidates from the best.
    Starting there saves a step."""
    voxels, last = xp.arange(len(scores)), scores.shape[1] - 1
    before, at, after = (scores[voxels, xp.clip(best + n, 0, last)] for n in (-1, 0, 1))
    bend = 2 * at - before - after
    return xp.where(bend > 0, (after - before) / (2 * bend), 0.0)


def search(curves: Curves, y: Array) -> tuple[Array, Array]:
    """For `y`, (frames, voxels): the best of the candidates, (parameters, voxels), and the energy
    that it explains."""
    xp, candidates = curves.xp, curves.backend.to_device(_candidates(curves.model))
    scores_of = _own_scores if curves.known else _shared_scores
    voxels = xp.arange(y.shape[1])
    best, most = xp.zeros(y.shape[1], np.int64), xp.zeros(y.shape[1]) - 1
    for first in range(0, candidates.shape[1], _CANDIDATES_AT_ONCE):
        scores = scores_of(curves, y, candidates[:, first : first + _CANDIDATES_AT_ONCE])
        winner = xp.argmax(scores, axis=1)
        score = scores[voxels, winner]
        best, most = xp.where(score > most, first + winner, best), xp.maximum(score, most)
    places = xp.take(candidates, best, axis=1)
    if len(places) == 1 and scores.shape[1] == candidates.shape[1]:
        places = places + _vertex(scores, best, xp) / scores.shape[1]
    return places, most
