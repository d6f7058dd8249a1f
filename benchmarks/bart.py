"""BART's locally low-rank reconstruction, run at its best."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from benchmarks.cases import Case, read_images, timed
from benchmarks.sizes import sized
from cupyrecon.backend.terms import HostArray, Shape
from cupyrecon.io.readers.cfl import read_cfl
from cupyrecon.io.writers.cfl import write_cfl

BART = os.environ.get("BART", "bart")
ITERATIONS = sized(200, 5)
# With no cropping, as a truth may have signal in its background too. For grids above 48.
MAP_COMMANDS = ("ecalib -m1 -c0", "ecalib -m1 -c0 -r 48", "caldir 48", "nlinv -i 12")
_FLAT_BEYOND = 0.06  # cycles per pixel: weighting the centre down makes BART converge sooner


def density_weights(traj: Path, grid: Shape, folder: Path) -> Path:
    points = read_cfl(traj).real
    radius = np.hypot(points[:1] / grid[0], points[1:2] / grid[1])
    write_cfl(folder / "weights.cfl", np.minimum(radius / _FLAT_BEYOND, 1) ** 0.5, tuple(range(16)))
    return folder / "weights"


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

    def run(
        self, iterations: int = ITERATIONS, maps: Path | None = None
    ) -> tuple[HostArray, float]:
        folder, traj, out = self.case.folder, self.case.traj, self.case.scratch / "bart"
        axes = 2 ** (self.case.truth.ndim - 1) - 1  # BART's flags for those of the grid
        model = f"-b {self.block} -R L:{axes}:{axes}:{self.weight}"
        flags: list[object] = [*f"-S -e -i {iterations} {model}".split()]
        if traj:
            grid = self.case.truth.shape[1:]
            flags += ["-t", traj, "-p", density_weights(traj, grid, self.case.scratch)]
        seconds = timed(BART, "pics", *flags, folder / "ksp", maps or folder / "sens", out)
        return read_images(out), seconds

    def _combined_kspace(self) -> tuple[Path, float]:
        """The time average; or, off the grid, a least-squares fit of all spokes."""
        folder, scratch = self.case.folder, self.case.scratch
        mean, coils = scratch / "mean", scratch / "coils"
        if self.case.traj is None:
            return mean, timed(BART, "avg", "-w", 1024, folder / "ksp", mean)
        for name in ("traj", "ksp"):  # frames become more spokes
            array = np.moveaxis(read_cfl(folder / name), 10, 3)
            spokes = array.reshape(*array.shape[:2], -1, array.shape[4])
            write_cfl(scratch / f"all_{name}.cfl", spokes, (0, 1, 2, 3))
        size = "{}:{}:1".format(*self.case.truth.shape[1:])
        inputs = (scratch / "all_traj", scratch / "all_ksp")
        seconds = timed(BART, "nufft", "-i", "-d", size, *inputs, coils)
        return mean, seconds + timed(BART, "fft", "-u", 3, coils, mean)

    def estimate_maps(self, command: str) -> tuple[Path, float]:
        """By one of MAP_COMMANDS, with a root sum of squares of 1."""
        (kspace, seconds), scratch = self._combined_kspace(), self.case.scratch
        image = [scratch / "image"] * command.startswith("nlinv")
        seconds += timed(BART, *command.split(), kspace, *image, scratch / "raw_maps")
        seconds += timed(BART, "normalize", 8, scratch / "raw_maps", scratch / "maps")
        return scratch / "maps", seconds
