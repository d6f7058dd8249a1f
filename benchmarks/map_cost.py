"""What it costs to come without coil maps: the whole command's time, over that with true maps."""

import argparse
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.cases import CUPYRECON, timed
from benchmarks.sizes import sized
from cupyrecon.bench.tables import markdown_table
from cupyrecon.mri.phantoms import perfusion_phantom
from cupyrecon.mri.simulation import ring_of_coils, simulate
from cupyrecon.operators.cartesian import centred_fft

SCANS = {  # pattern, readouts in a frame, pixels a side, frames, and whether the body folds over
    "lines, 128² × 24": ("lines", 24, 128, 24, False),
    "spokes, 128² × 24": ("golden", 21, 128, 24, False),
    "lines, 256², still": ("lines", 85, 256, 1, False),
    "spokes, 256², still": ("golden", 64, 256, 1, False),
    "fold-over, 128² × 24": ("lines", 32, 128, 24, True),
    "fold-over, 256², still": ("lines", 100, 256, 1, True),
}
_TINY_SCANS = {"spokes": ("golden", 16, 32, 3, False), "fold-over": ("lines", 16, 32, 3, True)}
_COILS = 8


def _folded_kspace(size: int, frames: int) -> np.ndarray:
    """Of a body a quarter wider than the field of view."""
    margin = size // 8
    wide = size + 2 * margin
    body = perfusion_phantom(wide, frames)[:, None, margin:-margin] * ring_of_coils(
        _COILS, (size, wide)
    )
    folded = body[..., margin:-margin].copy()
    folded[..., :margin] += body[..., -margin:]
    folded[..., -margin:] += body[..., :margin]
    return centred_fft(folded, (2, 3))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3, help="the fastest counts [3]")
    repeats, rows = parser.parse_args().repeats, []
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        for name, (pattern, readouts, size, frames, folds) in sized(SCANS, _TINY_SCANS).items():
            truth = perfusion_phantom(size, frames)
            scan = simulate(truth, pattern, readouts, _COILS)
            arrays = {"traj": scan.traj, "shape": scan.shape} if scan.traj is not None else {}
            np.savez(folder / "with.npz", kspace=scan.kspace, sens=scan.sens, **arrays)
            kspace = scan.kspace
            if folds:  # timed against the same scan of a body that fits, with its one set of maps
                change = _folded_kspace(size, frames) - centred_fft(
                    truth[:, None] * scan.sens, (2, 3)
                )
                kspace = (kspace + change * scan.mask[:, None]).astype(np.complex64)
            np.savez(folder / "without.npz", kspace=kspace, **arrays)
            output = (folder / "out.npy", "--overwrite")
            seconds = [
                [
                    timed(*CUPYRECON, "recon", folder / f"{maps}.npz", *output)
                    for maps in ("with", "without")
                ]
                for _ in range(repeats)
            ]
            given, estimated = np.min(seconds, axis=0)
            rows.append((name, f"{estimated / given:.2f}×"))
    print(markdown_table((f"scan, with {_COILS} coils", "time without maps"), rows))


if __name__ == "__main__":
    main()
