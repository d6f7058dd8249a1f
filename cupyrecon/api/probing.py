"""The probe's second solve: the first one again, on k-space with known lesions added."""

import logging
import time
from dataclasses import replace
from typing import Any

import numpy as np

from cupyrecon.api.export import Export
from cupyrecon.api.run import Result, Watch, held_image, run_method
from cupyrecon.backend.terms import Array
from cupyrecon.methods import Method
from cupyrecon.mri.part import ScanPart
from cupyrecon.mri.problem import pose
from cupyrecon.operators.base import LeastSquares
from cupyrecon.quality.figures import Retention
from cupyrecon.quality.probe import Probe, Series

log = logging.getLogger("cupyrecon")


def problem_of(export: Export, initial: Any) -> LeastSquares:
    """The posed problem, with the caller's first image and kind of array."""
    start = None if initial is None else export.start(initial)
    return replace(export.posed.problem, start=start, original=export.original)


def probed(
    scan: ScanPart, export: Export, method: Method, initial: Any, result: Result, x: Array
) -> Retention:
    """Of the run that found `x` and gave `result`. Its maps, basis and resolved method are kept."""
    problem, on_host, began = export.posed.problem, np.empty(0), time.perf_counter()
    # The caller's callback and checkpoint are for the real image. If it was cut short, so is this.
    last = len(result.history) if result.stopped_by == "callback" else None
    watch = Watch(lambda progress: progress.iteration == last, None, 0)

    def solve(marked: ScanPart) -> Series:
        log.info("probing: solving again, with small lesions added")
        posed = pose(marked, problem.backend, x.dtype)
        posed = replace(posed, problem=replace(posed.problem, statistics=problem.statistics))
        own = replace(export, posed=posed)
        to_image = replace(own, original=on_host).image
        again, _ = run_method(problem_of(own, initial), method, to_image, watch, began)
        image: Series = held_image(again)
        return image

    image = replace(export, original=on_host).image(x)
    return Probe(scan, export.posed, x, image).retention(solve)
