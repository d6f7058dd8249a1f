"""cupyrecon recon"""

import argparse
import logging
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from cupyrecon.api.run import Progress, Result, Watch, image_shape
from cupyrecon.api.scans import PreparedPart
from cupyrecon.atomic import write_json
from cupyrecon.backend.base import Backend
from cupyrecon.cli.brief_help import keep_help_brief
from cupyrecon.cli.flags import add_recon_flags, given_options
from cupyrecon.cli.progress import ProgressDisplay
from cupyrecon.errors import InputError
from cupyrecon.gating.report import summary_of_parts
from cupyrecon.io.input_files import checksums
from cupyrecon.io.loading import open_scan
from cupyrecon.io.readers.array_files import read_array
from cupyrecon.io.records import parameter_file
from cupyrecon.io.saving import gating_path, motion_path, output_format, require_outputs
from cupyrecon.io.writers.maps import map_files, write_maps
from cupyrecon.job import Settings, parts_in_turn
from cupyrecon.methods import Method
from cupyrecon.mri.scan import Scan
from cupyrecon.overlap import in_background
from cupyrecon.quality.summary import lines_about
from cupyrecon.repeating import Repeat, not_restored
from cupyrecon.resuming import Checkpoints, resumed_edition

log = logging.getLogger("cupyrecon")

_EVERYDAY = """overwrite sens traj mask axes spokes_per_frame gate smoothing fit probe
backend quality""".split()  # noqa: SIM905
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
        "--repeat", type=Path, metavar="RECORD", help="run again with every option in OUTPUT.json"
    )
    parser.add_argument(
        "--initial", metavar="FILE", help="an image to start from: .npy, as written"
    )
    parser.add_argument(
        "--checkpoint", type=Path, metavar="FILE", help="save the run here; resume from it"
    )
    parser.add_argument(
        "--checkpoint-seconds",
        default=60,
        metavar="SECONDS",
        help="time between saves within a slice [60]",
    )
    parser.add_argument(
        "--save-sens",
        type=Path,
        metavar="FILE",
        help="write the coil maps: .npy, .npz, .cfl or .mat",
    )
    add_recon_flags(parser)


def _starts(reference: str | None, scan: Scan) -> list[Any]:
    if reference is None:
        return [None] * len(scan)
    images = read_array(reference, "the initial image")
    if len(scan) == 1:
        return [images]
    places: list[Any] = list(range(len(scan)))
    if scan[0].is_multiband and list(scan.indices[0]) == ["slice"]:  # its groups interleave
        places = [[number for number, _ in part.placement.multiband] for part in scan]
    if len(images) != (count := np.size(places)):
        raise InputError(f"{reference} has shape {images.shape}, but the scan has {count} parts")
    return [images[place] for place in places]


def _as_bart_names(path: Path, inputs: list[Path]) -> Path:
    """BART's own commands name their files without an ending."""
    bare = path.suffix in ("", ".hdr") and inputs[0].suffix.lower() == ".cfl" and path.name
    return path.with_suffix(".cfl") if bare else path


@dataclass(frozen=True)
class _Outputs:
    image: Path
    maps: Path | None
    params: Path | None  # of tuning

    @classmethod
    def checked(cls, arguments: argparse.Namespace, settings: Settings) -> "_Outputs":
        inputs = settings.input_files(arguments.kspace)
        image = _as_bart_names(arguments.output, inputs)
        maps = arguments.save_sens and _as_bart_names(arguments.save_sens, inputs)
        output_format(image)
        params = image.with_name(f"{image.name}.params.json") if settings.running.tune else None
        written = [*settings.possible_outputs(image), *filter(None, [params])]
        map_paths = map_files(maps) if maps else []
        for flag, path, others in (
            *(("--save-sens", path, written) for path in map_paths),
            ("--checkpoint", arguments.checkpoint, written + map_paths),
        ):
            if path and path.resolve() in map(Path.resolve, others):
                raise InputError(f"{flag} names {path}, which the image needs. Choose another name")
        require_outputs(written + map_paths, inputs, overwrite=arguments.overwrite)
        return cls(image, maps, params)


def _solve_parts(
    arguments: argparse.Namespace,
    settings: Settings,
    scan: Scan,
    methods: Sequence[Method],
    backend: Backend,
    starts: list[Any],
    checkpoints: Checkpoints | None,
) -> list[Result]:
    keep_maps = bool(arguments.save_sens)
    results = checkpoints.finished(with_maps=keep_maps) if checkpoints else {}
    if results:
        log.info("resuming: %d of the %d parts are done", len(results), len(scan))
        for line in (line for result in results.values() for line in result.warnings):
            log.warning("%s", line)
    waiting = [number for number in range(len(scan)) if number not in results]
    display = ProgressDisplay("iteration", quiet=arguments.quiet)

    def solve(number: int, part: PreparedPart, read_next: Callable[[Progress], None]) -> Result:
        label = f" of part {number + 1}/{len(scan)}" if len(scan) > 1 else ""

        def show(at: Progress) -> None:
            display.show(at.iteration, at.expected or at.iterations, label)
            read_next(at)

        state = checkpoints.state_path(number) if checkpoints else None
        watch = Watch(show, state, arguments.checkpoint_seconds)
        return settings.reconstruct(
            part, methods[number], backend, watch, initial=starts[number], keep_maps=keep_maps
        )

    with closing(parts_in_turn(scan, waiting, backend)) as parts, display:
        for number, part, read_next in parts:
            results[number] = solve(number, part, read_next)
            del part  # or it would stay while the next is read
            if checkpoints:
                checkpoints.keep(number, results[number])
    return [results[number] for number in range(len(scan))]


def _summary(output: Path, results: list[Result]) -> str:
    times, grid = image_shape(results[0])
    smoothing = max(result.params.get("smoothing", 1) for result in results)
    along = "along the motion, " * any(r.params.get("compensate_motion", False) for r in results)
    smoothed = {0: "no smoothing, ", 1: ""}.get(smoothing, f"smoothing {smoothing:g}, ")
    return (
        f"{output}: {f'{len(results)} parts of ' * (len(results) > 1)}{'×'.join(map(str, grid))},"
        f" {'×'.join(map(str, times))} frame{'s' * (max(times) > 1)};"
        f" {results[0].params['method']}, {along}{smoothed}"
        f"{max(len(r.history) for r in results)} iterations,"
        f" residual {max(r.residual for r in results):.1%}"
    )


def _about_registration(results: list[Result]) -> str:
    reports = (result.placement.registration or {} for result in results)
    report = max(reports, key=lambda own: own["largest"])
    if not report["largest"]:
        return "found no breathing, so the registered series is the image as it is"
    return f"registered to {report['position']}, by up to {report['largest']:.1f} pixels"


def run(arguments: argparse.Namespace) -> None:
    began, source, warnings = time.perf_counter(), arguments.kspace, []

    def warn(finding: str | None) -> None:
        if finding:
            warnings.append(f"warning: {finding}")
            log.warning("%s", warnings[-1])

    repeat, initial = None, arguments.initial
    if arguments.repeat:
        repeat = Repeat.of(arguments.repeat, source, given_options(arguments), initial)
        settings, initial = repeat.settings, repeat.initial
    else:
        settings = Settings.of(resumed_edition(arguments.checkpoint) | given_options(arguments))
    outputs = _Outputs.checked(arguments, settings)
    # A GPU starts, and compiles, while the file loads. Most runs need its checksums only later.
    with ThreadPoolExecutor(1) as pool:
        starting = pool.submit(settings.started_backend)
        sums = in_background(checksums, source, settings.reading, initial)
        scan = open_scan(source, settings.reading)
        backend, starts = starting.result(), _starts(initial, scan)
    for note in scan.notes:
        log.info("%s", note)
    other_input = repeat.other_input(scan, sums.result()) if repeat else None
    warn(other_input or not_restored(settings, initial))
    if repeat and (other_input or repeat.is_changed):
        repeat = None  # only its options hold
    checkpoints = None
    if arguments.checkpoint:
        checkpoints = Checkpoints(arguments.checkpoint, scan, settings, sums.result())
    settings.bytes_to_register(scan, backend)
    settings.require_fit(scan)
    settings = settings.tuned_to(scan, backend)
    if sums.done():
        sums.result()  # a file that cannot be read should not cost a whole solve
    methods = repeat.methods() if repeat else [settings.method] * len(scan)

    results = _solve_parts(arguments, settings, scan, methods, backend, starts, checkpoints)

    warn(repeat.other_outcome(results) if repeat else None)
    results = settings.finished(results, backend)
    facts = {"reading": list(scan.notes), "initial": initial, "checksums": sums.result()}
    seconds = time.perf_counter() - began
    written = settings.write(source, outputs.image, results, seconds, warnings, **facts)
    if outputs.maps:
        write_maps(outputs.maps, results)
    if outputs.params:
        write_json(outputs.params, parameter_file(settings.method))
        log.info("tuned parameters: %s", outputs.params)
    if checkpoints:
        checkpoints.delete()
    if results[0].gating:
        gating = summary_of_parts([result.gating for result in results])
        log.info("gated: %s. See %s", gating, gating_path(outputs.image))
    if settings.running.register:
        log.info("%s. See %s", _about_registration(results), motion_path(outputs.image))
    if settings.running.probe or not arguments.quiet:
        for line in lines_about([(r.placement.index, r.quality) for r in results if r.quality]):
            print(line)
    seconds = time.perf_counter() - began
    print(f"{_summary(outputs.image, results)}; {seconds:.1f} s on {backend.describe()}")
    if settings.fitting.fit:
        from cupyrecon.cli.fit import report

        report(settings.fit(written, backend)[1])
