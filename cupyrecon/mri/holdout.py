"""A scan split in two: samples to reconstruct from, and others to judge the result by."""

from dataclasses import replace

import numpy as np
from numpy.typing import DTypeLike

from cupyrecon.backend import home_of
from cupyrecon.backend.base import Backend
from cupyrecon.backend.location import on_host
from cupyrecon.backend.terms import Array, HostArray, real_dtype, squared
from cupyrecon.errors import InputError
from cupyrecon.mri.part import ScanPart
from cupyrecon.mri.problem import forward_model, pose
from cupyrecon.mri.readouts import along_readout
from cupyrecon.operators.cartesian import collapse_constant_axes

HELD_SHARE = 0.1
_RUN = 16  # along a readout, neighbours tell of each other, so samples are held out in runs


def _held_lines(mask: HostArray, rng: "np.random.Generator") -> tuple[HostArray, HostArray]:
    """Held-out grid samples, and weights: how many frequencies each stands for."""
    taken = collapse_constant_axes(mask)
    if taken.size < 20:  # fully sampled, so there are no lines to tell apart
        taken = mask[:1]
    taken = np.broadcast_to(taken, (len(mask), *taken.shape[1:]))
    density = np.maximum(taken.mean(axis=0), 1 / len(mask))
    # Where every frame is sampled there is no gap to fill, and a new one would only do harm.
    chance = HELD_SHARE * np.where(
        density < 0.9, 1.2, float(density[taken.any(axis=0)].min() >= 0.9)
    )
    return taken & (rng.random(taken.shape) < chance), 1 / density


def _held_runs(mask: HostArray, axis: int, rng: "np.random.Generator") -> HostArray:
    shape = list(mask.shape)
    shape[axis] = -(-shape[axis] // _RUN)
    runs = np.repeat(rng.random(shape) < HELD_SHARE, _RUN, axis)
    held: HostArray = mask & runs.take(np.arange(mask.shape[axis]), axis)
    return held


class Holdout:
    def __init__(self, acquisition: ScanPart, backend: Backend, dtype: DTypeLike) -> None:
        kspace, traj, rng = acquisition.kspace, acquisition.traj, np.random.default_rng(0)
        mask, model = acquisition.taken, forward_model(acquisition)
        if traj is None:
            held, weights = _held_lines(mask, rng)
        else:
            held = _held_runs(mask, along_readout(acquisition), rng)
            weights = model.encoding(mask, None, backend, dtype).weights
            weights = weights.reshape(mask.shape)
        if not held.any():
            raise InputError("this scan has too few readouts to hold any out for tuning")
        self.scan = replace(acquisition, mask=mask & ~held)
        self.posed = pose(self.scan, backend, dtype)
        self._encoding = model.encoding(held, self.posed.encoding.maps, backend, dtype)
        self._home = backend if traj is None else home_of(kspace, backend)
        self._kspace, self._gain = kspace, self.posed.gain
        self._weights = self._home.to_device(held * weights * acquisition.trust, real_dtype(dtype))

    def error(self, x: Array) -> float:
        """The weighted squared error with which `x` predicts the held-out samples."""
        home, predicted, total = self._home, self._encoding.forward(x), 0
        for frames in home.chunks(len(predicted), 4 * predicted[0].nbytes):
            missed = (
                home.to_device(predicted[frames])
                - home.to_device(self._kspace[frames]) * self._gain
            )
            total = total + (squared(missed).sum(axis=1) * self._weights[frames]).sum()
        return float(on_host(total))
