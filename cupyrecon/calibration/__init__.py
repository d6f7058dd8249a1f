"""The field of view, the field map, the coil maps and a learnt basis, once for each slice."""

from cupyrecon.backend.base import Backend
from cupyrecon.calibration.curves import with_learnt_basis
from cupyrecon.calibration.field import widen
from cupyrecon.calibration.off_resonance import with_estimated_field
from cupyrecon.calibration.sensitivities import with_maps
from cupyrecon.mri.part import ScanPart


def calibrate(scan: ScanPart, backend: Backend) -> ScanPart:
    """A prepared scan on a grid that holds the body, and with maps: (sets, coils, *grid).

    A single coil needs none.
    """
    scan = widen(scan, backend)
    scan = with_estimated_field(scan, backend)
    scan = with_maps(scan, backend)
    return with_learnt_basis(scan, backend)
