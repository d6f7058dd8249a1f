"""The fitter beside a loop of SciPy's least_squares, and beside `bart mobafit`.

Both peers fit voxel by voxel, so they are timed on a sample, and that is scaled to the image. SciPy
gets its quickest method, exact derivatives and a coarse search. BART gets the fewest iterations
that bring its error within 5% of its best, and `cupyrecon fit` beside it is a whole command.
The model is T2, which every release of `mobafit` has.
"""

import argparse
import multiprocessing
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy.optimize import least_squares

import cupyrecon as cr
from benchmarks.bart import BART
from benchmarks.cases import timed
from benchmarks.fit_curves import INVERSIONS, SPIN_ECHOES, Case, relaxations
from benchmarks.sizes import sized
from cupyrecon.backend.terms import HostArray
from cupyrecon.bench.tables import markdown_table
from cupyrecon.io.readers.cfl import read_cfl
from cupyrecon.io.writers.cfl import write_cfl
from cupyrecon.resources import usable_threads

SIDE, SAMPLE, ROUNDS = sized(256, 8), sized(4096, 8), sized(5, 1)
BART_SIDE = sized(24, 4)
STARTS = np.geomspace(0.05, 10, 16)
PROJECTORS = [np.linalg.pinv(np.stack([np.ones(8), -np.exp(-INVERSIONS / t)], 1)) for t in STARTS]


def _scipy_fit(y: HostArray) -> tuple[float, float]:
    """The cost and T1 of a real or complex curve."""
    parts = np.stack([y.real, y.imag]) if np.iscomplexobj(y) else y[None]
    amplitudes = np.asarray(PROJECTORS) @ parts.T
    decays = np.exp(-INVERSIONS / STARTS[:, None])
    fitted = amplitudes[:, 0, :, None] - amplitudes[:, 1, :, None] * decays[:, None]
    best = ((fitted - parts) ** 2).sum(axis=(1, 2)).argmin()
    jacobian = np.zeros((len(parts), 8, 1 + 2 * len(parts)))

    def residual(x: HostArray) -> HostArray:
        return (x[1::2, None] - x[2::2, None] * np.exp(-INVERSIONS * x[0]) - parts).ravel()

    def derivatives(x: HostArray) -> HostArray:
        decay = np.exp(-INVERSIONS * x[0])
        jacobian[..., 0] = x[2::2, None] * INVERSIONS * decay
        for n in range(len(parts)):
            jacobian[n, :, 1 + 2 * n], jacobian[n, :, 2 + 2 * n] = 1, -decay
        return jacobian.reshape(parts.size, -1)

    start = np.append(1 / STARTS[best], amplitudes[best].T)
    found = least_squares(residual, start, derivatives, method="lm", xtol=1e-4, ftol=1e-4)
    return found.cost, 1 / found.x[0]


def _scipy_t1(y: HostArray) -> float:
    if np.iscomplexobj(y):
        return _scipy_fit(y)[1]
    signs = (np.where(np.arange(8) < y.argmin() + n, -1, 1) for n in (0, 1))
    return min(_scipy_fit(y * own) for own in signs)[1]


def _median_seconds(call: Callable[[], object]) -> float:
    def once() -> float:
        began = time.perf_counter()
        call()
        return time.perf_counter() - began

    call()
    return statistics.median(once() for _ in range(ROUNDS))


def _error(values: HostArray, truth: HostArray) -> float:
    return float(np.median(np.abs(np.nan_to_num(values.ravel() / truth) - 1)))


def _beside_scipy(name: str, case: Case, y: HostArray) -> list[str]:
    series, truth = y.reshape(8, SIDE, SIDE), case.truth["T1"]
    ours = _median_seconds(lambda: cr.fit(series, case.model, **case.arguments))
    sample = list(y[:, :SAMPLE].T)
    with multiprocessing.get_context("fork").Pool(usable_threads()) as pool:
        theirs = _median_seconds(lambda: pool.map(_scipy_t1, sample)) * SIDE**2 / SAMPLE
    alone = _median_seconds(lambda: [_scipy_t1(own) for own in sample[::4]]) * SIDE**2 / SAMPLE * 4
    found = cr.fit(y, case.model, **case.arguments).maps["T1"][:SAMPLE]
    errors = (_error(own, truth[:SAMPLE]) for own in (found, np.array([*map(_scipy_t1, sample)])))
    ratios = f"{alone / ours:.0f}× (on all cores, {theirs / ours:.0f}×)"
    return [name, "SciPy", f"{ours:.3f}", f"{alone:.2f}", ratios, *(f"{e:.2%}" for e in errors)]


def _beside_bart(name: str, case: Case, y: HostArray, folder: Path) -> list[str]:
    key, truth = next(iter(case.truth.items()))
    write_cfl(folder / "y.cfl", y.reshape(-1, SIDE, SIDE), (5, 0, 1))
    write_cfl(folder / "s.cfl", y[:, : BART_SIDE**2].reshape(-1, BART_SIDE, BART_SIDE), (5, 0, 1))
    write_cfl(folder / "t.cfl", SPIN_ECHOES, (5,))
    runs = []
    for steps in sized((3, 5, 8, 12, 20), (3,)):
        seconds = timed(BART, "mobafit", "-T", "-i", steps, *(folder / n for n in "tsc"))
        rate = read_cfl(folder / "c.cfl").squeeze()[..., 1].real
        runs.append(
            (
                _error(1 / np.where(rate > 0, rate, np.inf), truth[: BART_SIDE**2]),
                seconds * (SIDE / BART_SIDE) ** 2,
            )
        )
    error, theirs = next(run for run in runs if run[0] <= 1.05 * min(runs)[0])
    command = [sys.executable, "-m", "cupyrecon", "fit", folder / "y.cfl", folder / "map.npy", "-q"]
    command += ["--model", case.model, "--times", ",".join(map(str, SPIN_ECHOES)), "--overwrite"]
    ours = _median_seconds(lambda: subprocess.run(command, check=True, capture_output=True))
    errors = (f"{own:.2%}" for own in (_error(np.load(folder / f"map_{key}.npy"), truth), error))
    return [name, "BART", f"{ours:.3f}", f"{theirs:.2f}", f"{theirs / ours:.1f}×", *errors]


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    every, rng, rows = relaxations(SIDE**2, np.random.default_rng(0)), np.random.default_rng(1), []
    for name in ("t1-inversion, complex", "t1-inversion, magnitudes"):
        rows.append(_beside_scipy(name, every[name], every[name].noisy(0.01, rng)))
    for name in ("t2, complex",) if shutil.which(BART) else ():
        with tempfile.TemporaryDirectory() as folder:
            rows.append(_beside_bart(name, every[name], every[name].noisy(0.01, rng), Path(folder)))
    header = ["fit", "peer", "ours, s", "theirs, s", "ratio", "our error", "theirs"]
    print(markdown_table(header, rows))


if __name__ == "__main__":
    main()
