"""Partial Fourier with so few samples past the centre that the missing side cannot be filled."""

from cupyrecon.mri.padding import sampled_offsets
from cupyrecon.mri.part import ScanPart
from cupyrecon.mri.partial_fourier import sides_of
from cupyrecon.operators.cartesian import collapse_constant_axes

# With two lines past the centre, four of the five scans of benchmarks/partial_fourier.py err by a
# tenth or more. The error falls slowly with each further line.
_FEW_LINES = 2
_LONG_SIDE = 12  # lines. A thin slab at 6/8 has two past the centre too, and lacks little


def check_half_kspace(scan: ScanPart) -> str | None:
    if scan.traj is not None:
        return None
    taken = collapse_constant_axes(scan.taken)
    for axis in range(len(scan.grid)):
        near, far = sides_of(sampled_offsets(taken, 1 + axis))
        if 0 <= near <= _FEW_LINES and far >= _LONG_SIDE:
            return (
                f"k-space ends {near} sample(s) past its centre along axis {axis} of the image,"
                " which is too few to tell the phase. So the missing side is hardly filled, and"
                " edges along it are blurred. If more was acquired, check --mask and --centre"
            )
    return None
