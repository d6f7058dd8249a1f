"""The centre of k-space, combined over time: what coil maps are estimated from."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from cupyrecon.backend.base import Backend
from cupyrecon.backend.location import on_host
from cupyrecon.backend.terms import Array, HostArray, Shape
from cupyrecon.mri.acquisition import centre_slices
from cupyrecon.mri.part import ScanPart
from cupyrecon.operators.cartesian import centred_fft
from cupyrecon.operators.noncartesian import NonCartesianEncoding
from cupyrecon.solvers.quadratic import conjugate_gradients

_SIDES = {2: 40, 3: 24}  # of the region, by the number of axes
_MIDDLE_SIDES = {2: 64, 3: 32}  # of the k-space that it is interpolated from
_FIELD = 1.25
_FEWEST_TO_WIDEN = 12  # neighbouring samples along an axis, to interpolate between
_RIDGE = 3e-3
_MARGIN = 8  # samples are gridded onto this many more points, and the rim is then dropped


@dataclass(frozen=True)
class Calibration:
    """Central k-space, (coils, *region), zero where it is unknown, of a field of view that is
    `fields` times the image's along each axis.

    Maps from k-space are periodic, and true ones are not. Where the body reaches an edge of the
    image, they need a wider field, with empty space in which to turn from one side to the other.
    """

    region: HostArray
    fields: tuple[float, ...]


def _sampled_box(sampled: HostArray) -> list[slice]:
    """A box around the centre that was sampled whole, grown face by face."""
    bounds = np.array([(size // 2, size // 2 + 1) for size in sampled.shape])
    for _, axis, end in itertools.product(range(max(sampled.shape)), range(sampled.ndim), (0, 1)):
        grown = bounds.copy()
        grown[axis, end] = np.clip(grown[axis, end] + 2 * end - 1, 0, sampled.shape[axis])
        bounds = grown if sampled[tuple(itertools.starmap(slice, grown))].all() else bounds
    return list(itertools.starmap(slice, bounds))


def _widened(kspace: HostArray) -> Calibration:
    """From centred k-space, (coils, *grid). Sinc interpolation pads the image with zeros."""
    known, fields = np.asarray(kspace.any(axis=0)), []
    for axis, box in enumerate(_sampled_box(known)):
        size, widen = known.shape[axis], box.stop - box.start >= _FEWEST_TO_WIDEN
        fields.append(_FIELD if widen else 1.0)
        side = min(_SIDES[known.ndim], int(size * fields[-1]))
        places = size // 2 + (np.arange(side) - side // 2) / fields[-1]
        weights = np.sinc(places[:, None] - np.arange(size))
        kspace = np.moveaxis(np.tensordot(weights, kspace, (1, 1 + axis)), 0, 1 + axis)
        known = np.moveaxis(known, axis, -1)
        if widen:
            inside = (box.start <= places) & (places <= box.stop - 1)
            known = known[..., box].all(axis=-1, keepdims=True) & inside
        else:
            known = known[..., places.astype(int)]
        known = np.moveaxis(known, -1, axis)
    return Calibration((kspace * known).astype(np.complex64), tuple(fields))


def from_trajectory(acquisition: ScanPart, gain: float, backend: Backend) -> Calibration:
    """The least-squares fit of every frame's central samples at once, times `gain`."""
    kspace, grid = acquisition.kspace, acquisition.grid
    region = tuple(min(int(size * _FIELD), _SIDES[len(grid)]) for size in grid)
    small, fields = tuple(side + _MARGIN for side in region), (_FIELD,) * len(grid)
    samples = (len(kspace), *kspace.shape[2:])
    traj = np.broadcast_to(_FIELD * np.asarray(acquisition.traj), (*samples, len(grid)))
    central = (np.abs(traj) < np.array(small) / 2 - 0.5).all(axis=-1)
    central &= True if acquisition.mask is None else acquisition.mask
    if not central.any():
        return Calibration(np.zeros((kspace.shape[1], *region), np.complex64), fields)
    data = np.moveaxis(kspace, 1, 0)[:, None, central]  # each coil stands as a frame
    encoding = NonCartesianEncoding(
        (len(data), *small), traj[central][None], None, None, backend, np.complex64
    )
    target = encoding.adjoint(data, gain)
    images = target.copy()
    conjugate_gradients(encoding.plan_normal(), target, images, 8, backend)
    spectra = centred_fft(backend.to_host(images), tuple(range(1, len(small) + 1)))
    return Calibration(spectra[(..., *centre_slices(small, region))], fields)


def _middle(array: Array, grid: Shape) -> HostArray:
    small = tuple(min(size, _MIDDLE_SIDES[len(grid)]) for size in grid)
    return on_host(array[(..., *centre_slices(grid, small))])


def from_lines(acquisition: ScanPart) -> Calibration | None:
    """From the scan's calibration lines, unless they are empty."""
    lines = _middle(acquisition.auxiliary.reference_lines, acquisition.grid).astype(complex)
    return _widened(lines / np.abs(lines).max()) if lines.any() else None


def central_scan(acquisition: ScanPart, gain: float) -> ScanPart:
    """The middle of a Cartesian scan's k-space times `gain`, without the frames that miss it."""
    grid, frames = acquisition.grid, len(acquisition.kspace)
    mask = _middle(acquisition.taken, grid)
    kspace = _middle(acquisition.kspace, grid).astype(complex) * gain * mask[:, None]
    present = mask.reshape(frames, -1).any(axis=1)
    return ScanPart(
        kspace[present].astype(np.complex64),
        mask[present],
        shape=mask.shape[1:],
        options=acquisition.options,
    )


def from_frames(centre: ScanPart) -> Calibration:
    """One mix of the frames, the same at every frequency though each has frames of its own.

    A plain average would join lines of different contrast, which no coil maps explain. So each
    frequency predicts the series' first principal component, through the covariance in time of the
    frequencies that every frame has. With none of those, it is the plain average.
    """
    (frames, coils), size = centre.kspace.shape[:2], math.prod(centre.grid)
    taken = np.asarray(centre.mask).reshape(frames, size)
    samples, out = centre.kspace.reshape(frames, coils, size), np.zeros((coils, size), complex)
    if frames:
        shared = samples[:, :, taken.all(axis=0)].reshape(frames, -1).astype(complex)
        covariance = shared @ shared.conj().T if shared.any() else np.ones((frames, frames))
        covariance /= covariance.diagonal().real.mean()
        principal = np.linalg.eigh(covariance)[1][:, -1].conj() @ covariance
        patterns, owner = np.unique(taken.T, axis=0, return_inverse=True)
        for index, own_frames in enumerate(patterns):
            seen = covariance[np.ix_(own_frames, own_frames)] + _RIDGE * np.eye(own_frames.sum())
            mix, own = np.linalg.solve(seen.T, principal[own_frames]), owner.ravel() == index
            out[:, own] = np.tensordot(mix, samples[:, :, own][own_frames], 1)
    return _widened(out.reshape(coils, *centre.grid))


def needs_pilot(centre: ScanPart) -> bool:
    """Whether the frames differ near the centre, yet share enough of it to guide a pilot."""
    mask = np.asarray(centre.mask)
    shared = np.asarray(mask.all(axis=0))
    narrowest = min(run.stop - run.start for run in _sampled_box(shared))
    return bool(shared.any() and (mask != shared).any() and narrowest < _FEWEST_TO_WIDEN)


def from_pilot(centre: ScanPart, coil_images: HostArray) -> Calibration:
    """The mean of a rough reconstruction, corrected by what it misses at each sampled frequency.

    The reconstruction carries the changes in contrast, and fills in what no frame sampled.
    """
    mask = np.asarray(centre.mask)
    model = centred_fft(coil_images, tuple(range(2, coil_images.ndim)))
    missed = ((centre.kspace - model) * mask[:, None]).sum(axis=0)
    return _widened(model.mean(axis=0) + missed / np.maximum(mask.sum(axis=0), 1))
