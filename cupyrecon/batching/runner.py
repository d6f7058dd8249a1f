"""Running a batch."""

import os
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from cupyrecon.atomic import make_folder, require_writable, scratch_folder
from cupyrecon.batching import cluster
from cupyrecon.batching.dispatch import Dispatcher, Finished, Machine
from cupyrecon.batching.leftovers import PREVIEWS, clear_partials, clear_superseded
from cupyrecon.batching.plan import WORK_FOLDER, Entry, finished_record, plan_batch
from cupyrecon.batching.report import BatchReport, ScanOutcome, write_report
from cupyrecon.batching.roster import Requirements, Roster
from cupyrecon.errors import InputError
from cupyrecon.io.saving import OUTPUT_FORMATS
from cupyrecon.parameters import checked, choice, whole
from cupyrecon.resources import available_memory, usable_threads
from cupyrecon.workers import FaultRecord


@contextmanager
def _claimed(folder: Path) -> Iterator[None]:
    """Hold the output folder. The system frees the lock when its holder dies, however it dies."""
    from filelock import FileLock, Timeout

    make_folder(folder / WORK_FOLDER / PREVIEWS)
    require_writable(folder / WORK_FOLDER / "lock", overwrite=True)
    lock = FileLock(folder / WORK_FOLDER / "lock", timeout=0)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(
            f"another batch is writing to {folder}. Wait for it, or choose another folder"
        ) from None
    try:
        clear_partials(folder)
        yield
    finally:
        clear_partials(folder)  # a killed run's workers may have outlived it
        lock.release()


def _run(
    entries: list[Entry],
    finished: Finished,
    faults: FaultRecord,
    workers: int | None,
    scheduler: str | None,
    dashboard: str | None,
    *,
    overwrite: bool,
) -> None:
    with ExitStack() as stack:
        if scheduler:
            client, machine = stack.enter_context(cluster.existing_cluster(scheduler)), None
            witness = stack.enter_context(scratch_folder(entries[0].work.parent))
            inputs = (file for e in entries for file in e.settings.input_files(e.source))
            requirements = Requirements.of(witness, inputs)
        else:
            backends = {entry.settings.running.backend for entry in entries}
            environments = cluster.local_environments(workers, backends)
            local = cluster.local_cluster(environments, dashboard, cluster.worker_threads(backends))
            client, requirements = stack.enter_context(local), None
            machine = Machine(memory=int(0.8 * available_memory()), cores=usable_threads())
        roster = Roster(client, faults, requirements)
        Dispatcher(client, roster, faults, finished, machine, overwrite=overwrite).run(entries)


def batch(
    inputs: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
    output: str | os.PathLike[str],
    *,
    format: str = "nii.gz",
    workers: int | None = None,
    scheduler: str | None = None,
    dashboard: str | None = None,
    overwrite: bool = False,
    dry_run: bool = False,
    progress: Callable[[ScanOutcome, int, int], None] | None = None,
    **options: Any,
) -> BatchReport:
    """Reconstruct many scans in parallel, as `cupyrecon batch` does.

    Only scans whose output is missing, failed or out of date are run. It starts processes, so a
    script must call it under `if __name__ == "__main__":`.

    inputs: folders, files, glob patterns or CSV manifests.
    output: the folder for the images and the report.
    format: the images' file ending, as in `save`.
    workers: the number of local worker processes. By default there is one for each GPU, or else for
        each core.
    scheduler: the address of a running Dask scheduler to use instead. Its workers must see the same
        files.
    dashboard: an address, such as "127.0.0.1:8787", for the local cluster's dashboard.
    overwrite: also replace files that no batch wrote.
    dry_run: only report what would be done.
    progress: called with each scan's outcome, the number of scans finished, and the number to do.
    options: those of `cupyrecon recon`, with underscores. `method` may also be such as `KtSLR()`.

    Returns a report. A bad scan raises no error, but is listed in its `failures`. Each of its
    `scans` has an `input`, `output`, `status`, `error`, `warnings`, `residual`, `seconds` and
    `device`. `quality` has each part's figures, as its record does, and `maps` a line about each
    fitted map. `outdated` says why an earlier release's output is made again. The report's own
    `warnings` name the GPUs that failed or were retired, and the workers that got no work.

    >>> import numpy as np
    >>> import cupyrecon as cr
    >>> np.save("scan7.npy", np.ones((8, 1, 32, 32), np.complex64))
    >>> cr.batch("scan7.npy", "images", format="dcm", dry_run=True).scans[0].status
    'waiting'
    """
    began, folder = time.perf_counter(), Path(os.path.abspath(output))  # noqa: PTH100
    suffix = checked("format", str(format).lstrip("."), choice(*OUTPUT_FORMATS))
    workers = None if workers is None else checked("workers", workers, whole(1))
    if scheduler and (workers or dashboard):
        raise InputError(
            "workers and dashboard are for a local cluster, not for a scheduler that is joined"
        )
    entries = plan_batch(
        [inputs] if isinstance(inputs, str | os.PathLike) else inputs, folder, suffix, options
    )
    outcomes: dict[Path, ScanOutcome] = {}
    faults = FaultRecord()

    def take_stock() -> list[Entry]:
        for entry in entries:
            record, reason = finished_record(entry)
            outcome = ScanOutcome.of(entry, "up to date" if record else "waiting", record)
            outcomes[entry.output] = replace(outcome, outdated=reason)
        return [entry for entry in entries if outcomes[entry.output].status == "waiting"]

    def report() -> BatchReport:
        seconds = time.perf_counter() - began
        return BatchReport(list(outcomes.values()), seconds, tuple(faults.warnings))

    if dry_run:
        take_stock()
        return report()
    with _claimed(folder):
        waiting, count = take_stock(), 0

        def finished(entry: Entry, record: dict[str, Any] | None, error: str | None) -> None:
            nonlocal count
            count += 1
            outcome = ScanOutcome.of(entry, "failed" if error else "done", record, error)
            outcomes[entry.output] = replace(outcome, outdated=outcomes[entry.output].outdated)
            if progress:
                progress(outcomes[entry.output], count, len(waiting))

        try:
            if waiting:
                _run(waiting, finished, faults, workers, scheduler, dashboard, overwrite=overwrite)
        finally:
            done = {path for path, own in outcomes.items() if own.status in ("done", "up to date")}
            clear_superseded(
                folder,
                finished=(entry for entry in entries if entry.output in done),
                unfinished=(entry for entry in entries if entry.output not in done),
            )
            write_report(report(), folder)
    return report()
