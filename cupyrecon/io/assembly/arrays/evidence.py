"""What the values of k-space say about each of its axes."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np

from cupyrecon.backend.terms import HostArray
from cupyrecon.compat.recipes import Recipe
from cupyrecon.mri.acquisition import centre_slices

_WIDEST, _MOST_VALUES = 48, 1 << 21  # of the block in the array's middle that is looked at
_PEAKED = 30.0  # the power at the centre of an encoded axis, over that of a weak place
_STRONGEST_SHARE, _FEWEST_STRONGEST = 0.05, 24
_DARK = 0.1  # of the brightest pair's power
_ROUNDED = 5.0  # times the least size. Beside smaller whole numbers, a 0 is no gap in the mask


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


def _difference_in_shape(before: HostArray, after: HostArray) -> float | None:
    """As if each pair were equally bright. Dark pairs, as before a bolus, do not count."""
    products = np.linalg.norm(before, axis=2) * np.linalg.norm(after, axis=2)
    if not products.any():
        return None
    overlaps, products = (before.conj() * after).real.sum(axis=(1, 2)), products.sum(axis=1)
    is_bright = products > _DARK * products.max()
    return float(np.median(1 - overlaps[is_bright] / products[is_bright]))


def neighbours(block: HostArray, axis: int, encoded: Collection[int], recipe: Recipe) -> Neighbours:
    """Along `axis`, where `encoded` are the axes of k-space itself."""
    outer = _others(block, [*encoded, axis])
    rows = block.transpose(axis, *outer, *encoded)
    rows = rows.reshape(len(rows), -1, math.prod(block.shape[a] for a in encoded))
    taken = rows != 0
    live = taken.any(axis=2, keepdims=True)  # a dead coil has no mask of its own
    either = (taken[1:] | taken[:-1]) & live[1:] & live[:-1]
    both = taken[1:] & taken[:-1]
    if recipe.keeps_documented_axes:
        is_clear = np.abs(rows) > _ROUNDED * np.abs(rows[taken]).min(initial=np.inf)
        either &= both | is_clear[1:] | is_clear[:-1]
    have_own_masks = bool(both.sum() < 0.9 * either.sum())
    # The strong samples count alike, or else the centre alone would decide.
    sizes = np.sqrt(
        np.square(np.abs(rows)).sum(axis=(0, 1)) / np.maximum(taken.sum(axis=(0, 1)), 1)
    )
    sizes *= both.any(axis=(0, 1))
    count = max(_FEWEST_STRONGEST, int(_STRONGEST_SHARE * np.count_nonzero(sizes)))
    strong = np.argsort(-sizes)[: min(count, np.count_nonzero(sizes))]
    rows, both = rows[..., strong] / sizes[strong], both[..., strong]
    if recipe.keeps_documented_axes:
        return Neighbours(have_own_masks, _difference_in_shape(both * rows[:-1], both * rows[1:]))
    apart = (both * np.square(np.abs(rows[1:] - rows[:-1]))).sum(axis=(1, 2))
    total = (both * (np.square(np.abs(rows[1:])) + np.square(np.abs(rows[:-1])))).sum(axis=(1, 2))
    ratios = apart[total > 0] / total[total > 0]
    return Neighbours(have_own_masks, float(np.median(ratios)) if len(ratios) else None)
