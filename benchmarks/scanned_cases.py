"""Random scans of series that came from a scanner: cropped in k-space, and sampled in many ways.

The first three have the scanner's own phase. The others are magnitudes, which no rule is fitted on.
"""

import numpy as np
from scipy import ndimage, signal
from scipy.io import loadmat

from benchmarks.sizes import IS_TINY, sized
from benchmarks.sweep_cases import Case, sampled_at_random
from cupyrecon.backend.terms import HostArray
from cupyrecon.bench.data import data_file, load_series
from cupyrecon.mri.phantoms import perfusion_phantom
from cupyrecon.operators.cartesian import centred_fft

FITTED = ("rat_echoes", "rat_recovery", "dce")
UNSEEN = ("cine a", "cine b", "breast")
_ACCELERATIONS = {"lines": (2.5, 8), "golden": (6, 20)}


def scanned_series(name: str) -> HostArray:
    """(frames, rows, columns)."""
    if IS_TINY:
        return perfusion_phantom(32, 4)
    if name == "dce":
        return load_series(name)
    if name.startswith("rat"):
        kspace = np.load(data_file(f"real/{name}.npz"))["kspace"][:, 0]
        return np.asarray(centred_fft(kspace, (1, 2), inverse=True))
    if name == "breast":
        return np.asarray(loadmat(data_file("series/breast_dce.mat"))["dcedata"], float)
    return np.load(data_file("series/cine.npz"))[name[-1]][:, 32:224, 32:224].astype(float)


def draw_scanned(seed: int, names: tuple[str, ...] = FITTED) -> Case:
    rng, name = np.random.default_rng(seed), names[seed % len(names)]
    series, size = scanned_series(name), 8 * int(rng.integers(*sized((10, 15), (3, 4))))
    series = series[: max(4, round(len(series) * rng.uniform(0.6, 1)))]
    for axis in (1, 2):
        series = signal.resample(series, size, axis=axis)
    if not np.iscomplexobj(series):
        field = ndimage.gaussian_filter(rng.standard_normal((size, size)), size / 8, mode="wrap")
        series = series * np.exp(1j * field / field.std())
    series = series.swapaxes(1, 2) if rng.random() < 0.5 else series
    pattern = ("lines", "golden", "lines")[seed // len(names) % 3]
    return sampled_at_random(name, series, pattern, rng, seed, _ACCELERATIONS[pattern])


def draw_large(seed: int) -> Case:
    """In turn a scanned series at its own size, and the phantom at about that size."""
    rng, name = np.random.default_rng(seed), ("phantom", *FITTED[:2], "phantom")[seed % 4]
    size, frames = (int(rng.integers(*sized(own, (24, 25)))) for own in ((176, 225), (12, 25)))
    series = perfusion_phantom(size // 8 * 8, frames) if name == "phantom" else scanned_series(name)
    pattern = ("lines", "golden")[seed // 4 % 2]
    return sampled_at_random(name, series, pattern, rng, seed, _ACCELERATIONS[pattern])
