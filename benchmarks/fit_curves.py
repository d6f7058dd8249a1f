"""Curves of each signal model, from formulas that share nothing with the package."""

import itertools
from dataclasses import dataclass, field
from typing import Any

import numpy as np

MOLLI = np.array([0.1, 1.1, 2.1, 3.1, 4.1, 0.18, 1.18, 2.18])
INVERSIONS = np.array([0.05, 0.15, 0.3, 0.6, 1.0, 1.6, 2.6, 4.5])
RECOVERIES = np.array([0.05, 0.1, 0.2, 0.3, 0.5, 0.7, 1.0, 2.0, 3.0, 5.0])
DEGREES, TR = np.array([2.0, 5, 10, 15, 20]), 0.005
SPIN_ECHOES, GRADIENT_ECHOES = 0.012 * np.arange(1, 13), 0.002 + 0.004 * np.arange(10)
UPTAKE, ARRIVAL = 2.0 * np.arange(150), 24.0


@dataclass(frozen=True)
class Case:
    model: str
    clean: np.ndarray  # (frames, voxels)
    truth: dict[str, np.ndarray]
    arguments: dict[str, Any] = field(default_factory=dict)
    kind: str = "real"  # or "complex" or "magnitude"

    def noisy(self, share: float, rng: np.random.Generator) -> np.ndarray:
        """The noise's deviation, in each component, is this share of a voxel's largest value."""
        sigma = share * np.abs(self.clean).max(axis=0)
        real, imaginary = sigma * rng.normal(size=(2, *self.clean.shape))
        if self.kind == "real":
            return self.clean + real
        turned = self.clean * np.exp(2j * np.pi * rng.random(len(sigma))) + real + 1j * imaginary
        return turned if self.kind == "complex" else np.abs(turned)


def spoiled(t1: Any, degrees: Any, tr: float = TR) -> np.ndarray:
    kept, angle = np.exp(-tr / t1), np.radians(degrees)
    return np.asarray(np.sin(angle) * (1 - kept) / (1 - kept * np.cos(angle)))


def plasma(seconds: np.ndarray) -> np.ndarray:
    """A first pass and a slow washout, from time 0."""
    t = np.maximum(seconds, 0)
    return 7 * (t / 10) ** 3 * np.exp(3 - 0.3 * t) + 1.6 * -np.expm1(-t / 12) * np.exp(-t / 400)


def tofts(times: np.ndarray, aif: np.ndarray, ktrans: Any, ve: Any, vp: Any = 0.0) -> np.ndarray:
    """By the midpoint rule in steps of 0.05 s, with `aif` linear between its samples."""
    step, ktrans, ve = 0.05, *np.broadcast_arrays(np.atleast_1d(ktrans), ve)
    half = np.exp(-ktrans / ve / 60 * step / 2)
    leaked, curves = np.zeros(len(half)), [np.zeros(len(half))]
    for start, stop in itertools.pairwise(times):
        for value in np.interp(np.arange(start + step / 2, stop, step), times, aif):
            leaked = (leaked * half + ktrans / 60 * step * value) * half
        curves.append(leaked)
    return np.array(curves) + vp * aif[:, None]


def relaxations(voxels: int, rng: np.random.Generator) -> dict[str, Case]:
    t1, t2 = rng.uniform(0.3, 2.0, voxels), rng.uniform(0.03, 0.15, voxels)
    t2star, b0 = rng.uniform(0.008, 0.05, voxels), rng.uniform(-110, 110, voxels)
    b1, apparent = rng.uniform(0.8, 1.2, voxels), t1 / rng.uniform(1.1, 1.4, voxels)
    echoes = GRADIENT_ECHOES[:, None]
    clean = {
        "t1-inversion": (1 - 1.9 * np.exp(-INVERSIONS[:, None] / t1), INVERSIONS, {"T1": t1}),
        "t1-look-locker": (
            1 - (1 + t1 / apparent) * np.exp(-MOLLI[:, None] / apparent),
            MOLLI,
            {"T1": t1, "T1star": apparent},
        ),
        "t1-saturation": (1 - np.exp(-RECOVERIES[:, None] / t1), RECOVERIES, {"T1": t1}),
        "t1-flip-angles": (spoiled(t1, DEGREES[:, None] * b1), None, {"T1": t1}),
        "t2": (np.exp(-SPIN_ECHOES[:, None] / t2), SPIN_ECHOES, {"T2": t2}),
        "t2star": (
            np.exp(-echoes / t2star - 2j * np.pi * b0 * echoes),
            GRADIENT_ECHOES,
            {"T2star": t2star, "B0": b0},
        ),
    }
    cases = {}
    for model, (curves, times, truth) in clean.items():
        given = {"flip_angles": DEGREES, "tr": TR, "b1": b1} if times is None else {"times": times}
        cases[f"{model}, complex"] = Case(model, curves, truth, given, "complex")
        truth = {name: own for name, own in truth.items() if name != "B0"}
        cases[f"{model}, magnitudes"] = Case(model, curves, truth, given, "magnitude")
    return cases


def _kinetics(voxels: int, rng: np.random.Generator) -> dict[str, Case]:
    ktrans, ve, vp = rng.uniform([0.05, 0.15, 0.02], [0.6, 0.6, 0.1], (voxels, 3)).T
    aif, t1 = plasma(UPTAKE - ARRIVAL), rng.uniform(0.9, 1.6, voxels)
    truth, given = {"Ktrans": ktrans, "ve": ve}, {"times": UPTAKE, "aif": aif}
    with_plasma = tofts(UPTAKE, aif, ktrans, ve, vp)
    signal = spoiled(1 / (1 / t1 + 4.5 * with_plasma), 20.0)
    sequence = {"t1": t1, "tr": TR, "flip_angles": 20, "relaxivity": 4.5}
    return {
        "tofts": Case("tofts", tofts(UPTAKE, aif, ktrans, ve), truth, given),
        "extended-tofts": Case("extended-tofts", with_plasma, truth | {"vp": vp}, given),
        "extended-tofts, signal": Case(
            "extended-tofts", signal, truth | {"vp": vp}, given | sequence, "magnitude"
        ),
    }


def _uptake(voxels: int, rng: np.random.Generator) -> Case:
    """Gamma variates, which peak 20 to 60 s after their arrival."""
    rise, height = rng.uniform([20, 0.5], [60, 2.0], (voxels, 2)).T
    t = np.maximum(UPTAKE[:, None] - ARRIVAL, 0) / rise
    above, steepest = height * t**3 * np.exp(3 - 3 * t), 1 - 3**-0.5
    slope = height / rise * 3 * steepest**2 * (1 - steepest) * np.exp(3 - 3 * steepest)
    truth = {"peak": height, "upslope": slope, "time_to_peak": ARRIVAL + rise}
    truth["area"] = np.trapezoid(above, UPTAKE, axis=0)
    return Case("enhancement", 1 + above, truth, {"times": UPTAKE})


def cases(voxels: int, seed: int = 0) -> dict[str, Case]:
    rng = np.random.default_rng(seed)
    speed = rng.uniform(0.2, 1.2, voxels)
    flow = np.exp(1j * np.pi / 1.5 * np.outer([0, 1], speed))
    return {
        **relaxations(voxels, rng),
        "velocity": Case("velocity", flow, {"velocity": speed}, {"venc": 1.5}, "complex"),
        **_kinetics(voxels, rng),
        "enhancement": _uptake(voxels, rng),
    }
