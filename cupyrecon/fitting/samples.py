"""What a sample of a series' bright voxels tells about the whole."""

import numpy as np

from cupyrecon.backend.base import Backend
from cupyrecon.backend.terms import HostArray
from cupyrecon.fitting.maps import Maps
from cupyrecon.fitting.voxels import Voxels

_SAMPLE, _SOUGHT_AMONG = 256, 2048  # voxels
_BRIGHT = 0.3  # of the brightest
_IN_SUBSPACE = 1e-9  # the share of the energy that rounding leaves outside a basis
_POOR_MISFIT = 0.15  # sound scans have a few per cent


def finite_median(values: HostArray) -> float:
    finite = values[np.isfinite(values)]
    return float(np.median(finite)) if len(finite) else np.nan


def brightest(voxels: Voxels, backend: Backend) -> Voxels:
    """Air and dark tissue, which may be most of a series, are left out."""
    some = voxels.spread(_SOUGHT_AMONG)
    peaks = np.nan_to_num(some.each(lambda y: abs(y).max(axis=0), backend), posinf=0)
    return some.only(peaks >= _BRIGHT * np.quantile(peaks, 0.99)).spread(_SAMPLE)


def basis_of(sample: Voxels, rank: int, backend: Backend) -> HostArray | None:
    """The projection (rank, frames) onto the curves that the series was made from. None if it lies
    in no such basis, as when it has been registered since, or each slice has its own."""
    curves = sample.curves(backend)
    curves = curves[:, np.isfinite(curves).all(axis=0)]
    if rank >= min(curves.shape):
        return None
    vectors, sizes, _ = np.linalg.svd(curves, full_matrices=False)
    if (sizes[rank:] ** 2).sum() > _IN_SUBSPACE * (sizes**2).sum():
        return None
    return np.ascontiguousarray(vectors[:, :rank].conj().T)


def doubts_about(maps: Maps, voxels: Voxels, backend: Backend) -> list[str]:
    """Where the signal is strong, a right model fits."""
    bright = np.searchsorted(voxels.numbers, brightest(voxels, backend).numbers)
    found = [
        f"{name} could not be fitted in {lost:.0%} of the bright voxels. Their curves change too"
        " little over these frames, or the model or its times are wrong"
        for name, values in maps.values.items()
        if (lost := np.isnan(values[bright]).mean()) > 0.5
    ]
    if not found and (misfit := finite_median(maps.misfit[bright])) > _POOR_MISFIT:
        found.append(
            f"the model misses even the bright voxels' curves by {misfit:.0%}. Unless they are that"
            " noisy, the model is wrong, or the times are in another order than the frames"
        )
    return found
