"""Whether undersampling folds the image into sharp copies, or spreads it out like noise."""

import numpy as np

from cupyrecon.mri.part import ScanPart
from cupyrecon.operators.cartesian import collapse_constant_axes

_FRAMES = 8  # enough for a random mask's peaks to average out
_MAIN_LOBE = 0.1  # of the field of view. Every tenth line folds this far


def strongest_alias(scan: ScanPart) -> float:
    """The largest side lobe of the frames' mean |point spread function|, over its peak.

    It is 1 for every R-th line, and about 1/√lines for random ones. Off the grid it counts as 0.
    """
    if scan.traj is not None:
        return 0.0
    masks = collapse_constant_axes(scan.taken)
    masks = masks[masks.reshape(len(masks), -1).any(axis=1)][:_FRAMES]
    spread = np.mean([np.abs(np.fft.fftn(mask)) / mask.sum() for mask in masks], axis=0)
    near = np.ix_(*(np.abs(np.fft.fftfreq(size)) < _MAIN_LOBE for size in spread.shape))
    spread[near] = 0
    return float(spread.max())
