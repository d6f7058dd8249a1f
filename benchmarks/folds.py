"""Estimated coil maps where the body meets the edge of the field of view, or folds over a little.

A cine whose bright chest wall lies at that edge is sampled in lines. A cell has the magnitudes'
score with estimated maps, and how many sets those have. With `--debug`, the tests for a fold say
what they measured.
"""

import argparse
import logging

import numpy as np

import cupyrecon as cr
from benchmarks.breaths import Breathing, unbreathing
from benchmarks.sizes import sized
from cupyrecon.backend.terms import HostArray
from cupyrecon.bench.data import ser_db
from cupyrecon.bench.tables import markdown_table
from cupyrecon.mri.sampling import random_lines
from cupyrecon.mri.simulation import complex_noise, ring_of_coils
from cupyrecon.operators.cartesian import centred_fft

FOLDS, NOISE = sized((0, 1, 3, 8), (0, 2)), 0.03  # pixels at each side


def folded(images: HostArray, pixels: int) -> HostArray:
    width = images.shape[-1] - 2 * pixels
    inside = np.zeros((*images.shape[:-1], width), images.dtype)
    for column in range(images.shape[-1]):
        inside[..., (column - pixels) % width] += images[..., column]
    return inside


def row(depth: float, pixels: int) -> tuple[str, ...]:
    series, rng = Breathing.of(unbreathing("beating"), depth).series, np.random.default_rng(0)
    maps = ring_of_coils(8, series.shape[1:]).astype(np.complex64)
    images = folded(series[:, None] / np.sqrt(np.mean(series**2)) * maps, pixels)
    kspace = centred_fft(images, (2, 3)) + NOISE / 2**0.5 * complex_noise(images.shape, rng)
    kspace *= random_lines(len(series), 16, images.shape[2:], rng)[:, None]
    truth, cells = np.linalg.norm(images, axis=1), []
    for edition in (2, 3):
        sens = cr.coil_maps(kspace, edition=edition)
        score = ser_db(np.abs(cr.reconstruct(kspace, sens=sens).image), truth)
        cells.append(f"{score:.2f} dB, {len(sens) if sens.ndim == 4 else 1}")
    true = (
        "" if pixels else f"{ser_db(np.abs(cr.reconstruct(kspace, sens=maps).image), truth):.2f} dB"
    )
    return f"{depth:g}", str(pixels), *cells, true


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--debug", action="store_true")
    logging.basicConfig(level=logging.ERROR)
    logging.getLogger("cupyrecon").setLevel("DEBUG" if parser.parse_args().debug else "ERROR")
    rows = [row(0, 0), *(row(4, pixels) for pixels in FOLDS)]
    print(markdown_table(("breath", "fold", "edition 2's maps", "today's", "true maps"), rows))


if __name__ == "__main__":
    main()
