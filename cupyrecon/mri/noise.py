"""The noise level of k-space, from the scan itself."""

import math

import numpy as np

from cupyrecon.backend.foreign import on_host
from cupyrecon.backend.terms import Array, HostArray

_MOST_WINDOWS = 4000
_MOST_CANDIDATES = 400_000


def _outer_windows(
    mask: HostArray, radius: HostArray, axis: int, length: int, share: float
) -> tuple[HostArray, ...]:
    """Indices (windows, length) of runs of samples along `axis`, from the outermost `share`."""
    blocks = np.moveaxis(mask, axis, -1)
    blocks = blocks[..., : blocks.shape[-1] // length * length]
    whole = blocks.reshape(*blocks.shape[:-1], -1, length).all(axis=-1)
    found = np.flatnonzero(whole)
    *others, block = np.unravel_index(found[:: len(found) // _MOST_CANDIDATES + 1], whole.shape)
    index = [other[:, None] for other in others]
    index.insert(axis, block[:, None] * length + np.arange(length))
    index = list(np.broadcast_arrays(*index))
    nearness = radius[tuple(along[:, length // 2] for along in index)]
    outer = np.argsort(-nearness, kind="stable")[: max(200, int(share * len(nearness)))]
    return tuple(along[outer[:: len(outer) // _MOST_WINDOWS + 1]] for along in index)


def _quietest_variance(kspace: Array, index: tuple[HostArray, ...], gain: float) -> float:
    """The variance in the weakest directions of the windows' coil-by-sample covariance."""
    windows, length = index[0].shape
    size = length * kspace.shape[1]
    if windows < (4 * size if size > 1 else 1):
        return math.inf
    samples = on_host(kspace[(index[0], slice(None), *index[1:])]).astype(complex) * gain
    samples = samples.reshape(windows, size)
    variances = np.linalg.eigvalsh(samples.conj().T @ samples / windows)
    # By Marchenko and Pastur's law, this far below the truth lies the weakest sample variance.
    bias = (1 - 0.8 * math.sqrt((size - 1) / windows)) ** 2
    return max(0.0, float(variances[size // 10]) / bias)


def estimate_noise(
    kspace: Array, mask: HostArray, radius: HostArray, readout_axis: int, gain: float
) -> float:
    """The deviation of the noise in one sample of gain · kspace, (frames, coils, *samples).

    `mask` and `radius` are (frames, *samples). Signal is weakest at the edge of k-space, and it
    is correlated between coils and between neighbours on a readout, while noise is not. Signal
    can only add to either estimate, so the smaller is taken.
    """
    length = min(16, max(4, 64 // kspace.shape[1]), mask.shape[readout_axis])
    estimates = (
        _quietest_variance(kspace, _outer_windows(mask, radius, readout_axis, run, share), gain)
        for run, share in ((1, 0.05), (length, 0.4))
    )
    variance = min(estimates)
    return math.sqrt(variance) if math.isfinite(variance) else 0.0
