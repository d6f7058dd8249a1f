"""SigPy's primal-dual solver with total variation in space and time. It has no low-rank model."""

import time
import warnings

import numpy as np

from benchmarks.cases import Case
from cupyrecon import load
from cupyrecon.backend.terms import HostArray


def run_sigpy(case: Case, weight: float, checkpoints: list[int]) -> list[tuple[HostArray, float]]:
    """The image, and the seconds since set-up began, at each of these iteration counts."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import sigpy
        import sigpy.mri

    scan = load(case.folder / "ksp", sens=case.folder / "sens", traj=case.traj)[0]
    maps, data = np.array(scan.sens), scan.kspace / np.sqrt(np.mean(np.abs(case.truth) ** 2))
    began, shape, frames = time.perf_counter(), case.truth.shape, []
    for frame in range(shape[0]):
        if scan.traj is None:
            coord, weights = None, np.broadcast_to(scan.mask, shape)[frame].astype(np.float32)
        else:  # as for BART, density weights speed it up
            coord = scan.traj[frame]
            weights = np.minimum(
                np.linalg.norm(coord / shape[1:], axis=-1) / 0.06 + 0.01, 1
            ).astype(np.float32)
        sense = sigpy.mri.linop.Sense(maps, coord=coord, weights=weights)
        data[frame] *= weights**0.5
        frames.append(
            sigpy.linop.Reshape((1, *sense.oshape), sense.oshape)
            * sense
            * sigpy.linop.Reshape(shape[1:], (1, *shape[1:]))
        )
    gradient = sigpy.linop.FiniteDifference(shape)
    app = sigpy.app.LinearLeastSquares(
        sigpy.linop.Diag(frames, oaxis=0, iaxis=0),
        data.astype(np.complex64),
        proxg=sigpy.prox.L1Reg(gradient.oshape, weight),
        G=gradient,
        max_iter=checkpoints[-1],
        solver="PrimalDualHybridGradient",
        sigma=0.05,
        max_power_iter=10,
        show_pbar=False,
    )
    images = []
    for iteration in range(1, checkpoints[-1] + 1):
        app.alg.update()
        if iteration in checkpoints:
            images.append((app.x.copy(), time.perf_counter() - began))
    return images
