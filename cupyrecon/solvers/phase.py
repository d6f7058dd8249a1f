"""The smooth phase of a series, and how far it turns between neighbours.

Off-resonance turns the phase from echo to echo, and a k-space peak that lies aside turns it from
pixel to pixel. Both raise a block's rank and its total variation, though the anatomy is the same.
"""

from dataclasses import dataclass

import numpy as np

from cupyrecon.backend.base import Backend
from cupyrecon.backend.blur import blur_matrices
from cupyrecon.backend.terms import Array, HostArray
from cupyrecon.operators.base import LeastSquares

_IN_TIME, _IN_SPACE = 3.0, 2.0  # pixels of blur. From 2 to 6, scores differ by about 0.3 dB
_PAIRS, _BLOCK = 4, 8  # of frames, and pixels a side: enough to average out aliasing
_GROUPS = 4  # of frames, which are blurred in turn to save memory
_LITTLE = 0.4  # echoes stay under 0.2; a wash-in from nothing and an inversion recovery reach 0.55


class SmoothPhase:
    """Finds P, with |P| = 1 and smooth in space, such that conj(P) · x is nearly real."""

    def __init__(self, backend: Backend, like: Array) -> None:
        self._backend, self._one = backend, backend.to_device(np.ones((), like.dtype))
        self._in_time, self._in_space = (
            blur_matrices(backend, like.shape[1:], deviation, like.dtype)
            for deviation in (_IN_TIME, _IN_SPACE)
        )

    def _phase_of(self, z: Array, blur: list[Array]) -> Array:
        """exp(i · angle) of the blurred `z`; 1 where that is 0."""
        backend = self._backend
        z = backend.along_axes(z, blur)
        backend.add_product(z, 1e-12, self._one)
        return backend.normalised(z[None], 1e-15, out=z[None])[0]

    def __call__(self, x: Array) -> Array:
        """Products of neighbouring frames are smooth even if each frame's own phase is not. Their
        errors add up along the chain, so each frame is then compared with the mean of all."""
        backend, times = self._backend, self._backend.multiply
        phase, count = backend.xp.empty_like(x), -(-len(x) // _GROUPS)
        groups = [slice(first, first + count) for first in range(0, len(x), count)]
        phase[0] = self._one
        for frames in groups:
            if len(later := x[1:][frames]):
                turns = times(x[:-1][frames], later, conjugate=True)
                phase[1:][frames] = self._phase_of(turns, self._in_time)
        for frame in range(2, len(x)):
            times(phase[frame - 1], phase[frame], out=phase[frame])
        mean = times(1 / len(x), times(phase, x, conjugate=True, sum_axis=0))[None]
        for frames in groups:
            aligned = times(phase[frames], x[frames], conjugate=True)
            left = self._phase_of(times(mean, aligned, conjugate=True, out=aligned), self._in_time)
            times(left, phase[frames], out=phase[frames])
        return times(self._phase_of(mean, self._in_space), phase, out=phase)


def frames_cancel(problem: LeastSquares, still: Array) -> bool:
    """Whether `still`, the one image that fits all frames best, explains little of the data.

    For a least-squares fit, the energy that is explained is ‖A x‖² = Re⟨x, Aᴴy⟩.
    """
    explained = float(problem.backend.to_host(problem.backend.inner(still, problem.target)))
    return explained < _LITTLE * 2 * problem.energy


@dataclass(frozen=True)
class Turning:
    """The RMS of |exp(iθ) − 1|, for the smooth phase's step θ to a neighbour. It is about θ."""

    in_time: float
    in_space: float  # along the axis where it is largest

    @classmethod
    def of(cls, series: Array, backend: Backend) -> "Turning":
        """From a few pairs of frames, which may be aliased."""
        firsts = np.unique(np.linspace(0, len(series) - 2, _PAIRS).astype(int)).tolist()
        frames = backend.xp.stack([series[t + n] for n in (0, 1) for t in firsts])
        now, then = np.split(backend.to_host(frames), 2)
        in_space = (_step(now, np.roll(now, 1, axis)) for axis in range(1, now.ndim))
        return cls(_step(now, then), max(in_space))


def _step(first: HostArray, second: HostArray) -> float:
    sums = first * second.conj()
    for axis, size in enumerate(sums.shape[1:], 1):
        sums = np.add.reduceat(sums, np.arange(0, size, _BLOCK), axis)
    total = float(np.abs(sums).sum())
    return max(0, 2 - 2 * float(sums.real.sum()) / total) ** 0.5 if total else 0.0
