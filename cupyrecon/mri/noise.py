"""The noise level of k-space, and how much fine detail stands above it, from the scan itself."""

import math

import numpy as np

from cupyrecon.backend.foreign import on_host
from cupyrecon.backend.terms import Array, HostArray

_MOST_WINDOWS, _FEWEST_WINDOWS, _MOST_CANDIDATES = 3000, 300, 400_000
_INNER_SHELL = 0.6  # of the outer shell's radius
_SIGNAL_DECAY = 3.5  # an image's power falls with at most about this power of the radius


def _windows(mask: HostArray, axis: int, length: int) -> list[HostArray]:
    """Indices (windows, length) of runs of samples along `axis`."""
    blocks = np.moveaxis(mask, axis, -1)
    blocks = blocks[..., : blocks.shape[-1] // length * length]
    whole = blocks.reshape(*blocks.shape[:-1], -1, length).all(axis=-1)
    found = np.flatnonzero(whole)
    *others, block = np.unravel_index(found[:: len(found) // _MOST_CANDIDATES + 1], whole.shape)
    index = [other[:, None] for other in others]
    index.insert(axis, block[:, None] * length + np.arange(length))
    return list(np.broadcast_arrays(*index))


def _variances(kspace: Array, index: list[HostArray], chosen: HostArray, gain: float) -> HostArray:
    """The variances of the chosen windows along their principal directions, weakest first."""
    frames, *others = (along[chosen[:: len(chosen) // _MOST_WINDOWS + 1]] for along in index)
    samples = on_host(kspace[(frames, slice(None), *others)]).astype(complex) * gain
    samples = samples.reshape(len(frames), -1)
    return np.linalg.eigvalsh(samples.conj().T @ samples / len(samples)).clip(0)


def _least(values: HostArray, count: int) -> HostArray:
    """The first `count` of a stable argsort, without sorting the rest."""
    near = np.flatnonzero(values <= np.partition(values, count - 1)[count - 1])
    return near[np.argsort(values[near], kind="stable")[:count]]


def _shells(
    kspace: Array, mask: HostArray, radius: HostArray, axis: int, length: int, gain: float
) -> tuple[float, float, float]:
    """By windows of `length` samples: the outer shell's weakest variance, the noise in it, and
    the inner shell's mean power."""
    index, size = _windows(mask, axis, length), length * kspace.shape[1]
    radii = radius[tuple(along[:, length // 2] for along in index)]
    count = min(len(radii), max(_FEWEST_WINDOWS, 6 * size, len(radii) // 8))
    if count < (4 * size if size > 1 else 1):
        return math.inf, 0.0, 0.0
    outer = _least(-radii, count)
    inner = _least(np.abs(radii - _INNER_SHELL * radii[outer].mean()), count)
    far, near = (_variances(kspace, index, shell, gain) for shell in (outer, inner))
    # By Marchenko and Pastur's law, weak sample variances lie this far below the truth.
    bias = (1 - 0.7 * math.sqrt((size - 1) / min(count, _MOST_WINDOWS))) ** 2
    weak_far, weak_near = far[size // 10] / bias, near[size // 10] / bias
    # Noise is the same in both shells. What rises towards the centre is signal, so take it off.
    rise = (radii[outer].mean() / max(radii[inner].mean(), 1e-9)) ** _SIGNAL_DECAY
    signal = max(0, weak_near - weak_far) / (rise - 1) if rise > 1.5 else 0
    least_noise = weak_far * min(0.8, 0.04 * kspace.shape[1] ** 1.5)  # more coils leave less signal
    return weak_far, max(weak_far - signal, least_noise), float(near.mean())


def noise_and_detail(
    kspace: Array, mask: HostArray, radius: HostArray, readout_axis: int, gain: float
) -> tuple[float, float]:
    """The noise deviation in one sample of gain · kspace, and the signal's at middling frequencies.

    `kspace` is (frames, coils, *samples); `mask` and `radius` are (frames, *samples). Signal is
    weakest at the edge of k-space, and is correlated between coils and between neighbours on a
    readout, while noise is not. Signal can only add to an estimate, so the smaller of two is used.
    """
    coils = kspace.shape[1]
    length = min(16, max(4, 64 // coils), mask.shape[readout_axis])
    single, windowed = (_shells(kspace, mask, radius, readout_axis, n, gain) for n in (1, length))
    variance, power = min(single, windowed)[1], single[2]
    return math.sqrt(variance), math.sqrt(coils * max(0, power - variance))
