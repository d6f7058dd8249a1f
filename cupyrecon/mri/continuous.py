"""Simulated continuous scans, in which the body differs from each readout to the next.

The body at any moment is a weighted sum of a few images, so each of those is transformed once.
"""

import functools
import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from cupyrecon.backend import NumpyBackend
from cupyrecon.backend.terms import HostArray
from cupyrecon.mri.part import Auxiliary, ScanPart
from cupyrecon.mri.phantoms import TISSUES, beating_chest, bolus, head_tissues
from cupyrecon.mri.physiology import Physiology
from cupyrecon.mri.sampling import golden_spokes
from cupyrecon.mri.simulation import complex_noise, ring_of_coils
from cupyrecon.operators.noncartesian import NonCartesianEncoding

_DEEPEST_BREATH = 1.2  # times the usual one


@dataclass(frozen=True, kw_only=True)
class ContinuousScan:
    size: int = 128
    readouts: int = 6000
    readout_seconds: float = 0.003
    coils: int = 8
    noise: float = 0.01  # its deviation in one sample, over the images' RMS
    seed: int = 0

    @property
    def times(self) -> HostArray:
        return np.arange(self.readouts) * self.readout_seconds

    @functools.cached_property
    def sens(self) -> HostArray:
        return ring_of_coils(self.coils, (self.size, self.size)).astype(np.complex64)

    @property
    def spokes(self) -> HostArray:
        """At the golden angle: (readouts, samples, 2)."""
        return np.asarray(golden_spokes(1, self.readouts, (self.size, self.size))[0])

    def _sampled(
        self, terms: Iterable[tuple[HostArray, HostArray]], traj: HostArray, rms: float
    ) -> HostArray:
        """(coils, readouts, samples). Each term is an image, and its weight at each readout."""
        kspace = np.zeros((self.coils, *traj.shape[:2]), np.complex64)
        for image, weights in terms:
            seen = np.flatnonzero(weights)
            encoding = NonCartesianEncoding(
                (1, *image.shape), traj[None, seen], None, self.sens, NumpyBackend(), np.complex64
            )
            kspace[:, seen] += encoding.forward(image[None])[0] * weights[seen, None]
        noise = complex_noise(kspace.shape, np.random.default_rng(self.seed))
        return kspace + self.noise * rms / math.sqrt(2) * noise


def _shares(places: HostArray, knot: int, period: float = math.inf) -> HostArray:
    """The weight of a `knot` in linear interpolation at these places."""
    distances = np.abs(places - knot)
    return np.asarray(np.maximum(0, 1 - np.minimum(distances, period - distances)))


@dataclass(frozen=True, kw_only=True)
class FreeBreathing(ContinuousScan):
    """A chest with an uneven heartbeat and breath. Rates are per minute."""

    heart_rate: float = 70
    variation: float = 0.15  # the most that a beat's length differs from the mean, as a share
    premature: tuple[int, ...] = ()  # beats that are cut short, and followed by a pause
    breath_rate: float = 15
    breath_depth: float = 1.0
    uptake: bool = False  # a bolus of contrast passes
    settling: float = 0.0  # the signal starts this much above its steady state
    states: tuple[int, int] = (32, 7)  # the phases and depths that the body is drawn at

    def _cycle_starts(self, rate: float, variation: float, stream: int) -> HostArray:
        rng, period = np.random.default_rng([self.seed, stream]), 60 / rate
        lengths = 1 + variation * rng.uniform(-1, 1, int(2 * self.times[-1] / period) + 4)
        for beat in self.premature if stream == 1 else ():
            lengths[beat : beat + 2] = 0.55, 1.45
        return np.asarray((np.cumsum([0, *lengths]) - lengths[0] * rng.random()) * period)

    @functools.cached_property
    def r_waves(self) -> HostArray:
        return self._cycle_starts(self.heart_rate, self.variation, 1)

    @functools.cached_property
    def phase(self) -> HostArray:
        """For each readout, the share of its heartbeat that has passed."""
        return np.asarray(np.interp(self.times, self.r_waves, np.arange(len(self.r_waves))) % 1)

    @functools.cached_property
    def inhaled(self) -> HostArray:
        """For each readout: 0 in expiration, where the body rests longest, and about 1 at most."""
        starts = self._cycle_starts(self.breath_rate, 0.2, 2)
        breaths = np.interp(self.times, starts, np.arange(len(starts)))
        depths = np.random.default_rng([self.seed, 3]).uniform(0.8, _DEEPEST_BREATH, len(starts))
        return np.asarray(depths[breaths.astype(int)] * np.sin(np.pi * breaths) ** 4)

    @functools.cached_property
    def contrast(self) -> HostArray:
        shares = np.arange(self.readouts) / self.readouts
        return np.array([bolus(share, 0.15, 0.2) * self.uptake for share in shares])

    def image(self, phase: float, inhaled: float, contrast: float = 0.0) -> HostArray:
        return beating_chest(self.size, phase, inhaled * self.breath_depth, contrast)

    def _terms(self) -> Iterable[tuple[HostArray, HostArray]]:
        (phases, depths), step = self.states, _DEEPEST_BREATH / (self.states[1] - 1)
        gains = 1 + self.settling * np.exp(-self.times / 0.5)
        for phase, depth, contrast in itertools.product(*map(range, (phases, depths, 2))):
            weights = gains * (self.contrast if contrast else 1 - self.contrast)
            weights *= _shares(self.phase * phases, phase, phases)
            weights *= _shares(self.inhaled / step, depth)
            if weights.any():
                yield self.image(phase / phases, depth * step, contrast), weights

    def scan(self, traj: HostArray | None = None) -> ScanPart:
        """One frame of golden-angle spokes, or of these readouts: (readouts, samples, 2)."""
        traj, still = self.spokes if traj is None else traj, self.image(0, 0)
        kspace = self._sampled(self._terms(), traj, float(np.sqrt(np.mean(still**2))))
        timing = Auxiliary(physiology=Physiology(readout_seconds=self.readout_seconds))
        return ScanPart(kspace[None], traj=traj[None], shape=still.shape, auxiliary=timing)


@dataclass(frozen=True, kw_only=True)
class InversionRecovery(ContinuousScan):
    """A head, read with small flips after one inversion (Look and Locker's method)."""

    readouts: int = 1000
    readout_seconds: float = 0.004
    flip_degrees: float = 6.0

    def _recoveries(self, t1: HostArray) -> HostArray:
        """M / M₀ = s − (1 + s) exp(−t / T1*), with s = T1* / T1: (readouts, len(t1))."""
        rate = 1 / t1 - np.log(np.cos(np.radians(self.flip_degrees))) / self.readout_seconds
        steady = 1 / (rate * t1)
        return np.asarray(steady - (1 + steady) * np.exp(-self.times[:, None] * rate))

    def basis(self, curves: int = 4) -> HostArray:
        """The principal components of recoveries with T1 from 0.1 to 5 s: (readouts, curves)."""
        dictionary = self._recoveries(np.geomspace(0.1, 5, 200))
        return np.asarray(np.linalg.svd(dictionary, full_matrices=False)[0][:, :curves])

    @functools.cached_property
    def tissues(self) -> tuple[HostArray, HostArray]:
        """Their curves (readouts, tissues), and images. The series is the product of the two."""
        t1, density = np.transpose(list(TISSUES.values()))
        return self._recoveries(t1) * density, head_tissues(self.size)

    def scan(self) -> ScanPart:
        """With one golden-angle spoke in each frame."""
        (curves, images), traj = self.tissues, self.spokes
        gram = np.tensordot(images, images, ((1, 2), (1, 2))) / images[0].size
        rms = math.sqrt(np.sum(gram * (curves.T @ curves)) / len(curves))
        kspace = self._sampled(zip(images, curves.T, strict=True), traj, rms)
        return ScanPart(
            kspace.swapaxes(0, 1)[:, :, None], traj=traj[:, None], shape=images.shape[1:]
        )
