"""A basis that is learnt from the scan, as in GRASP-Pro (Feng and others, 2020).

Every frame samples the centre of k-space densely enough for a series of low resolution. Its pixels
follow the same few curves as those of the full image.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from cupyrecon.backend.base import Backend
from cupyrecon.backend.location import on_host
from cupyrecon.backend.terms import HostArray, Shape, squared
from cupyrecon.calibration.error import with_total_error
from cupyrecon.calibration.rare_curves import with_rare_curves
from cupyrecon.errors import InputError
from cupyrecon.mri.acquisition import centre_slices
from cupyrecon.mri.field_maps import resampled
from cupyrecon.mri.options import Preparation
from cupyrecon.mri.part import ScanPart
from cupyrecon.mri.problem import pose, separate_bins
from cupyrecon.mri.readouts import along_readout, as_readouts, with_only

_SIDES = (16, 32)  # pixels: the least and most
_CANDIDATES = 4  # components of its series that are weighed, for each curve that is wanted
_FEWEST_SMOOTHED = 32  # frames
# The estimate of ‖AᴴA‖ can miss one frame among many by 7%. That frame would then grow without
# bound in the pilot, and pass for a rare curve.
_NORM_MARGIN = 1.1


def require_basis_fits(scan: ScanPart) -> None:
    """Of a prepared scan."""
    frames = len(scan.kspace)
    cut = " Cut its spokes into frames with --spokes-per-frame" * (scan.traj is not None)
    if scan.basis is not None and len(scan.basis) != frames:
        name = f"the basis {scan.options.basis}" if scan.options.basis else "the basis"
        raise InputError(
            f"{name} has {len(scan.basis)} frames, but the scan has {frames}.{cut * (frames == 1)}"
        )
    if scan.order > frames:
        raise InputError(
            f"basis is {scan.options.basis}, but the scan has only {frames} frame(s).{cut}"
        )


def _coarse_maps(scan: ScanPart, grid: Shape) -> HostArray | None:
    if scan.sens is None:
        return None
    nearest = (
        np.clip(np.rint((np.arange(m) - m // 2) * n / m).astype(int) + n // 2, 0, n - 1)
        for m, n in zip(grid, scan.grid, strict=True)
    )
    return np.asarray(on_host(scan.sens)[(..., *np.ix_(*nearest))])


def _low_resolution(scan: ScanPart) -> ScanPart:
    """More pixels show the curves of smaller parts, but take more readouts to a frame."""
    readouts = np.count_nonzero(scan.taken.any(axis=along_readout(scan))) / len(scan.kspace)
    side = int(np.clip(8 * round(readouts + 1), *_SIDES)) if len(scan.grid) == 2 else _SIDES[0]
    grid = tuple(min(n, side) for n in scan.grid)
    if scan.traj is None:
        middle: tuple[Any, ...] = (..., *centre_slices(scan.grid, grid))
        kspace, taken, traj = on_host(scan.kspace[middle]), scan.taken[middle], None
        physics = scan.physics.rearranged(
            lambda own: np.broadcast_to(own, scan.taken.shape)[middle]
        )
    else:
        scan = as_readouts(scan)
        inner = with_only(scan, (np.abs(np.asarray(scan.traj)) < np.divide(grid, 2) - 1).all(-1))
        kspace, taken, traj, physics = inner.kspace, inner.taken, inner.traj, inner.physics
    if not taken.any():
        raise InputError("no basis can be learnt, as the centre of k-space has no samples")
    return ScanPart(
        kspace,
        taken,
        traj,
        _coarse_maps(scan, grid),
        grid,
        options=Preparation(edition=scan.options.edition),  # a plain series, with no basis
        placement=replace(scan.placement, crop=None),
        physics=physics.with_field(lambda own: resampled(own, grid)),
        stage=scan.stage,
        readouts_last=scan.readouts_last,
    )


def _smoothed(curves: HostArray) -> HostArray:
    """Each column, as smooth as generalised cross-validation finds it (Craven and Wahba, 1979).

    Streaks change from frame to frame, and would otherwise take the place of weak, slow curves.
    """
    from scipy.fft import dct, idct

    curvature = (2 - 2 * np.cos(np.pi * np.arange(len(curves)) / len(curves))) ** 2
    gains = 1 / (1 + np.outer(np.geomspace(1e-2, len(curves) ** 3, 50), curvature))
    spectra = dct(curves, axis=0, norm="ortho")
    errors = (1 - gains) ** 2 @ squared(spectra) / (1 - gains.mean(axis=1, keepdims=True)) ** 2
    return np.asarray(idct(spectra * gains[errors.argmin(axis=0)].T, axis=0, norm="ortho"))


def _principal_curves(series: HostArray, count: int) -> HostArray:
    """Of (frames, voxels): (frames, count), the strongest first."""
    curves, sizes, _ = np.linalg.svd(series, full_matrices=False)
    if len(curves) >= _FEWEST_SMOOTHED:
        strongest = (curves * sizes)[:, : _CANDIDATES * count]
        curves = np.linalg.svd(_smoothed(strongest), full_matrices=False)[0]
    return np.asarray(curves[:, :count])


def with_learnt_basis(scan: ScanPart, backend: Backend) -> ScanPart:
    """If the options ask for one: orthonormal curves, the strongest first. It needs the maps.

    The motion bins of a series in time share its curves, and each has coefficients of its own.
    """
    if scan.basis is not None or not (count := scan.options.learnt_curves):
        return scan
    small, bins = _low_resolution(scan), separate_bins(scan)
    posed = with_total_error(small, pose(small, backend, np.complex64))
    recipe, problem = scan.options.recipe, posed.problem
    if recipe.keeps_rare_curves:
        problem = replace(problem, norm=_NORM_MARGIN * problem.norm)
    images = backend.to_host(posed.to_sets(recipe.basis_pilot.solve(problem)))
    series = (images / np.abs(images).max()).reshape(bins, -1, *images.shape[1:]).swapaxes(0, 1)
    curves = _principal_curves(series.reshape(len(series), -1), count)
    if recipe.keeps_rare_curves:
        curves = with_rare_curves(curves, series)
    peaks = curves[np.abs(curves).argmax(axis=0), np.arange(curves.shape[1])]
    curves = curves * (np.abs(peaks) / peaks)
    basis = np.kron(np.eye(bins, dtype=np.float32), curves)
    return replace(scan.having_applied("basis"), basis=basis)
