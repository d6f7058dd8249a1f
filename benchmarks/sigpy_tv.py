"""SigPy's primal-dual solver with total variation in space and time. It has no low-rank model."""

import time
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from benchmarks.cases import Case
from benchmarks.sizes import sized
from cupyrecon import load
from cupyrecon.backend.terms import HostArray

_SEARCH_ITERATIONS = sized(100, 2)
_GRADIENT_STEP = 0.08  # about 1/‖D‖², so that both halves of the dual share the primal step


def import_sigpy() -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of the GPU libraries that it looks for
        import sigpy.mri
    return sigpy


def _encoding(scan: Any, shape: tuple[int, ...]) -> tuple[Any, HostArray]:
    """A for the series, and the dual step of each sample: off the grid, SigPy's preconditioner."""
    sigpy, frames, steps = import_sigpy(), [], np.ones(scan.kspace.shape, np.float32)
    maps = np.array(scan.sens)
    for frame, data in enumerate(scan.kspace):
        if scan.traj is None:
            sense = sigpy.mri.linop.Sense(maps, weights=data.any(axis=0).astype(np.float32))
        else:
            points = scan.traj[frame % len(scan.traj)]
            sense = sigpy.mri.linop.Sense(maps, coord=points)
            steps[frame] = sigpy.mri.kspace_precond(np.ones_like(maps[:1]), coord=points).real
        into = sigpy.linop.Reshape(shape[1:], (1, *shape[1:]))
        frames.append(sigpy.linop.Reshape((1, *sense.oshape), sense.oshape) * sense * into)
    return sigpy.linop.Diag(frames, oaxis=0, iaxis=0), steps


@dataclass(frozen=True)
class SigPy:
    """The weights are for an image of RMS 1. `dual_step` trades against the primal step."""

    case: Case
    space_weight: float = 1e-3
    time_weight: float = 2e-3
    dual_step: float = 0.1

    @classmethod
    def tuned(cls, case: Case) -> "SigPy":
        """From the case's sigpy.txt, "SPACE TIME STEP"; or else by a search against the truth."""
        cls(case).run([1])  # its kernels compile on first use

        def run(*values: float) -> HostArray:
            return cls(case, *values).run([_SEARCH_ITERATIONS])[0][0]

        start = [cls.space_weight, cls.time_weight, cls.dual_step]
        return cls(case, *case.tuned("sigpy", run, start, [3, 3, 3]))

    def run(self, stops: Sequence[int]) -> list[tuple[HostArray, float]]:
        """The image, and the seconds since set-up began, at each of these iteration counts."""
        sigpy, folder, truth = import_sigpy(), self.case.folder, self.case.truth
        scan = load(folder / "ksp", sens=folder / "sens", traj=self.case.traj)[0]
        data = (scan.kspace / np.sqrt(np.mean(np.abs(truth) ** 2))).astype(np.complex64, order="C")
        began = time.perf_counter()
        encoding, steps = _encoding(scan, truth.shape)
        gradient = sigpy.linop.FiniteDifference(truth.shape)
        weights = np.float32([self.time_weight, self.space_weight, self.space_weight])
        steps = np.r_[steps.ravel(), np.full(3 * truth.size, _GRADIENT_STEP, np.float32)]
        app = sigpy.app.LinearLeastSquares(
            encoding,
            data,
            proxg=sigpy.prox.L1Reg(gradient.oshape, weights[:, None, None, None]),
            G=gradient,
            max_iter=stops[-1],
            solver="PrimalDualHybridGradient",
            sigma=self.dual_step * steps,
            max_power_iter=10,
            show_pbar=False,
        )
        images = []
        for iteration in range(1, stops[-1] + 1):
            app.alg.update()
            if iteration in stops:
                images.append((app.x.copy(), time.perf_counter() - began))
        return images
