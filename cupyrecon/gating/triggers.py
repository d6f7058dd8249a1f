"""R waves from signals that mark them sharply: stamps, a phase that wraps, an ECG or pulses."""

import numpy as np

from cupyrecon.backend.terms import HostArray

_REFRACTORY = 0.28  # seconds
_QRS_SECONDS = 0.12
_MOST_HIGH = 0.2  # the share of the time that a train of peaks spends above half their height


def r_waves_of_stamps(ticks: HostArray, since_r_wave: HostArray) -> HostArray:
    """From each readout's time, and its time since the last R wave. Both are rounded to ticks."""
    marks = np.sort(ticks - since_r_wave)
    slack = max(2.0, 0.05 * float(np.quantile(since_r_wave, 0.75)))
    beats = np.split(marks, np.flatnonzero(np.diff(marks) > slack) + 1)
    return np.array([beat[0] for beat in beats], float)


def wraps_of(times: HostArray, values: HostArray) -> HostArray | None:
    """When a value that rises through each beat starts anew; None if it is no such value."""
    changes = np.diff(values)
    is_wrap = changes < -0.3 * np.ptp(values)
    falls, rises = -changes[changes < 0].sum(), changes[changes > 0]
    if is_wrap.sum() < 2 or -changes[is_wrap].sum() < 0.9 * falls or len(rises) < 2 * is_wrap.sum():
        return None
    firsts = np.flatnonzero(is_wrap) + 1
    # The wrap lies between two readouts. The value just after it says where.
    shares = np.clip((values[firsts] - values.min()) / np.median(rises), 0, 1 - 1e-6)
    return np.asarray(times[firsts] - shares * (times[firsts] - times[firsts - 1]))


def peaks_of(times: HostArray, values: HostArray, *, in_seconds: bool) -> HostArray | None:
    """The times of narrow peaks, of either sign; None if the signal is not made of such."""
    from scipy.ndimage import median_filter
    from scipy.signal import find_peaks

    step = float(np.median(np.diff(times))) if in_seconds else 0
    # A running median follows the T wave, which is large in a magnet, but not the R wave.
    window = round(_QRS_SECONDS / step) if step else 0
    is_analogue = window > 4 and len(np.unique(values)) > 2
    sizes = values - (median_filter(values, 2 * window + 1) if is_analogue else np.median(values))
    sizes *= np.sign(np.sum(sizes**3))
    height = np.median([part.max() for part in np.array_split(sizes, min(4, len(sizes)))]) / 2
    if height <= 0.1 * values.std() or np.mean(np.abs(sizes) > height) > _MOST_HIGH:
        return None
    distance = max(1, _REFRACTORY / step) if step else 1
    found = find_peaks(sizes, height, distance=distance, prominence=height, plateau_size=1)[1]
    return np.asarray(times[found["left_edges"]])
