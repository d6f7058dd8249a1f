"""`field_map="auto"`: the field from a scan's echoes, or else by autofocus, if it helps."""

import logging
from dataclasses import replace

from cupyrecon.backend.base import Backend
from cupyrecon.backend.terms import HostArray
from cupyrecon.calibration.echo_field import Echo, echoes_of, measured_field, period_of
from cupyrecon.calibration.field_fit import misfit_of, refitted
from cupyrecon.calibration.focus import MOST_TURNS, Focus
from cupyrecon.calibration.sensitivities import with_maps
from cupyrecon.mri.part import ScanPart, once_for_slice
from cupyrecon.prepare import prepared_parts
from cupyrecon.prepare.empty import why_empty

log = logging.getLogger("cupyrecon")

# benchmarks/off_resonance.py prints both for scans on and off resonance.
SHARPER, CLEARLY_SHARPER = 0.04, 0.25  # by `Focus.gain`
_CLOSER_FIT, _NO_WORSE = 0.95, 1.1  # the misfit with a field, over that without
# Errors of the coil maps pass for a few Hz, so the misfit corrects the field only by a clear fall.
_CLEAR_REFIT, _MOST_REFITS = 0.9, 4
# After such a fall, any will do. These steps, coarse and then fine, gain 1 dB on the abdomen.
_LAST_REFITS = (False, True, True)
_NO_BETTER = (
    "--field-map auto found no field that improves the fit, so off-resonance is not corrected. If"
    " the image is blurred, give a measured map with --field-map FILE"
)
_NO_BLUR_ON_GRID = (
    "--field-map auto needs several echoes with known times on a Cartesian scan, where"
    " off-resonance shifts the image and does not blur it. So it is not corrected. Give a map with"
    " --field-map FILE"
)


def in_field(scan: ScanPart, field: HostArray | None, backend: Backend) -> ScanPart:
    """A scan with this field, and with its given maps or with those estimated in that field."""
    return with_maps(scan.with_physics(field_map=field), backend, anew=True)


def is_better(scan: ScanPart, other: ScanPart, is_sharper: bool, backend: Backend) -> bool:
    """Of two calibrations of a non-Cartesian scan: whether the first clearly fits the samples
    better, or `is_sharper` and fits them no worse. With one coil, any blurred image fits."""
    if scan.kspace.shape[1] == 1:
        return is_sharper
    ratio = misfit_of(scan, backend) / misfit_of(other, backend)
    log.debug("the field leaves %.3f of the misfit", ratio)
    return ratio < (_NO_WORSE if is_sharper else _CLOSER_FIT)


def _by_misfit(scan: ScanPart, start: ScanPart, backend: Backend) -> HostArray | None:
    """A field that fits the samples clearly better than that of the calibrated `start`, if any."""
    best = start
    misfits: dict[bool, float] = {}  # of the best, by whether they are at the fine resolution

    def step(most: float, *, fine: bool) -> bool:
        nonlocal best, misfits
        if fine not in misfits:
            misfits[fine] = misfit_of(best, backend, fine=fine)
        tried = in_field(scan, refitted(best, backend, fine=fine), backend)
        misfit = misfit_of(tried, backend, fine=fine)
        if is_kept := misfit < most * misfits[fine]:
            best, misfits = tried, {fine: misfit}
        return is_kept

    for _ in range(_MOST_REFITS):
        if not step(_CLEAR_REFIT, fine=False):
            break
    if best is start:
        return None
    for fine in _LAST_REFITS:
        step(1.0, fine=fine)
    return best.physics.field_map


def _by_autofocus(scan: ScanPart, plain: ScanPart, backend: Backend) -> HostArray | None:
    """`plain` is the `scan` calibrated with no field."""
    focus = Focus.of(plain, backend)
    sharpest = focus.sharpest_field(scan.grid)
    log.debug("autofocus lowers the blur by %.3f", focus.gain(sharpest))
    found, best = None, in_field(scan, sharpest, backend)
    if is_better(best, plain, focus.gain(sharpest) > CLEARLY_SHARPER, backend):
        found = sharpest
    else:
        best = plain.with_physics(field_map=0 * sharpest)
    refit = None if scan.kspace.shape[1] == 1 else _by_misfit(scan, best, backend)
    return found if refit is None else refit


def _by_echoes(
    scan: ScanPart, plain: ScanPart, echoes: list[Echo], backend: Backend
) -> HostArray | None:
    """The echoes are solved twice, the second time deblurred by the first field."""
    if scan.traj is None:  # an image fits a shifted body just as well, so nothing can test it
        return measured_field(echoes, measured_field(echoes, None, backend), backend)
    focus = Focus.of(echoes[0].scan, backend)
    may_wrap = period_of(echoes) / 2 < MOST_TURNS / focus.seconds
    guesses = [None, focus.sharpest_field(scan.grid)] if may_wrap else [None]
    fields = [measured_field(echoes, measured_field(echoes, g, backend), backend) for g in guesses]
    field = fields[focus.gain(fields[-1]) > focus.gain(fields[0]) + SHARPER]
    is_sharper = focus.gain(field) > SHARPER  # it was not chosen for that, so less will do
    return field if is_better(in_field(scan, field, backend), plain, is_sharper, backend) else None


def _estimate(scan: ScanPart, backend: Backend) -> HostArray | str:
    """The field, or why there is none."""
    plain = in_field(scan, None, backend)
    if echoes := echoes_of(plain, backend):
        field, source = _by_echoes(scan, plain, echoes, backend), f"{len(echoes)} echoes"
    elif scan.traj is None:
        return _NO_BLUR_ON_GRID
    else:
        field, source = _by_autofocus(scan, plain, backend), "autofocus"
    if field is None:
        return _NO_BETTER
    log.info("field map from %s: %.0f to %.0f Hz", source, field.min(), field.max())
    return field


def with_estimated_field(scan: ScanPart, backend: Backend) -> ScanPart:
    """With an estimated field, if that was asked for. All echoes and sets of a slice share it."""
    if not scan.options.estimates_field or why_empty(scan):
        return scan

    def estimate() -> HostArray | str:
        first = next(prepared_parts(scan, backend)).on_wider_grid(scan.grid)
        return _estimate(replace(first, sens=scan.sens), backend)

    found = once_for_slice(scan, "field map", estimate)
    return scan.warned(found) if isinstance(found, str) else scan.with_physics(field_map=found)
