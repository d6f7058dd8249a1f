"""The centre of k-space, as a scan takes it again and again. Motion changes it in each coil."""

import itertools
from dataclasses import dataclass

import numpy as np

from cupyrecon.backend.terms import HostArray, squared
from cupyrecon.gating.traces import NoClearMotion, Traces

_NEAR_CENTRE = 1.5  # cycles per field of view
_FEWEST_READOUTS = 40
_READOUTS_PER_TERM = 15  # of the fit to the direction; more terms would fit the motion too
_HIGHEST_ORDER = {2: 12, 3: 5}  # of that fit, by the trajectory's axes
_SHORTEST_STEP = 0.01  # seconds
_LONGEST_GAP, _LEAST_COVERED = 1.5, 0.6  # seconds; a share of the scan
_SETTLING_SECONDS = np.geomspace(0.05, 3, 13)
_UNSETTLED = 2.5  # times the usual distance from the mean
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


def _direction_terms(directions: HostArray) -> list[HostArray]:
    """Harmonics of the angle; in 3-D, polynomials of the direction."""
    count, ndim = directions.shape
    orders = range(1, _HIGHEST_ORDER[ndim] + 1)
    if ndim == 2:
        turns = directions @ [1, 1j]
        terms = [part(turns**order) for order in orders for part in (np.real, np.imag)]
    else:
        axes = (a for n in orders for a in itertools.combinations_with_replacement(range(3), n))
        terms = [directions[:, own].prod(axis=1) for own in axes if own.count(2) < 2]
    return terms[: count // _READOUTS_PER_TERM]


def _without_settling(values: HostArray, times: HostArray) -> HostArray:
    """Less the decay to the steady state, if the start stands out: up to two exponentials."""
    terms = [np.ones_like(times)]
    left = values - np.median(values, axis=0)
    for _ in range(2):
        distances = np.linalg.norm(left, axis=1)
        if distances[times <= times[0] + 0.05].mean() < _UNSETTLED * np.median(distances):
            break
        fits = []
        for seconds in _SETTLING_SECONDS:
            design = np.transpose([*terms, np.exp((times[0] - times) / seconds)])
            fits.append((values - design @ np.linalg.lstsq(design, values)[0], design[:, -1]))
        # Judged early on, so that a later bolus does not decide.
        left, decay = min(fits, key=lambda fit: squared(np.diff(fit[0], axis=0)).sum())
        terms.append(decay)
    return np.asarray(left)


@dataclass(frozen=True)
class Navigator:
    times: HostArray  # in seconds
    samples: HostArray  # (readouts, channels): coils, and any partitions or samples of a line
    directions: HostArray | None = None  # (readouts, ndim), off the grid

    def _without_direction(self, values: HostArray) -> HostArray:
        """Delays and eddy currents make the centre differ with a readout's direction."""
        if self.directions is None or not (terms := _direction_terms(self.directions)):
            return values
        slow = np.polynomial.legendre.legvander(np.linspace(-1, 1, len(values)), 6)
        fit = np.linalg.lstsq(np.column_stack([*terms, slow]), values, rcond=1e-6)[0]
        return np.asarray(values - np.transpose(terms) @ fit[: len(terms)])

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
        samples = self.samples.astype(complex)
        values = self._without_direction(np.concatenate([samples.real, samples.imag], axis=1))
        level = np.median(values, axis=0)
        size = np.linalg.norm(level)
        if not 0 < size < np.inf:
            raise NoClearMotion("the centre of k-space holds no signal")
        even = Traces.resampled(self.times, values / size, _SHORTEST_STEP)
        values = _without_settling(even.values, even.times)
        values -= values.mean(axis=0)
        strongest = np.linalg.svd(values, full_matrices=False)[2][:_MOST_CHANNELS].T
        return Traces(even.start, even.step, values @ strongest, values @ level / size)
