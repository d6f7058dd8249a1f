"""cupyrecon recon"""

import argparse
import glob
import logging
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any

from cupyrecon.api.run import Progress, Result, Watch, image_shape
from cupyrecon.api.scans import PreparedPart
from cupyrecon.atomic import write_json
from cupyrecon.backend.base import Backend
from cupyrecon.cli.brief_help import keep_help_brief
from cupyrecon.cli.flags import add_recon_flags, given_options
from cupyrecon.cli.progress import ProgressDisplay
from cupyrecon.compat.runs import earlier_run, edition_of
from cupyrecon.errors import InputError
from cupyrecon.gating.report import summary_of_parts
from cupyrecon.io.loading import input_files, open_scan
from cupyrecon.io.readers.array_files import read_array
from cupyrecon.io.records import parameter_file
from cupyrecon.io.saving import gating_path, output_format, require_outputs
from cupyrecon.io.writers.maps import map_files, write_maps
from cupyrecon.job import Settings
from cupyrecon.methods import Method
from cupyrecon.mri.scan import Scan
from cupyrecon.overlap import ReadAhead

log = logging.getLogger("cupyrecon")

_EVERYDAY = """overwrite sens traj mask axes spokes_per_frame gate basis params tune backend
quality""".split()  # noqa: SIM905
_EXAMPLES = """\
  cupyrecon recon scan.h5 out.nii.gz
  cupyrecon recon spokes.mat out.gif --traj golden --spokes-per-frame 21"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    keep_help_brief(parser, "kspace output", _EVERYDAY, _EXAMPLES)
    parser.add_argument(
        "kspace", type=Path, help="the scan: .h5, .mrd, .dat, .mat, .cfl, .npy or .npz"
    )
    parser.add_argument(
        "output", type=Path, help=".nii.gz, .dcm, .h5, .mat, .npy, .npz, .cfl, .gif or .png"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace an existing output")
    parser.add_argument(
        "--initial", metavar="FILE", help="an image to start from: .npy, as written"
    )
    parser.add_argument(
        "--checkpoint", type=Path, metavar="FILE", help="save the run here; resume from it"
    )
    parser.add_argument(
        "--checkpoint-seconds", default=60, metavar="SECONDS", help="time between saves [60]"
    )
    parser.add_argument(
        "--save-sens",
        type=Path,
        metavar="FILE",
        help="write the coil maps: .npy, .npz, .cfl or .mat",
    )
    add_recon_flags(parser)


def _starts(reference: str | None, parts: int) -> list[Any]:
    if reference is None:
        return [None] * parts
    images = read_array(reference, "the initial image")
    if parts > 1 and len(images) != parts:
        raise InputError(f"{reference} has shape {images.shape}, but the scan has {parts} parts")
    return list(images) if parts > 1 else [images]


def _resumed_edition(checkpoint: Path | None) -> dict[str, int]:
    """That of an earlier release's checkpoint, or of one for any of the scan's parts."""
    if checkpoint is None:
        return {}
    files = [checkpoint, *checkpoint.parent.glob(f"{glob.escape(checkpoint.name)}.[0-9]*")]
    return next(filter(None, (edition_of(earlier_run(file)) for file in files)), {})


def _as_bart_names(path: Path, inputs: list[Path]) -> Path:
    """BART's own commands name their files without an ending."""
    bare = path.suffix in ("", ".hdr") and inputs[0].suffix.lower() == ".cfl" and path.name
    return path.with_suffix(".cfl") if bare else path


def _solve_parts(
    arguments: argparse.Namespace,
    settings: Settings,
    scan: Scan,
    method: Method,
    backend: Backend,
    starts: list[Any],
    checkpoints: list[Path | None],
) -> list[Result]:
    parts = ReadAhead(lambda number: PreparedPart.of(scan[number], backend), len(scan))
    display = ProgressDisplay("iteration", quiet=arguments.quiet)

    def solve(number: int) -> Result:
        label = f" of part {number + 1}/{len(scan)}" if len(scan) > 1 else ""

        def show(at: Progress) -> None:
            display.show(at.iteration, at.iterations, label)
            if backend.name == "cuda":  # otherwise the solve has every core
                parts.begin(number + 1)

        watch = Watch(show, checkpoints[number], arguments.checkpoint_seconds)
        part, keep_maps = parts.take(number), bool(arguments.save_sens)
        return settings.reconstruct(
            part, method, backend, watch, initial=starts[number], keep_maps=keep_maps
        )

    with parts, display:
        return [solve(number) for number in range(len(scan))]


def run(arguments: argparse.Namespace) -> None:
    began = time.perf_counter()
    settings = Settings.of(_resumed_edition(arguments.checkpoint) | given_options(arguments))
    inputs = input_files(arguments.kspace, settings.reading)
    output = _as_bart_names(arguments.output, inputs)
    maps_path = arguments.save_sens and _as_bart_names(arguments.save_sens, inputs)
    output_format(output)
    params_path = output.with_name(f"{output.name}.params.json")
    outputs = settings.outputs(output) + [params_path] * settings.running.tune
    outputs += map_files(maps_path) if maps_path else []
    if len({path.resolve() for path in outputs}) < len(outputs):
        raise InputError(
            f"--save-sens names {maps_path}, which the image needs. Choose another name"
        )
    require_outputs(outputs, inputs, overwrite=arguments.overwrite)
    with ThreadPoolExecutor(1) as starter:  # a GPU starts, and compiles, while the file loads
        starting = starter.submit(settings.started_backend)
        scan = open_scan(arguments.kspace, settings.reading)
        backend = starting.result()
    for note in scan.notes:
        log.info("%s", note)
    starts, checkpoints = _starts(arguments.initial, len(scan)), [arguments.checkpoint] * len(scan)
    if arguments.checkpoint and len(scan) > 1:
        checkpoints = [Path(f"{arguments.checkpoint}.{part}") for part in range(len(scan))]
    method = (
        settings.tuned(scan[len(scan) // 2], backend) if settings.running.tune else settings.method
    )
    results = _solve_parts(arguments, settings, scan, method, backend, starts, checkpoints)
    replace(settings, method=method).write(
        arguments.kspace, output, results, time.perf_counter() - began, reading=list(scan.notes)
    )
    if maps_path:
        write_maps(maps_path, results)
    if settings.running.tune:
        write_json(params_path, parameter_file(method))
        log.info("tuned parameters: %s", params_path)
    for checkpoint in filter(None, checkpoints):
        checkpoint.unlink(missing_ok=True)
    if results[0].gating:
        log.info(
            "gated: %s. See %s", summary_of_parts([r.gating for r in results]), gating_path(output)
        )
    times, grid = image_shape(results[0])
    print(
        f"{output}: {f'{len(results)} parts of ' * (len(results) > 1)}{'×'.join(map(str, grid))},"
        f" {'×'.join(map(str, times))} frame{'s' * (max(times) > 1)}; {method.name},"
        f" {max(len(r.history) for r in results)}"
        f" iterations, residual {max(r.residual for r in results):.1%};"
        f" {time.perf_counter() - began:.1f} s on {backend.describe()}"
    )
