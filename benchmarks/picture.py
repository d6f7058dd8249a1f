"""The README's picture: a scanner's k-space with a quarter of its lines, its image and its T1."""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import cupyrecon as cr
from benchmarks.fit_curves import RECOVERIES
from benchmarks.fit_scans import rat
from cupyrecon.bench.data import ser_db
from cupyrecon.mri.sampling import random_lines
from cupyrecon.operators.cartesian import centred_fft

_ACCELERATION, _SHOWN_FRAME = 4, 6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", type=Path, help="a PNG file")
    output, study = parser.parse_args().output, rat(256)
    frames, *grid = study.series.shape
    mask = random_lines(frames, grid[1] // _ACCELERATION, tuple(grid), np.random.default_rng(0))
    kspace = centred_fft(study.series, (1, 2)) * mask
    columns = {
        "a quarter of the lines, zero-filled": centred_fft(kspace, (1, 2), inverse=True),
        "the same lines, by cupyrecon": cr.reconstruct(kspace[:, None], mask=mask).image,
        "all lines": study.series,
    }
    figure = Figure(figsize=(9.6, 6.1), layout="constrained")
    images, maps = figure.subplots(2, len(columns), subplot_kw={"xticks": [], "yticks": []})
    white = np.quantile(np.abs(study.series[_SHOWN_FRAME]), 0.995)
    for (title, series), above, below in zip(columns.items(), images, maps, strict=True):
        above.imshow(np.abs(series[_SHOWN_FRAME]), cmap="gray", vmin=0, vmax=white)
        above.set_title(title)
        shown = below.imshow(study.fit(series).maps["T1"], vmin=0, vmax=study.most)
    images[0].set_ylabel(f"TR {RECOVERIES[_SHOWN_FRAME]:g} s")
    maps[0].set_ylabel(f"T1, from {frames} TRs")
    figure.colorbar(shown, ax=maps, label="seconds")
    figure.savefig(output, dpi=90)
    for title, series in list(columns.items())[:-1]:
        print(f"{title}: {ser_db(np.abs(series), np.abs(study.series)):.1f} dB")


if __name__ == "__main__":
    main()
