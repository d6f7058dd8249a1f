"""Three slices of real anatomy at once: quality, leakage and cost, and beside `bart pics -M`."""

import argparse
import statistics
import sys
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

import cupyrecon as cr
from benchmarks.bart import BART, density_weights
from benchmarks.cases import CUPYRECON, timed
from benchmarks.physics_cases import SlicesCase, iteration_seconds, lesions, score_db, share_kept
from benchmarks.sizes import least_gain, sized
from cupyrecon.backend.terms import HostArray
from cupyrecon.bench.papers.common import climb
from cupyrecon.bench.tables import markdown_table
from cupyrecon.io.readers.cfl import read_cfl
from cupyrecon.io.writers.cfl import write_cfl
from cupyrecon.mri.sample_physics import cycled_phases

ANATOMY, FRAMES = ("cine a", "cine b", "breast"), sized(20, 4)
PER_FRAME = {"spokes": 30, "lines": sized(48, 16)}
ITERATIONS = sized((150, 300), (2,))
_AS_GOOD = 0.1  # dB: BART is not charged for iterations that gain less than this


def _score(images: HostArray, case: SlicesCase) -> float:
    return statistics.mean(map(score_db, images, case.truth))


def _sampling(case: SlicesCase) -> dict[str, Any]:
    return {"traj": case.traj, "mask": case.mask, "shape": case.truth.shape[2:]}


def _solved(case: SlicesCase, sens: HostArray | None, added: HostArray | float = 0.0) -> HostArray:
    result = cr.reconstruct(
        case.kspace(added), sens=sens, slice_phases=case.phases, **_sampling(case)
    )
    return np.abs(result.image)


def _lesion_figures(
    case: SlicesCase, sens: HostArray | None, plain: HostArray
) -> tuple[float, float]:
    """Of lesions in the middle slice: the share that it keeps, and the most that another slice
    shows of them, at their own place or where the phase cycle shifts them."""
    added = np.zeros(case.truth.shape)
    added[1] = lesions(case.truth[1])
    change = _solved(case, sens, added) - plain
    copies = [np.roll(added[1], round(n * added.shape[-1] / 3), -1) for n in range(3)]
    leaked = max(abs(share_kept(change[other], copy)) for other in (0, 2) for copy in copies)
    return share_kept(change[1], added[1]), leaked


def _into_empty_slice(case: SlicesCase) -> float:
    """The RMS of a middle slice that holds nothing, over its neighbours'. Noise is part of it."""
    images = _solved(
        replace(case, truth=case.truth * np.reshape([1, 0, 1], (3, 1, 1, 1))), case.maps
    )
    return float(np.sqrt(np.mean(images[1] ** 2) / np.mean(images[::2] ** 2)))


def _cost(case: SlicesCase) -> float:
    """Of an iteration, over that of one slice with the same samples and model."""
    alone = replace(case, truth=case.truth[:1], maps=case.maps[:1], phases=case.phases[:1])
    arguments = _sampling(case) | {"method": cr.KtSLR(compensate_motion=False)}
    ratios = (
        iteration_seconds(case.kspace(), sens=case.maps, slice_phases=case.phases, **arguments)
        / iteration_seconds(alone.kspace(), sens=alone.maps[0], **arguments)
        for _ in range(sized(3, 1))
    )
    return statistics.median(ratios)


def _rows(pattern: str) -> list[list[str]]:
    case, rows = SlicesCase.of(ANATOMY, pattern, PER_FRAME[pattern], FRAMES), []
    for name, sens in (("given", case.maps), ("estimated", None)):
        images = _solved(case, sens)
        kept, leaked = _lesion_figures(case, sens, images)
        rows.append([pattern, name, f"{_score(images, case):.2f}", f"{kept:.2f}", f"{leaked:.1%}"])
    rows[0] += [f"{_into_empty_slice(case):.1%}", f"{_cost(case):.2f}×"]
    rows[1] += ["", ""]
    return rows


@dataclass(frozen=True)
class Race:
    """On the same BART files, with the true maps, as whole commands."""

    case: SlicesCase
    folder: Path

    @classmethod
    def written(cls, folder: Path) -> "Race":
        case = SlicesCase.of(ANATOMY, "spokes", PER_FRAME["spokes"], FRAMES)
        encodings = np.arange(PER_FRAME["spokes"]).reshape(1, -1, 1) % 3
        case = replace(case, phases=-cycled_phases(3, encodings))
        kspace, traj = case.kspace(), np.asarray(case.traj)
        points = np.pad([traj[:, n::3] for n in range(3)], [(0, 0)] * 4 + [(0, 1)])
        by_encoding = np.array([kspace[:, :, n::3] for n in range(3)])
        write_cfl(folder / "ksp.cfl", by_encoding, (13, 10, 3, 2, 1))
        write_cfl(folder / "traj.cfl", points, (13, 10, 2, 1, 0))
        write_cfl(folder / "sens.cfl", case.maps, (13, 3, 0, 1))
        return cls(case, folder)

    def _scored(self, *command: object) -> tuple[float, float]:
        seconds = timed(*command)
        images = np.array(read_cfl(self.folder / "out")).squeeze().transpose(3, 2, 0, 1)
        return seconds, _score(images, self.case)

    def ours(self, quality: str) -> tuple[float, float]:
        ksp, out, traj, sens = (self.folder / f"{n}.cfl" for n in ("ksp", "out", "traj", "sens"))
        flags = ("--traj", traj, "--sens", sens, "--multiband", 3, "--quality", quality)
        runs = sorted(
            self._scored(*CUPYRECON, "recon", ksp, out, *flags, "--overwrite")
            for _ in range(sized(3, 1))
        )
        return runs[len(runs) // 2]

    def bart(self, model: str, iterations: int) -> tuple[float, float]:
        traj, *files = (self.folder / name for name in ("traj", "ksp", "sens", "out"))
        weights = density_weights(traj, self.case.truth.shape[2:], self.folder)
        flags = f"-M -S -e -i {iterations} {model}".split()
        return self._scored(BART, "pics", *flags, "-t", traj, "-p", weights, *files)


def _model(rank_weight: float, tv_weight: float, rho: float) -> str:
    """Low rank and TV in time, by ADMM. That beats low rank alone, and TV in space loses."""
    return f"-u {rho} -C 5 -b 16 -R L:3:3:{rank_weight} -R T:1024:0:{tv_weight}"


def _race(tuned: list[float] | None) -> str:
    with tempfile.TemporaryDirectory() as scratch:
        race = Race.written(Path(scratch))

        def score(*values: float) -> float:
            return race.bart(_model(*values), ITERATIONS[-1])[1]

        tuned = tuned or climb(score, [1.25e-4, 1.5e-4, 0.06], [2, 2, 2], least_gain(0.05))[1]
        print("to skip this search, pass --bart", *tuned, file=sys.stderr)
        runs = [race.bart(_model(*tuned), count) for count in ITERATIONS]
        ours = {quality: race.ours(quality) for quality in ("default", "best")}
    best = max(db for _, db in runs)
    theirs = min(own for own, db in runs if db >= best - _AS_GOOD)
    rows = [
        (quality, f"{db:.2f} dB", f"{best:.2f} dB", f"{db - best:+.2f} dB", f"{theirs / own:.1f}×")
        for quality, (own, db) in ours.items()
    ]
    return markdown_table(("our quality", "ours", "BART's best", "lead", "sooner"), rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--bart", nargs=3, type=float, metavar=("RANK", "TV", "RHO"))
    arguments = parser.parse_args()
    header = ("samples", "maps", "dB", "lesions kept", "in other slices", "an empty slice", "cost")
    print(markdown_table(header, [row for pattern in PER_FRAME for row in _rows(pattern)]))
    print(_race(arguments.bart))


if __name__ == "__main__":
    main()
