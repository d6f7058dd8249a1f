"""Data that is no k-space of an image: noise, images, or spokes that pass for lines."""

import functools

import numpy as np

from cupyrecon.backend.location import on_host
from cupyrecon.backend.terms import HostArray, squared
from cupyrecon.mri.acquisition import centre_slices
from cupyrecon.mri.part import ScanPart
from cupyrecon.mri.peak import (
    all_cross_centre,
    has_bright_point,
    largest_near,
    powers_of,
    strongest,
)
from cupyrecon.mri.rough import brightest_frame, shows_bright_point
from cupyrecon.operators.cartesian import centred_fft

_FEWEST_SAMPLES = 200
_STRONGEST_SHARE = 0.01
_SPREAD_OUT, _FOCUSED = 0.25, 0.5  # shares of the energy that the strongest values hold
_ABOVE_OUTER = 2.0  # the power at middling frequencies over the outer ones'. Noise gives 1
_FAINTEST_EDGES = 1e-7  # of the strongest frequency's power. Less may be rounding error


def _concentration(powers: HostArray) -> float:
    values = np.sort(powers[powers > 0])
    return float(values[-max(1, int(_STRONGEST_SHARE * len(values))) :].sum() / values.sum())


def _are_spokes(rows: HostArray) -> bool:
    peaks = rows.argmax(axis=1)
    return bool(rows.all() and np.ptp(peaks) <= 6 and all_cross_centre(rows))


def _transformed(samples: HostArray) -> HostArray:
    """The power in each pixel, from k-space (coils, *grid)."""
    return powers_of(centred_fft(samples, tuple(range(1, samples.ndim)), inverse=True), 0)


def _has_edges(samples: HostArray) -> bool:
    """Whether the transform falls off slowly, as that of an image with edges does.

    The k-space of a small sphere looks like an image too, but its transform ends at the sphere.
    """
    grid = samples.shape[1:]
    window = functools.reduce(np.multiply.outer, [np.hanning(n + 2)[1:-1] for n in grid])
    powers = _transformed(samples * window)  # or else the edge of the array would count
    offsets = np.ix_(*((np.arange(n) - n // 2) / n for n in grid))
    radius = np.sqrt(sum(np.square(offset) for offset in offsets))
    if radius.flat[powers.argmax()] > 0.25:  # it has its origin in the corner
        powers = np.fft.fftshift(powers)
    middle, outer = powers[(radius > 1 / 8) & (radius < 1 / 4)], powers[radius > 3 / 8]
    floor = max(_ABOVE_OUTER * np.median(outer), _FAINTEST_EDGES * powers.max())
    return bool(np.median(middle) > floor)


def _are_images(samples: HostArray, powers: HostArray, transformed: HostArray) -> bool:
    peak = np.array(np.unravel_index(transformed.argmax(), transformed.shape))
    sizes = np.array(transformed.shape)
    from_origin = np.minimum(np.abs(peak - sizes // 2), np.minimum(peak, sizes - peak))
    if (from_origin > 3).any() or _concentration(transformed) < _FOCUSED:
        return False
    centre = (sizes // 2).tolist()
    around = powers[centre_slices(powers.shape, tuple(min(n, 11) for n in powers.shape))]
    is_peaked = largest_near(powers, centre, 1) == powers.max() > 2 * np.median(around[around > 0])
    return not is_peaked and _has_edges(samples)


def check_no_image(scan: ScanPart) -> str | None:
    """Judged on the brightest frame, as others may rightly hold only noise."""
    frame = brightest_frame(scan)
    powers = on_host(squared(scan.kspace[frame] * scan.gain).sum(axis=0)) * scan.taken[frame]
    if scan.traj is None and powers.ndim == 2 and any(map(_are_spokes, (powers, powers.T))):
        return (
            "every readout crosses the centre of k-space, so the scan looks radial or spiral, but"
            " it has no trajectory and is read as Cartesian. Give the trajectory with --traj"
        )
    if np.count_nonzero(powers) < _FEWEST_SAMPLES or _concentration(powers) > _SPREAD_OUT:
        return None
    samples = on_host(scan.kspace[frame]) * scan.gain * scan.taken[frame]
    if scan.traj is None:
        transformed = _transformed(samples)
        if _are_images(samples, powers, transformed):
            return (
                "the data looks like images, not like k-space. Check that --variable names the"
                " k-space. To undersample images, use cupyrecon simulate"
            )
        has_points = strongest(transformed) is not None or has_bright_point(transformed)
    else:
        has_points = shows_bright_point(scan, frame)
    if has_points or strongest(powers) is not None:
        return None
    return (
        "the data has no peak at the centre of k-space, which any image would give it. It may be"
        " a noise scan, or its axes may be misread. Check --variable, --group and --axes"
    )
