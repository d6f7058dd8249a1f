"""Simulated scans with the flaws of real ones. They share no operator with the engine.

Every scan has its truth on a finer grid, motion within each frame, and unequal coil noise. Spokes
have gradient delays. The seed picks the kind of scan, the anatomy, the air around it, and how close
the coils lie.
"""

from dataclasses import dataclass

import finufft
import numpy as np
from scipy import ndimage

from benchmarks.sizes import sized
from cupyrecon.backend.terms import HostArray
from cupyrecon.bench.data import SERIES, load_series, ser_db
from cupyrecon.mri import sampling
from cupyrecon.mri.phantoms import perfusion_phantom

KINDS = (
    "lines",
    "five lines",
    "TSENSE",
    "fold-over",
    "no full centre",
    "still lines",
    "spokes",
    "few spokes",
    "still spokes",
    "spiral",
    "spokes, tight field",
)
ANATOMIES = sized(("phantom", *SERIES), ("phantom",))
_FINE = 160  # pixels across the body
_MOMENTS = 3  # states of the body within one frame
_FILLS = (1.0, 0.8, 0.5)  # the body's canvas over the field of view
_OVERHANG = 1.3  # the same, where it does not fit


@dataclass(frozen=True)
class FlawedScan:
    label: str
    arrays: dict[str, HostArray]  # the arguments of `reconstruct`, without maps
    sens: HostArray  # the true maps: two sets of them for fold-over
    coil_images: HostArray  # the truth, (frames, coils, *grid)

    @property
    def truth(self) -> HostArray:
        return np.linalg.norm(self.coil_images, axis=1)

    def quality(self, image: HostArray) -> float:
        """The signal-to-error ratio in dB, of magnitudes inside the body."""
        blurred = ndimage.gaussian_filter(self.truth.mean(axis=0), 1.5)
        body = ndimage.binary_fill_holes(blurred > 0.05 * blurred.max())
        return ser_db(np.abs(image)[:, body], self.truth[:, body])


def _moments(anatomy: str, frames: int) -> HostArray:
    """(frames, moments, fine, fine), with an RMS of 1 and a smooth phase."""
    if anatomy == "phantom":
        series = perfusion_phantom(_FINE, 24)
    else:
        series = load_series(anatomy)
        series = ndimage.zoom(series, (1, *(_FINE / n for n in series.shape[1:])), order=1)
    first = len(series) / 2 if frames == 1 else 0.5
    pace = min(1.5, (len(series) - 2) / frames)
    times = first + pace * (np.arange(frames)[:, None] + np.linspace(-0.2, 0.2, _MOMENTS))
    before, share = times.astype(int), (times % 1)[..., None, None]
    series = series[before] * (1 - share) + series[before + 1] * share
    rows, columns = np.ogrid[-1 : 1 : _FINE * 1j, -1 : 1 : _FINE * 1j]
    series = series * np.exp(1j * (0.8 * rows + 0.6 * columns**2))
    return (series / np.sqrt(np.mean(np.abs(series) ** 2))).astype(np.complex64)


def _loops(centres: HostArray, radius: float, rows: HostArray, columns: HostArray) -> HostArray:
    """The maps of loop coils at these places of a canvas from −1 to 1, with unit norm."""
    offsets = rows[:, None] + 1j * columns - centres[:, None, None]
    maps = offsets / np.abs(offsets) / (radius**2 + np.abs(offsets) ** 2) ** 1.5
    return np.asarray(maps / np.linalg.norm(maps, axis=0), np.complex64)


def _places(count: int, span: float = 1.0) -> HostArray:
    return 2 * span * (np.arange(count) - count // 2) / count


def _spiral(frames: int, arms: int, size: int) -> HostArray:
    """Arms that are denser at the centre, turned by the golden angle from frame to frame."""
    along = np.linspace(0, 1, 12 * size) ** 0.6
    turns = 2 * np.pi * np.arange(arms) / arms + sampling.GOLDEN_ANGLE * np.arange(frames)[:, None]
    points = size / 2 * along**1.5 * np.exp(1j * (2 * np.pi * size / 26 * along + turns[..., None]))
    return np.stack([points.real, points.imag], axis=-1)


def _line_mask(kind: str, frames: int, size: int, rng: np.random.Generator) -> HostArray:
    """(frames, lines)."""
    lines, frame = np.arange(size), np.arange(frames)[:, None]
    if kind == "TSENSE":
        return (lines + frame) % 4 == 0
    if kind == "fold-over":
        return ((lines + frame) % 3 == 0) | (np.abs(lines - size // 2) < 4)
    if kind == "still lines":
        return ((lines + frame) % 3 == 0) | (np.abs(lines - size // 2) < 8)
    if kind == "no full centre":  # no frame has the lines at −2, 1 and 4
        drawn = sampling.random_lines(frames, size // 4, (size, size), rng)[:, 0]
        return drawn & ~np.isin(lines - size // 2, (-2, 1, 4))
    count = 5 if kind == "five lines" else size // 6
    return sampling.random_lines(frames, count, (size, size), rng)[:, 0]


def _sampled(coil_images: HostArray, points: HostArray, size: int) -> HostArray:
    """The DFT at (..., 2), in cycles per canvas, scaled for an image of `size` pixels a side."""
    angles = np.ascontiguousarray(2 * np.pi / _FINE * points.reshape(-1, 2).T, np.float32)
    samples = finufft.nufft2d2(*angles, coil_images, eps=1e-5, isign=-1, nthreads=1)
    return samples.reshape(len(coil_images), *points.shape[:-1]) * size / _FINE**2


def _band_limited(coil_images: HostArray, grid: HostArray, kept: HostArray) -> HostArray:
    """What the frequencies `kept` of `grid`, (n, n, 2), hold of each coil's image."""
    kspace = np.fft.ifftshift(_sampled(coil_images, grid, len(grid)) * kept, (1, 2))
    return np.fft.fftshift(np.fft.ifft2(kspace, norm="ortho"), (1, 2))


def _frequencies(size: int) -> HostArray:
    return np.moveaxis(np.indices((size, size)), 0, -1) - size // 2


def draw_scan(seed: int, size: int = 96, anatomy: str | None = None) -> FlawedScan:
    rng = np.random.default_rng(seed)
    kind, anatomy = KINDS[seed % len(KINDS)], anatomy or ANATOMIES[seed % len(ANATOMIES)]
    frames = 1 if kind.startswith("still") else int(rng.integers(6, 21))
    off_grid = "spokes" in kind or kind == "spiral"
    coils, close = int(rng.choice([3, 4, 8, 12] if off_grid else [6, 8, 12])), seed % 2 == 1
    angles = 2 * np.pi * (np.arange(coils) + rng.random() + 0.2 * rng.random(coils)) / coils
    # Loops lie on a square around the canvas, so that none is inside the body.
    centres = np.exp(1j * angles) / np.maximum(np.abs(np.cos(angles)), np.abs(np.sin(angles)))
    centres, radius = (1.05 * centres, 0.25) if close else (1.4 * centres, 0.6)
    moments = _moments(anatomy, frames)
    fine_maps = _loops(centres, radius, _places(_FINE), _places(_FINE))
    overhang = {"fold-over": (1, _OVERHANG), "spokes, tight field": (_OVERHANG,) * 2}
    canvas = np.array(overhang.get(kind, [rng.choice(_FILLS)] * 2))
    rows, columns = (_places(size, 1 / span) for span in canvas)
    sens, means = _loops(centres, radius, rows, columns), moments.mean(axis=1)

    if off_grid:
        if kind == "spiral":
            traj = points = _spiral(frames, 3, size)
        else:
            count = {"few spokes": 7, "still spokes": size // 3}.get(kind, 17)
            traj = sampling.golden_spokes(frames, count, (size, size))
            traj = traj[:, :, :: 2 if canvas[0] < 1 else 1]  # the air around it is its oversampling
            delays = np.diag(rng.uniform(-0.8, 0.8, 2))
            points = traj + (traj[:, :, 1:2] - traj[:, :, :1]) @ delays
        arrays, taken = {"traj": traj, "shape": (size, size)}, np.ones(traj.shape[:2], bool)
        wide = 2 * round(size * max(1, canvas[0]) / 2)
        grid = _frequencies(wide) * size * canvas[0] / wide
        disc = np.linalg.norm(grid, axis=-1) <= size * canvas[0] / 2
        inside, gain = slice((wide - size) // 2, (wide + size) // 2), (size / wide) ** 2
        truth = [gain * _band_limited(fine_maps * x, grid, disc)[:, inside, inside] for x in means]
    else:
        grid = _frequencies(size)
        points = np.broadcast_to(grid.swapaxes(0, 1), (frames, size, size, 2))  # line by line
        arrays, taken = {}, _line_mask(kind, frames, size, rng)
        truth = [_band_limited(fine_maps * x, grid * canvas, np.array(True)) for x in means]
    if kind == "fold-over":
        beyond = columns - np.where(columns < 0, -2, 2) / canvas[1]
        sens = np.stack([sens, _loops(centres, radius, rows, beyond) * (np.abs(beyond) < 1.02)])

    kspace = np.zeros((frames, coils, *points.shape[1:3]), np.complex64)
    for frame in range(frames):
        for moment, readouts in enumerate(np.array_split(np.flatnonzero(taken[frame]), _MOMENTS)):
            seen = fine_maps * moments[frame, moment]
            kspace[frame][:, readouts] = _sampled(seen, points[frame, readouts] * canvas, size)
    level, rms = (
        np.exp(rng.uniform(np.log(0.01), np.log(0.15))),
        np.sqrt(coils * np.mean(np.abs(truth) ** 2)),
    )
    deviations = level * rms * np.exp(0.3 * rng.standard_normal((coils, 1, 1))) / np.sqrt(2)
    noise = rng.standard_normal((*kspace.shape, 2), np.float32).view(np.complex64)[..., 0]
    kspace += deviations * noise * taken[:, None, :, None]
    arrays["kspace"] = kspace if off_grid else np.ascontiguousarray(kspace.swapaxes(2, 3))
    label = f"{kind}, {anatomy}, {coils} {'close ' * close}coils, noise {level:.1%}"
    return FlawedScan(label, arrays, sens, np.array(truth))
