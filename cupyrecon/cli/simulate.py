"""cupyrecon simulate"""

import argparse
from pathlib import Path

import numpy as np

from cupyrecon.atomic import staged
from cupyrecon.backend.terms import HostArray
from cupyrecon.errors import InputError
from cupyrecon.io.images import read_series, write_acquisition
from cupyrecon.io.saving import require_outputs
from cupyrecon.mri.phantoms import perfusion_phantom
from cupyrecon.mri.simulation import PATTERNS, simulate
from cupyrecon.parameters import checked, number, whole


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "series", help="images (.npy, .npz, .mat, .cfl or NIfTI), or the word phantom"
    )
    parser.add_argument("output", type=Path, help=".npz, which holds everything, or .cfl")
    parser.add_argument("--axes", help="the axes of the series, such as x,y,frame")
    parser.add_argument("--pattern", choices=PATTERNS, default="radial", help="[radial]")
    parser.add_argument(
        "--per-frame", default=20, metavar="N", help="spokes or lines in a frame [20]"
    )
    parser.add_argument("--coils", default=1, metavar="N", help="[1]")
    parser.add_argument("--noise", default=0.01, metavar="X", help="over the images' RMS [0.01]")
    parser.add_argument("--seed", default=0, metavar="N", help="[0]")
    parser.add_argument("--overwrite", action="store_true", help="replace an existing output")


def run(arguments: argparse.Namespace) -> None:
    rules = {"per_frame": whole(1), "coils": whole(1), "noise": number(0), "seed": whole(0)}
    values = {name: checked(name, getattr(arguments, name), rule) for name, rule in rules.items()}
    output: Path = arguments.output
    if output.suffix.lower() not in (".npz", ".cfl"):
        raise InputError(f"the output must end in .npz or .cfl, not {output.name}")
    series: HostArray = (
        perfusion_phantom()
        if arguments.series == "phantom"
        else read_series(arguments.series, arguments.axes)
    )
    acquisition = simulate(np.ascontiguousarray(series), arguments.pattern, **values)
    with staged(output) as partial:
        write_acquisition(partial, acquisition)
        written = [output.with_name(file.name) for file in sorted(partial.parent.iterdir())]
        require_outputs(written, [Path(arguments.series)], overwrite=arguments.overwrite)
    print(
        f"{', '.join(str(f) for f in written if f.suffix != '.hdr')}: k-space of shape"
        f" {acquisition.kspace.shape}"
    )
