"""The peak memory of a gated stack of stars, over the size of its file."""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import h5py
import numpy as np

from benchmarks.cases import CUPYRECON
from benchmarks.sizes import sized
from cupyrecon.backend.terms import HostArray
from cupyrecon.io.readers.ismrmrd_records import ACQUISITION_HEAD
from cupyrecon.io.writers.cfl import write_cfl
from cupyrecon.mri.continuous import FreeBreathing

SIZE, SLICES, COILS, SPOKES = sized((256, 32, 16, 800), (24, 4, 4, 200))
READOUT_SECONDS = 0.128 / SLICES  # a spoke on all partitions takes 128 ms
_SPACE = f"<matrixSize><x>{SIZE}</x><y>{SIZE}</y><z>{SLICES}</z></matrixSize>"
_HEADER = (
    f"<ismrmrdHeader><encoding><encodedSpace>{_SPACE}</encodedSpace><reconSpace>{_SPACE}"
    "</reconSpace><trajectory>radial</trajectory></encoding></ismrmrdHeader>"
)


def stack(stride: int) -> tuple[HostArray, HostArray, HostArray]:
    """One plane's k-space and spokes, and its factor in each partition as it breathes along z."""
    timing = {"readouts": SPOKES, "readout_seconds": READOUT_SECONDS * SLICES}
    body = FreeBreathing(size=SIZE, coils=COILS, breath_depth=0, states=(2, 2), **timing)
    spokes, heights = body.spokes[:, ::stride], np.arange(SLICES) - SLICES // 2
    shifts = np.outer(3 * body.inhaled, heights) / SLICES
    profile = np.exp(-np.abs(heights) / 2 - 2j * np.pi * shifts).astype(np.complex64)
    return body.scan(spokes).kspace[0], spokes, profile


def write_ismrmrd(path: Path, stride: int) -> list[object]:
    plane, spokes, profile = stack(stride)
    values = h5py.vlen_dtype(np.float32)
    records = np.zeros(SLICES, [("head", ACQUISITION_HEAD), ("traj", values), ("data", values)])
    head = records["head"]
    head["active_channels"], head["number_of_samples"] = COILS, plane.shape[-1]
    head["trajectory_dimensions"], head["idx"]["kspace_encode_step_2"] = 2, np.arange(SLICES)
    with h5py.File(path, "w") as file:
        file.create_dataset("dataset/xml", data=[_HEADER], dtype=h5py.string_dtype("ascii"))
        data = file.create_dataset("dataset/data", (SPOKES * SLICES,), records.dtype)
        for spoke in range(SPOKES):
            rows = spoke * SLICES + np.arange(SLICES)
            head["acquisition_time_stamp"] = rows * READOUT_SECONDS / 0.0025
            for record, factor in zip(records, profile[spoke], strict=True):
                record["traj"] = spokes[spoke].astype(np.float32).ravel()
                record["data"] = (plane[:, spoke] * factor).view(np.float32).ravel()
            data[rows[0] : rows[-1] + 1] = records
    return []


def write_bart(path: Path, stride: int) -> list[object]:
    plane, spokes, profile = stack(stride)
    kspace = (plane[:, :, None] * profile[..., None]).reshape(COILS, SPOKES * SLICES, -1)
    write_cfl(path, kspace, (3, 2, 1))
    traj = np.empty((SPOKES, SLICES, spokes.shape[1], 3), np.float32)
    traj[..., :2], traj[..., 2] = spokes[:, None], np.arange(SLICES)[:, None] - SLICES // 2
    write_cfl(path.with_stem("traj"), traj.reshape(-1, *traj.shape[2:]), (2, 1, 0))
    return ["--traj", path.with_stem("traj"), "--readout-seconds", READOUT_SECONDS]


def peak_bytes(*command: object) -> int:
    """A child starts with its parent's peak, so a small process stands between."""
    measure = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True, stdout=2);"
        " print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    return 1024 * int(subprocess.check_output([sys.executable, "-c", measure, *map(str, command)]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, epilog="Other flags go to recon.")
    parser.add_argument("--format", choices=("h5", "cfl"), default="h5")
    parser.add_argument("--samples", type=int, choices=(SIZE, 2 * SIZE), default=2 * SIZE)
    arguments, flags = parser.parse_known_args()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, f"stack.{arguments.format}")
        write = write_ismrmrd if arguments.format == "h5" else write_bart
        flags = ["--gate", "respiratory", *write(path, 2 * SIZE // arguments.samples), *flags]
        peak = peak_bytes(*CUPYRECON, "recon", path, path.with_name("out.nii"), *flags)
        size = path.stat().st_size
    print(f"file {size / 2**20:.0f} MiB, peak {peak / 2**20:.0f} MiB: {peak / size:.2f}×")


if __name__ == "__main__":
    main()
