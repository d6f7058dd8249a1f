"""Gradient delays of radial scans."""

import logging
from dataclasses import replace

import numpy as np

from cupyrecon.backend.terms import HostArray
from cupyrecon.errors import InputError
from cupyrecon.mri.acquisition import Acquisition
from cupyrecon.mri.readouts import as_readouts

log = logging.getLogger("cupyrecon")

_MOST_PAIRS = 200
_LONGEST_DELAY = 4.0  # samples


def _delay_matrix(entries: HostArray) -> HostArray:
    return np.array([[entries[0], entries[2]], [entries[2], entries[1]]])


def _fitted_delays(spokes: HostArray, starts: HostArray, steps: HostArray) -> HostArray:
    """S, such that pairs of spokes agree where they cross once each is moved by S · its step.

    This is the idea of RING (Rosenzweig, Holme and Uecker, 2019). `spokes` is (pairs, 2, coils,
    samples); a spoke's sample i lies at start + i · step.
    """
    from scipy.optimize import least_squares

    profiles = np.fft.ifft(spokes / np.abs(spokes).max(), axis=-1)
    frequencies = np.fft.fftfreq(spokes.shape[-1])
    crossing = np.linalg.inv(np.stack([steps[:, 0], -steps[:, 1]], axis=-1))

    def disagreement(entries: HostArray) -> HostArray:
        moved = starts + steps @ _delay_matrix(entries)
        places = np.einsum("pij,pj->pi", crossing, moved[:, 1] - moved[:, 0])
        waves = np.exp(-2j * np.pi * places[..., None] * frequencies)
        values = np.einsum("pscn,psn->psc", profiles, waves)
        gaps = (values[:, 0] - values[:, 1]) / np.linalg.norm(values)
        return np.concatenate([gaps.real.ravel(), gaps.imag.ravel()])

    guesses = [np.array([d, d, 0]) for d in np.arange(-_LONGEST_DELAY, _LONGEST_DELAY, 0.25)]
    first = min(guesses, key=lambda guess: float(np.linalg.norm(disagreement(guess))))
    return _delay_matrix(least_squares(disagreement, first + 0.01, loss="soft_l1", f_scale=1e-3).x)


def with_delays_corrected(acquisition: Acquisition) -> Acquisition:
    kspace, traj, mask = as_readouts(acquisition)
    per_pixel, length = traj / acquisition.grid, traj.shape[2]
    steps = (per_pixel[:, :, -1] - per_pixel[:, :, 0]) / max(1, length - 1)
    straight = per_pixel[:, :, :1] + steps[:, :, None] * np.arange(length)[:, None]
    if traj.shape[-1] != 2 or np.abs(straight - per_pixel)[mask].max() > 1e-3:
        raise InputError("delay correction needs straight, evenly sampled spokes in two dimensions")
    frame, spoke = np.nonzero(mask.all(axis=-1))
    angles, pairs = np.arctan2(*steps[frame, spoke].T), []
    for first in range(0, len(angles), len(angles) // _MOST_PAIRS + 1):
        # The partner is near in time, as the object changes, and as square to it as can be.
        near = np.arange(max(0, first - 8), min(len(angles), first + 9))
        for others in (near, np.arange(len(angles))):
            squareness = np.abs(np.sin(angles[others] - angles[first]))
            if squareness.max() > 0.5:
                pairs.append((first, others[squareness.argmax()]))
                break
    if len(pairs) < 3:
        raise InputError("delay correction needs at least three pairs of spokes that cross")
    frame, spoke = frame[pairs], spoke[pairs]
    delays = _fitted_delays(
        kspace[frame, :, spoke], per_pixel[frame, spoke, 0], steps[frame, spoke]
    )
    log.info(
        "gradient delays, in samples: xx %.2f, yy %.2f, xy %.2f", *np.diag(delays), delays[0, 1]
    )
    traj = traj + (steps @ delays)[:, :, None] * acquisition.grid
    return replace(acquisition, kspace=kspace, traj=traj, mask=mask)
