"""Two larger scans: a series of volumes beside BART, and a radial one beside an earlier release."""

import argparse
import shlex
import tempfile
from pathlib import Path

import numpy as np
from scipy import ndimage

from benchmarks.bart import Bart
from benchmarks.cases import CUPYRECON, Case, timed, write_case
from benchmarks.sizes import sized
from cupyrecon.backend.terms import HostArray
from cupyrecon.bench.data import ser_db
from cupyrecon.mri.phantoms import perfusion_phantom
from cupyrecon.mri.simulation import simulate

_FLAGS = ("", "--no-compensate-motion", "--quality fast", "--iterations 32")


def perfusion_volumes(size: int, slices: int, frames: int) -> HostArray:
    """The perfusion phantom, which shrinks and drifts from slice to slice."""
    series, middle, layers = perfusion_phantom(size, frames), np.array([0, size, size]) / 2, []
    for height in np.linspace(-1, 1, slices):
        scales = np.array([1, 1 + 0.3 * height**2, 1 + 0.2 * height**2])
        offset = middle * (1 - scales) + [0, 0.03 * size * height, 0]
        layers.append(ndimage.affine_transform(series, np.diag(scales), offset, order=1))
    return np.stack(layers, axis=-1)


def volumes(scratch: Path, settings: list[float] | None) -> None:
    size, slices, frames = sized((96, 16, 12), (24, 8, 3))
    truth = perfusion_volumes(size, slices, frames)
    scan = simulate(truth, "lines", size * slices // 8, coils=8)
    case = Case(write_case(scratch / "volumes", truth, scan), scratch)
    bart = Bart(case, settings[0], round(settings[1])) if settings else Bart.tuned(case)
    theirs, their_seconds = bart.run()
    runs = [case.ours() for _ in range(sized(3, 1))]
    print(
        f"{size}² × {slices} × {frames} frames, 8 coils: {ser_db(runs[0][0], truth):.2f} dB,"
        f" against BART's {case.peer_quality(theirs):.2f} dB;"
        f" {their_seconds / np.median([seconds for _, seconds in runs]):.1f}× sooner"
    )


def radial(scratch: Path, earlier: list[str]) -> None:
    size, frames = sized((256, 40), (24, 3))
    truth, source = perfusion_phantom(size, frames), scratch / "radial.npz"
    scan = simulate(truth, "golden", 21, coils=16)
    np.savez(source, kspace=scan.kspace, traj=scan.traj, shape=scan.grid)

    def run(command: list[str], flags: str = "") -> tuple[float, float]:
        output = scratch / "image.npy"
        seconds = timed(*command, "recon", source, output, "--overwrite", *flags.split())
        return seconds, ser_db(np.abs(np.load(output)), truth)

    turns = [[run(earlier), *(run(CUPYRECON, f) for f in _FLAGS)] for _ in range(sized(3, 1))]
    (then, its_db), *ours = np.median(turns, axis=0)
    print(f"{size}² × {frames} frames, 16 coils, no maps; the earlier release has {its_db:.2f} dB")
    for flags, (now, our_db) in zip(_FLAGS, ours, strict=True):
        print(f"{flags or 'by default'}: magnitudes at {our_db:.2f} dB, {then / now:.2f}× sooner")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    scans = parser.add_subparsers(dest="scan", required=True)
    scans.add_parser("volumes", help="beside BART").add_argument(
        "--bart", nargs=2, type=float, metavar=("WEIGHT", "BLOCK"), help="instead of a slow search"
    )
    scans.add_parser("radial", help="beside an earlier release").add_argument(
        "earlier", type=shlex.split, help="its cupyrecon command"
    )
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        if arguments.scan == "volumes":
            volumes(Path(scratch), arguments.bart)
        else:
            radial(Path(scratch), arguments.earlier)


if __name__ == "__main__":
    main()
