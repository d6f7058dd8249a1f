"""The centre of k-space, as a scan takes it again and again. Motion changes it in each coil."""

import itertools
from dataclasses import dataclass

import numpy as np

from cupyrecon.backend.terms import HostArray, squared
from cupyrecon.errors import InputError
from cupyrecon.gating.traces import NoClearMotion, Traces

_NEAR_CENTRE = 1.5  # cycles per field of view
_FEWEST_READOUTS = 40
_READOUTS_PER_TERM = 15  # of the fit to the direction; more terms would fit the motion too
_HIGHEST_ORDER = {2: 12, 3: 5}  # of that fit, by the trajectory's axes
_SLOW_ORDER = 2  # likewise, if the direction turns slowly: each term then takes up some motion
_SMALL_TURN, _HEART_LIKE = 0.3, 4.0  # radians, and Hz
_FEWEST_TO_SPARE = 6  # channels
_LONGEST_GAP, _LEAST_COVERED = 1.5, 0.6  # seconds; a share of the scan
_SETTLING_SECONDS = np.geomspace(0.05, 3, 13)
_UNSETTLED = 2.5  # times the usual distance from the mean
_SETTLED, _LONGEST_SETTLING = 0.05, 0.2  # shares of the signal, and of the scan
_MOST_CHANNELS = 16


def central_samples(data: HostArray, traj: HostArray) -> tuple[HostArray, HostArray, HostArray]:
    """Of readouts (readouts, coils, samples) at `traj`: the sample nearest the centre, the unit
    vector along the readout there, and whether that sample is near enough."""
    readouts, radii = np.arange(len(traj)), squared(traj).sum(axis=-1)
    nearest = radii.argmin(axis=1)
    ahead, behind = (np.clip(nearest + by, 0, traj.shape[1] - 1) for by in (2, -2))
    steps = traj[readouts, ahead] - traj[readouts, behind]
    directions = steps / np.maximum(np.linalg.norm(steps, axis=1, keepdims=True), 1e-30)
    return data[readouts, :, nearest], directions, radii[readouts, nearest] <= _NEAR_CENTRE**2


def of_one_pattern(samples: HostArray, patterns: HostArray) -> HostArray:
    """Which readouts to follow, since simultaneous slices add up differently with each pattern of
    their phases: those of the pattern with the most signal. Both arrays have a row for each."""
    if not np.ptp(patterns, axis=0).any():
        return np.ones(len(samples), bool)
    numbers = np.unique(patterns, axis=0, return_inverse=True)[1].ravel()
    return np.asarray(numbers == np.bincount(numbers, squared(samples).sum(axis=1)).argmax())


def _direction_terms(directions: HostArray, highest: int) -> list[HostArray]:
    """Harmonics of the angle; in 3-D, polynomials of the direction."""
    count, ndim = directions.shape
    orders = range(1, highest + 1)
    if ndim == 2:
        turns = directions @ [1, 1j]
        terms = [part(turns**order) for order in orders for part in (np.real, np.imag)]
    else:
        axes = (a for n in orders for a in itertools.combinations_with_replacement(range(3), n))
        terms = [directions[:, own].prod(axis=1) for own in axes if own.count(2) < 2]
    return terms[: count // _READOUTS_PER_TERM]


def _without_settling(values: HostArray, times: HostArray) -> tuple[HostArray, float | None]:
    """Less the decay to the steady state, if the start stands out; and the time that it is over.

    It is up to two exponentials. Motion is seen at the signal's strength of the moment, so that
    is divided out.
    """
    terms, settled, settled_at = [np.ones_like(times)], values, None
    for _ in range(2):
        distances = np.linalg.norm(settled - np.median(settled, axis=0), axis=1)
        if distances[times <= times[0] + 0.05].mean() < _UNSETTLED * np.median(distances):
            break
        designs = (
            np.transpose([*terms, np.exp((times[0] - times) / s)]) for s in _SETTLING_SECONDS
        )
        fits = [(design, np.linalg.lstsq(design, values)[0]) for design in designs]
        design, fit = min(
            fits, key=lambda own: np.linalg.norm(values - own[0] @ own[1], axis=1).sum()
        )
        terms, strength = list(design.T), np.linalg.norm(design @ fit, axis=1, keepdims=True)
        settled = fit[0] + (values - design @ fit) / np.maximum(
            1, strength / np.linalg.norm(fit[0])
        )
        is_far = np.linalg.norm(design @ fit - fit[0], axis=1) > _SETTLED * np.linalg.norm(fit[0])
        settled_at = float(times[min(is_far.sum(), int(_LONGEST_SETTLING * len(times)))])
    return settled, settled_at


@dataclass(frozen=True)
class Navigator:
    times: HostArray  # in seconds
    samples: HostArray  # (readouts, channels): coils, and any partitions or samples of a line
    directions: HostArray | None = None  # (readouts, ndim), off the grid

    @property
    def turns_slowly(self) -> bool:
        """Whether the direction goes round smoothly, and about as often as a heart beats."""
        if self.directions is None:
            return False
        step = np.median(np.linalg.norm(np.diff(self.directions, axis=0), axis=1))
        return bool(
            0 < step < min(_SMALL_TURN, 2 * np.pi * _HEART_LIKE * np.mean(np.diff(self.times)))
        )

    def _without_direction(self, values: HostArray) -> HostArray:
        """Delays and eddy currents make the centre differ with a readout's direction."""
        if self.directions is None:
            return values
        highest = _SLOW_ORDER if self.turns_slowly else _HIGHEST_ORDER[self.directions.shape[1]]
        if not (terms := _direction_terms(self.directions, highest)):
            return values
        trend = np.polynomial.legendre.legvander(np.linspace(-1, 1, len(values)), 6)
        fit = np.linalg.lstsq(np.column_stack([*terms, trend]), values, rcond=1e-6)[0][: len(terms)]
        values = values - np.transpose(terms) @ fit
        if not self.turns_slowly or values.shape[1] < _FEWEST_TO_SPARE:
            return np.asarray(values)
        # The difference changes with contrast and the breath, and what is left of it would pass for
        # a rhythm. So the two mixes of coils in which it is strong are given up.
        _, sizes, mixes = np.linalg.svd(fit[:2], full_matrices=False)
        left = values - trend @ np.linalg.lstsq(trend, values)[0]
        mixes = mixes[sizes > np.std(left @ mixes.T, axis=0)]
        return np.asarray(values - values @ mixes.T @ mixes)

    def _require_often(self, span: float) -> None:
        gaps = np.diff(np.sort(self.times))
        if len(gaps) < _FEWEST_READOUTS or gaps[gaps < _LONGEST_GAP].sum() < _LEAST_COVERED * span:
            raise NoClearMotion(
                f"the centre of k-space is not taken often enough ({len(self.times)} times in"
                f" {span:.3g} s)"
            )

    def traces(self, span: float) -> Traces:
        """Evenly spaced in time, over the signal's size, and with only what motion may explain.

        `span` is the time in which the scan takes readouts.
        """
        self._require_often(span)
        if not np.isfinite(samples := self.samples.astype(complex)).all():
            raise InputError("k-space holds NaN or infinity")
        values = self._without_direction(np.concatenate([samples.real, samples.imag], axis=1))
        level = np.median(values, axis=0)
        size = np.linalg.norm(level)
        if not size:
            raise NoClearMotion("the centre of k-space holds no signal")
        even = Traces.resampled(self.times, values / size)
        values, settled_at = _without_settling(even.values, even.times)
        values = values - values.mean(axis=0)
        strongest = np.linalg.svd(values, full_matrices=False)[2][:_MOST_CHANNELS].T
        return Traces(even.start, even.step, values @ strongest, values @ level / size, settled_at)
