"""A misfit far above the noise."""

from cupyrecon.checks.evidence import Evidence

_TIMES_NOISE = 2.0
# Every spoke crosses the centre, so motion or contrast within a frame leaves more of a healthy
# scan unexplained off the grid. benchmarks/flawed.py shows how much.
_SHARE_ON_GRID, _SHARE_OFF_GRID = 0.1, 0.25


def check_misfit(evidence: Evidence) -> str | None:
    allowed = _SHARE_ON_GRID if evidence.scan.traj is None else _SHARE_OFF_GRID
    if (error := evidence.error_beyond(_TIMES_NOISE, allowed)) is None:
        return None
    if evidence.own_maps:  # what other maps explain is no fault of the scan
        error = min(error, evidence.own_maps.error)
    if (share := evidence.share_above(error, evidence.posed.thermal_noise)) <= allowed:
        return None
    if evidence.scan.traj is None:
        causes = (
            "The axes may be misread (--axes), the sampling mask may be wrong (--mask), the body"
            " may have moved, or it may fold over (--map-sets 2)"
        )
    else:
        causes = (
            "The trajectory may be wrong (--traj, --traj-units, --correct-delays), the body may"
            " extend beyond the field of view (--widen 1.5), or it may move within a frame (lower"
            " --spokes-per-frame)"
        )
    if (gating := evidence.scan.placement.gating) and len(gating["axes"]) == 1:
        causes += ". Only one motion is gated, so the other remains: try --gate cardiac,respiratory"
    elif evidence.scan.basis is not None:
        causes += ". Or the temporal basis may not describe this series (--basis)"
    return (
        f"the data misfit is far above the noise: {share:.0%} of the k-space data cannot be"
        f" explained by any image. {causes}"
    )
