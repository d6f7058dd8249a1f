"""Series of real anatomy under a simulated breath, whose true field is known."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, signal

from benchmarks.scanned_cases import scanned_series
from benchmarks.sizes import sized
from cupyrecon.backend.terms import HostArray
from cupyrecon.mri.phantoms import bolus

SIZE, FRAMES = sized((128, 36), (32, 8))
_PERIOD = 7.3  # frames, so that no two breaths are sampled alike
# For five tissues, from dark to bright: their signal at first, its rise, and when and how quickly.
_UPTAKES = [
    (1, 0, 0, 1),
    (1, 1.2, 0.3, 0.3),
    (1, 0.2, 0.3, 0.6),
    (0.2, 2.5, 0.1, 0.1),
    (0.2, 2, 0.2, 0.12),
]


def at_size(name: str) -> HostArray:
    """Magnitudes of a scanned series, resampled to SIZE pixels a side."""
    series = scanned_series(name)
    for axis in (1, 2):
        series = signal.resample(series, SIZE, axis=axis)
    return np.abs(series)


def with_uptake(image: HostArray) -> HostArray:
    """A first pass through a still image. Its bright tissues start dark, so edges change sign."""
    tissues = np.digitize(
        ndimage.gaussian_filter(image, 1), np.quantile(image, [0.55, 0.75, 0.88, 0.95])
    )
    curves = [
        [
            start + rise * bolus(frame / FRAMES, arrival, width)
            for start, rise, arrival, width in _UPTAKES
        ]
        for frame in range(FRAMES)
    ]
    return np.array([ndimage.gaussian_filter(image * np.take(own, tissues), 0.6) for own in curves])


def _volumes(series: HostArray) -> HostArray:
    """At half the size, in slices that turn and drift, so that each differs from the next."""
    small, layers = series[::2, ::2, ::2], []
    for height in np.linspace(-1, 1, sized(24, 8)):
        turned = ndimage.rotate(small, 25 * height, (1, 2), reshape=False, order=1)
        layers.append(np.roll(turned, round(4 * height**2), 2))
    return np.stack(layers, axis=-1)


def unbreathing(name: str) -> HostArray:
    """One of "still", "first pass", "beating", "abdomen", or "volumes" of the first pass."""
    cine = at_size("cine b")
    if name == "first pass":
        return with_uptake(cine[0])
    if name == "volumes":
        return _volumes(with_uptake(cine[0]))
    if name == "abdomen":
        return at_size("dce")
    steps = {"still": 0, "beating": 2}[name]
    return np.asarray(cine[steps * np.arange(FRAMES) % len(cine)])


@dataclass(frozen=True)
class Breathing:
    """series[t](r) = unbreathing[t](r + shifts[t](r))."""

    series: HostArray
    shifts: HostArray

    @classmethod
    def of(cls, series: HostArray, pixels: float, seed: int = 0) -> "Breathing":
        """The breath is `pixels` deep where it is deepest, and dwells in expiration."""
        rng, grid = np.random.default_rng(seed), series.shape[1:]
        ripples = [
            ndimage.gaussian_filter(rng.standard_normal(grid), np.divide(grid, 5)) for _ in grid
        ]
        pattern = np.array([0.25 * ripple / ripple.std() for ripple in ripples])
        pattern -= pattern.mean(axis=tuple(range(1, pattern.ndim)), keepdims=True)
        pattern[0] += 1
        pattern *= pixels / np.linalg.norm(pattern, axis=0).max()
        shifts = np.multiply.outer(np.sin(np.pi * np.arange(len(series)) / _PERIOD) ** 4, pattern)
        frames = [
            ndimage.map_coordinates(frame, np.indices(grid) + own, mode="nearest")
            for frame, own in zip(series, shifts, strict=True)
        ]
        return cls(np.array(frames, np.float32), shifts)

    @property
    def body(self) -> HostArray:
        mean = ndimage.gaussian_filter(self.series.mean(axis=0), 1.5)
        return np.asarray(ndimage.binary_fill_holes(mean > 0.1 * np.quantile(mean, 0.99)))

    def error_of(self, motion: HostArray, *, in_any_position: bool = False) -> float:
        """How far the tissue that is registered to r lies from r at end-expiration: pixels RMS in
        the body. With `in_any_position`, from where it lies on average."""
        places = np.indices(self.series.shape[1:]) + motion
        errors = motion + [
            [ndimage.map_coordinates(along, own, order=1, mode="nearest") for along in shifts]
            for shifts, own in zip(self.shifts, places, strict=True)
        ]
        errors -= in_any_position * errors.mean(axis=0)
        return float(np.sqrt((errors**2).sum(axis=1)[:, self.body].mean()))
