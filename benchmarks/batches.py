"""`batch` against a shell loop over `recon`; worker memory over many jobs; and planning time."""

import argparse
import json
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.cases import CUPYRECON, timed
from benchmarks.sizes import sized
from cupyrecon.io.images import write_acquisition
from cupyrecon.mri.phantoms import perfusion_phantom
from cupyrecon.mri.simulation import simulate
from cupyrecon.resources import format_bytes

# Scans, pixels a side, frames and coils.
SETTINGS = sized([(200, 48, 10, 4), (4, 192, 40, 8)], [(4, 32, 2, 1)])
PLANNED = sized(10_000, 10)


def compare(root: Path, count: int, side: int, frames: int, coils: int) -> None:
    scans, truth = root / f"scans{side}", perfusion_phantom(side, frames)
    scans.mkdir()
    for number in range(count):
        write_acquisition(
            scans / f"{number:03}.npz", simulate(truth, "lines", side // 5, coils, seed=number)
        )
    batch = timed(*CUPYRECON, "batch", scans, "-o", out := root / f"out{side}")
    loop = sum(
        timed(*CUPYRECON, "recon", scan, out / f"loop{scan.stem}.nii.gz")
        for scan in scans.iterdir()
    )
    peaks = [scan["peak_bytes"] for scan in json.loads((out / "report.json").read_text())["scans"]]
    quarters = ", ".join(format_bytes(np.median(quarter)) for quarter in np.array_split(peaks, 4))
    print(
        f"{count} scans of {side}²×{frames}, {coils} coils: {loop / batch:.2f}× a loop's"
        f" throughput; a worker's memory by quarter: {quarters}",
        flush=True,
    )


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        root = Path(scratch)
        for setting in SETTINGS:
            compare(root, *setting)
        (root / "many").mkdir()
        for number in range(PLANNED):
            (root / "many" / f"{number}.h5").touch()
        print(
            f"planning {PLANNED:,} scans:"
            f" {timed(*CUPYRECON, 'batch', root / 'many', '-o', root / 'none', '--dry-run'):.1f} s"
        )


if __name__ == "__main__":
    main()
