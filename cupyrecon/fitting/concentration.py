"""From the signal of a spoiled gradient echo to the concentration of a contrast agent."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from cupyrecon.backend.terms import Array
from cupyrecon.fitting.linear import dot, energy

T1, B1 = "t1", "b1"  # what may be known of a voxel


def spoiled_signal(xp: Any, tr: Array, t1: Array, radians: Array) -> Array:
    """sin α · (1 − E) / (1 − E cos α), with E = exp(−TR/T1)."""
    kept = xp.exp(-tr / t1)
    return xp.sin(radians) * (1 - kept) / (1 - kept * xp.cos(radians))


@dataclass(frozen=True)
class Converted:
    """Concentrations in mmol/l, and how the signal's noise passes into them."""

    values: Array  # (frames, voxels)
    by_signal: Array  # ∂C/∂S
    by_baseline: Array  # ∂C/∂S₀, where S₀ is the signal before the bolus
    weights: Array  # of each frame in S₀, (frames, 1)

    def variance(self, influence: Array) -> Array:
        """Of ⟨influence, C⟩, if the signal's noise is 1. An error of S₀ moves all frames."""
        return energy(influence * self.by_signal + self.weights * dot(influence, self.by_baseline))


@dataclass(frozen=True)
class Conversion:
    """Inverts `spoiled_signal` for 1/T1 = 1/T1₀ + relaxivity · C. The echo time is taken to be so
    short that T2* does not matter. A signal beyond what any T1 gives becomes NaN."""

    tr: float
    degrees: float
    relaxivity: float  # in l/(mmol·s)
    baseline: slice  # the frames before the bolus

    def __call__(self, xp: Any, signal: Array, known: Mapping[str, Array]) -> Converted:
        radians = np.radians(self.degrees).item() * known.get(B1, xp.ones(1))
        weights = xp.zeros((len(signal), 1))
        weights[self.baseline] = 1 / len(range(len(signal))[self.baseline])
        baseline, cosine = dot(weights, signal), xp.cos(radians)
        # The signal over that of full recovery, for each unit of signal.
        gain = spoiled_signal(xp, self.tr, known[T1], radians) / xp.sin(radians) / baseline
        share = xp.where(signal * gain < 1, signal * gain, np.nan)
        rate = xp.log((1 - share * cosine) / (1 - share)) / self.tr
        by_share = (1 / (1 - share) - cosine / (1 - share * cosine)) / (self.tr * self.relaxivity)
        values = (rate - 1 / known[T1]) / self.relaxivity
        return Converted(values, by_share * gain, -by_share * share / baseline, weights)
