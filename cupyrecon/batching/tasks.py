"""What workers run. They read and write the files themselves, and return only a few facts.

A worker may die between doing a step and saying so. So each step first looks for its own result.
"""

import dataclasses
import shutil
import socket
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cupyrecon.api.long_runs import bytes_in_blocks
from cupyrecon.api.memory import most_job_bytes, probe_bytes, sample_bytes
from cupyrecon.api.run import REGISTERED, Result, Watch
from cupyrecon.api.scans import PreparedPart
from cupyrecon.atomic import staged
from cupyrecon.backend import complex_dtype
from cupyrecon.backend.base import Backend
from cupyrecon.backend.cuda import CudaBackend
from cupyrecon.backend.nvml import visible_gpus
from cupyrecon.batching.leftovers import PREVIEWS, make_work_folder
from cupyrecon.batching.open_scans import OpenScans
from cupyrecon.batching.plan import (
    WORK_FOLDER,
    Entry,
    finished_record,
    read_record,
    unfinished_marker,
)
from cupyrecon.io.finished_parts import PART_VERSION, read_finished_part, write_finished_part
from cupyrecon.io.input_files import checksums
from cupyrecon.io.saving import page_path, require_outputs, series_of
from cupyrecon.io.writers.preview import write_png
from cupyrecon.io.writers.series import Series
from cupyrecon.methods import Method
from cupyrecon.overlap import Turns
from cupyrecon.resources import PeakMemory, usable_threads
from cupyrecon.viewer.about import About
from cupyrecon.viewer.page import may_replace_page, write_page
from cupyrecon.workers import kept_backend, reporting_faults

Solved = tuple[Result, dict[str, Any]]  # a part, and what it took of its worker

# About 128² × 24 with 8 coils. Up to there a GPU would mostly wait for the next call from Python,
# by the bytes and calls of benchmarks/gpu_counts.py.
SMALL_BYTES = 256 << 20
_PAGE_VALUES = 2_000_000  # about 5 MB for each scan. `cupyrecon view` holds more

_gpu_turns, _open_scans = Turns(), OpenScans()
_sizes_solved: set[Hashable] = set()


@dataclass(frozen=True)
class Survey:
    waiting: list[int]  # the parts that are not done yet
    parts: int
    bytes_each: int
    bytes_at_end: int  # to put the parts together
    method: Method
    notes: Sequence[str]  # on how the scan is read


def run(
    task: Callable[..., Any],
    entry: Entry,
    arguments: Sequence[Any],
    threads: int | None,
    on_host: bool,
) -> Any:
    """One of the steps below. A GPU that stops meanwhile raises `DeviceFault`."""
    backend = kept_backend(entry.settings.running.backend, on_host=on_host)
    if hasattr(backend, "threads"):
        backend.threads = threads or usable_threads()
    with reporting_faults(backend):
        return task(entry, backend, *arguments)


def _turns(backend: Backend) -> Turns:
    """A GPU's worker has several threads, which take turns. Elsewhere none waits for another."""
    return _gpu_turns if isinstance(backend, CudaBackend) or visible_gpus() else Turns()


def _part_path(entry: Entry, part: int) -> Path:
    return entry.work / f"{part}.v{PART_VERSION}.npz"


def preview_path(output: Path) -> Path:
    return output.parent / WORK_FOLDER / PREVIEWS / f"{output.name}.png"


def survey(entry: Entry, backend: Backend, overwrite: bool) -> Survey:
    """Open the scan, and tune on its middle part if that was asked for."""
    ours = "fingerprint" in read_record(entry.output)
    require_outputs(
        entry.settings.possible_outputs(entry.output),
        [entry.source, *entry.settings.fitting.files()],
        overwrite=overwrite or ours,
    )
    running, method = entry.settings.running, entry.settings.method
    dtype = complex_dtype(running.precision)
    backend.compile_ahead(dtype)
    with _open_scans.held(entry) as scan:
        middle = scan.part_with_data(len(scan) // 2)
        to_register = entry.settings.bytes_to_register(scan, backend)
        entry.settings.require_fit(scan)
        if running.tune:
            with _turns(backend).device():
                method = entry.settings.tuned(middle, backend)
    waiting = [part for part in range(len(scan)) if not _part_path(entry, part).exists()]
    needed = most_job_bytes(middle, entry.settings.method, dtype) + sample_bytes(middle)
    needed += running.probe * probe_bytes(middle, dtype)
    needed = bytes_in_blocks(middle, method, dtype, needed)
    return Survey(waiting, len(scan), needed, max(needed, to_register), method, scan.notes)


@contextmanager
def _turn_to_solve(part: PreparedPart, survey: Survey, backend: Backend) -> Iterator[None]:
    """Small parts share a GPU. The first of each size does not, as its steps may be timed."""
    size = (part.scan.kspace.shape[:2], part.scan.grid, part.scan.traj is None)
    is_small = isinstance(backend, CudaBackend) and survey.bytes_each <= SMALL_BYTES
    shared = is_small and size in _sizes_solved
    with _turns(backend).device(shared=shared), backend.own_stream() if shared else nullcontext():
        yield
    _sizes_solved.add(size)


def _solved(entry: Entry, backend: Backend, part: int, survey: Survey) -> Solved:
    with PeakMemory() as memory, ExitStack() as reading:
        scan = reading.enter_context(_open_scans.held(entry))
        ready = PreparedPart.of(scan[part], backend)
        with _turn_to_solve(ready, survey, backend):
            watch = Watch(lambda progress: reading.close(), None, 0)
            result = entry.settings.reconstruct(ready, survey.method, backend, watch)
    usage: dict[str, Any] = {"host": socket.gethostname(), "peak_bytes": memory.peak}
    usage |= {"gpu_bytes": backend.pool_bytes()} if isinstance(backend, CudaBackend) else {}
    return result, usage


def solve_part(entry: Entry, backend: Backend, part: int, survey: Survey) -> None:
    """Reconstruct one part of several, and keep it until the others are done."""
    if not _part_path(entry, part).exists():
        result, usage = _solved(entry, backend, part, survey)
        make_work_folder(entry)
        write_finished_part(_part_path(entry, part), result, usage)


def _publish(entry: Entry, backend: Backend, survey: Survey, solved: list[Solved]) -> None:
    turns, settings = _turns(backend), dataclasses.replace(entry.settings, method=survey.method)
    with turns.device() if settings.running.register else nullcontext():
        results = settings.finished([result for result, _ in solved], backend)
    with staged(preview_path(entry.output)) as partial:
        write_png(partial, series_of(results), most_tiles=4)
    extra: dict[str, Any] = {
        "fingerprint": entry.fingerprint,
        "usage": [usage for _, usage in solved],
        "reading": list(survey.notes),
        "checksums": checksums(entry.source, settings.reading),
    }
    seconds = sum(r.seconds for r in results)
    marker = unfinished_marker(entry.output)
    marker.touch()
    written = settings.write(entry.source, entry.output, results, seconds, **extra)
    maps, fit_record = dict[str, Series](), dict[str, Any]()
    if settings.fitting.fit:
        with turns.device():
            found, fit_record = settings.fit(written, backend)
        maps = found.maps
    if may_replace_page(page := page_path(entry.output)):
        shown = series_of(results, REGISTERED if maps and settings.running.register else None)
        about = About.of(entry.output.name, read_record(entry.output), fit_record)
        write_page(page, shown, list(maps.values()), about, _PAGE_VALUES)
    marker.unlink(missing_ok=True)


def _record_after(
    entry: Entry, backend: Backend, survey: Survey, solve: Callable[[], list[Solved]]
) -> dict[str, Any]:
    if not finished_record(entry)[0]:
        solved = solve()
        _open_scans.close(entry)
        with _turns(backend).writing:
            _publish(entry, backend, survey, solved)
    shutil.rmtree(entry.work, ignore_errors=True)
    return read_record(entry.output)


def solve_whole(entry: Entry, backend: Backend, survey: Survey) -> dict[str, Any]:
    """Reconstruct a scan of one part, write it, and return its record."""
    return _record_after(entry, backend, survey, lambda: [_solved(entry, backend, 0, survey)])


def assemble(entry: Entry, backend: Backend, survey: Survey) -> dict[str, Any]:
    """Write the output from its finished parts, and return its record."""

    def read_parts() -> list[Solved]:
        with _open_scans.held(entry) as scan:
            patient = entry.settings.patient_of(scan)
        return [read_finished_part(_part_path(entry, n), patient) for n in range(survey.parts)]

    return _record_after(entry, backend, survey, read_parts)
