"""The usual orders of spokes, for scans that store no trajectory; and which one the data shows."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cupyrecon.backend.terms import HostArray, squared
from cupyrecon.compat.recipes import Recipe
from cupyrecon.mri.peak import powers_of
from cupyrecon.operators.cartesian import centred_fft

ASSUMED = "the first spoke is taken to lie along the first axis, and to turn towards the second"
PROBED = 128  # spokes that are enough to judge by
EMPTY_SHARE = 0.01  # of a projection's energy
_STARTS, _BRIGHT = 16, 0.25  # places that a probe may start at; the share of the best one's power
_LONGEST_DELAY, _MOST_SPOKES = 4, 0.75  # in samples; a share
_GOLDEN_RATIO = (1 + 5**0.5) / 2
_USUAL_SCHEMES = ("golden", "radial", *(f"tiny-golden:{n}" for n in range(3, 13)))
_RADII = (2, 3, 4, 6, 8, 11, 15)  # in samples: near the centre, where spokes lie close together
# The share of the misfit that it takes to overrule the usual form of a scheme, and the scheme.
_OTHER_FORM, _OTHER_SCHEME = 0.9, 0.5


def first_bright(count: int, read: Callable[[HostArray], HostArray], recipe: Recipe) -> int:
    """Which of so many spokes to probe from. The first may hold only noise, as before a bolus.

    `read` gives those of some numbers, as (spokes, coils, samples).
    """
    if not recipe.judges_by_brightest_frames:
        return 0
    starts = np.unique(np.linspace(0, max(0, count - PROBED // 4), _STARTS, dtype=int))
    peaks = powers_of(read(starts), 1).max(axis=1)
    return int(starts[np.argmax(peaks >= _BRIGHT * peaks.max())])


def peak_alike(spokes: HostArray) -> bool:
    """Whether most of (count, coils, samples) peak at one sample, which is then the centre.

    Those of tags, of a phase ramp and of a point each peak elsewhere.
    """
    peaks = powers_of(spokes, 1).argmax(axis=1)
    return bool(np.mean(np.abs(peaks - np.median(peaks)) <= _LONGEST_DELAY) > _MOST_SPOKES)


def angles_of(scheme: str, number: HostArray, per_turn: int) -> list[HostArray]:
    """The angles of the spokes with these numbers, in each form that `scheme` has.

    Golden spokes turn by π / (τ + N − 1) (Wundrak and others, 2015), with N = 1 unless tiny. Some
    sequences keep that angle below π. Radial ones spread `per_turn` spokes evenly over half a
    turn, over a whole one, or over half a turn with every other one reversed.
    """
    if scheme == "radial":
        step = np.pi / per_turn
        return [number * step, number * 2 * step, number * (step + np.pi)]
    angles = number * np.pi / (_GOLDEN_RATIO + int(scheme.partition(":")[2] or 1) - 1)
    return [angles, angles % np.pi]


def spoke_points(angles: HostArray, radii: HostArray) -> HostArray:
    """(*angles.shape, samples, 2), for `radii` that end in an axis of samples."""
    directions = np.stack([np.cos(angles), np.sin(angles)], axis=-1)
    return np.asarray(radii[..., None] * directions[..., None, :])


def misfit(spokes: HostArray, centre: int, angles: HostArray) -> float:
    """How badly the spokes, (count, coils, samples), fit together at these angles.

    Around a ring of r cycles per field of view, k-space has no harmonics above π r. This is what
    those leave of each ring's variance, for each degree of freedom: 1 for a wrong order.
    """
    around, misfits = np.append(angles, angles + np.pi), []
    for radius in _RADII:
        highest = math.ceil(np.pi * radius / 2)  # spokes are usually oversampled twice
        if radius > min(centre, spokes.shape[-1] - 1 - centre) or 2 * highest + 1 > len(angles):
            break
        ring = np.nan_to_num(np.concatenate(spokes[..., [centre + radius, centre - radius]].T, 1).T)
        ring = ring.astype(complex) - ring.mean(axis=0)
        harmonics = np.exp(1j * np.outer(around, np.arange(-highest, highest + 1)))
        weights, _, rank, _ = np.linalg.lstsq(harmonics, ring, rcond=1e-3)
        if variance := squared(ring).sum() / (len(ring) - 1):
            misfits.append(
                squared(ring - harmonics @ weights).sum() / (len(ring) - rank) / variance
            )
    return float(np.exp(np.log(np.maximum(misfits, 1e-4)).mean())) if misfits else 1.0


@dataclass(frozen=True)
class Verdict:
    form: int  # of the scheme that was asked for
    likeliest: str  # of that and the usual schemes
    doubt: str | None


def judge(
    scheme: str, spokes: HostArray, centre: int, forms: Callable[[str], list[HostArray]]
) -> Verdict:
    """`forms` gives the spokes' angles in each form that a scheme may take, the usual one first."""
    names = dict.fromkeys((scheme, *_USUAL_SCHEMES))
    misfits = {name: [misfit(spokes, centre, own) for own in forms(name)] for name in names}
    own, best = misfits[scheme], min(misfits, key=lambda name: min(misfits[name]))
    form = next(n for n, value in enumerate(own) if _OTHER_FORM * value <= min(own))
    if min(misfits[best]) > _OTHER_SCHEME * own[form]:
        return Verdict(form, scheme, None)
    doubt = (
        f"the spokes do not seem to follow the angles of --traj {scheme}. The data fits --traj"
        f" {best} better"
    )
    return Verdict(form, best, doubt)


def share_outside(readouts: HostArray, oversampling: float) -> float:
    """Of the projections of (count, coils, samples): the share of the energy that lies outside a
    field of view this much narrower than theirs."""
    profile = powers_of(centred_fft(np.nan_to_num(readouts), (2,), inverse=True), 1).sum(axis=0)
    offsets = np.abs(np.arange(len(profile)) - len(profile) // 2)
    outside = offsets > len(profile) / (2 * oversampling)
    return float(profile[outside].sum() / (profile.sum() or 1))


def oversampling_of(spokes: HostArray) -> float:
    """2 if the body lies within half of the spokes' field of view; otherwise 1, which keeps all."""
    return 2.0 if share_outside(spokes, 2) < EMPTY_SHARE else 1.0
