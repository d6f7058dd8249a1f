"""What is peculiar to the files of NYU's examples, and to fastMRI's."""

from dataclasses import replace

import numpy as np

from cupyrecon.backend.terms import HostArray
from cupyrecon.errors import InputError
from cupyrecon.io.options import LoadOptions
from cupyrecon.io.readers import hdf5
from cupyrecon.io.readers.containers import Container
from cupyrecon.io.readers.ismrmrd_header import read_header
from cupyrecon.mri.part import ScanPart
from cupyrecon.mri.placement import Placement
from cupyrecon.mri.rough import maps_prefer, rough_images, telling_frames
from cupyrecon.mri.scan import Scan


def _reflected(array: HostArray) -> HostArray:
    """k ↦ −k in the last two axes, which turns the inverse DFT's samples into the forward one's."""
    shifts = [1 - size % 2 for size in array.shape[-2:]]
    return np.roll(np.flip(array, (-2, -1)), shifts, (-2, -1))


def _with_reflected_samples(part: ScanPart) -> ScanPart:
    mask = None if part.mask is None else _reflected(part.mask)
    return replace(part, kspace=_reflected(part.kspace), mask=mask)


def as_nyu_made_it(scan: Scan, options: LoadOptions) -> Scan:
    """For `kdata` with `b1`: spokes are continuous, and a grid was made by the inverse FFT."""
    first = scan.part_with_data(0)
    if first.traj is not None:
        if len(first.kspace) == 1 and not (
            options.spokes_per_frame or options.gate or options.basis
        ):
            raise InputError(
                f"its {first.kspace.shape[-2]} spokes are continuous. Cut them into frames with"
                " --spokes-per-frame"
            )
        return scan
    frames, maps = telling_frames(first, options.recipe), first.sens
    has_maps = maps is not None and maps.shape == frames.shape[1:]
    if has_maps and maps_prefer(maps, rough_images(frames), rough_images(_reflected(frames))):
        return scan.corrected(
            "its maps show that k-space was made by the forward FFT, unlike NYU's"
        )
    scan = scan.noted("the NYU L+S layout: k-space was made by the inverse FFT")
    return scan.mapped(_with_reflected_samples)


def fastmri_placement(
    container: Container, grid: tuple[int, ...], options: LoadOptions
) -> Placement:
    with hdf5.open_hdf5(container.path) as file:
        dataset = hdf5.member(file, "ismrmrd_header")
        header = None if dataset is None else read_header(hdf5.read_string(dataset))
    if header and header.multiband.factor > 1 and not options.multiband:
        raise InputError(header.multiband.refusal)
    if header is None or not header.spaces:
        return Placement()
    space = header.spaces[0]
    crop = tuple(min(n, kept or n) for n, kept in zip(grid, space.recon, strict=False))
    return Placement(
        space.voxel_size(), crop=crop, protocol=header.protocol, patient=header.patient
    )
