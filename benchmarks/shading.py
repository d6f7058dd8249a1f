"""What --even-intensity leaves of a known shading, on real anatomy.

An image is shaded by the root sum of squares of surface coils. A cell has the ratio of the 95th
to the 5th percentile in the body: of that shading, and of what is left of it. The anatomy has a
shading of its own, so what is left is taken against the evened image that had none added. The last
column is what the factor does to the image as it is.
"""

import argparse

import numpy as np

from benchmarks.sizes import IS_TINY
from cupyrecon.backend.terms import HostArray
from cupyrecon.bench.data import data_file, load_series
from cupyrecon.bench.tables import markdown_table
from cupyrecon.calibration.shading import evening_factor
from cupyrecon.mri.phantoms import perfusion_phantom
from cupyrecon.operators.cartesian import centred_fft

COILS = {"ring of 8": np.arange(8) * np.pi / 4, "front and back": [-0.4, 0.4, 2.7, 3.5], "one": [0]}


def shading_of(angles: HostArray, grid: tuple[int, ...]) -> HostArray:
    rows, columns = np.meshgrid(*(np.linspace(-1, 1, n) for n in grid), indexing="ij")
    squares = (
        0.3 + (rows - 1.3 * np.cos(a)) ** 2 + (columns - 1.3 * np.sin(a)) ** 2 for a in angles
    )
    return np.asarray(np.sqrt(sum(own**-2.0 for own in squares)))


def images() -> dict[str, HostArray]:
    found = {"phantom": np.abs(perfusion_phantom(96, 12)).mean(axis=0)}
    if IS_TINY:
        return found
    rat = np.load(data_file("real/rat_recovery.npz"))["kspace"][-1, 0]
    found |= {name: np.abs(load_series(name)).mean(axis=0) for name in ("pincat", "dce")}
    found["cine"] = np.load(data_file("series/cine.npz"))["a"].mean(axis=0)
    return found | {"rat": np.abs(centred_fft(rat, (0, 1)))}


def row(name: str, image: HostArray) -> list[str]:
    body, plain = image > 0.15 * np.quantile(image, 0.99), evening_factor(image)

    def span(field: HostArray) -> str:
        return f"{np.divide(*np.quantile(field[body], [0.95, 0.05])):.2f}"

    shadings = (shading_of(np.asarray(own), image.shape) for own in COILS.values())
    cells = (f"{span(s)} to {span(s * evening_factor(image * s) / plain)}" for s in shadings)
    return [name, *cells, span(plain)]


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    print(markdown_table(["image", *COILS, "none"], (row(*own) for own in images().items())))
