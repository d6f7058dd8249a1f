"""The samples' times and slice phases that lie beside k-space, and BART's slice encodings."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from cupyrecon.backend.terms import HostArray
from cupyrecon.errors import InputError
from cupyrecon.io.assembly.arrays.companion_axes import companion_axes
from cupyrecon.io.assembly.arrays.companions import grid_axes
from cupyrecon.io.assembly.labelled import SAMPLES, Labelled
from cupyrecon.io.options import LoadOptions
from cupyrecon.io.readers.containers import Container, values_of
from cupyrecon.mri.grid_lines import merged_encodings
from cupyrecon.mri.options import DWELL
from cupyrecon.mri.part import ScanPart
from cupyrecon.mri.sample_physics import cycled_phases, real_phases
from cupyrecon.mri.scan import Scan
from cupyrecon.parameters import checked
from cupyrecon.prepare.physics import with_dwell


def _has(container: Container, name: str) -> bool:
    return container.format == "npz" and name in container.names


def _stored(container: Container, name: str) -> HostArray | None:
    return values_of(container.get(name)) if _has(container, name) else None


def holds_encodings(file_format: str, slices: int, options: LoadOptions) -> bool:
    """Whether BART's dimension 13, of so many `slices`, is k-space along simultaneous ones."""
    if file_format != "cfl" or options.axes or 1 in (slices, options.multiband or 1):
        return False
    if slices != options.multiband:
        raise InputError(
            f"with --multiband {options.multiband}, BART's dimension 13 holds the slices' Fourier"
            f" encodings, but it has {slices}"
        )
    return True


def telling_axes(
    found: Mapping[str, tuple[Any, str]], container: Container, options: LoadOptions
) -> dict[str, Any]:
    """The arrays whose shapes tell k-space's axes. Of simultaneous slices' maps that is one
    slice's, or as many frames as slices would pass for the coils of a volume."""
    arrays = {role: array for role, (array, _) in found.items()}
    is_multiband = (options.multiband or 1) > 1 or _has(container, "slice_phases")
    if is_multiband and "sens" in found and found["sens"][1] not in ("mat", "cfl"):
        shape = tuple(arrays["sens"].shape)
        arrays["sens"] = np.broadcast_to(0, shape[len(shape) > 3 :])
    return arrays


def slices_at_once(container: Container, kspace: Labelled, options: LoadOptions) -> int:
    """In each part as it is read. BART's encodings are read one by one, and joined later."""
    if (phases := _stored(container, "slice_phases")) is not None:
        return len(real_phases(phases))
    is_encoded = holds_encodings(container.format, kspace.size("slice"), options)
    return 1 if is_encoded else options.multiband or 1


def with_stored_physics(
    scan: ScanPart, container: Container, kspace: Labelled, options: LoadOptions
) -> ScanPart:
    """Both arrays are laid out as a mask is; the phases after an axis of slices."""
    samples = tuple(a for a in SAMPLES if a in kspace.sizes) or grid_axes(kspace)

    def laid_out(values: HostArray, name: str) -> HostArray:
        try:
            axes = companion_axes("mask", values, kspace, container.format, 2)
        except InputError:
            raise InputError(
                f"{name} has shape {values.shape}, which does not fit k-space, read as"
                f" {kspace.describe()}"
            ) from None
        return Labelled.fit(values, axes, name).read(
            scan.placement.index, ("frame", *samples), name
        )

    if (phases := _stored(container, "slice_phases")) is not None:
        scan = scan.with_physics(
            slice_phases=np.stack([laid_out(own, "slice_phases") for own in phases])
        )
    scan = replace(scan, shape=scan.shape or options.shape)
    try:
        if (times := _stored(container, "sample_times")) is not None:
            return scan.with_physics(sample_times=laid_out(times, "sample_times")).checked()
        if (dwell := _stored(container, "dwell_seconds")) is not None:
            return with_dwell(
                scan.checked(), checked("dwell_seconds", dwell.squeeze().tolist(), DWELL)
            )
    except InputError:  # these names may mean something else, and only a field map needs them
        if options.field_map and not options.dwell_seconds:
            raise
    return scan


def _joined(parts: list[ScanPart]) -> ScanPart:
    """The transform along the slices is that of `pics -M`: a DFT, neither centred nor scaled."""
    first, count = parts[0], len(parts)

    def interleaved(arrays: list[Any]) -> HostArray:
        stacked = np.stack(
            [np.broadcast_to(a, (len(first.kspace), *a.shape[1:])) for a in arrays], 1
        )
        return stacked.reshape(-1, *stacked.shape[2:])

    kspace = interleaved([own.kspace for own in parts])
    encodings = (np.arange(len(kspace)) % count).reshape(-1, *[1] * (kspace.ndim - 2))
    scan = replace(
        first,
        kspace=kspace,
        mask=interleaved([own.taken for own in parts]) & kspace.any(axis=1),
        weights=None if first.weights is None else interleaved([own.weights for own in parts]),
        traj=None if first.traj is None else interleaved([own.traj for own in parts]),
        sens=None if first.sens is None else np.stack([np.asarray(own.sens) for own in parts]),
    )
    scan = scan.with_physics(slice_phases=-cycled_phases(count, encodings))
    scan = replace(scan, placement=scan.placement.with_slices(range(count)))
    return merged_encodings(scan, count).checked()


def with_encodings_joined(scan: Scan, options: LoadOptions) -> Scan:
    """Of checked parts."""
    count = len({index.get("slice") for index in scan.indices})
    if not holds_encodings(scan.format, count, options):
        return scan
    firsts = [n for n, index in enumerate(scan.indices) if not index["slice"]]
    indices = [{a: n for a, n in scan.indices[first].items() if a != "slice"} for first in firsts]

    def read(part: int) -> ScanPart:
        return _joined([scan[firsts[part] + number] for number in range(count)])

    joined = replace(scan, indices=indices, _read=read, may_be_stack=False)
    return joined.noted(f"BART's dimension 13 holds the Fourier encodings of {count} slices")
