"""cupyrecon simulate"""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from cupyrecon.atomic import staged
from cupyrecon.errors import InputError
from cupyrecon.io.images import read_series, write_acquisition, write_basis
from cupyrecon.io.saving import require_outputs
from cupyrecon.mri.continuous import FreeBreathing, InversionRecovery
from cupyrecon.mri.options import CARDIAC, RESPIRATORY
from cupyrecon.mri.part import ScanPart
from cupyrecon.mri.phantoms import perfusion_phantom
from cupyrecon.mri.placement import Placement
from cupyrecon.mri.simulation import PATTERNS, simulate
from cupyrecon.parameters import SWITCH, checked, number, whole

_RULES = {"per_frame": whole(1), "coils": whole(1), "noise": number(0), "seed": whole(0)}
_RULES |= {"size": whole(16), "readouts": whole(8), "heart_rate": number(20, 250), "uptake": SWITCH}
_OWN_OPTIONS = {
    "free-breathing": ("size", "readouts", "heart_rate", "uptake"),
    "inversion-recovery": ("size", "readouts"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "series",
        help="images (.npy, .npz, .mat, .cfl or NIfTI), or one of the words phantom,"
        " free-breathing and inversion-recovery",
    )
    parser.add_argument("output", type=Path, help=".npz, which holds everything, or .cfl")
    parser.add_argument("--axes", help="the axes of the series, such as x,y,frame")
    parser.add_argument("--pattern", choices=PATTERNS, default="radial", help="[radial]")
    parser.add_argument(
        "--per-frame", default=20, metavar="N", help="spokes or lines in a frame [20]"
    )
    parser.add_argument("--coils", metavar="N", help="[1; for a continuous scan, 8]")
    parser.add_argument(
        "--noise", default=0.01, metavar="SHARE", help="over the images' RMS [0.01]"
    )
    parser.add_argument("--seed", default=0, metavar="N", help="[0]")
    continuous = parser.add_argument_group("continuous scans: free-breathing, inversion-recovery")
    continuous.add_argument("--size", metavar="N", help="pixels along each side [128]")
    continuous.add_argument("--readouts", metavar="N", help="golden-angle spokes [6000; 1000]")
    continuous.add_argument("--heart-rate", metavar="BPM", help="beats a minute [70]")
    continuous.add_argument("--uptake", action="store_const", const=True, help="a bolus passes")
    parser.add_argument("--overwrite", action="store_true", help="replace an existing output")


def _write_free_breathing(path: Path, **values: Any) -> ScanPart:
    """With the true motion beside it, as --gate reads it."""
    body = FreeBreathing(**values)
    motion = np.column_stack([body.phase, body.inhaled])
    names = f"{CARDIAC},{RESPIRATORY}"
    np.savetxt(
        path.with_name(f"{path.stem}_motion.csv"), motion, "%.5f", ",", header=names, comments=""
    )
    return body.scan()


def _write_inversion_recovery(path: Path, **values: Any) -> ScanPart:
    """With a basis beside it."""
    head, suffix = InversionRecovery(**values), ".cfl" if path.suffix.lower() == ".cfl" else ".npy"
    write_basis(path.with_name(f"{path.stem}_basis{suffix}"), head.basis())
    return replace(head.scan(), placement=Placement(frame_axis="echo"))


def _simulated(arguments: argparse.Namespace, path: Path) -> ScanPart:
    kind, given = arguments.series, vars(arguments)
    values = {n: checked(n, given[n], rule) for n, rule in _RULES.items() if given[n] is not None}
    per_frame = values.pop("per_frame")
    if unused := sorted(values.keys() - {"coils", "noise", "seed", *_OWN_OPTIONS.get(kind, ())}):
        kinds = " and ".join(name for name, own in _OWN_OPTIONS.items() if unused[0] in own)
        raise InputError(f"--{unused[0].replace('_', '-')} is for {kinds}")
    if kind == "free-breathing":
        return _write_free_breathing(path, **values)
    if kind == "inversion-recovery":
        return _write_inversion_recovery(path, **values)
    series = perfusion_phantom() if kind == "phantom" else read_series(kind, arguments.axes)
    return simulate(np.ascontiguousarray(series), arguments.pattern, per_frame, **values)


def run(arguments: argparse.Namespace) -> None:
    output: Path = arguments.output
    if output.suffix.lower() not in (".npz", ".cfl"):
        raise InputError(f"the output must end in .npz or .cfl, not {output.name}")
    with staged(output) as partial:
        acquisition = _simulated(arguments, partial)
        write_acquisition(partial, acquisition)
        written = [output.with_name(file.name) for file in sorted(partial.parent.iterdir())]
        require_outputs(written, [Path(arguments.series)], overwrite=arguments.overwrite)
    print(
        f"{', '.join(str(f) for f in written if f.suffix != '.hdr')}: k-space of shape"
        f" {acquisition.kspace.shape}"
    )
