"""Where a raw file's images lie in the patient."""

import numpy as np

from cupyrecon.io.assembly.raw.off_grid import is_volume
from cupyrecon.io.options import LoadOptions
from cupyrecon.io.readers.readouts import RawFile
from cupyrecon.mri.placement import Placement

SIEMENS_NOTE = "a Siemens scan: its encoding runs against its direction vectors, which are reversed"


def with_siemens_directions(raw: RawFile) -> RawFile:
    """Siemens' vectors hold for a forward FFT to the image. The inverse one mirrors each encoded
    axis about its centre, so those vectors are reversed. The samples stay as they are, so that
    other programs' coil maps still fit, and the phase keeps the scanner's sign."""
    if not raw.header.is_siemens or not raw.table["directions"][raw.image_rows[0]].any():
        return raw
    signs = np.array([-1, -1, -1 if is_volume(raw) else 1])[:, None]
    directions = raw.table["directions"] * signs
    return raw.with_columns(slice(None), directions=directions).corrected(SIEMENS_NOTE)


def with_field_of_view(raw: RawFile, options: LoadOptions) -> RawFile:
    """With the field of view that the options give, and the header's oversampling."""
    if not options.fov or (space := raw.space).trajectory == "Pulseq":  # which has it already
        return raw
    fov = (*options.fov, *space.recon_fov[len(options.fov) :])
    encoded = tuple(length * space.oversampling(axis) for axis, length in enumerate(fov))
    return raw.with_space(recon_fov=fov, encoded_fov=encoded)


def placement_of(raw: RawFile, row: int) -> Placement:
    first = raw.table[row]
    directions = np.nan_to_num(first["directions"])
    is_oriented = np.allclose(directions @ directions.T, np.eye(3), atol=1e-2)
    return Placement(
        directions=tuple(map(tuple, directions.tolist())) if is_oriented else None,
        centre=tuple(np.nan_to_num(first["position"]).tolist()),
        protocol=raw.header.protocol,
        patient=raw.header.patient,
        venc=tuple(raw.header.venc),
    )
