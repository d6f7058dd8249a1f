"""--basis against `bart pics -B` on inversion recovery, and an iteration's cost by frames."""

import argparse
import tempfile
import tracemalloc
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

import cupyrecon as cr
from benchmarks.bart import BART
from benchmarks.cases import CUPYRECON, read_images, timed
from benchmarks.sizes import least_gain, sized
from cupyrecon.backend.terms import HostArray
from cupyrecon.bench.papers.common import climb
from cupyrecon.io.images import write_acquisition, write_basis
from cupyrecon.io.writers.cfl import write_cfl
from cupyrecon.mri.continuous import InversionRecovery
from cupyrecon.mri.placement import Placement

LENGTHS = sized((25, 50, 100, 200), (3,))  # of BART's runs, in iterations
FRAMES = sized((200, 2000), (20, 40))  # between which an iteration's cost is compared
TUNED = (1.5e-3, 4.0, 0.06)  # the arguments of `Race.bart` that score best at the default noise


def quality(head: InversionRecovery, coefficients: HostArray, *, rescale: bool = False) -> float:
    """Of the whole series, in dB. What the basis cannot hold counts as error too."""
    curves, images = head.tissues
    images, found = (own.reshape(len(own), -1).astype(complex) for own in (images, coefficients))
    best = head.basis().T @ curves @ images
    energy = np.sum((curves.T @ curves) * (images @ images.T)).real
    found = found * (np.vdot(found, best) / np.vdot(found, found) if rescale else 1)
    error = np.linalg.norm(found - best) ** 2 + energy - np.linalg.norm(best) ** 2
    return float(10 * np.log10(energy / error))


@dataclass(frozen=True)
class Race:
    head: InversionRecovery
    folder: Path

    def write(self) -> None:
        scan = replace(self.head.scan(), placement=Placement(frame_axis="echo"))
        write_acquisition(self.folder / "ksp.cfl", replace(scan, sens=self.head.sens))
        write_basis(self.folder / "basis.cfl", self.head.basis())

    def ours(self, *options: object) -> tuple[float, float]:
        at = self.folder
        (at / "ours.cfl").unlink(missing_ok=True)
        flags = ["--traj", at / "ksp_traj", "--basis", at / "basis", "--overwrite", *options]
        flags += ["--sens", at / "ksp_sens"]
        seconds = timed(*CUPYRECON, "recon", at / "ksp.cfl", at / "ours.cfl", *flags)
        return quality(self.head, read_images(at / "ours_coefficients")), seconds

    def bart(self, weight: float, block: float, flat: float, length: int) -> tuple[float, float]:
        """Samples are weighted down within `flat` cycles per pixel, so that it converges sooner."""
        at, radius = self.folder, np.linalg.norm(self.head.spokes, axis=-1) / self.head.size
        weights = np.minimum((radius + 0.125 / self.head.size) / flat, 1) ** 0.5
        write_cfl(at / "weights.cfl", weights, (5, 1))
        flags = f"-S -e -i {length} -b {round(block)} -R L:3:3:{weight}".split()
        flags += ["-B", at / "basis", "-t", at / "ksp_traj", "-p", at / "weights"]
        seconds = timed(BART, "pics", *flags, at / "ksp", at / "ksp_sens", at / "bart")
        return quality(self.head, read_images(at / "bart"), rescale=True), seconds


def race(head: InversionRecovery, *, search: bool) -> None:
    with tempfile.TemporaryDirectory() as folder:
        case, tuned = Race(head, Path(folder)), list(TUNED)
        case.write()
        if search:
            factors, gain = [1.5, 1.3, 2], least_gain(0.05)
            tuned = climb(lambda *v: case.bart(*v, 50)[0], tuned, factors, gain)[1]
            print("BART's weight, block and flat radius:", *(f"{value:.3g}" for value in tuned))
        for length in LENGTHS:  # ours runs beside each, as the machine's speed drifts
            (score, seconds), (brief, brief_seconds) = case.ours(), case.ours("--iterations", 25)
            theirs, their_seconds = case.bart(*tuned, length)
            print(
                f"BART, {length} iterations: {theirs:.2f} dB, {their_seconds:.0f} s."
                f" Ours: {score:.2f} dB, {their_seconds / seconds:.1f}× sooner;"
                f" in 25 iterations {brief:.2f} dB, {their_seconds / brief_seconds:.1f}× sooner",
                flush=True,
            )


def iteration_cost(frames: int, head: InversionRecovery) -> tuple[float, int]:
    """The fastest iteration in seconds, and the most that an iteration allocates."""
    head = replace(head, readouts=frames, readout_seconds=4 / frames)

    def trace(at: cr.Progress) -> None:
        if at.iteration == 30:
            tracemalloc.start()
        if at.iteration == at.iterations:
            peaks.append(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()

    peaks: list[int] = []
    method = cr.KtSLR(iterations=34, tolerance=0)
    result = cr.reconstruct(
        head.scan(), sens=head.sens, basis=head.basis(), method=method, callback=trace
    )
    pairs = np.diff(result.history.seconds[:30:2])  # iterations take two kinds of block in turn
    return float(pairs.min()) / 2, peaks[0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--search", action="store_true", help="tune BART anew, on the truth")
    parser.add_argument("--noise", type=float, default=0.05)
    arguments = parser.parse_args()
    head = InversionRecovery(size=sized(192, 24), readouts=sized(1000, 100), noise=arguments.noise)
    race(head, search=arguments.search)
    runs = [[iteration_cost(frames, head) for frames in FRAMES] for _ in range(sized(3, 1))]
    short, long = np.min(runs, axis=0)
    print("{} to {} frames: {:.2f}× the time, {:.2f}× the memory".format(*FRAMES, *long / short))


if __name__ == "__main__":
    main()
