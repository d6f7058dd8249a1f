"""BART's locally low-rank reconstruction, run at its best."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from benchmarks.cases import Case, read_images, timed
from cupyrecon.backend.terms import HostArray
from cupyrecon.io.cfl import read_cfl, write_cfl

BART = os.environ.get("BART", "bart")
ITERATIONS = 200
_FLAT_BEYOND = 0.06  # cycles per pixel: weighting the centre down makes BART converge sooner


@dataclass(frozen=True)
class Bart:
    case: Case
    weight: float = 3e-4
    block: int = 8

    @classmethod
    def tuned(cls, case: Case) -> "Bart":
        """From the case's bart.txt, "WEIGHT BLOCK"; or else by a search against the truth."""

        def run(weight: float, block: float) -> HostArray:
            return cls(case, weight, round(block)).run()[0]

        weight, block = case.tuned("bart", run, [cls.weight, cls.block], [2, 2])
        return cls(case, weight, round(block))

    def _density_weights(self, traj: Path) -> Path:
        rows, columns = self.case.truth.shape[1:]
        points = read_cfl(traj).real
        radius = np.hypot(points[:1] / rows, points[1:2] / columns)
        write_cfl(
            self.case.scratch / "weights.cfl",
            np.minimum(radius / _FLAT_BEYOND, 1) ** 0.5,
            tuple(range(16)),
        )
        return self.case.scratch / "weights"

    def run(
        self, iterations: int = ITERATIONS, maps: Path | None = None
    ) -> tuple[HostArray, float]:
        folder, traj, out = self.case.folder, self.case.traj, self.case.scratch / "bart"
        flags: list[object] = [
            "-S",
            "-e",
            "-i",
            iterations,
            "-b",
            self.block,
            "-R",
            f"L:3:3:{self.weight}",
        ]
        flags += ["-t", traj, "-p", self._density_weights(traj)] if traj else []
        seconds = timed(BART, "pics", *flags, folder / "ksp", maps or folder / "sens", out)
        return read_images(out), seconds

    def estimate_maps(self) -> tuple[Path, float]:
        """`ecalib` on the time average, or on a least-squares fit of all spokes."""
        folder, scratch, traj = self.case.folder, self.case.scratch, self.case.traj
        if traj is None:
            seconds = timed(BART, "avg", "-w", 1024, folder / "ksp", scratch / "mean")
        else:
            for name in ("traj", "ksp"):  # frames become more spokes
                array = np.moveaxis(read_cfl(folder / name), 10, 3)
                write_cfl(
                    scratch / f"all_{name}.cfl",
                    array.reshape(*array.shape[:2], -1, array.shape[4]),
                    (0, 1, 2, 3),
                )
            size = "{}:{}:1".format(*self.case.truth.shape[1:])
            seconds = timed(
                BART,
                "nufft",
                "-i",
                "-d",
                size,
                scratch / "all_traj",
                scratch / "all_ksp",
                scratch / "coils",
            )
            seconds += timed(BART, "fft", "-u", 3, scratch / "coils", scratch / "mean")
        # With no cropping: the truth has signal in its background too.
        seconds += timed(BART, "ecalib", "-m1", "-c0", scratch / "mean", scratch / "maps")
        return scratch / "maps", seconds
