"""Frames that hold no samples."""

import numpy as np

from cupyrecon.checks.evidence import Evidence


def check_empty_frames(evidence: Evidence) -> str | None:
    if not (frames := np.flatnonzero(evidence.posed.empty).tolist()):
        return None
    return (
        f"frames {frames} have no samples, so their images are interpolated from the neighbouring"
        " frames. If they were acquired, check --mask and --frames-from"
    )
