"""Where k-space peaks. Any image has its largest samples around the centre."""

import math
from collections.abc import Sequence

import numpy as np

from cupyrecon.backend.terms import HostArray, Shape

_STRONGEST_SHARE, _FEWEST_STRONGEST = 0.005, 9
_ABOVE_TYPICAL = 20.0  # in power. The strongest samples of pure noise reach 9
_PEAK_WIDTH = 3  # samples to each side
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
    count = max(_FEWEST_STRONGEST, int(_STRONGEST_SHARE * len(taken)))
    if len(taken) <= 2 * count:
        return None
    top = np.argpartition(values, -count)[-count:]
    return taken[top] if np.median(values[top]) > _ABOVE_TYPICAL * np.median(values) else None


def _around(place: Sequence[int], widths: Sequence[int], shape: Shape) -> list[HostArray]:
    return [(at + np.arange(-w, w + 1)) % n for at, w, n in zip(place, widths, shape, strict=True)]


def find_peak(powers: HostArray) -> Shape | None:
    """The largest sample where the strongest ones crowd, so that a spike does not mislead."""
    if (indices := strongest(powers)) is None:
        return None
    crowded = []
    for places, size in zip(np.unravel_index(indices, powers.shape), powers.shape, strict=True):
        votes = np.bincount(
            places, np.log1p(powers.flat[indices] / powers.flat[indices].min()), size
        )
        near = range(-_PEAK_WIDTH, _PEAK_WIDTH + 1)
        crowded.append(int(np.argmax(sum(np.roll(votes, s) / (1 + abs(s)) for s in near))))
    box = _around(crowded, [_PEAK_WIDTH] * powers.ndim, powers.shape)
    within = powers[np.ix_(*box)]
    best = np.unravel_index(within.argmax(), within.shape)
    return tuple(int(axis[at]) for axis, at in zip(box, best, strict=True))


def usual_offset(size: int) -> int:
    """How far a healthy scan's peak may lie from the centre, through delays and shims."""
    return max(_PEAK_WIDTH + 1, math.ceil(size / 16))


def is_weak_at(powers: HostArray, place: Sequence[int], peak: Shape) -> bool:
    """Whether `place` cannot be the centre. Tags make peaks beside it, but it is one too."""
    box = _around(place, [2] * powers.ndim, powers.shape)
    return bool(powers[np.ix_(*box)].max() < _WEAK * powers[peak])
