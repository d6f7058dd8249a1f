"""Outputs of a batch of release 0.1.0. They stand, unless that release misread the scan."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from cupyrecon.backend.terms import as_sets
from cupyrecon.errors import InputError
from cupyrecon.io.loading import open_scan
from cupyrecon.io.options import LoadOptions

# In the order in which its fingerprints list them.
_READING = """sens traj mask variable axes sens_axes traj_axes mask_axes shape traj_units
spokes_per_frame correct_delays keep_3d coils whiten frames_from encoding voxel_size
frame_seconds""".split()  # noqa: SIM905
_ADDED = {"drop_outliers": True, "widen": None, "map_sets": None, "patches": None}  # and defaults


def earlier_settings(settings: Mapping[str, Any]) -> dict[str, Any] | None:
    """`settings` as release 0.1.0 listed them; None if they use an option that it lacked."""
    if any(settings.get(name, default) != default for name, default in _ADDED.items()):
        return None
    listed = {name: settings[name] for name in _READING} | dict(settings)
    listed["correct_delays"] = bool(listed["correct_delays"])
    return {name: value for name, value in listed.items() if name not in (*_ADDED, "edition")}


def was_misread(source: Path, options: LoadOptions) -> bool:
    """Whether the scan holds what release 0.1.0 left out, or took for something else."""
    if options.edition == 1:
        return False
    try:
        part, as_read_then = (open_scan(source, replace(options, edition=n))[0] for n in (2, 1))
    except InputError:
        return True  # so that the run says why
    estimated = part.sens is None and part.kspace.shape[1] > 1
    return bool(
        (estimated and part.slice_parts is not None)  # echoes or sets, each with its own phase
        or (part.sens is not None and as_sets(part.sens, part.grid)[1:].any())
        or part.weights is not None
        or not np.array_equal(part.taken, as_read_then.taken)  # embedded reference lines
        or (
            part.traj is not None and (part.taken & ~part.kspace.any(axis=1)).any()
        )  # padded spokes
    )
