"""Where k-space peaks. Any image has its largest samples around the centre."""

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


def is_weak_at(powers: HostArray, place: Sequence[int], peak: Shape) -> bool:
    """Whether `place` cannot be the centre. Beside tags, or a burst of sparks, it is a peak too."""
    near, around = (
        powers[np.ix_(*_around(place, [width] * powers.ndim, powers.shape))].max()
        for width in (2, 2 + _PEAK_WIDTH)
    )
    is_own_peak = near == around > ABOVE_TYPICAL * np.median(powers[powers > 0])
    return bool(near < _WEAK * powers[peak] and not is_own_peak)


def all_cross_centre(powers: HostArray) -> bool:
    """Whether readouts, (count, samples), all peak alike, as spokes do and lines do not."""
    if len(powers) < _FEWEST_READOUTS:
        return False
    weak, strong = np.quantile(powers.max(axis=1), (0.1, 0.9))
    return bool(weak > _WEAK * strong and weak > 2.5 * ABOVE_TYPICAL * np.median(powers))
