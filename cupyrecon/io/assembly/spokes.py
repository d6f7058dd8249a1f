"""The usual orders of spokes, for scans that store no trajectory; and which one the data shows."""

import re
from collections.abc import Mapping

import numpy as np

from cupyrecon.backend.terms import HostArray
from cupyrecon.mri.peak import powers_of
from cupyrecon.operators.cartesian import centred_fft

SCHEME = re.compile(r"golden|radial|tiny-golden:[1-9][0-9]{0,2}", re.IGNORECASE)
ASSUMED = "the first spoke is taken to lie along the first axis, and to turn towards the second"
EMPTY_SHARE = 0.01  # of a projection's energy
_GOLDEN_RATIO = (1 + 5**0.5) / 2
_USUAL_SCHEMES = ("golden", "radial", *(f"tiny-golden:{n}" for n in range(3, 13)))
_RADII = np.arange(2, 7)  # in samples: near the centre, where spokes lie close together
_CLEARLY_SMOOTHER = 0.5


def angles_of(scheme: str, number: HostArray, per_turn: int) -> list[HostArray]:
    """The angles of the spokes with these numbers, in each form that `scheme` has.

    Golden spokes turn by π / (τ + N − 1) (Wundrak and others, 2015), with N = 1 unless tiny.
    Radial ones spread `per_turn` spokes evenly over half a turn, or over a whole one.
    """
    if scheme.lower() == "radial":
        return [number * turn / per_turn for turn in (np.pi, 2 * np.pi)]
    order = int(scheme.partition(":")[2] or 1)
    return [number * np.pi / (_GOLDEN_RATIO + order - 1)]


def spoke_points(angles: HostArray, radii: HostArray) -> HostArray:
    """(*angles.shape, samples, 2), for `radii` that end in an axis of samples."""
    directions = np.stack([np.cos(angles), np.sin(angles)], axis=-1)
    return np.asarray(radii[..., None] * directions[..., None, :])


def roughness(spokes: HostArray, centre: int, angles: HostArray) -> float:
    """How unlike each other the spokes, (count, coils, samples), are that these angles make
    neighbours. It is about 1 for a wrong order, and far less for the right one."""
    radii = _RADII[(centre >= _RADII) & (centre + _RADII < spokes.shape[-1])]
    sizes = np.abs(np.concatenate([spokes[..., centre + radii], spokes[..., centre - radii]]))
    sizes = np.nan_to_num(sizes.astype(float).reshape(len(sizes), -1))
    sizes /= np.maximum(np.linalg.norm(sizes, axis=1, keepdims=True), 1e-300)
    ring = sizes[np.argsort(np.append(angles, angles + np.pi) % (2 * np.pi), kind="stable")]
    spread = 2 * ring.var(axis=0).sum()
    return (
        float(np.square(ring - np.roll(ring, 1, 0)).mean(axis=0).sum() / spread)
        if spread > 1e-9
        else 1.0
    )


def smoothest(
    spokes: HostArray, centre: int, orders: Mapping[str, list[HostArray]]
) -> tuple[str, int]:
    """The scheme and form that fit the spokes. An earlier one holds unless clearly beaten."""
    best, least = ("", 0), np.inf
    for scheme, forms in orders.items():
        for form, angles in enumerate(forms):
            if (own := roughness(spokes, centre, angles)) < _CLEARLY_SMOOTHER * least:
                best, least = (scheme, form), own
    return best


def rivals_of(scheme: str) -> list[str]:
    """`scheme`, then the other usual ones."""
    return list(dict.fromkeys((scheme.lower(), *_USUAL_SCHEMES)))


def misfit_of_scheme(given: str, best: str) -> str | None:
    if best == given.lower():
        return None
    return f"the spokes are not in the order of --traj {given}. That of --traj {best} fits better"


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
