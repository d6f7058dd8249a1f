"""How far a Cartesian scan's readout is oversampled, where its header and its data disagree."""

import math

import numpy as np

from cupyrecon.io.assembly.raw.cartesian import readout_span
from cupyrecon.io.assembly.raw.centres import central_rows, stated_centre
from cupyrecon.io.assembly.raw.probes import commonest, part_with_data
from cupyrecon.io.assembly.spokes import EMPTY_SHARE, share_outside
from cupyrecon.io.options import LoadOptions
from cupyrecon.io.readers.readouts import RawFile

_CENTRAL_READOUTS = 16
# Shares of the signal that lie outside the field of view. A body often reaches past it a little.
_SOME, _MOST = 0.05, 0.5
_OPTION = "the oversampling factor with --oversampling"


def _oversampled(raw: RawFile, span: int, factor: float) -> RawFile:
    """Of the header's two fields of view, that one holds which makes the pixels more square."""
    space = raw.space
    across = (space.voxel_size() or (0, 0))[1]
    fovs = (space.recon_fov[0] * factor, space.encoded_fov[0] or space.recon_fov[0] * factor)
    fov = min(fovs, key=lambda fov: abs(math.log(fov / span / across)) if across else 0)
    return raw.with_space(
        encoded=(span, *space.encoded[1:]),
        encoded_fov=(fov, *space.encoded_fov[1:]),
        recon=(max(1, round(span / factor)), *space.recon[1:]),
        recon_fov=(fov / factor, *space.recon_fov[1:]),
    )


def _is_short_along_readout(raw: RawFile) -> bool:
    """Scans have at least as many pixels along the readout as across it, as those cost no time."""
    return raw.space.recon[0] < 0.6 * raw.space.recon[1]


def with_true_oversampling(raw: RawFile, options: LoadOptions) -> RawFile:
    space, span = raw.space, readout_span(raw.table, raw.image_rows)
    if options.oversampling:
        return _oversampled(raw, span, options.oversampling)
    central = central_rows(raw, stated_centre(raw))
    if not (space.recon[0] and len(central)):
        return raw
    readouts = commonest(raw, part_with_data(raw, central)[:_CENTRAL_READOUTS]).data
    stated, by_samples = space.oversampling(0), span / space.recon[0]
    lines = np.ptp(raw.table["line"][raw.image_rows]) / space.oversampling(1)
    finer_lines = lines > 1.5 * space.recon[1]  # then the image is meant to be coarser
    if stated == 1 and by_samples >= 1.5 and not finer_lines:
        found = (
            f"the header states no readout oversampling, but a readout has {by_samples:g}× as many"
            " samples as the image has pixels"
        )
        if share_outside(readouts, by_samples) < EMPTY_SHARE:
            return _oversampled(raw, span, by_samples).mended(
                f"{found}. That oversampling is removed. If this is wrong, set {_OPTION}"
            )
        return raw.warned(f"{found}. If the image looks squeezed, set {_OPTION}")
    if stated < 1.25:
        return raw
    outside = share_outside(readouts, stated)
    found = f"the header states {stated:g}× readout oversampling"
    lacks_samples = by_samples <= 1 and span < 0.6 * space.encoded[0]
    if outside > _SOME and (lacks_samples or _is_short_along_readout(raw)):
        return _oversampled(raw, span, 1).mended(
            f"{found}, but the data has none, so none is removed. If this is wrong, set {_OPTION}"
        )
    if lacks_samples:
        return raw.warned(
            f"{found}, but the readouts have too few samples for that. If the image is cut off,"
            f" set {_OPTION}"
        )
    if outside > _MOST:
        cut = f"removing it cuts off {outside:.0%} of the signal"
        return raw.warned(
            f"{found}, and {cut}. To keep the whole field of view, pass --oversampling 1"
        )
    return raw
