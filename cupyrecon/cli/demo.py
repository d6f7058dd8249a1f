"""cupyrecon demo"""

import argparse
from pathlib import Path

import numpy as np

from cupyrecon.api.mri import reconstruct
from cupyrecon.atomic import make_folder, staged
from cupyrecon.backend import NumpyBackend, select_backend
from cupyrecon.backend.terms import HostArray
from cupyrecon.bench.data import ser_db
from cupyrecon.cli.progress import ProgressDisplay
from cupyrecon.io.saving import require_outputs
from cupyrecon.io.writers.preview import to_grey, write_animation
from cupyrecon.mri.part import ScanPart
from cupyrecon.mri.phantoms import perfusion_phantom
from cupyrecon.mri.simulation import simulate
from cupyrecon.operators.noncartesian import NonCartesianEncoding

SPOKES, ERROR_GAIN, SHOWN_FRAME = 20, 10, 22


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-o", "--output", type=Path, default=Path("demo"), help="the folder [demo]")
    parser.add_argument("--backend", default="auto", help="auto, cuda, cuda:N, cpu or numpy [auto]")
    parser.add_argument(
        "--overwrite", action="store_true", help="replace an earlier demo's pictures"
    )


def _zero_filled(scan: ScanPart) -> HostArray:
    """Gridding with density compensation, at the scale that fits the samples best."""
    shape = (len(scan.kspace), *scan.grid)
    encoding = NonCartesianEncoding(
        shape, np.asarray(scan.traj), None, None, NumpyBackend(), np.complex64
    )
    image, seen = encoding.adjoint(scan.kspace), np.empty(shape, np.complex64)
    encoding.plan_normal()(image, seen)
    fitted: HostArray = image * (np.vdot(image, image).real / np.vdot(image, seen).real)
    return fitted


def _write_picture(path: Path, panels: dict[str, HostArray]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 3.9), dpi=90, layout="constrained")
    rows = figure.subplots(2, len(panels), height_ratios=(128, 60), squeeze=False)
    for column, (title, grey) in zip(rows.T, panels.items(), strict=True):
        for axes, picture in zip(
            column, (grey[SHOWN_FRAME], grey[:, grey.shape[1] * 15 // 32]), strict=True
        ):
            axes.imshow(picture, cmap="gray", vmin=0, vmax=255, interpolation="nearest")
            axes.set(xticks=[], yticks=[])
        column[0].set_title(title)
    rows[0, 0].set_ylabel(f"frame {SHOWN_FRAME}")
    rows[1, 0].set_ylabel("one row, in time")
    figure.savefig(path, format="png")


def run(arguments: argparse.Namespace) -> None:
    picture, animation = arguments.output / "demo.png", arguments.output / "demo.gif"
    backend = select_backend(arguments.backend)
    make_folder(arguments.output)
    require_outputs([picture, animation], overwrite=arguments.overwrite)
    truth = perfusion_phantom()
    scan = simulate(truth, "radial", SPOKES)
    with ProgressDisplay("iteration", quiet=arguments.quiet) as display:
        result = reconstruct(
            scan,
            backend=backend,
            callback=lambda at: display.show(at.iteration, at.expected or at.iterations),
        )
    gridded = _zero_filled(scan)
    before, after = ser_db(gridded, truth), ser_db(result.image, truth)
    images = {
        "truth": truth,
        f"zero-filled, {before:.1f} dB": gridded,
        f"k-t SLR, {after:.1f} dB": result.image,
        f"error × {ERROR_GAIN}": ERROR_GAIN * (result.image - truth),
    }
    panels = {title: to_grey(image, float(truth.max())) for title, image in images.items()}
    with staged(picture) as partial:
        _write_picture(partial, panels)
        write_animation(
            partial.with_name(animation.name), np.concatenate(list(panels.values()), axis=2)
        )
    print(
        f"128×128×{len(truth)}, {SPOKES} spokes a frame: {after:.1f} dB signal-to-error"
        " (zero-filled"
        f" {before:.1f} dB) in {result.seconds:.1f} s on {backend.describe()}. See {picture} and"
        f" {animation}"
    )
