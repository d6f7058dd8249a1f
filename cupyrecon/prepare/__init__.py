"""What is done to the samples before coil maps are estimated: one file for each step."""

from cupyrecon.errors import InputError
from cupyrecon.mri.acquisition import Acquisition
from cupyrecon.mri.options import Preparation
from cupyrecon.prepare.compress import compressed
from cupyrecon.prepare.delays import with_delays_corrected
from cupyrecon.prepare.frames import in_frames
from cupyrecon.prepare.whiten import whiten


def prepare(scan: Acquisition, options: Preparation) -> Acquisition:
    if scan.traj is None and (options.spokes_per_frame or options.correct_delays):
        raise InputError("--spokes-per-frame and --correct-delays are for scans with a trajectory")
    if options.whiten:
        scan = whiten(scan)
    if options.spokes_per_frame:
        scan = in_frames(scan, options.spokes_per_frame)
    if options.correct_delays:
        scan = with_delays_corrected(scan)
    return compressed(scan, options.coils)
