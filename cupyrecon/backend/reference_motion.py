"""The NumPy backend's warp and equations of flow, for one frame."""

import itertools
from collections.abc import Iterator

import numpy as np

from cupyrecon.backend.algebra import along_axes
from cupyrecon.backend.terms import FLOW_CELL, FlowEquations, HostArray


def _cubic(d: HostArray) -> HostArray:
    return np.where(d < 1, (1.5 * d - 2.5) * d**2 + 1, ((2.5 - 0.5 * d) * d - 4) * d + 2)


def _windowed_sinc(d: HostArray) -> HostArray:
    weights = np.sinc(d) * (1 - d**2 / 16) ** 2
    return np.asarray(weights / weights.sum(axis=0))


def _taps(
    frame: HostArray, field: HostArray, *, sinc: bool
) -> Iterator[tuple[HostArray, HostArray]]:
    """For each tap of the interpolation: the voxel that each voxel reads, and with what weight."""
    reach, weigh = (4, _windowed_sinc) if sinc else (2, _cubic)
    positions = (np.indices(frame.shape, field.dtype) + field).reshape(frame.ndim, -1)
    taps = []  # for each axis: (offsets in the frame, weights), for each tap
    for axis, size in enumerate(frame.shape):
        along = np.clip(np.nan_to_num(positions[axis]), 0, size - 1)
        voxels = np.floor(along) + np.arange(1 - reach, 1 + reach, dtype=field.dtype)[:, None]
        offsets = np.clip(voxels, 0, size - 1).astype(int) * int(np.prod(frame.shape[axis + 1 :]))
        taps.append(list(zip(offsets, weigh(np.abs(voxels - along)), strict=True)))
    for corner in itertools.product(*taps):
        places, weights = zip(*corner, strict=True)
        yield np.sum(places, axis=0), np.prod(weights, axis=0)


def warped(frame: HostArray, field: HostArray, *, sinc: bool) -> HostArray:
    """See `Backend.warp`."""
    total = np.zeros(frame.size, frame.dtype)
    for places, weights in _taps(frame, field, sinc=sinc):
        total += weights * frame.take(places)
    return total.reshape(frame.shape)


def spread_back(frame: HostArray, field: HostArray) -> HostArray:
    """See `Backend.warp_adjoint`."""
    total = np.zeros(frame.size, frame.dtype)
    for places, weights in _taps(frame, field, sinc=False):
        np.add.at(total, places, weights * frame.ravel())
    return total.reshape(frame.shape)


def flow_equations(
    frame: HostArray, reference: HostArray, beside: float, ridge: float
) -> FlowEquations:
    """See `Backend.flow_equations`. These arrays have no axis for the frames."""
    windows = []
    for size in frame.shape:
        apart = np.abs(np.arange(size // FLOW_CELL)[:, None] - np.arange(size) // FLOW_CELL)
        weights = (apart == 0) + beside * (apart == 1)
        windows.append(weights / weights.sum(axis=1, keepdims=True))
    inner = (slice(1, -1),) * frame.ndim
    slopes = [slope[inner] for slope in np.gradient(np.pad(frame, 1, "edge"))]
    values = np.array([reference, frame, *slopes], float)
    means = along_axes(values, windows).reshape(len(values), -1)
    products = along_axes(values[:, None] * values, windows).reshape(len(values), *means.shape)
    covariance = products - means[:, None] * means
    left = covariance - covariance[0, :, None] * covariance[0] / (covariance[0, 0] + ridge)
    return FlowEquations(
        left[2:, 2:], left[2:, 1], np.maximum(left[1, 1], 0), np.maximum(covariance[1, 1], 0)
    )
