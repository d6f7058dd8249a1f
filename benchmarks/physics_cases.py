"""Real anatomy, sampled along long spirals in an uneven field, or three slices at once.

The samples are made without the package's own terms: the field is a third axis of a type-3 NUFFT.
"""

import time
from dataclasses import dataclass
from typing import Any

import finufft
import numpy as np
from scipy import ndimage, signal

import cupyrecon as cr
from benchmarks.scanned_cases import scanned_series
from benchmarks.sizes import sized
from cupyrecon.backend.terms import HostArray, Shape
from cupyrecon.mri.sample_physics import cycled_phases
from cupyrecon.mri.sampling import GOLDEN_ANGLE, golden_spokes, random_lines
from cupyrecon.mri.simulation import complex_noise
from cupyrecon.operators.cartesian import centred_fft

SIZE = sized(128, 32)
READOUT_SECONDS, FIELD_HZ = 12e-3, 110.0
_LESION_CONTRAST = 0.4  # of the series' RMS


def smooth_noise(grid: Shape, width: float, rng: np.random.Generator) -> HostArray:
    """With a deviation of 1. `width` is a share of the field of view."""
    larger = rng.standard_normal([2 * n for n in grid])
    values = ndimage.gaussian_filter(larger, width * grid[0], mode="wrap")[: grid[0], : grid[1]]
    return np.asarray((values - values.mean()) / values.std())


def anatomy(name: str, frames: int = 20, size: int = SIZE, seed: int = 0) -> HostArray:
    """With an RMS of 1. Magnitudes get a phase that varies with place and with tissue."""
    series, rng = scanned_series(name)[:frames], np.random.default_rng(seed)
    for axis in (1, 2):
        series = signal.resample(series, size, axis=axis)
    if not np.iscomplexobj(series):
        tissue = ndimage.gaussian_filter(np.abs(series).mean(axis=0), 1)
        phase = 1.2 * smooth_noise(tissue.shape, 0.15, rng) + tissue / np.quantile(tissue, 0.98)
        series = np.abs(series) * np.exp(1j * (phase + 0.3 * smooth_noise(phase.shape, 0.04, rng)))
    return np.asarray(series / np.sqrt(np.mean(np.abs(series) ** 2)))


def body_of(series: HostArray) -> HostArray:
    blurred = ndimage.gaussian_filter(np.abs(series).mean(axis=0), 1.5)
    return np.asarray(ndimage.binary_fill_holes(blurred > 0.1 * np.quantile(blurred, 0.99)))


def score_db(image: HostArray, truth: HostArray) -> float:
    """Of the magnitudes within the body, at the best scale."""
    body = body_of(truth)
    found, true = np.abs(image)[:, body].astype(float), np.abs(truth)[:, body]
    found *= np.vdot(found, true) / np.vdot(found, found)
    return float(20 * np.log10(np.linalg.norm(true) / np.linalg.norm(found - true)))


def lesions(series: HostArray, seed: int = 0) -> HostArray:
    """The magnitudes of four small spots, each with a bolus of its own."""
    rng, times = np.random.default_rng(seed), np.linspace(0, 1, len(series))[:, None, None]
    places = np.argwhere(ndimage.binary_erosion(body_of(series), iterations=sized(6, 2)))
    rows, columns = np.indices(series.shape[1:])
    spots = np.zeros(series.shape)
    for peak, (row, column) in zip((0.3, 0.45, 0.6, 0.75), rng.choice(places, 4), strict=True):
        inside = np.hypot(rows - row, columns - column) <= 2.5
        spots += _LESION_CONTRAST * np.exp(-(((times - peak) / 0.15) ** 2)) * inside
    return spots


def uneven_field(series: HostArray, seed: int = 0) -> HostArray:
    """Smooth, and from −110 to +110 Hz within the body."""
    field, body = smooth_noise(series.shape[1:], 0.2, np.random.default_rng(seed)), body_of(series)
    low, high = field[body].min(), field[body].max()
    return np.asarray(FIELD_HZ * np.clip((2 * field - low - high) / (high - low), -1, 1))


def spirals(frames: int, arms: int, size: int, full_arms: int = 8) -> HostArray:
    """(frames, arms, samples, 2). `full_arms` would sample a frame fully; the centre is denser."""
    progress = np.linspace(0, 1, size**2 // 6) ** 0.65
    radius, turns = progress**1.3, size / 2 / full_arms * progress
    starts = np.arange(arms) / arms + np.arange(frames)[:, None] * GOLDEN_ANGLE / np.pi / arms
    path = (size / 2 - 0.5) * radius * np.exp(2j * np.pi * (turns + starts[..., None]))
    return np.stack([path.real, path.imag], axis=-1)


def samples_of(
    coil_images: HostArray, traj: HostArray, field: HostArray | None = None, dwell: float = 0.0
) -> HostArray:
    """(frames, coils, readouts, samples), from (frames, coils, rows, columns)."""
    grid = coil_images.shape[2:]
    places = [
        2 * np.pi * (own.ravel() - n // 2) / n
        for own, n in zip(np.indices(grid), grid, strict=True)
    ]
    times = np.broadcast_to(np.arange(traj.shape[2]) * dwell, traj.shape[1:3]).ravel()
    frames = []
    for images, points in zip(coil_images, traj, strict=True):
        values = np.ascontiguousarray(images.reshape(len(images), -1), complex)
        k = np.ascontiguousarray(points.reshape(-1, 2).T)
        if field is None:
            frames.append(finufft.nufft2d3(*places, values, *k, isign=-1, eps=1e-6))
        else:
            turning = 2 * np.pi * field.ravel()
            frames.append(finufft.nufft3d3(*places, turning, values, *k, times, isign=-1, eps=1e-6))
    return np.reshape(frames, (*coil_images.shape[:2], *traj.shape[1:3])) / np.sqrt(np.prod(grid))


def noisy(kspace: HostArray, deviation: float, seed: int = 0) -> HostArray:
    added = deviation / np.sqrt(2) * complex_noise(kspace.shape, np.random.default_rng(seed))
    return np.asarray(kspace + added, np.complex64)


def coils_around(grid: Shape, heights: HostArray, rings: int = 2, each: int = 6) -> HostArray:
    """(slices, coils, *grid), of rings of coils around slices at these heights. Lengths are in half
    fields of view, and each slice's maps have a root sum of squares of 1."""
    rows, columns = np.meshgrid(*(np.linspace(-1, 1, n) for n in grid), indexing="ij")
    maps = []
    for ring, level in enumerate(np.linspace(-0.3, 0.3, rings)):
        for angle in 2 * np.pi * (np.arange(each) + 0.3 + ring / 2) / each:
            offset = rows + 1j * columns - 1.3 * np.exp(1j * angle)
            distance2 = 0.2 + np.abs(offset) ** 2 + (heights[:, None, None] - level) ** 2
            maps.append(offset / np.abs(offset) * distance2**-1.5)
    return np.asarray(np.swapaxes(maps / np.linalg.norm(maps, axis=0), 0, 1))


@dataclass(frozen=True)
class SpiralCase:
    truth: HostArray
    maps: HostArray
    traj: HostArray
    field: HostArray
    noise: float = 0.03

    @classmethod
    def of(cls, name: str, arms: int = 3, seed: int = 0, frames: int = 20) -> "SpiralCase":
        truth = anatomy(name, frames, seed=seed)
        maps = coils_around(truth.shape[1:], np.zeros(1), rings=1, each=6)[0]
        return cls(truth, maps, spirals(len(truth), arms, SIZE), uneven_field(truth, seed))

    @property
    def dwell(self) -> float:
        return READOUT_SECONDS / self.traj.shape[2]

    def kspace(self, *, on_resonance: bool = False, added: HostArray | float = 0.0) -> HostArray:
        """`added` raises the truth's magnitudes."""
        series = self.truth + added * np.exp(1j * np.angle(self.truth))
        field = None if on_resonance else self.field
        return noisy(
            samples_of(series[:, None] * self.maps, self.traj, field, self.dwell), self.noise
        )


@dataclass(frozen=True)
class SlicesCase:
    """Three slices at once. The phases cycle from spoke to spoke, or from line to line and frame to
    frame. Each frame's spokes come in threes, one for each of BART's Fourier encodings."""

    truth: HostArray  # (slices, frames, *grid)
    maps: HostArray
    traj: HostArray | None
    mask: HostArray | None
    phases: HostArray
    noise: float = 0.03

    @classmethod
    def of(
        cls, names: tuple[str, ...], pattern: str, per_frame: int, frames: int = 20
    ) -> "SlicesCase":
        series = [anatomy(name, frames, seed=seed) for seed, name in enumerate(names)]
        frames, grid = min(map(len, series)), series[0].shape[1:]
        truth = np.array([own[:frames] for own in series])
        maps = coils_around(grid, np.linspace(-0.2, 0.2, len(names)))
        traj = mask = None
        if pattern == "spokes":
            traj = golden_spokes(frames, per_frame, grid)
            steps = np.arange(frames * per_frame).reshape(frames, per_frame, 1)
        else:
            mask = random_lines(frames, per_frame, grid, np.random.default_rng(0))
            steps = np.arange(frames)[:, None, None] + np.arange(grid[1])
        return cls(truth, maps, traj, mask, cycled_phases(len(names), steps))

    def kspace(self, added: HostArray | float = 0.0) -> HostArray:
        """`added` raises the truth's magnitudes."""
        total = np.zeros((), complex)
        series = self.truth + added * np.exp(1j * np.angle(self.truth))
        for images, maps, phases in zip(series, self.maps, self.phases, strict=True):
            seen = images[:, None] * maps
            own = centred_fft(seen, (2, 3)) if self.traj is None else samples_of(seen, self.traj)
            total = total + own * np.exp(1j * phases)[:, None]
        return noisy(total, self.noise) * (1 if self.mask is None else self.mask[:, None])


def share_kept(change: HostArray, spots: HostArray) -> float:
    """How much of the `spots` is in a change of the magnitudes."""
    return float(np.vdot(spots, change) / np.vdot(spots, spots))


def iteration_seconds(kspace: HostArray, **arguments: Any) -> float:
    """The median, within a default run."""
    stamps: list[float] = []
    cr.reconstruct(kspace, callback=lambda _: stamps.append(time.perf_counter()), **arguments)
    return float(np.median(np.diff(stamps)))
