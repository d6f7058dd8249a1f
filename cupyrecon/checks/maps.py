"""Coil maps that explain the data clearly worse than the scan's own would."""

from cupyrecon.checks.evidence import Evidence
from cupyrecon.compat.recipes import EDITION

_TIMES_NOISE, _SHARE = 1.4, 0.03  # a smaller error is not worth estimating maps for
# Maps that were fitted to the scan take up some of its other errors too, such as those at an edge
# that cuts the body. So unless they find a fold, they must explain more than this share.
_SHARE_WITHOUT_FOLD = 0.15
_CLEARLY_BETTER = 0.75  # the error with the scan's own maps, over that with those that were used


def check_maps(evidence: Evidence) -> str | None:
    scan = evidence.scan
    if (error := evidence.error_beyond(_TIMES_NOISE, _SHARE)) is None or not (
        own := evidence.own_maps
    ):
        return None
    folds, share = own.sets > evidence.posed.encoding.sets, evidence.share_above(error, own.error)
    if own.error > _CLEARLY_BETTER * error or share < (_SHARE if folds else _SHARE_WITHOUT_FOLD):
        return None
    if folds:
        cause = (
            "The body is wider than the field of view and folds over, which needs two sets of"
            " maps. Try --map-sets 2, without --sens"
        )
    elif evidence.maps_were_given:
        cause = (
            "They may belong to another scan, or have their coils or axes in another order. Try"
            " without --sens, or check --sens-axes"
        )
        cause += ", and whether the trajectory is scaled or rotated" * (scan.traj is not None)
    else:
        cause = f"They were estimated by ESPIRiT, as in release 0.1.0. Try --edition {EDITION}"
    return (
        f"the coil sensitivity maps do not explain {share:.0%} of the data, although maps"
        f" estimated from this scan do. {cause}"
    )
