"""Small raw files whose maps are known."""

import numpy as np

from tests.helpers import dft
from tests.io.writers import header, readout, vendor, write_ismrmrd

EXACT = ("--rank-weight", 0, "--tv-weight", 0, "--iterations", 2)
OBLIQUE = {"read_dir": (0.6, 0.8, 0), "phase_dir": (0, 0, 1), "slice_dir": (0.8, -0.6, 0)}
SHARES = np.random.default_rng(0).uniform(0.5, 1.5, (2, 10, 8))  # slice, x, y
T1, INVERSIONS = SHARES, np.array([0.1, 1.1, 2.5, 0.3, 0.7])
RECOVERY = 1 - 2 * np.exp(-INVERSIONS[:, None, None, None] / T1)


def listed(**lists):
    items = (f"<{k}>{v:g}</{k}>" for k, own in lists.items() for v in np.atleast_1d(own))
    return f"<sequenceParameters>{''.join(items)}</sequenceParameters>"


def raw_file(path, images, counters, about="", maker="SIEMENS"):
    """`images` has an axis for each of the `counters`, and then slices, x and y."""
    readouts = []
    for *place, z, y in np.ndindex(*images.shape[:-2], images.shape[-1]):
        fields = dict(zip(counters, place, strict=True))
        fields |= {"slice": z, "position": np.multiply(OBLIQUE["slice_dir"], 7 * z), **OBLIQUE}
        fields["acquisition_time_stamp"] = 100 + 1600 * fields.get("repetition", 0)
        fields["physiology_time_stamp"] = (4 + 16 * fields.get("phase", 0), 0, 0)
        readouts.append(readout(dft(images[(*place, z)])[None, :, y], y, **fields))
    return write_ismrmrd(path, header(images.shape[-2:], extra=about + vendor(maker)), readouts)


def recovery_file(path, counter="repetition"):
    about = listed(TR=3, TE=1.5, TI=1000 * INVERSIONS, flipAngle_deg=35)
    return raw_file(path, RECOVERY, [counter], about)
