"""Blur from off-resonance that no field map corrects, and a map that makes it worse."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from cupyrecon.backend.terms import HostArray
from cupyrecon.calibration.coarse import readout_seconds
from cupyrecon.calibration.focus import MOST_TURNS, Focus
from cupyrecon.calibration.off_resonance import CLEARLY_SHARPER, SHARPER, in_field, is_better
from cupyrecon.checks.evidence import Evidence
from cupyrecon.mri.part import ScanPart
from cupyrecon.mri.readouts import along_readout
from cupyrecon.mri.sample_physics import dwell_times

_LONG = 2.5e-3  # s from the centre of k-space to a readout's end: 100 Hz then turn by a quarter
_WINDING = 3.0  # a readout's length over its reach. A spoke has at most 2
_TYPICAL_SPIRAL = 10e-3  # s. Any length would do, as blur goes by turns of phase
_SIDE, _TURNS = 128, 1.5  # of the search. It is less than autofocus takes, since every spiral pays
_FEWEST_VOXELS = 24  # along an axis


def _first_readout(scan: ScanPart, values: HostArray) -> HostArray:
    """Its samples' `values`, which broadcast to (frames, *samples), and may have further axes."""
    axis, shape = along_readout(scan), scan.taken.shape
    values = np.broadcast_to(values, (*shape, *values.shape[len(shape) :]))
    first = np.unravel_index(scan.taken.argmax(), shape)
    readout: tuple[Any, ...] = (*first[:axis], slice(None), *first[axis + 1 :])
    return np.asarray(values[readout][scan.taken[readout]])


def _timed_if_long(scan: ScanPart) -> ScanPart | None:
    """None for short readouts. A spiral with no times is taken to be long."""
    points = _first_readout(scan, np.asarray(scan.traj))
    radii = np.linalg.norm(points, axis=1)
    if scan.physics.sample_times is not None:
        times = _first_readout(scan, scan.physics.sample_times)
        return scan if np.abs(times - times[radii.argmin()]).max() >= _LONG else None
    steps = np.linalg.norm(np.diff(points, axis=0), axis=1)
    if steps.sum() <= _WINDING * radii.max() or steps.max() > radii.max() / 4:  # or it jumps
        return None
    axis, shape = along_readout(scan), scan.taken.shape
    return scan.with_physics(sample_times=dwell_times(_TYPICAL_SPIRAL / shape[axis], shape, axis))


def _is_confirmed(evidence: Evidence, scan: ScanPart, field: HostArray | None) -> bool:
    """Whether the samples fit no worse in that `field`. Aliasing can pass for blur."""
    backend = evidence.posed.problem.backend
    alone = replace(scan, slice_parts=None, sens=scan.sens if evidence.maps_were_given else None)
    return is_better(in_field(alone, field, backend), scan, True, backend)


def _blur_without_map(evidence: Evidence) -> str | None:
    if (scan := _timed_if_long(evidence.scan)) is None:
        return None
    focus = Focus.of(scan, evidence.posed.problem.backend, _TURNS, _SIDE)
    field = focus.sharpest_field(scan.grid)
    if focus.gain(field) < CLEARLY_SHARPER or not _is_confirmed(evidence, scan, field):
        return None
    times = " with --dwell-seconds" * (evidence.scan.physics.sample_times is None)
    return (
        "the image is blurred by off-resonance: the readouts are long, and it is sharper if they"
        f" are demodulated. Give a field map with --field-map FILE, or try --field-map auto{times}"
    )


def _harm_of_map(evidence: Evidence, field: HostArray) -> str | None:
    scan = evidence.scan
    turns = min(2 * MOST_TURNS, math.ceil(2 * np.abs(field).max() * readout_seconds(scan)) / 2)
    if not turns:
        return None
    focus = Focus.of(scan, evidence.posed.problem.backend, turns)
    own, reversed_ = focus.gain(field), focus.gain(-field)
    if reversed_ > max(own, 0) + SHARPER and _is_confirmed(evidence, scan, -field):
        return (
            "the field map fits better with its sign reversed. A sample at the time t is taken to"
            " have the factor exp(−2πi · field · t), and other programs differ. Negate the map"
        )
    if own < -SHARPER and _is_confirmed(evidence, scan, None):
        return (
            "the field map blurs the image, which fits better without it. Check that the map is in"
            " Hz, that its axes are the image's, and the samples' times (--dwell-seconds)"
        )
    return None


def check_off_resonance(evidence: Evidence) -> str | None:
    """Only off the grid. On it, off-resonance shifts the image, and the data do not show that."""
    scan = evidence.scan
    if scan.traj is None or scan.options.estimates_field or sorted(scan.grid)[-2] < _FEWEST_VOXELS:
        return None
    if scan.physics.field_map is None:
        return _blur_without_map(evidence)
    return _harm_of_map(evidence, scan.physics.field_map)
