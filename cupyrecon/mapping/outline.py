"""Trying a fit's options on a scan before it is reconstructed, so that a mistake costs no run."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cupyrecon.errors import InputError
from cupyrecon.io.fit_options import FitOptions
from cupyrecon.io.writers.series import Series
from cupyrecon.mapping.fits import require_fit
from cupyrecon.mri.placement import Placement
from cupyrecon.mri.scan import Scan


def _placements(scan: Scan, first: Placement) -> Iterator[Placement]:
    """Of every part, from reading only a few. One slice of each echo and set tells the times, and
    the last slice how far apart they lie."""
    slices = [index.get("slice", 0) for index in scan.indices]
    last = scan[int(np.argmax(slices))].placement if max(slices) else first
    step = np.subtract(last.centre, first.centre) / max(1, max(slices) - slices[0])
    read: dict[tuple[int | None, ...], Placement] = {}
    for number, index in enumerate(scan.indices):
        if (key := (index.get("set"), index.get("echo"))) not in read:
            read[key] = scan[number].placement if number else first
        centre = first.centre + step * (slices[number] - slices[0])
        yield replace(read[key], index=index, centre=tuple(centre.tolist()))


def require_fit_of_scan(scan: Scan, options: FitOptions) -> None:
    """Where the frames are still to be cut or gated, or simultaneous slices to be parted, it
    checks only that the files are there."""
    for file in options.files():
        if not file.is_file():
            raise InputError(f"cannot read {file}: there is no such file")
    first = scan[0]
    reading = first.options
    is_regrouped = reading.spokes_per_frame or reading.asks_for_gating or first.placement.gating
    if (
        is_regrouped
        or first.is_multiband
        or (first.basis is not None and len(first.basis) != len(first.kspace))
    ):
        return
    times, grid = first.placement.time_shape(len(first.kspace)), first.placement.crop or first.grid
    blank, parts = np.broadcast_to(np.complex64(0), (*times, *grid)), []
    for placement in _placements(scan, first.placement):
        timed = replace(placement, frame_seconds=reading.frame_seconds, uneven_times=None)
        parts.append((blank, timed if reading.frame_seconds else placement))
    rank = reading.learnt_curves or (None if first.basis is None else first.basis.shape[-1])
    require_fit(Series.of(parts), options, rank)
