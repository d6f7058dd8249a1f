"""Trying a fit's options on a scan before it is reconstructed, so that a mistake costs no run."""

from dataclasses import replace

import numpy as np

from cupyrecon.errors import InputError
from cupyrecon.io.fit_options import FitOptions
from cupyrecon.io.writers.series import Series
from cupyrecon.mapping.fits import require_fit
from cupyrecon.mri.scan import Scan


def require_fit_of_scan(scan: Scan, options: FitOptions) -> None:
    """Where the frames are still to be cut or gated, it checks only that the files are there."""
    for file in options.files():
        if not file.is_file():
            raise InputError(f"cannot read {file}: there is no such file")
    first = scan[0]
    reading = first.options
    is_regrouped = reading.spokes_per_frame or reading.asks_for_gating or first.placement.gating
    if is_regrouped or (first.basis is not None and len(first.basis) != len(first.kspace)):
        return
    grid = first.placement.crop or first.grid
    blank = np.broadcast_to(np.complex64(0), (len(first.kspace), *grid))
    placements, parts = {}, []
    for number, index in enumerate(scan.indices):
        key = (index.get("set"), index.get("echo"))
        if key not in placements:  # one slice of each tells the times
            placements[key] = scan[number].placement if number else first.placement
        placement = replace(placements[key], index=index)
        if reading.frame_seconds:
            placement = replace(placement, frame_seconds=reading.frame_seconds, uneven_times=None)
        parts.append((blank, placement))
    rank = reading.learnt_curves or (None if first.basis is None else first.basis.shape[-1])
    require_fit(Series.of(parts), options, rank)
