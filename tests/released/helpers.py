"""The files that released commits wrote, in a folder for each release."""

import hashlib
import json
import shutil
from pathlib import Path

import numpy as np

from tests.io.writers import header, readout, spokes_of, write_ismrmrd

FILES = Path(__file__).parent / "files"
RELEASES = sorted(folder.name for folder in FILES.iterdir())


def read_json(path):
    return json.loads(Path(path).read_text())


def released_fingerprint(scan, *companions):
    """What the release made of `scan` and its batch's settings. It holds the path and time."""

    def digest(content):
        return hashlib.sha256(json.dumps(content).encode()).hexdigest()[:24]

    settings, files = read_json("batch_record.json")["settings"], (scan, *companions)
    stamps = [(str(f.absolute()), f.stat().st_size, f.stat().st_mtime_ns) for f in files]
    return digest([stamps, digest(settings), f"{scan.stem}.npy"])


def finished_by_the_release(scan, image, *companions):
    """Lay out the release's batch output for `scan` in the folder out."""
    own = {"input": str(scan.absolute()), "fingerprint": released_fingerprint(scan, *companions)}
    Path("out").mkdir()
    Path(f"out/{scan.stem}.npy.json").write_text(json.dumps(read_json("batch_record.json") | own))
    shutil.copy(image, f"out/{scan.stem}.npy")


def write_raw_spokes():
    """The file behind 0.1.0's raw.checkpoint. Each edition whitens and widens it in its own way."""
    with np.load("spokes.npz") as scan:
        readouts = spokes_of(scan["kspace"], scan["traj"])
    coil_noise = np.array([[1], [2], [3]]) * np.exp(1j * np.outer([1, 2, 3], np.arange(64) ** 2))
    xml = header((48, 48), (24, 24), trajectory="radial")
    return write_ismrmrd(Path("raw.h5"), xml, [readout(coil_noise, flags=[19]), *readouts])
