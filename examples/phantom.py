"""What the examples share: a small perfusion phantom, scans of it, and a score."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import cupyrecon as cr

SHAPE = (16, 64, 64)


def phantom() -> tuple[np.ndarray, np.ndarray]:
    """The series, with an RMS of 1, and four coil maps. They come from a full, noiseless scan."""
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "full.npz")
        options = ["--pattern=lines", "--per-frame=128", "--coils=4", "--noise=0"]
        command = [sys.executable, "-m", "cupyrecon", "simulate", "phantom", file, *options]
        subprocess.run(command, check=True, capture_output=True)
        with np.load(file) as scan:
            kspace, sens = scan["kspace"][: 2 * SHAPE[0] : 2], scan["sens"]
    series = cr.Encoding((len(kspace), 128, 128), sens=sens).adjoint(kspace)[:, ::2, ::2]
    return series / np.sqrt(np.mean(abs(series) ** 2)), sens[:, ::2, ::2]


def random_lines(seed: int) -> np.ndarray:
    """A mask of the central lines, and a fifth of the others."""
    central = abs(np.arange(SHAPE[2]) - SHAPE[2] // 2) < 3
    return central | (np.random.default_rng(seed).random((SHAPE[0], 1, SHAPE[2])) < 0.2)


def noisy_scan(series: np.ndarray, sens: np.ndarray, mask: np.ndarray, seed: int = 0) -> np.ndarray:
    """k-space, with noise of deviation 0.02."""
    kspace = cr.Encoding(SHAPE, mask, sens=sens)(series)
    real, imaginary = np.random.default_rng(seed).standard_normal((2, *kspace.shape), np.float32)
    return kspace + 0.02 / 2**0.5 * (real + 1j * imaginary) * mask[:, None]


def report(name: str, image: np.ndarray, truth: np.ndarray) -> None:
    print(f"{name}: {20 * np.log10(np.linalg.norm(truth) / np.linalg.norm(image - truth)):.1f} dB")
