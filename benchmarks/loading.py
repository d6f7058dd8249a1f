"""Loading an ISMRMRD file of 50,000 short readouts, against h5py reading it whole."""

import argparse
import tempfile
import timeit
from pathlib import Path

import h5py
import numpy as np

import cupyrecon as cr
from benchmarks.sizes import sized
from tests.io.writers import header, lines_of, write_ismrmrd


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        for oversampling in (1, 2):
            kspace = np.ones((sized(500, 2), 4, 32 * oversampling, 100), np.complex64)
            path = write_ismrmrd(
                Path(scratch, "scan.h5"), header(kspace.shape[2:], (32, 100)), lines_of(kspace)
            )

            def read_whole(path: Path = path) -> None:
                with h5py.File(path) as file:
                    file["dataset/data"][:]

            calls = (lambda path=path: cr.load(path)[0], read_whole)
            ours, plain = (min(timeit.repeat(call, number=1, repeat=3)) for call in calls)
            print(f"readout oversampling {oversampling}×: {ours / plain:.1f}× h5py's time")


if __name__ == "__main__":
    main()
