"""Two tiny scans that a worker solves at its start, so that a client's finds everything loaded."""

from pathlib import Path

import ismrmrd
import numpy as np

from cupyrecon.atomic import scratch_folder
from cupyrecon.backend.base import Backend
from cupyrecon.mri.phantoms import perfusion_phantom
from cupyrecon.mri.simulation import simulate
from cupyrecon.serving.config import Config
from cupyrecon.serving.solving import Job, solve

_SIDE, _FRAMES, _COILS = 24, 6, 2
_PLANNED_ITERATIONS = 16  # enough to reach every kind of step


def _readouts(pattern: str) -> list[ismrmrd.Acquisition]:
    scan, readouts = simulate(perfusion_phantom(_SIDE, _FRAMES), pattern, _SIDE // 2, _COILS), []
    kspace = scan.kspace if scan.traj is not None else scan.kspace.swapaxes(2, 3)
    for frame, line in np.argwhere(kspace.any(axis=(1, 3))):
        traj = None if scan.traj is None else scan.traj[frame, line]
        samples = kspace[frame, :, line]
        readout = ismrmrd.Acquisition.from_array(samples, traj, center_sample=len(samples.T) // 2)
        readout.idx.repetition, readout.idx.kspace_encode_step_1 = frame, line
        readouts.append(readout)
    return readouts


def warm_up(backend: Backend, folder: Path) -> None:
    request = Config(options={"planned_iterations": _PLANNED_ITERATIONS}).request(None, "auto")
    for pattern in ("lines", "golden"):
        with scratch_folder(folder) as scratch:
            stream, readouts = scratch / "scan.mrd", _readouts(pattern)
            with ismrmrd.ProtocolSerializer(str(stream)) as serializer:
                for readout in readouts:
                    serializer.serialize(readout)
            solve(Job(stream, scratch / "reply", request, bytes(readouts[0].getHead())), backend)
