"""Coils that hold no signal."""

import numpy as np

from cupyrecon.backend.base import Backend
from cupyrecon.backend.location import on_host
from cupyrecon.backend.terms import HostArray, as_sets, squared
from cupyrecon.mri.coils import mixed
from cupyrecon.mri.part import ScanPart, once_for_slice
from cupyrecon.mri.readouts import radii
from cupyrecon.mri.rough import brightest_frame, shows_bright_point

_MOST_SAMPLES = 1000  # of each region
_FLAT, _PEAKED = 3.0, 15.0  # the power at the centre over that at the edge: of noise, of an image
_LOUD = 9.0  # times the median coil's power at the edge
_FAR_SIDE = 0.1  # the share of the field of view that a coil sees least of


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


def _least_shares(scan: ScanPart) -> HostArray:
    """By the given maps, each coil's share of the signal of an object that lies far from it."""
    maps = as_sets(scan.sens, scan.grid)[0]
    maps = on_host(maps.reshape(len(maps), -1)[:, :: maps[0].size // _MOST_SAMPLES | 1])
    powers = squared(np.nan_to_num(maps.astype(complex), posinf=0, neginf=0))
    if not (lit := powers.any(axis=0)).any():
        return np.zeros(len(maps))
    return np.asarray(np.quantile(powers[:, lit] / powers[:, lit].sum(axis=0), _FAR_SIDE, axis=1))


def _broken(scan: ScanPart) -> tuple[HostArray, HostArray]:
    """For each coil: whether it holds only zeros, and whether only noise that would do harm.

    Estimated maps are near zero for a coil that merely sees nothing, so then only loud ones harm.
    """
    centre, edge = _centre_and_edge_powers(scan)
    dead = np.array(
        [not power and not scan.kspace[:, coil].any() for coil, power in enumerate(centre)]
    )
    others_see = np.median(centre[~dead]) > _PEAKED * np.median(edge[~dead])
    wanted = scan.options.drop_outliers and scan.options.recipe.drops_noisy_coils
    is_flat = (centre < _FLAT * edge) & (others_see and wanted)
    is_loud = edge > _LOUD * np.median(edge[~dead])
    should_see = np.full(len(dead), scan.sens is not None)
    if scan.options.recipe.confirms_noisy_coils:
        if (is_flat & should_see).any():
            should_see = _least_shares(scan) * centre.sum() > _PEAKED * edge
        for coil in np.flatnonzero(is_flat & (is_loud | should_see)):
            frame = brightest_frame(scan)
            is_flat[coil] = not shows_bright_point(scan, frame, slice(coil, coil + 1))
    return dead, is_flat & (is_loud | should_see)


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
