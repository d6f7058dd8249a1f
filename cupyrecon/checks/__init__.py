"""Whether an image is to be trusted: one file for each finding.

A finding says what looks wrong, its likely cause, and the option to try.
"""

from collections.abc import Sequence

from cupyrecon.checks.empty_frames import check_empty_frames
from cupyrecon.checks.evidence import Evidence
from cupyrecon.checks.half_kspace import check_half_kspace
from cupyrecon.checks.maps import check_maps
from cupyrecon.checks.misfit import check_misfit
from cupyrecon.checks.no_image import check_no_image
from cupyrecon.checks.nyquist_ghost import check_nyquist_ghost
from cupyrecon.checks.off_resonance import check_off_resonance
from cupyrecon.checks.overlaid_slices import check_overlaid_slices
from cupyrecon.checks.ruined_frames import check_ruined_frames
from cupyrecon.checks.trajectory import check_trajectory
from cupyrecon.mri.part import ScanPart


def check_samples(scan: ScanPart) -> str | None:
    """What shows in a prepared scan before it is solved."""
    return check_no_image(scan) or check_overlaid_slices(scan) or check_trajectory(scan)


def check(evidence: Evidence, of_solver: Sequence[str] = ()) -> tuple[str, ...]:
    """The lines to show, with those of the scan's preparation and its solver.

    Each starts with "warning:", as the solver's do already.
    """
    scan = evidence.scan
    # Each of these would set off the next one too, so only the first cause is named.
    cause = (
        check_samples(scan)
        or check_off_resonance(evidence)
        or check_nyquist_ghost(evidence)
        or check_ruined_frames(evidence)
        or check_maps(evidence)
        or check_misfit(evidence)
        or check_half_kspace(scan)
    )
    findings = (*scan.warnings, check_empty_frames(evidence), cause)
    findings += tuple(line.removeprefix("warning: ") for line in of_solver)
    part = "".join(f"{axis} {number}: " for axis, number in scan.placement.index.items())
    return tuple(
        f"warning: {part * (finding not in scan.findings.of_file)}{finding}"
        for finding in findings
        if finding
    )
