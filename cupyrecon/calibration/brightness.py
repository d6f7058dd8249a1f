"""Dimming the brightest frames of a series, before coil maps are estimated from it.

A least-squares fit heeds each frame by its energy. A bolus far brighter than the body would decide
the maps alone, and it says nothing of them anywhere else. A frame's scale is no part of its maps,
so it may be changed freely.
"""

import numpy as np

from cupyrecon.backend.terms import HostArray

# A frame may be this many times as bright as the faintest. An ordinary uptake stays within it, and
# the maps are as good from 1.5 to 10.
_HEADROOM = 3.0
_PEAKED = 1.5  # mean power over outer power. White noise gives 1, give or take 0.1


def frame_gains(power: HostArray, trust: HostArray, radii: HostArray) -> HostArray:
    """The factor for each frame: min(1, headroom · the faintest frame's level / its own level).

    `power` is |y|² of the central samples, and `trust` their weights, both (frames, *samples).
    `radii` broadcast to that, in cycles per field of view. A level is the RMS of the samples,
    weighted by 1 + radius², so that it hardly matters which frames took the very centre.

    A frame of noise alone has a flat spectrum. It sets no level, and is dimmed as far as the
    brightest frame is, so that it gains no weight.
    """

    def mean_power(weights: HostArray) -> HostArray:
        samples = tuple(range(1, power.ndim))
        return np.asarray((power * weights).sum(samples) / weights.sum(samples))

    outer = mean_power(trust * (1.0 + radii**2))
    shows_body = mean_power(trust) > _PEAKED * outer
    if not shows_body.any():
        return np.ones(len(power), np.float32)
    levels = np.sqrt(outer)
    faintest = levels[shows_body].min()
    gains = _HEADROOM * faintest / np.maximum(levels, _HEADROOM * faintest)
    is_noise = ~shows_body & (levels <= _HEADROOM * faintest)  # a small bolus is flat too
    return np.asarray(np.where(is_noise, gains.min(), gains), np.float32)
