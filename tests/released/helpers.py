"""The files that released commits wrote, in a folder for each release."""

import hashlib
import json
import shutil
from pathlib import Path

FILES = Path(__file__).parent / "files"
RELEASES = sorted(folder.name for folder in FILES.iterdir())


def read_json(path):
    return json.loads(Path(path).read_text())


def released_fingerprint(scan):
    """What the release made of `scan` and its batch's settings. It holds the path and time."""

    def digest(content):
        return hashlib.sha256(json.dumps(content).encode()).hexdigest()[:24]

    status, settings = scan.stat(), read_json("batch_record.json")["settings"]
    stamps = [(str(scan.absolute()), status.st_size, status.st_mtime_ns)]
    return digest([stamps, digest(settings), f"{scan.stem}.npy"])


def finished_by_the_release(scan, image):
    """Lay out the release's batch output for `scan` in the folder out."""
    own = {"input": str(scan.absolute()), "fingerprint": released_fingerprint(scan)}
    Path("out").mkdir()
    Path(f"out/{scan.stem}.npy.json").write_text(json.dumps(read_json("batch_record.json") | own))
    shutil.copy(image, f"out/{scan.stem}.npy")
