"""The loop that runs any solver: history, the stopping test, callbacks and checkpoints."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cupyrecon.backend.tally import Tally, totals
from cupyrecon.backend.terms import HostArray
from cupyrecon.errors import RunError
from cupyrecon.solvers.base import Solver
from cupyrecon.solvers.checkpoint import Checkpoint

REVIEW_EVERY = 5  # iterations between looks at the history, each of which waits for the device
_DIVERGED_RMS = 1e6  # images are scaled to an RMS of about 1


@dataclass(frozen=True)
class History:
    """How a run converged. Each array has one value for each iteration.

    cost: the objective, ½‖A x − y‖² + R(x), for the image scaled to an RMS of 1. It also falls
        because the thresholds do.
    change: the relative change of the image, ‖Δx‖ / ‖x‖.
    seconds: the time since the first iteration began.

    >>> import numpy as np
    >>> import cupyrecon as cr
    >>> series = np.zeros((8, 32, 32), np.float32)
    >>> series[:, 8:24, 10:22] = np.linspace(1, 2, 8)[:, None, None]  # a block that brightens
    >>> kspace = cr.Encoding(series.shape)(series)
    >>> cr.reconstruct(kspace, method=cr.KtSLR(iterations=5)).history.change.shape
    (5,)
    """

    cost: HostArray
    change: HostArray
    seconds: HostArray

    def __len__(self) -> int:
        return len(self.cost)


def iterate(
    solver: Solver,
    iterations: int,
    tolerance: float,
    callback: Callable[[int], bool] | None = None,
    checkpoint: Checkpoint | None = None,
) -> tuple[History, str]:
    """Run `solver`. Also returns why it stopped: "tolerance", "iterations" or "callback"."""
    backend, voxels = solver.backend, solver.image().size
    restored = checkpoint.restore(solver) if checkpoint else None
    rows = np.empty((0, 3)) if restored is None else restored
    began = time.perf_counter() - (rows[-1, 2] if len(rows) else 0)
    tallies: list[Tally] = []
    clocks, reason = [], ""
    needs_reviews = bool(tolerance or callback or checkpoint or solver.steers_by_reviews)
    for done in range(len(rows) + 1, iterations + 1):
        with np.errstate(over="ignore", invalid="ignore"):  # divergence is reported below
            try:
                tallies += solver.step(done - 1)
            except np.linalg.LinAlgError as error:
                raise RunError(f"the solve diverged at iteration {done}: {error}") from error
        clocks.append(time.perf_counter() - began)
        if callback and callback(done):
            reason = "callback"
        if (done % REVIEW_EVERY or not needs_reviews) and done < iterations and not reason:
            continue
        costs, moves, sizes = totals(tallies, backend).reshape(-1, 3).T
        if not (np.isfinite(costs).all() and (sizes < voxels * _DIVERGED_RMS**2).all()):
            raise RunError(
                f"the solve diverged by iteration {done}. Check that the data, the operator and"
                " its adjoint belong together, and any weights set by hand"
            )
        changes = np.sqrt(moves / np.maximum(sizes, 1e-30))
        rows = np.vstack([rows, np.column_stack([costs, changes, clocks])])
        tallies, clocks = [], []
        if done % REVIEW_EVERY == 0 and solver.settled(rows[:, 1], tolerance):
            reason = "tolerance"
        if checkpoint and reason != "tolerance" and (reason or checkpoint.is_due()):
            checkpoint.save(solver, rows)
        if reason:
            break
    return History(*rows.T), reason or "iterations"
