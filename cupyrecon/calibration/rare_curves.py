"""Making room in a learnt basis for curves that only a few voxels follow.

Principal curves minimise the error summed over all voxels. A small lesion adds little to that sum,
so its curve loses to the flicker that motion and streaks leave all over the image, and it is given
the curve of the tissue around it. But its error is large where it lies, and it lasts.
"""

import numpy as np

from cupyrecon.backend.terms import HostArray, squared

# For the cases of benchmarks/rare_curves.py, 0.6 to 1 voxel and 1/25 to 1/12 do equally well.
_BLUR_VOXELS = 1.0  # a moving edge brightens one side and darkens the other, so it cancels
_BLUR_OF_DURATION = 1 / 25  # flicker cancels too
_STANDS_OUT = 15  # the worst voxel's error over the mean: up to 10 for noise, over 25 for lesions
_CLEAR_FALL = 0.55  # of the worst voxel's error
_WORTH_DOUBLING = 50  # the summed error may double for a voxel that stands out this far
_MOST_EXCHANGES = 3


def _left_over(curves: HostArray, voxels: HostArray) -> HostArray:
    """What `curves`, (frames, count), cannot hold of `voxels`, (frames, voxels)."""
    unitary = np.linalg.qr(curves)[0]
    return np.asarray(voxels - unitary @ (unitary.conj().T @ voxels))


def with_rare_curves(curves: HostArray, series: HostArray) -> HostArray:
    """Orthonormal `curves`, (frames, count), of which some may give way to a voxel's own.

    `series` is (frames, bins, sets, *grid), of low resolution. Errors are sums of squares, after a
    blur in space and time. While one voxel's stands out, its curve replaces whichever is least
    missed, if that clearly lowers the worst error and is worth the rise in the summed one.
    """
    from scipy.ndimage import gaussian_filter, gaussian_filter1d

    frames, axes = len(series), series.ndim - 3
    blurred = gaussian_filter(series.mean(axis=1), (0, 0, *[_BLUR_VOXELS] * axes))
    voxels, blurred = series.reshape(frames, -1), blurred.reshape(frames, -1)

    def lasting(values: HostArray) -> HostArray:
        width = _BLUR_OF_DURATION * frames
        return np.asarray(gaussian_filter1d(values, width, axis=0, mode="nearest"))

    lasting_voxels = lasting(blurred)

    def errors(basis: HostArray) -> HostArray:
        unitary = np.linalg.qr(basis)[0]
        held = lasting(unitary) @ (unitary.conj().T @ blurred)
        return np.asarray(squared(lasting_voxels - held).sum(axis=0))

    least_summed = squared(_left_over(curves, voxels)).sum()
    for _ in range(_MOST_EXCHANGES):
        before = errors(curves)
        if before.max() <= _STANDS_OUT * before.mean():
            break
        most_summed = least_summed * (1 + before.max() / before.mean() / _WORTH_DOUBLING)
        own = blurred[:, [before.argmax()]]
        missed = _left_over(curves, own)
        own = own - missed + lasting(missed)  # less its own flicker
        trials = [np.hstack([np.delete(curves, n, 1), own]) for n in range(1, curves.shape[1])]
        trials = [t for t in trials if squared(_left_over(t, voxels)).sum() < most_summed]
        best = min(trials, key=lambda trial: errors(trial).max(), default=curves)
        if errors(best).max() > _CLEAR_FALL * before.max():
            break
        curves = np.linalg.qr(best)[0]
    return curves
