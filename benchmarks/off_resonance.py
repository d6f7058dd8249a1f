"""Spirals of 12 ms over ±110 Hz, of real anatomy: with the map, with `auto`, and with neither."""

import argparse
import logging
import statistics
from typing import Any

import numpy as np

import cupyrecon as cr
from benchmarks.physics_cases import (
    FIELD_HZ,
    READOUT_SECONDS,
    SpiralCase,
    iteration_seconds,
    lesions,
    score_db,
    share_kept,
)
from benchmarks.sizes import sized
from cupyrecon.api.scans import checked_part, prepared
from cupyrecon.backend import select_backend
from cupyrecon.backend.terms import HostArray
from cupyrecon.bench.tables import markdown_table
from cupyrecon.calibration.field_fit import misfit_of
from cupyrecon.calibration.focus import Focus
from cupyrecon.calibration.off_resonance import in_field
from cupyrecon.operators.phase_terms import TimeSegments

ANATOMY = sized(("cine a", "rat_recovery", "dce", "breast", "cine b"), ("cine a",))
FRAMES = sized(20, 3)


def _sampling(case: SpiralCase) -> dict[str, Any]:
    return {"traj": case.traj, "shape": case.truth.shape[1:]}


def _figures(case: SpiralCase, field_map: Any, *, on_resonance: bool = False) -> str:
    """dB; the share of lesions that is kept; and a star, if there was a warning."""
    spots, arguments = lesions(case.truth), _sampling(case) | {"dwell_seconds": case.dwell}
    plain = cr.reconstruct(case.kspace(on_resonance=on_resonance), field_map=field_map, **arguments)
    kspace = case.kspace(on_resonance=on_resonance, added=spots)
    spotted = cr.reconstruct(kspace, field_map=plain.field_map, **arguments)
    kept = share_kept(np.abs(spotted.image) - np.abs(plain.image), spots)
    return f"{score_db(plain.image, case.truth):.2f} ({kept:.2f}){'*' * bool(plain.warnings)}"


def _evidence(case: SpiralCase, kspace: HostArray) -> str:
    """What decides whether autofocus is used: its fall in blur, and its ratio of misfits."""
    backend, options = select_backend("auto"), {"dwell_seconds": case.dwell}
    scan = prepared(checked_part(kspace, _sampling(case), options), backend)
    plain = in_field(scan, None, backend)
    focus = Focus.of(plain, backend)
    field = focus.sharpest_field(scan.grid)
    ratio = misfit_of(in_field(scan, field, backend), backend) / misfit_of(plain, backend)
    return f"{focus.gain(field):.2f}, {ratio:.2f}"


def _cost(case: SpiralCase) -> str:
    arguments = _sampling(case) | {"sens": case.maps, "method": cr.KtSLR(compensate_motion=False)}
    physics: dict[str, Any] = {"field_map": case.field, "dwell_seconds": case.dwell}
    ratio = statistics.median(
        iteration_seconds(case.kspace(), **arguments, **physics)
        / iteration_seconds(case.kspace(on_resonance=True), **arguments)
        for _ in range(sized(3, 1))
    )
    terms = len(TimeSegments(2 * FIELD_HZ, 0, READOUT_SECONDS).nodes)
    return f"an iteration costs {ratio:.1f}× the plain one, with {terms} terms"


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    logging.getLogger("cupyrecon").setLevel(logging.ERROR)
    cases = {name: SpiralCase.of(name, seed=n, frames=FRAMES) for n, name in enumerate(ANATOMY)}
    rows = [
        (
            name,
            _figures(case, None, on_resonance=True),
            *(_figures(case, field_map) for field_map in (None, case.field, "auto")),
            _evidence(case, case.kspace(on_resonance=True)),
            _evidence(case, case.kspace()),
        )
        for name, case in cases.items()
    ]
    header = ("series", "on resonance", "no map", "its map", "auto", "evidence on", "and off")
    print(markdown_table(header, rows))
    print(_cost(cases[ANATOMY[0]]))


if __name__ == "__main__":
    main()
