"""Coils that hold no signal."""

import numpy as np

from cupyrecon.backend.base import Backend
from cupyrecon.backend.location import on_host
from cupyrecon.backend.terms import HostArray, squared
from cupyrecon.mri.coils import mixed
from cupyrecon.mri.part import ScanPart, once_for_slice
from cupyrecon.mri.readouts import radii

_MOST_SAMPLES = 1000  # of each region
_FLAT, _PEAKED = 3.0, 15.0  # the power at the centre over that at the edge: of noise, of an image
_LOUD = 9.0  # times the median coil's power at the edge


def _centre_and_edge_powers(scan: ScanPart) -> list[HostArray]:
    """Each coil's power in the innermost fiftieth of the samples, and the outermost tenth."""
    places = np.flatnonzero(scan.taken)
    places = places[:: len(places) // (50 * _MOST_SAMPLES) | 1]
    index = np.unravel_index(places, scan.taken.shape)
    order = np.argsort(radii(scan)[index], kind="stable")
    powers = []
    for region in (order[: len(order) // 50 + 1], order[::-1][: len(order) // 10 + 1]):
        frames, *others = (along[region[:: len(region) // _MOST_SAMPLES + 1]] for along in index)
        samples = on_host(scan.kspace[(frames, slice(None), *others)]).astype(complex) * scan.gain
        powers.append(squared(samples))
    return [powers[0].mean(axis=0), np.median(powers[1], axis=0)]  # spikes would sway a mean


def _broken(scan: ScanPart) -> tuple[HostArray, HostArray]:
    """For each coil: whether it holds only zeros, and whether only noise that would do harm.

    Estimated maps are near zero for a coil that merely sees nothing, so then only loud ones harm.
    """
    centre, edge = _centre_and_edge_powers(scan)
    dead = np.array(
        [not power and not scan.kspace[:, coil].any() for coil, power in enumerate(centre)]
    )
    others_see = np.median(centre[~dead]) > _PEAKED * np.median(edge[~dead])
    harmful = (edge > _LOUD * np.median(edge[~dead])) | (scan.sens is not None)
    wanted = scan.options.drop_outliers and scan.options.recipe.drops_noisy_coils
    return dead, (centre < _FLAT * edge) & harmful & (others_see and wanted)


def drop_broken_coils(scan: ScanPart, backend: Backend) -> ScanPart:
    """Without the coils that hold only zeros, or only noise."""
    dead, noisy = once_for_slice(scan, "broken coils", lambda: _broken(scan))
    if dead.any():
        scan = scan.warned(
            f"coils {np.flatnonzero(dead).tolist()} hold only zeros, and are left out. Check that"
            " those receive channels were connected"
        )
    if noisy.any():
        scan = scan.warned(
            f"coils {np.flatnonzero(noisy).tolist()} hold only noise, and are left out. Those"
            " receive channels may be faulty. To keep them, pass --no-drop-outliers"
        )
    live = ~(dead | noisy)
    return scan if live.all() else mixed(scan, np.eye(len(live))[live], backend)
