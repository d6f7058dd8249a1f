"""Outputs of release 0.2.0's batch. They stand, unless one of its guesses spoilt a sound scan."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from cupyrecon.backend import NumpyBackend
from cupyrecon.backend.terms import HostArray, squared
from cupyrecon.compat.recipes import EDITION_OF_0_2_0
from cupyrecon.compat.samples import differ, misused
from cupyrecon.errors import InputError
from cupyrecon.io.assembly.raw.pulseq.matching import JOINED_NOTE
from cupyrecon.io.loading import open_scan
from cupyrecon.io.options import LoadOptions
from cupyrecon.io.readers.formats import RAW_READERS
from cupyrecon.mri.averages import ALIGNED
from cupyrecon.mri.blocks import in_memory
from cupyrecon.mri.part import ScanPart
from cupyrecon.prepare import prepare

_HARMLESS = 1e-3  # of a frame's energy. Losing less changes its image by under 3%
_HARMLESS_SHIFT = 0.05  # cycles per field of view, between two sound estimates of the delays


def _lost_share(then: ScanPart, now: ScanPart) -> float:
    """Of the energy of the frame that lost most, in the samples that only `now` keeps."""
    lost, most = now.taken & ~then.taken, 0.0
    for frame in np.unique(np.nonzero(lost)[0]):
        powers = squared(now.kspace[frame] * now.gain).sum(axis=0) * now.taken[frame]
        most = max(most, float(powers[lost[frame]].sum() / powers.sum()))
    return most


def _largest_shift(then: HostArray, now: HostArray) -> float:
    """Of a sample, between two trajectories."""
    return float(np.abs(then - now).max()) if then.shape == now.shape else np.inf


def _difference(then: ScanPart, now: ScanPart) -> str | None:
    """Between two preparations of one part, whose frames are the same."""
    if then.kspace.shape[1] < now.kspace.shape[1]:
        return "a sound coil was left out"
    if then.stage.applied != now.stage.applied - {ALIGNED}:
        return "its gradient delays were misjudged"
    harmless = _HARMLESS_SHIFT * ("correct_delays" in now.stage.applied)
    if then.traj is not None and _largest_shift(then.traj, np.asarray(now.traj)) > harmless:
        return "its spokes were misplaced"
    if differ(then.kspace, now.kspace):
        return "its k-space was not centred rightly"
    if differ(then.auxiliary.reference_lines, now.auxiliary.reference_lines):
        return "its reference lines were not centred rightly"
    if _lost_share(then, now) > _HARMLESS:
        return "sound samples were taken for spikes"
    return None


def _spoiling(source: Path, options: LoadOptions) -> str | None:
    """Judged by the middle part. Whitening and compression cost most, and have not changed."""
    options = replace(options, whiten=False, coils=0)
    scans = [
        open_scan(source, own) for own in (replace(options, edition=EDITION_OF_0_2_0), options)
    ]
    mended = [note for note in scans[1].corrections if note not in scans[0].corrections]
    if mended and scans[1].format in ("ismrmrd", *RAW_READERS):
        return mended[0]
    as_read = [in_memory(scan.part_with_data(len(scan) // 2)) for scan in scans]
    if fault := misused(*as_read):
        return fault
    if JOINED_NOTE in scans[1].notes and not options.spokes_per_frame:
        return None  # as no counter told the pieces apart, they gave the same image
    then, now = (prepare(part, NumpyBackend()) for part in as_read)
    if set(now.warnings) - set(then.warnings):
        return None  # today's reading is in doubt too, so the earlier one may have been right
    if scans[0].indices != scans[1].indices or as_read[0].kspace.shape != as_read[1].kspace.shape:
        return "its axes, or the centre of its k-space, were misread"
    return _difference(then, now)


def why_spoilt(record: Mapping[str, Any], source: Path, options: LoadOptions) -> str | None:
    """What release 0.2.0 guessed wrongly about this scan, if that release wrote `record`."""
    if (
        record.get("settings", {}).get("edition") != EDITION_OF_0_2_0
        or options.edition <= EDITION_OF_0_2_0
    ):
        return None
    try:
        fault = _spoiling(source, options)
    except InputError:  # then a new run would give no better image
        return None
    return fault and f"release 0.2.0 spoilt this scan: {fault}"
