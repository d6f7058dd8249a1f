"""The noise level of k-space, and how much fine detail stands above it, from the scan itself."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cupyrecon.backend.location import on_host
from cupyrecon.backend.terms import HostArray
from cupyrecon.mri.part import ScanPart
from cupyrecon.mri.readouts import along_readout, radii

_MOST_WINDOWS, _FEWEST_WINDOWS, _MOST_CANDIDATES = 3000, 300, 400_000
_INNER_SHELL = 0.6  # of the outer shell's radius
_SAME_NOISE = 2.0  # signal alone would have about 6 times the power in the inner shell
_WEAKEST_OF_NOISE = 0.42  # the tenth-percentile variance; noise alone gives 0.6 or more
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


def _least(values: HostArray, count: int) -> HostArray:
    """The first `count` of a stable argsort, without sorting the rest."""
    near = np.flatnonzero(values <= np.partition(values, count - 1)[count - 1])
    return near[np.argsort(values[near], kind="stable")[:count]]


@dataclass(frozen=True)
class _Shells:
    """Covariances of windows, ordered (sample, coil), at two distances from the centre."""

    outer: HostArray
    read_inner: Callable[[], HostArray]  # not every caller needs it
    windows: int  # that each is the mean of
    radius_ratio: float

    def weak_variance(self, covariance: HostArray) -> float:
        """The variance at the tenth percentile, which holds little signal."""
        variances = np.linalg.eigvalsh(covariance).clip(0)
        # By Marchenko and Pastur's law, weak sample variances lie this far below the truth.
        bias = (1 - 0.7 * math.sqrt((len(variances) - 1) / self.windows)) ** 2
        return float(variances[len(variances) // 10] / bias)

    @classmethod
    def of(cls, scan: ScanPart, length: int, most_windows: int = _MOST_WINDOWS) -> "_Shells | None":
        """None if the scan has too few windows of `length` samples."""
        index = _windows(scan.taken, along_readout(scan), length)
        size, radius = (
            length * scan.kspace.shape[1],
            radii(scan)[tuple(i[:, length // 2] for i in index)],
        )
        count = min(len(radius), max(_FEWEST_WINDOWS, 6 * size, len(radius) // 8))
        if count < (4 * size if size > 1 else 1):
            return None
        outer = _least(-radius, count)
        inner = _least(np.abs(radius - _INNER_SHELL * radius[outer].mean()), count)

        def covariance(shell: HostArray) -> HostArray:
            # Indices go to the GPU, so those that are constant in a window are given only once.
            compact = (along if along.strides[1] else along[:, :1] for along in index)
            chosen = shell[:: count // most_windows + 1]
            frames, *others = (along[chosen].astype(np.int32) for along in compact)
            samples = on_host(scan.kspace[(frames, slice(None), *others)]).astype(complex)
            samples = samples.reshape(len(frames), -1) * scan.gain
            return np.asarray(samples.conj().T @ samples / len(samples))

        ratio = radius[outer].mean() / max(radius[inner].mean(), 1e-9)
        read_inner = functools.partial(covariance, inner)
        return cls(covariance(outer), read_inner, min(count, most_windows), ratio)


def _window_length(scan: ScanPart, values: int) -> int:
    """The samples that make a window of about so many `values`, with all coils."""
    readout = scan.taken.shape[along_readout(scan)]
    return int(min(16, max(4, values // scan.kspace.shape[1]), readout))


def _variances(scan: ScanPart, length: int) -> tuple[float, float, float]:
    """The outer shell's weakest variance, the noise in it, and the inner shell's mean power."""
    if (shells := _Shells.of(scan, length)) is None:
        return math.inf, 0.0, 0.0
    inner = shells.read_inner()
    weak_far, weak_near = shells.weak_variance(shells.outer), shells.weak_variance(inner)
    # Noise is the same in both shells. What rises towards the centre is signal, so take it off.
    rise = shells.radius_ratio**_SIGNAL_DECAY
    signal = max(0, weak_near - weak_far) / (rise - 1) if rise > 1.5 else 0
    least_share = min(0.8, 0.04 * scan.kspace.shape[1] ** 1.5)  # more coils leave less signal
    power = float(inner.diagonal().real.mean())
    return weak_far, max(weak_far - signal, least_share * weak_far), power


def noise_and_detail(scan: ScanPart) -> tuple[float, float]:
    """The noise deviation in one sample of gain · kspace, and the signal's at middling frequencies.

    Signal is weakest at the edge of k-space, and is correlated between coils and between neighbours
    on a readout, while noise is not. Signal can only add to an estimate, so the smaller of two is
    used.
    """
    single, windowed = (_variances(scan, length) for length in (1, _window_length(scan, 64)))
    variance, power = min(single, windowed)[1], single[2]
    return math.sqrt(variance), math.sqrt(scan.kspace.shape[1] * max(0, power - variance))


def noise_at_most(scan: ScanPart) -> float:
    """The noise deviation of `noise_and_detail`, with no signal taken off; 0 if it is unknown.

    It errs high, but it is far steadier with few coils, so it is the one to show to a user.
    """
    for length in (_window_length(scan, 64), 1):
        if shells := _Shells.of(scan, length):
            return math.sqrt(shells.weak_variance(shells.outer))
    return 0.0


def noise_by_coil(scan: ScanPart) -> HostArray | None:
    """Each coil's noise deviation, up to one factor; None if signal hides it.

    It is the part of a sample at the edge of k-space that no other coil or neighbour predicts:
    1 / √diag(covariance⁻¹). If that is noise, it is about the same further in, and once it is
    evened out no mix of coils and neighbours is much weaker.
    """
    if (shells := _Shells.of(scan, _window_length(scan, 32), _FEWEST_WINDOWS)) is None:
        return None
    if not (floor := 1e-9 * shells.outer.diagonal().real.mean()):
        return None
    ridge, coils = floor * np.eye(len(shells.outer)), scan.kspace.shape[1]
    far, near = (
        (1 / np.linalg.inv(shell + ridge).diagonal().real).reshape(-1, coils).mean(axis=0)
        for shell in (shells.outer, shells.read_inner())
    )
    deviations = np.sqrt(far)
    each = np.tile(deviations, len(ridge) // coils)
    weak = np.linalg.eigvalsh(shells.outer / np.outer(each, each))[len(each) // 10]
    is_noise = np.median(near / far) < _SAME_NOISE and weak > _WEAKEST_OF_NOISE
    return deviations if is_noise else None
