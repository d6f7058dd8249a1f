"""Random scans for the sweep: both public series, cropped, resized and sampled in many ways."""

from dataclasses import dataclass

import numpy as np
from scipy import signal

from benchmarks.sizes import IS_TINY, sized
from cupyrecon.backend.terms import HostArray
from cupyrecon.bench.data import SERIES, load_series
from cupyrecon.mri.acquisition import Acquisition
from cupyrecon.mri.phantoms import perfusion_phantom
from cupyrecon.mri.simulation import PATTERNS, simulate


@dataclass(frozen=True)
class Case:
    label: str
    truth: HostArray
    acquisition: Acquisition
    noise: float


def _with_frames(series: HostArray, frames: int) -> HostArray:
    """Fewer frames by skipping some; more by interpolating between neighbours."""
    places = np.linspace(0, len(series) - 1, frames)
    if frames <= len(series):
        return series[np.rint(places).astype(int)]
    before = np.minimum(places.astype(int), len(series) - 2)
    share = (places - before)[:, None, None].astype(np.float32)
    return series[before] * (1 - share) + series[before + 1] * share


def _between(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def draw_case(seed: int, frames: int | None = None) -> Case:
    rng = np.random.default_rng(seed)
    name, pattern = list(SERIES)[seed % 2], PATTERNS[seed // 2 % len(PATTERNS)]
    source = perfusion_phantom(64, 8) if IS_TINY else load_series(name)
    series = _with_frames(source, frames or round(_between(rng, *sized((8, 100), (3, 4)))))
    for axis in (1, 2):
        kept = int(series.shape[axis] * rng.uniform(0.6, 1))
        start = rng.integers(series.shape[axis] - kept + 1)
        series = series.take(np.arange(start, start + kept), axis)
        series = signal.resample(series, int(rng.integers(48, 97)), axis=axis)
    return sampled_at_random(name, series, pattern, rng, seed)


def sampled_at_random(
    name: str,
    series: HostArray,
    pattern: str,
    rng: np.random.Generator,
    seed: int,
    accelerations: tuple[float, float] = (4, 16),
) -> Case:
    coils, acceleration = int(rng.choice([1, 1, 2, 4, 8, 16])), _between(rng, *accelerations)
    noise = _between(rng, 0.003, 0.1)
    full = series.shape[2] if pattern == "lines" else np.pi / 2 * max(series.shape[1:])
    per_frame = max(5, round(full / acceleration))
    label = (
        f"{name} {'×'.join(map(str, series.shape))}, {coils} coils, {pattern}"
        f" {full / per_frame:.0f}×, noise {noise:.1%}"
    )
    series = np.ascontiguousarray(series, np.complex64)
    return Case(label, series, simulate(series, pattern, per_frame, coils, noise, seed), noise)
