"""Cases to compare on: folders of BART files, ksp, sens, truth and perhaps traj."""

import argparse
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from benchmarks.sizes import least_gain, sized
from cupyrecon.backend.terms import HostArray
from cupyrecon.bench.data import ser_db
from cupyrecon.bench.papers.common import climb
from cupyrecon.io.images import write_acquisition
from cupyrecon.io.readers.cfl import read_cfl
from cupyrecon.io.writers.cfl import write_cfl
from cupyrecon.mri.acquisition import Acquisition
from cupyrecon.mri.phantoms import perfusion_phantom
from cupyrecon.mri.simulation import simulate

CUPYRECON = [sys.executable, "-m", "cupyrecon"]
_PHANTOMS = sized([("lines",), ("golden",)], [("lines", 56, 4)])  # BART's maps need over 48 pixels


def timed(*command: object) -> float:
    """The seconds that a whole process takes."""
    began = time.perf_counter()
    run = subprocess.run(list(map(str, command)), capture_output=True, text=True)
    if run.returncode:
        sys.exit(f"{command[0]} failed: {run.stderr[-1000:]}")
    return time.perf_counter() - began


def read_images(stem: Path) -> HostArray:
    """(frames, *grid)."""
    return np.moveaxis(np.array(read_cfl(stem)).squeeze(), -1, 0)


def best_scaled(image: HostArray, truth: HostArray) -> HostArray:
    """Peers write images in scales of their own, so each is given the one that suits it best."""
    image = image.astype(complex)
    return image * np.vdot(image, truth) / np.vdot(image, image)


@dataclass(frozen=True)
class Case:
    folder: Path
    scratch: Path

    @property
    def truth(self) -> HostArray:
        return read_images(self.folder / "truth")

    @property
    def traj(self) -> Path | None:
        return self.folder / "traj" if (self.folder / "traj.cfl").exists() else None

    def peer_quality(self, image: HostArray) -> float:
        truth = self.truth
        return ser_db(best_scaled(image, truth), truth)

    def tuned(
        self,
        peer: str,
        run: Callable[..., HostArray],
        start: Sequence[float],
        factors: Sequence[float],
    ) -> list[float]:
        """The values in the case's PEER.txt; or else those with which `run` scores best."""
        if (known := self.folder / f"{peer}.txt").exists():
            return [float(word) for word in known.read_text(encoding="utf-8-sig").split()]
        values = climb(
            lambda *tried: self.peer_quality(run(*tried)), start, factors, least_gain(0.05)
        )[1]
        words = " ".join(f"{value:.3g}" for value in values)
        print(f"to skip this search, write {words} in {known}", file=sys.stderr)
        return values

    def ours(self, *flags: object, with_maps: bool = True) -> tuple[HostArray, float]:
        if with_maps:
            flags += ("--sens", self.folder / "sens")
        if self.traj:
            flags += ("--traj", self.traj)
        files = (self.folder / "ksp.cfl", self.scratch / "ours.cfl")
        seconds = timed(*CUPYRECON, "recon", *files, "--overwrite", *flags)
        return read_images(self.scratch / "ours"), seconds


def write_case(folder: Path, truth: HostArray, scan: Acquisition) -> Path:
    folder.mkdir()
    write_acquisition(folder / "ksp.cfl", scan)
    write_cfl(folder / "truth.cfl", truth, (10, *range(truth.ndim - 1)))
    for file in list(folder.glob("ksp_*")):
        file.rename(folder / file.name.removeprefix("ksp_"))
    return folder


def write_phantom(root: Path, pattern: str, size: int = 96, frames: int = 24) -> Path:
    truth = perfusion_phantom(size, frames)
    return write_case(root / f"phantom-{pattern}", truth, simulate(truth, pattern, 16, 4))


def add_case_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "cases", nargs="*", type=Path, help="case folders; by default, built-in phantoms"
    )


def open_cases(folders: list[Path]) -> Iterator[Case]:
    with tempfile.TemporaryDirectory() as scratch:
        root = Path(scratch)
        for folder in folders or [write_phantom(root, *phantom) for phantom in _PHANTOMS]:
            yield Case(folder, root)
