"""How sharp a non-Cartesian scan's image is at each place, if it is demodulated at each frequency.

An edge that is in focus is narrow, and has the phase of the tissue around it. Blur spreads it, and
turns part of it at right angles to that phase (Noll and others, "Deblurring for non-2D Fourier
transform magnetic resonance imaging", 1992). With the smooth phase taken off x, a voxel's blur is

    ½ log(|∇x|² + (2 · floor)²) + ½ log(|∇ Im x|² + floor²).

Frequencies are counted in turns of phase per readout.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np

from cupyrecon.backend.algebra import along_axes
from cupyrecon.backend.base import Backend
from cupyrecon.backend.location import on_host
from cupyrecon.backend.terms import HostArray, Shape, as_sets, squared
from cupyrecon.calibration.basis import CosineBasis, blurred, pixel_places
from cupyrecon.calibration.coarse import brightest_runs, readout_seconds, within_window
from cupyrecon.mri.part import ScanPart
from cupyrecon.mri.problem import forward_model
from cupyrecon.operators.phase_terms import TimeSegments

MOST_TURNS = 3.0  # that are searched to each side: 250 Hz for a readout of 12 ms
_STEP = 0.15  # turns between the frequencies that are tried
_TOLERANCE = 1e-2  # of the time segments
_SIDES = {2: 192, 3: 48}  # the most voxels along an axis, by the grid's axes
_CELLS = {2: 24, 3: 10}  # along each axis, that the blur is summed in
_FULL_SCANS = 2.0  # so many scans' worth of samples are pooled, against aliasing
# Chosen on the spirals of benchmarks/off_resonance.py.
_PHASE_BLUR, _FLOOR = 2.0, 0.03  # voxels; and a share of the image's RMS
_LEAST_BODY = 0.15  # a few bright vessels would pass for the whole body
_STIFFNESS = 3e-3  # on the mean square of the field's curvature
# Each stage blurs the table along the frequencies by so many turns, so that the first ones find
# the right valley; and has a field of up to so many cycles per field of view.
_STAGES = ((1.0, 0.6), (0.7, 1.1), (0.5, 1.6), (0.35, 2.1), (0.25, 2.6), (0.15, 2.6), (0.1, 2.6))
_NEWTON_STEPS = 5
HIGHEST = {2: 2.6, 3: 1.6}  # cycles per field of view of an estimated field, by the grid's axes


def _blur_of(images: HostArray) -> HostArray:
    """Of (slices, *grid). Its own RMS sets the floor, or signal that is smeared out of the field of
    view would pass for sharpness."""
    axes, floor = range(1, images.ndim), _FLOOR * math.sqrt(squared(images).mean())
    voxels = [np.arange(images.shape[axis], dtype=np.float32) for axis in axes]
    smooth = blurred(images, voxels, voxels, _PHASE_BLUR)
    aligned = images * smooth.conj() / (np.abs(smooth) + 1e-6 * floor)
    steps = [np.roll(aligned, 1, axis) - aligned for axis in axes]
    whole, across = sum(map(squared, steps)), sum(step.imag**2 for step in steps)
    return np.asarray(np.log((whole / floor**2 + 4) * (across / floor**2 + 1)) / 2)


def _segment_images(scan: ScanPart, segments: TimeSegments, backend: Backend) -> HostArray:
    """Aᴴ W β y for the shares β of each segment, with no field in A: (segments, slices, *grid)."""
    scan = scan.with_physics(field_map=None)
    maps = None
    if scan.sens is not None:
        maps = as_sets(on_host(scan.sens), scan.grid)
        maps = np.nan_to_num(maps[:: len(maps) // scan.slices] / np.abs(maps).max())
        maps = backend.to_device(maps, np.complex64)
    encoding = forward_model(scan).encoding(scan.trust, maps, backend, np.complex64)
    encoding.keep_plans()
    shares = segments.shares(np.asarray(scan.physics.sample_times)).astype(np.float32)
    images = [encoding.adjoint(scan.kspace * own[:, None], scan.gain) for own in shares]
    return np.reshape([backend.to_host(own) for own in images], (len(shares), -1, *scan.grid))


@dataclass(frozen=True)
class Focus:
    """The mean blur in each cell of a coarse grid, for each of the frequencies that were tried."""

    turns: HostArray  # those frequencies
    table: HostArray  # (frequencies, slices, *cells)
    seconds: float  # of a readout
    body: float  # its share of the voxels

    @classmethod
    def of(
        cls, scan: ScanPart, backend: Backend, turns: float = MOST_TURNS, side: int | None = None
    ) -> "Focus":
        """For a calibrated scan with sample times: up to so many `turns` to each side, and on at
        most `side` voxels an axis."""
        ndim = len(scan.grid)
        scan = within_window(scan, min(side or _SIDES[ndim], _SIDES[ndim]))
        scan = brightest_runs(scan, _FULL_SCANS, 1)
        times, seconds = np.asarray(scan.physics.sample_times), readout_seconds(scan)
        segments = TimeSegments(turns / seconds, times.min(), times.max(), _TOLERANCE)
        images = _segment_images(scan, segments, backend)
        power = squared(images.sum(axis=0)).astype(float)
        body = power.mean() ** 2 / (power**2).mean()
        tried = _STEP * np.arange(-math.ceil(turns / _STEP), math.ceil(turns / _STEP) + 1)
        in_cells = [_cell_means(n, min(n, _CELLS[ndim])) for n in scan.grid]
        table = []
        for frequency in tried / seconds:
            waves = np.exp(2j * np.pi * frequency * segments.nodes).astype(np.complex64)
            table.append(along_axes(_blur_of(np.tensordot(waves, images, 1)), in_cells))
        return cls(tried, np.array(table, float), seconds, max(float(body), _LEAST_BODY))

    @functools.cached_property
    def _places(self) -> list[HostArray]:
        return [(np.arange(n) + 0.5) / n - 0.5 for n in self.table.shape[2:]]

    def _bell(self, turns: HostArray, width: float) -> tuple[HostArray, HostArray]:
        """Gaussian weights on the table around `turns`, and the distances in `width`s."""
        inside = np.clip(turns, self.turns[0], self.turns[-1])
        apart = np.subtract.outer(self.turns, inside) / width
        bell = np.exp(-(apart**2) / 2)
        return bell / bell.sum(axis=0), apart

    def gain(self, field_map: HostArray) -> float:
        """How far the blur falls, for each voxel of the body, if this field is corrected."""
        return (self._blur(0 * field_map) - self._blur(field_map)) / self.body

    def _blur(self, field_map: HostArray) -> float:
        """`field_map` is (slices or 1, *any grid), in Hz."""
        voxels = pixel_places(field_map.shape[1:])
        width = max(0.3 / len(self._places[0]), 1 / min(field_map.shape[1:]))
        turns = blurred(field_map, voxels, self._places, width) * self.seconds
        bell = self._bell(np.broadcast_to(turns, self.table.shape[1:]), _STAGES[-1][0])[0]
        return float((bell * self.table).sum(axis=0).mean())

    def _improved(self, turns: HostArray, width: float, basis: CosineBasis) -> HostArray:
        """The coefficients after a Newton step from `turns`, for each slice: (slices, *counts)."""
        bell, apart = self._bell(turns, width)
        excess = self.table - (bell * self.table).sum(axis=0)
        slopes = (bell * apart * excess).sum(axis=0) / width
        curvatures = (bell * apart**2 * excess).sum(axis=0) / width**2
        # Where the blur is concave, a step goes no further than the width.
        curvatures = np.maximum(curvatures, np.abs(slopes) / width) / slopes[0].size
        waves = [wave.T for wave in basis.waves(self._places)]
        ridge = np.diag(_STIFFNESS * basis.frequencies**4 + 1e-9)
        coefficients = np.zeros((len(turns), math.prod(basis.counts)))
        for number, weights in enumerate(curvatures):
            target = weights * turns[number] - slopes[number] / weights.size
            target = along_axes(target, waves).ravel()[basis.modes]
            gram = basis.gram(weights, self._places)
            coefficients[number, basis.modes] = np.linalg.solve(gram + ridge, target)
        return coefficients.reshape(-1, *basis.counts)

    def sharpest_field(self, grid: Shape) -> HostArray:
        """The smooth field, in Hz, that leaves the least blur: (slices, *grid).

        A heavy blur is smooth too, so the best even field may mislead. No field is another start.
        """
        by_slice = self.table.reshape(*self.table.shape[:2], -1).sum(axis=2)
        even = self.turns[by_slice.argmin(axis=0)]
        starts = [even, 0 * even] if np.abs(even).max() > _STAGES[0][0] else [even]
        return max((self._descended(start, grid) for start in starts), key=self.gain)

    def _descended(self, start: HostArray, grid: Shape) -> HostArray:
        """From an even field in each slice."""
        ndim = len(grid)
        turns = np.broadcast_to(start.reshape(-1, *[1] * ndim), self.table.shape[1:])
        for width, highest in _STAGES:
            basis = CosineBasis([1] * ndim, [min(highest, HIGHEST[ndim])] * ndim)
            for _ in range(_NEWTON_STEPS):
                coefficients = self._improved(turns, width, basis)
                turns = along_axes(coefficients, basis.waves(self._places))
        turns = along_axes(coefficients, basis.waves(pixel_places(grid)))
        return np.asarray(np.clip(turns, self.turns[0], self.turns[-1]) / self.seconds)


def _cell_means(size: int, cells: int) -> HostArray:
    """(cells, size)."""
    members = np.arange(size) * cells // size == np.arange(cells)[:, None]
    return np.asarray(members / members.sum(axis=1, keepdims=True), np.float32)
