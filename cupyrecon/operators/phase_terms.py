"""The phases of `Physics` as a few terms, each a factor on the samples times one on the image.

Let uⱼ(r) be the phase factor of voxel r, in any slice, at sample j. The terms are its values
P_l(r) at a few chosen samples, and real shares β that interpolate between those:

    uⱼ(r) = gⱼ Σ_l β_l(j) P_l(r),    conj(uⱼ(r′)) uⱼ(r) = Σ_l β_l(j) conj(P_l(r′)) P_l(r).

The first gives the forward operator. The second makes the normal operator a sum of convolutions,
one for each term. For off-resonance that is the Toeplitz form of time segmentation (Fessler and
others, "Toeplitz-based iterative image reconstruction for MRI with correction for magnetic field
inhomogeneity", 2005).
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cupyrecon.backend.terms import HostArray, squared
from cupyrecon.errors import InputError
from cupyrecon.operators.physics import Physics

# The most by which either sum errs, for any voxels and sample time. On the spirals of
# benchmarks/off_resonance.py, a tenth of it gains under 0.05 dB.
TOLERANCE = 1e-3
MOST_TURNS = 100  # of phase that two voxels gain on each other during a readout
_PHASE_TOLERANCE = 3e-4  # slices' phases that differ by rounding alone need no term
_TESTED_TIMES = 16  # for each term
_EDGE_WEIGHT = 0.3  # few pairs of voxels differ by the field's whole range, so those count less


@dataclass(frozen=True)
class Term:
    shares: HostArray  # β: real, and broadcasts to (frames, *samples)
    factor: HostArray  # P: broadcasts to (slices, *grid)


@dataclass(frozen=True)
class PhaseTerms:
    terms: Sequence[Term]
    common: HostArray  # g: broadcasts to (frames, *samples)

    def times(self, other: "PhaseTerms") -> "PhaseTerms":
        pairs = itertools.product(self.terms, other.terms)
        terms = [Term(a.shares * b.shares, a.factor * b.factor) for a, b in pairs]
        return PhaseTerms(terms, self.common * other.common)


class TimeSegments:
    """exp(2πi f t) = Σ_l β_l(t) exp(2πi f τ_l), within `tolerance`, for |f| up to `band` Hz and t
    from `first` to `last`. The times τ are the `nodes`, and as few as will do."""

    def __init__(
        self, band: float, first: float, last: float, tolerance: float = TOLERANCE
    ) -> None:
        turns = band * (last - first)
        self._frequencies = np.linspace(0, band, 32 + math.ceil(8 * turns))
        self._weights = np.tile(np.linspace(1, _EDGE_WEIGHT, len(self._frequencies)), 2)[:, None]
        self._middle = (first + last) / 2
        for count in itertools.count(1 + math.floor(2 * turns)):
            even = np.linspace(-1, 1, count) if count > 1 else np.zeros(1)
            # Chebyshev's nodes suit a few turns best, and even ones many.
            crowding = min(1.0, 1.2 / (1 + turns) ** 0.4)
            places = even + crowding * (np.sin(np.pi / 2 * even) - even)
            self.nodes = self._middle + (last - first) / 2 * places
            self._fit = np.linalg.pinv(self._weights * self._waves(self.nodes), rcond=1e-9)
            if self._error(np.linspace(first, last, 1 + _TESTED_TIMES * count)) <= tolerance:
                return

    def _waves(self, times: HostArray) -> HostArray:
        angles = 2 * np.pi * np.outer(self._frequencies, times - self._middle)
        return np.concatenate([np.cos(angles), np.sin(angles)])

    def _error(self, times: HostArray) -> float:
        missed = self._waves(self.nodes) @ self.shares(times) - self._waves(times)
        return float(np.hypot(*np.split(missed, 2)).max())

    def shares(self, times: HostArray) -> HostArray:
        """β: (nodes, *the shape of `times`)."""
        distinct, place = np.unique(times, return_inverse=True)
        runs = np.array_split(distinct, 1 + len(distinct) // 4096)
        shares = np.hstack([self._fit @ (self._weights * self._waves(run)) for run in runs])
        return np.asarray(shares[:, place.reshape(times.shape)])


def _require_few_turns(field_map: HostArray, times: HostArray) -> None:
    """Of the phase that any two voxels gain on each other over these sample times."""
    turns = float(np.ptp(field_map) * np.ptp(times))
    if turns > MOST_TURNS:
        raise InputError(
            f"the field map spans {np.ptp(field_map):.4g} Hz and a readout {np.ptp(times):.4g} s,"
            f" which makes {turns:.0f} turns of phase, and at most {MOST_TURNS} are taken. Check"
            " that the map is in Hz, and the times in seconds"
        )


def _where_taken(values: HostArray, taken: HostArray) -> HostArray:
    """For each of `values`, whether some sample that it broadcasts to was taken."""
    shared = tuple(axis for axis, size in enumerate(values.shape) if size == 1)
    return np.broadcast_to(taken.any(axis=shared, keepdims=True), values.shape)


def time_terms(field_map: HostArray, times: HostArray, taken: HostArray) -> PhaseTerms:
    """The middle of the field's range goes into g, so a uniform field needs one term."""
    used = times[_where_taken(times, taken)]
    _require_few_turns(field_map, used)
    middle, first, last = (field_map.max() + field_map.min()) / 2, used.min(), used.max()
    segments = TimeSegments(float(np.ptp(field_map)), first, last)
    shares = segments.shares(np.clip(times, first, last))
    factors = (np.exp(-2j * np.pi * (field_map - middle) * node) for node in segments.nodes)
    terms = [Term(*pair) for pair in zip(shares, factors, strict=True)]
    return PhaseTerms(terms, np.exp(-2j * np.pi * middle * times))


def _spanning(columns: HostArray) -> list[int]:
    """Some of the columns, of which all others are mixes: by Gram and Schmidt, with pivoting."""
    left, chosen = columns.copy(), []
    while (sizes := squared(left).sum(axis=0)).max() > _PHASE_TOLERANCE**2 * len(columns):
        chosen.append(int(sizes.argmax()))
        unit = left[:, chosen[-1]] / math.sqrt(sizes.max())
        left -= np.outer(unit, unit @ left)
    return chosen


def slice_terms(phases: HostArray, taken: HostArray, ndim: int) -> PhaseTerms:
    """Exact. There is a term for each pattern of phases, but for n slices never over n² − n + 1.

    CAIPIRINHA with n patterns takes n terms, and phases that are any multiple of the slice's
    number take 2n − 1. The first slice's phase goes into g. `ndim` is the grid's.
    """
    used = _where_taken(phases[0], taken)
    angles = (phases - phases[0])[:, used]
    # Readouts repeat one pattern for many samples, and sorting them all would be slow.
    is_new = np.append(True, (angles[:, 1:] != angles[:, :-1]).any(axis=0))
    patterns = np.exp(1j * angles[:, is_new])
    rows, columns = np.triu_indices(len(phases))
    products = patterns[rows].conj() * patterns[columns]
    products = np.concatenate([products.real, products.imag])
    chosen = _spanning(products)
    shares = np.zeros((len(chosen), *used.shape))
    shares[:, used] = (np.linalg.pinv(products[:, chosen]) @ products)[:, np.cumsum(is_new) - 1]
    factors = patterns.T[chosen].reshape(len(chosen), -1, *[1] * ndim)
    terms = [Term(*pair) for pair in zip(shares.round(12), factors, strict=True)]
    return PhaseTerms(terms, np.exp(1j * phases[0]))


def overlaps(slices: PhaseTerms) -> list[tuple[HostArray, HostArray]]:
    """Pairs (β, γ) for which Σ β(j) γ(i) is |⟨uᵢ, uⱼ⟩|² / n², for the n slices' phase factors u.

    That is how far two samples at one point of k-space repeat each other.
    """
    patterns = np.array([term.factor.ravel() for term in slices.terms])
    alike = squared(patterns.conj() @ patterns.T) / patterns.shape[1] ** 2
    shares = np.array([term.shares for term in slices.terms])
    return list(zip(shares, np.tensordot(alike, shares, 1), strict=True))


def phase_terms(physics: Physics, taken: HostArray, ndim: int) -> tuple[PhaseTerms, PhaseTerms]:
    """All terms, and those of the slices alone. `taken` broadcasts to (frames, *samples)."""
    one = np.ones((1,) * taken.ndim)
    slices = PhaseTerms([Term(one, np.ones((1,) * (1 + ndim)))], one)
    if physics.slice_phases is not None:
        slices = slice_terms(physics.slice_phases, taken, ndim)
    if physics.field_map is None:
        return slices, slices
    assert physics.sample_times is not None
    return slices.times(time_terms(physics.field_map, physics.sample_times, taken)), slices
