"""What the values of k-space say about each of its axes."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np

from cupyrecon.backend.terms import HostArray
from cupyrecon.mri.acquisition import centre_slices

_WIDEST, _MOST_VALUES = 48, 1 << 21  # of the block in the array's middle that is looked at
_PEAKED = 30.0  # the power at the centre of an encoded axis, over that of a weak place
_STRONGEST_SHARE, _FEWEST_STRONGEST = 0.05, 24


def middle_block(array: Any, pair_axis: int | None) -> HostArray:
    """Scaled to a peak of 1. Any `pair_axis` holds the real and imaginary parts."""
    shape = tuple(array.shape)
    longest = np.argsort(shape)[-2:]
    for side in (_WIDEST, 12, 6, 3, 2):
        kept = tuple(min(n, _WIDEST if axis in longest else side) for axis, n in enumerate(shape))
        if math.prod(kept) <= _MOST_VALUES:
            break
    block = np.nan_to_num(
        np.asarray(array[centre_slices(shape, kept)], complex), posinf=0, neginf=0
    )
    if pair_axis is not None:
        block = block.take(0, pair_axis) + 1j * block.take(1, pair_axis)
    return np.asarray(block / (np.abs(block).max(initial=0) or 1))


def _others(block: HostArray, axes: Collection[int]) -> tuple[int, ...]:
    return tuple(axis for axis in range(block.ndim) if axis not in axes)


def _profile(block: HostArray, axis: int) -> HostArray:
    """The mean power of the samples that were taken, at each place along `axis` that has any."""
    others = _others(block, [axis])
    counts = np.count_nonzero(block, axis=others)
    return np.asarray(np.square(np.abs(block)).sum(axis=others)[counts > 0] / counts[counts > 0])


def is_flat(block: HostArray, axis: int) -> bool:
    """Whether `axis` is clearly none of k-space. A short one may be, with hardly a peak."""
    powers = _profile(block, axis)
    return len(powers) >= 4 and bool(powers.max() < 2 * powers.min())


def peakedness(block: HostArray, axis: int) -> float:
    """The largest mean power along `axis` over a weak one; 1 unless it falls to both sides."""
    powers = _profile(block, axis)
    if len(powers) < 4 or max(powers[0], powers[-1]) > powers.max() / 4:
        return 1.0
    return float(powers.max() / max(np.quantile(powers, 0.25), 1e-12 * powers.max()))


def is_encoded(block: HostArray, axis: int) -> bool:
    """Whether `axis` looks like one of k-space."""
    return peakedness(block, axis) > _PEAKED


@dataclass(frozen=True)
class Neighbours:
    """How the k-spaces that lie side by side along an axis compare.

    Coils share a mask, and differ. Frames resemble each other, and may each have their own mask.
    """

    have_own_masks: bool
    difference: float | None  # ‖a − b‖² / (‖a‖² + ‖b‖²), which is 1 for unrelated ones


def neighbours(block: HostArray, axis: int, encoded: Collection[int]) -> Neighbours:
    """Along `axis`, where `encoded` are the axes of k-space itself."""
    outer = _others(block, [*encoded, axis])
    rows = block.transpose(axis, *outer, *encoded)
    rows = rows.reshape(len(rows), -1, math.prod(block.shape[a] for a in encoded))
    taken = rows != 0
    live = taken.any(axis=2, keepdims=True)  # a dead coil has no mask of its own
    either = (taken[1:] | taken[:-1]) & live[1:] & live[:-1]
    both = taken[1:] & taken[:-1]
    have_own_masks = bool(both.sum() < 0.9 * either.sum())
    # The strong samples count alike, or else the centre alone would decide.
    sizes = np.sqrt(
        np.square(np.abs(rows)).sum(axis=(0, 1)) / np.maximum(taken.sum(axis=(0, 1)), 1)
    )
    sizes *= both.any(axis=(0, 1))
    count = max(_FEWEST_STRONGEST, int(_STRONGEST_SHARE * np.count_nonzero(sizes)))
    strong = np.argsort(-sizes)[: min(count, np.count_nonzero(sizes))]
    rows, both = rows[..., strong] / sizes[strong], both[..., strong]
    apart = (both * np.square(np.abs(rows[1:] - rows[:-1]))).sum(axis=(1, 2))
    total = (both * (np.square(np.abs(rows[1:])) + np.square(np.abs(rows[:-1])))).sum(axis=(1, 2))
    ratios = apart[total > 0] / total[total > 0]
    return Neighbours(have_own_masks, float(np.median(ratios)) if len(ratios) else None)
