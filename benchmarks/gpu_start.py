"""What a default run compiles on a GPU that has never run it, and how long NVRTC takes over that.

The emulated device notes each unit of ours that is asked for, and each kernel that CuPy would
compile, by a model of its cache. NVRTC then compiles those units for real, in turns with all the
kernels of an earlier revision, which compiled them as one.
"""

import argparse
import re
import subprocess
from dataclasses import replace

import numpy as np

import cupyrecon as cr
from benchmarks.sizes import sized
from cupyrecon.bench.tables import markdown_table
from cupyrecon.mri.phantoms import perfusion_phantom
from cupyrecon.mri.simulation import simulate
from tests import nvrtc
from tests.emulated import emulated_gpus

CASES = (  # pattern, frames, coils, and whether maps are given
    ("lines", 6, 4, True),
    ("lines", 6, 4, False),
    ("golden", 6, 4, False),
    ("radial", 6, 1, True),
    ("golden", 1, 4, False),
)
ROUNDS, ARCHITECTURE = sized(5, 1), 80


def earlier_source(revision: str) -> str:
    """Each of its kernel files once, after those that it includes."""

    def git(*arguments: str) -> str:
        return subprocess.check_output(["git", *arguments], text=True)

    seen = set()

    def text_of(name: str) -> str:
        if name in seen:
            return ""
        seen.add(name)
        text = git("show", f"{revision}:kernels/{name}").replace("#pragma once\n", "")
        return re.sub(r'#include "(.+)"', lambda line: text_of(line[1]), text)

    names = git("ls-tree", "--name-only", f"{revision}:kernels/cuda").split()
    return "".join(text_of(f"cuda/{name}") for name in names if name.endswith(".cu"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--against", default="571ad4a", help="a git revision [one with no tuned path]"
    )
    earlier = (earlier_source(parser.parse_args().against), ())
    runs = {}
    for pattern, frames, coils, has_maps in sized(CASES, CASES[:1]):
        scan = simulate(perfusion_phantom(32, frames), pattern, 12 if frames > 1 else 30, coils)
        name = f"{pattern}, {coils} coil{'s' * (coils > 1)}{', no maps' * (not has_maps)}"
        name += ", still" * (frames == 1)
        for path in ("auto", "tuned"):
            with emulated_gpus(path=path) as gpu:
                cr.reconstruct(scan if has_maps else replace(scan, sens=None), backend="cuda")
            units = {
                (code, tuple(option[2:] for option in options if option.startswith("-D")))
                for code, options in gpu.modules
            }
            runs[name, path] = (len(gpu.compiled_by_cupy), units)
    builds = [earlier, *set().union(*(units for _, units in runs.values()))]
    times = [
        [
            nvrtc.compile_source(code, np.float32, ARCHITECTURE, flags).seconds
            for code, flags in builds
        ]
        for _ in range(ROUNDS)
    ]
    seconds = dict(zip(builds, np.median(times, axis=0), strict=True))
    rows = []
    for (name, path), (by_cupy, units) in runs.items():
        total = sum(map(seconds.get, units))
        label = f"{name}, {'with' if path == 'auto' else 'without'} trials"
        rows.append((label, str(by_cupy), f"{total:.1f} s", f"{total / seconds[earlier]:.2f}×"))
    print(markdown_table(("a first run", "CuPy's kernels", "NVRTC", "over the earlier"), rows))
    print(f"The earlier revision: {seconds[earlier]:.1f} s. Medians of {ROUNDS} rounds.")


if __name__ == "__main__":
    main()
