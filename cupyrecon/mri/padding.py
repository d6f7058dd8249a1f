"""Zero padding at the edge of Cartesian k-space."""

import numpy as np

from cupyrecon.backend.terms import HostArray


def sampled_along(mask: HostArray, axis: int) -> HostArray:
    """For each index along `axis`: whether any sample was taken there."""
    return np.asarray(mask.any(axis=tuple(a for a in range(mask.ndim) if a != axis)))


def sampled_offsets(mask: HostArray, axis: int) -> HostArray:
    """The indices along `axis` that have a sample, counted from the centre of k-space."""
    return np.asarray(np.flatnonzero(sampled_along(mask, axis)) - mask.shape[axis] // 2)


def zero_padding(mask: HostArray) -> HostArray:
    """The frequencies that lie beyond the scan's resolution. It broadcasts against `mask`.

    `mask` is (frames, *grid). Padding lies on both sides of the centre, and is wider than the gaps
    that undersampling leaves. So the missing side of a partial-Fourier scan is no padding.
    """
    padding = np.zeros((1,) * mask.ndim, bool)
    for axis, size in enumerate(mask.shape[1:], 1):
        offsets = np.arange(size) - size // 2
        taken = sampled_offsets(mask, axis)
        reach, widest_gap = np.abs(taken).max(), np.diff(taken).max(initial=1)
        if size // 2 - reach > 2 * widest_gap:
            beyond = np.abs(offsets) > reach
            padding = padding | beyond.reshape(size, *[1] * (mask.ndim - 1 - axis))
    return padding


def span_of(low: HostArray, high: HostArray) -> int:
    """The length of the shortest axis that holds these offsets from its centre."""
    return max(-2 * int(low.min()), 2 * int(high.max()) + 1)


def padded_length(low: HostArray, high: HostArray, taken: int) -> int:
    """Of an axis that has `taken` samples at these offsets. If they need padding, it is even."""
    span = span_of(low, high)
    return span if span == taken else span + span % 2
