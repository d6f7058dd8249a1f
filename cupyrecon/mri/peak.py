"""Where k-space peaks. Most images have their largest samples around the centre.

Tags put pairs of peaks on opposite sides of it, a phase ramp moves the peak, and a point has none.
"""

import math
from collections.abc import Sequence

import numpy as np

from cupyrecon.backend.terms import HostArray, Shape

STRONGEST_SHARE, _FEWEST_STRONGEST = 0.005, 9
ABOVE_TYPICAL = 20.0  # in power. The strongest samples of pure noise reach 9
_PEAK_WIDTH = 3  # samples to each side
_PEAK_SHARE = 0.1  # of the energy, within that width
_FEWEST_READOUTS = 8
_WEAK = 0.1  # of the peak's power
_ABOVE_ANY_NOISE = 40.0  # times the median power. Noise gets there once in 10¹² values


def powers_of(samples: HostArray, coil_axis: int) -> HostArray:
    """Σ|y|² over the coils, in double precision. What is not finite counts as 0."""
    sizes = np.nan_to_num(np.abs(samples), posinf=0)
    return np.asarray(np.square(sizes, dtype=float).sum(axis=coil_axis))


def strongest(powers: HostArray) -> HostArray | None:
    """The flat indices of the strongest samples; None unless they stand out, as in noise.

    A power of 0 marks a sample that was not taken.
    """
    taken = np.flatnonzero(powers)
    values = powers.ravel()[taken]
    count = max(_FEWEST_STRONGEST, int(STRONGEST_SHARE * len(taken)))
    if len(taken) <= 2 * count:
        return None
    top = np.argpartition(values, -count)[-count:]
    return taken[top] if np.median(values[top]) > ABOVE_TYPICAL * np.median(values) else None


def _around(place: Sequence[int], widths: Sequence[int], shape: Shape) -> list[HostArray]:
    return [(at + np.arange(-w, w + 1)) % n for at, w, n in zip(place, widths, shape, strict=True)]


def find_peak(powers: HostArray) -> Shape | None:
    """The largest sample where the strongest ones crowd, so that a spike does not mislead."""
    if (indices := strongest(powers)) is None:
        return None
    crowded, ranks = [], 1.0 + np.argsort(np.argsort(powers.flat[indices]))
    for places, size in zip(np.unravel_index(indices, powers.shape), powers.shape, strict=True):
        votes = np.bincount(places, ranks, size)
        near = range(-_PEAK_WIDTH, _PEAK_WIDTH + 1)
        crowded.append(int(np.argmax(sum(np.roll(votes, s) / (1 + abs(s)) for s in near))))
    box = _around(crowded, [_PEAK_WIDTH] * powers.ndim, powers.shape)
    within = powers[np.ix_(*box)]
    if within.sum() < _PEAK_SHARE * np.minimum(powers, within.max()).sum():
        return None  # such as the bright part of an image
    best = np.unravel_index(within.argmax(), within.shape)
    return tuple(int(axis[at]) for axis, at in zip(box, best, strict=True))


def usual_offset(size: int) -> int:
    """How far a healthy scan's peak may lie from the centre, through delays and shims."""
    return max(_PEAK_WIDTH + 1, math.ceil(size / 16))


def largest_near(powers: HostArray, place: Sequence[int], width: int = 2) -> float:
    """Within `width` samples of `place`."""
    return float(powers[np.ix_(*_around(place, [width] * powers.ndim, powers.shape))].max())


def _has_own_peak(powers: HostArray, place: Sequence[int]) -> bool:
    near, around = largest_near(powers, place), largest_near(powers, place, 2 + _PEAK_WIDTH)
    return bool(near == around > ABOVE_TYPICAL * np.median(powers[powers > 0]))


def is_weak_at(powers: HostArray, place: Sequence[int], peak: Shape) -> bool:
    """Whether `place` cannot be the centre. Beside tags, or a burst of sparks, it is a peak too."""
    is_weak = largest_near(powers, place) < _WEAK * powers[peak]
    return bool(is_weak and not _has_own_peak(powers, place))


def is_fully_sampled_at(powers: HostArray, place: Sequence[int]) -> bool:
    """An undersampled scan is so around the centre of k-space, and seldom elsewhere."""
    box = _around(place, [_PEAK_WIDTH] * powers.ndim, powers.shape)
    return bool(powers[np.ix_(*box)].all())


def is_side_peak(powers: HostArray, centre: Sequence[int], peak: Shape) -> bool:
    """Whether `peak` lies beside a true `centre`, as that of tags does.

    Then the centre has a peak too, or another lies opposite, or the sampling shows the centre.
    """
    axes = list(zip(centre, peak, powers.shape, strict=True))
    if all(abs(own - at) <= usual_offset(n) for own, at, n in axes):
        return False
    opposite = [2 * own - at for own, at, _ in axes]
    has_twin = (
        all(0 <= at < n for at, n in zip(opposite, powers.shape, strict=True))
        and _has_own_peak(powers, opposite)
        and largest_near(powers, opposite) > largest_near(powers, centre)
    )
    sampling_agrees = is_fully_sampled_at(powers, centre) and not is_fully_sampled_at(powers, peak)
    return has_twin or sampling_agrees or _has_own_peak(powers, centre)


def has_bright_point(powers: HostArray) -> bool:
    """Whether the strongest value of an image, or of a projection, cannot be noise."""
    return bool(powers.max() > _ABOVE_ANY_NOISE * np.median(powers))


def all_cross_centre(powers: HostArray) -> bool:
    """Whether readouts, (count, samples), all peak alike, as spokes do and lines do not."""
    if len(powers) < _FEWEST_READOUTS:
        return False
    weak, strong = np.quantile(powers.max(axis=1), (0.1, 0.9))
    return bool(weak > _WEAK * strong and weak > 2.5 * ABOVE_TYPICAL * np.median(powers))
