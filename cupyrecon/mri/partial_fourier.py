"""Filling the side of k-space that a partial-Fourier scan leaves out.

An image x = exp(iφ) · a, with a real, obeys x = exp(2iφ) · conj(x). If φ is smooth, the conjugate
holds the measured side's detail on the missing side, as homodyne detection and POCS assume (Noll,
Nishimura and Macovski, 1991; Haacke, Lindskog and Lin, 1991). Where the phase is rough, as at long
echo times, that detail is wrong and worse than none. So the assumption is tested on the band that
was measured on both sides, and each place is filled only as far as it holds there.
"""

import functools
from dataclasses import dataclass

import numpy as np

from cupyrecon.backend.base import Backend
from cupyrecon.backend.terms import Array, HostArray, Shape
from cupyrecon.mri.padding import sampled_offsets
from cupyrecon.operators.cartesian import collapse_constant_axes
from cupyrecon.operators.coils import CoilEncoding
from cupyrecon.operators.filters import Filter, gaussian_spectrum
from cupyrecon.operators.subspace import Subspace

_LEAST_SHARE = 1 / 16  # of an axis. A scan of 7/8 leaves out twice this
# Either of these shows that a side was left out on purpose.
_WIDER_THAN_GAPS = 3  # times the longest run of lines that undersampling skips
# Lines on the long side that have no mirror, times the share that is left out: 8 lines at 7/8 and
# 3 at 5/8. A few sparse random masks in a hundred are as one-sided, and are filled too.
_UNMATCHED_LINES = 0.9

# By benchmarks/partial_fourier.py --vary, any one may be 1.5 times as large or small (for the
# coherences, ±0.1) and move the mean by under 0.3 dB. The first three are the deviations of
# Gaussians, in units of the resolution that the two-sided band has.
_PHASE_BLUR, _DETAIL_BLUR, _NEIGHBOURHOOD = 0.35, 0.4, 1.5
_FRAME_SHARE = 0.5  # of a place's coherence, that is its whole frame's
_COHERENCES = (0.4, 0.8)  # between these, the fill rises from none to all

_FRAMES_PER_CURVE = 3  # of a basis, that are filled to stand for the rest
_WORKING_SERIES = 12
_TINY = 1e-15


def sides_of(sampled: HostArray) -> tuple[int, int]:
    """How far these offsets reach from the centre: on their short side, and on their long one."""
    near, far = sorted([-int(sampled[0]), int(sampled[-1])])
    return near, far


def _is_cut_short(taken: HostArray, axis: int) -> bool:
    """Whether one side of this axis of the mask ends early, by more than chance would have it."""
    size = taken.shape[axis]
    offsets = np.arange(size) - size // 2
    sampled = sampled_offsets(taken, axis)
    near, far = sides_of(sampled)
    left_out = min(far, (size - 1) // 2) - near  # the first line of an even axis has no mirror
    if near < 1 or left_out < _LEAST_SHARE * size:
        return False
    if left_out > _WIDER_THAN_GAPS * (np.diff(sampled).max() - 1):
        return True
    # A pattern that repeats, as along a readout, was drawn only once.
    patterns = np.unique(np.moveaxis(taken, axis, -1).reshape(-1, size), axis=0)
    unmatched = patterns[:, np.abs(offsets) > near].sum()
    return bool(unmatched * left_out / size >= _UNMATCHED_LINES)


@dataclass(frozen=True)
class PartialFourier:
    """Which frequencies a Cartesian scan reached."""

    grid: Shape
    spans: dict[int, tuple[int, int]]  # by axis that is cut short: its first and last frequency

    @staticmethod
    def of(taken: HostArray) -> "PartialFourier | None":
        """From the mask, (frames, *grid). None unless all frames leave out one side of an axis."""
        grid, taken, spans = taken.shape[1:], collapse_constant_axes(taken), {}
        for axis, size in enumerate(taken.shape[1:]):
            if size > 1 and _is_cut_short(taken, 1 + axis):
                sampled = sampled_offsets(taken, 1 + axis)
                spans[axis] = int(sampled[0]), int(sampled[-1])
        return PartialFourier(grid, spans) if spans else None

    # Spectra broadcast to the grid, and have their origin at index 0.

    @functools.cached_property
    def _frequencies(self) -> tuple[HostArray, ...]:
        return np.ix_(*(np.rint(np.fft.fftfreq(n) * n) for n in self.grid))

    def reached(self, sign: int = 1) -> HostArray:
        """Whether `sign` times each frequency lies within the spans."""
        k, spans = self._frequencies, self.spans.items()
        within = ((first <= sign * k[a]) & (sign * k[a] <= last) for a, (first, last) in spans)
        return np.asarray(functools.reduce(np.logical_and, within))

    @property
    def _reaches(self) -> dict[int, int]:
        """Of the two-sided band, by axis."""
        return {axis: min(-first, last) for axis, (first, last) in self.spans.items()}

    def missing(self) -> HostArray:
        """The frequencies that were not reached, though their mirror images were."""
        return np.asarray(~self.reached() & self.reached(-1))

    def band(self) -> HostArray:
        return np.asarray(self.reached() & self.reached(-1))

    def tapered_band(self) -> HostArray:
        """A Hann window over the band."""
        angles = (np.pi / 2 * self._frequencies[a] / (c + 1) for a, c in self._reaches.items())
        return np.asarray(
            functools.reduce(np.multiply, (np.cos(a) ** 2 for a in angles), self.band())
        )

    def gaussian(self, width: float) -> HostArray:
        """That of a blur whose deviation is `width` times the band's resolution."""
        pixels = width * max(self.grid[a] / (2 * c + 1) for a, c in self._reaches.items())
        return gaussian_spectrum(self.grid, pixels)


def _frame_means(values: Array, backend: Backend) -> Array:
    """Of (frames, sets, *grid), with the other axes at length 1."""
    flat = values.reshape(len(values), -1)
    means = backend.multiply(1 / flat.shape[1], flat, sum_axis=1)
    return means.reshape(-1, *[1] * (values.ndim - 1))


class Filling:
    """x ↦ x + M(w · (exp(2iφ) · conj(x) − x)), where M keeps the missing frequencies.

    φ is the phase of each frame's two-sided band. The weight w, from 0 to 1, rises with the
    coherence Re⟨d² exp(−2iφ)⟩ / ⟨|d|²⟩ of that band's fine detail d. This is 1 where the detail has
    the phase φ, and 0 where its phase is random, as that of noise is.
    """

    def __init__(self, scan: PartialFourier, encoding: CoilEncoding) -> None:
        self._encoding, self._backend, maps = encoding, encoding.backend, encoding.maps
        # Maps shift and spread an image's frequencies, so bands are cut in the coils' k-space.
        self._missing = Filter(scan.missing(), encoding, maps)
        self._coarse = Filter(scan.tapered_band(), encoding, maps)
        self._detail = Filter(scan.band() * (1 - scan.gaussian(_DETAIL_BLUR)), encoding, maps)
        self._smooth = Filter(scan.gaussian(_PHASE_BLUR), encoding, None)
        self._nearby = Filter(scan.gaussian(_NEIGHBOURHOOD), encoding, None)

    def _doubled_phase(self, images: Array) -> Array:
        """exp(2iφ). It has no jump where the image changes sign, as it does after an inversion."""
        backend, coarse = self._backend, self._coarse(images)
        squares = self._smooth(backend.multiply(coarse, coarse))
        return backend.normalised(squares[None], _TINY)[0]

    def _weights(self, images: Array, doubled_phase: Array) -> Array:
        backend, xp, detail = self._backend, self._backend.xp, self._detail(images)
        aligned = backend.multiply(doubled_phase, backend.multiply(detail, detail), conjugate=True)
        power = backend.multiply(detail, detail, conjugate=True)
        local = self._nearby(aligned).real / xp.maximum(self._nearby(power).real, _TINY)
        overall = _frame_means(aligned, backend).real / (_frame_means(power, backend).real + _TINY)
        coherence = _FRAME_SHARE * overall + (1 - _FRAME_SHARE) * xp.clip(local, -1, 1)
        none, full = _COHERENCES
        return xp.clip((coherence - none) / (full - none), 0, 1)

    def _change(self, frames: Array) -> Array:
        backend, images = self._backend, self._encoding.by_set(frames)
        doubled_phase = self._doubled_phase(images)
        step = backend.to_device(backend.multiply(images, doubled_phase, conjugate=True))
        backend.add_product(step, -1.0, images)
        weighted = backend.multiply(self._weights(images, doubled_phase), step)
        return self._missing(weighted).reshape(frames.shape)

    def _chunks(self, count: int, x: Array) -> list[slice]:
        return list(self._backend.chunks(count, _WORKING_SERIES * x[0].size * x.itemsize))

    def of_frames(self, x: Array) -> Array:
        """A filled copy of the encoding's unknown."""
        filled = x.copy()
        for frames in self._chunks(len(x), x):
            self._backend.add_product(filled[frames], 1.0, self._change(x[frames]))
        return filled

    def of_coefficients(self, x: Array, subspace: Subspace) -> Array:
        """The same with a basis. A frame has a smooth phase, and a coefficient image need not.

        So some frames are filled, and the coefficients are fitted to their change.
        """
        backend, curves = self._backend, _telling_rows(subspace.curves)
        fit, filled = np.linalg.pinv(curves), x.copy()

        def mixed(matrix: HostArray, images: Array) -> Array:
            return backend.xp.tensordot(backend.to_device(matrix, x.dtype), images, 1)

        for frames in self._chunks(len(curves), x):
            change = self._change(mixed(curves[frames], x))
            backend.add_product(filled, 1.0, mixed(fit[:, frames], change))
        return filled


def _telling_rows(curves: HostArray) -> HostArray:
    """Of (frames, order): evenly spread rows, and those that best tell the curves apart."""
    from scipy.linalg import qr

    frames, order = curves.shape
    spread = np.linspace(0, frames - 1, _FRAMES_PER_CURVE * order).round().astype(int)
    pivots = qr(curves.T, mode="r", pivoting=True)[1][:order]
    return np.asarray(curves[np.union1d(spread, pivots)])
