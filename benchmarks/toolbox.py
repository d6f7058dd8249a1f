"""The building blocks beside other packages' at their best, and beside the engine's own steps.

It needs PyTorch. SigPy, torchkbnufft and MRpro are used where installed.
"""

import argparse
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import torch

import cupyrecon as cr
from benchmarks.sizes import sized
from benchmarks.toolbox_peers import contenders, shrink_blocks_by_svd
from cupyrecon.backend import CpuBackend
from cupyrecon.backend.terms import HostArray, Tiling
from cupyrecon.bench.tables import markdown_table
from cupyrecon.mri.acquisition import Acquisition
from cupyrecon.mri.phantoms import perfusion_phantom
from cupyrecon.mri.simulation import complex_noise, simulate
from cupyrecon.operators.model import ForwardModel
from cupyrecon.solvers.quadratic import conjugate_gradients

SIZE, FRAMES, COILS, BLOCK = sized((128, 24, 8, 8), (24, 3, 2, 8))
PER_FRAME = {"lines": 24, "golden": 21}
NOISE = 0.05  # over the series' RMS, so that PyTorch's SVD has a finite gradient
THRESHOLDS = {"above the noise": 1.0, "within the noise": 0.4, "far below it": 0.02}
_FINALISTS = 3
_PAUSE = 0.05  # seconds, for the threads of the last call to stop spinning

Row = tuple[str, ...]


def least_seconds(
    calls: Mapping[str, Callable[[], object]], rounds: int, pause: float = _PAUSE
) -> dict[str, float]:
    """The calls take turns, so that a machine whose speed drifts treats them alike."""
    seconds = dict.fromkeys(calls, np.inf)
    for _ in range(rounds):
        for name, call in calls.items():
            time.sleep(pause)
            for _ in range(2):  # the first warms the caches
                began = time.perf_counter()
                call()
                seconds[name] = min(seconds[name], time.perf_counter() - began)
    return seconds


def difference(theirs: Any, ours: HostArray) -> float:
    """Relative, once their scale is fitted. Packages scale their transforms differently."""
    values = np.concatenate([np.asarray(part).ravel() for part in theirs]).astype(complex)
    values *= np.vdot(values, ours) / np.vdot(values, values)
    return float(np.linalg.norm(values - ours.ravel()) / np.linalg.norm(ours))


def public_calls(
    scan: Acquisition, x: HostArray, backend: CpuBackend
) -> dict[str, Callable[[], HostArray]]:
    encoding = cr.Encoding(x.shape, scan.mask, scan.traj, scan.sens, backend=backend)
    return {
        "forward": partial(encoding, x),
        "adjoint": partial(encoding.adjoint, scan.kspace),
        "normal": partial(encoding.normal, x),
        "solve": partial(encoding.solve, x),
    }


def operator_rows(
    pattern: str, scan: Acquisition, x: HostArray, backend: CpuBackend, rounds: int
) -> Iterator[Row]:
    ours, peers = public_calls(scan, x, backend), list(contenders(scan, x))
    for call in ("normal", "forward", "adjoint") if peers else ():
        theirs = {peer.name: peer.calls[call] for peer in peers if call in peer.calls}
        heats = least_seconds(theirs, 1)
        print(f"{pattern}, {call}, in ms:", *(f"{n} {1e3 * s:.0f};" for n, s in heats.items()))
        finalists = {name: theirs[name] for name in sorted(heats, key=heats.get)[:_FINALISTS]}
        seconds = least_seconds(finalists | {"ours": ours[call]}, rounds)
        best = min(finalists, key=seconds.get)
        gap = difference(theirs[best](), ours[call]())
        yield f"{pattern}, {call}", best, f"{seconds[best] / seconds['ours']:.1f}×", f"{gap:.0e}"


def gradient_of(shrink: Callable[..., torch.Tensor], x: HostArray, threshold: float) -> Any:
    """In x. That in the threshold is taken too."""
    series, level = (
        torch.from_numpy(x).requires_grad_(),
        torch.tensor(threshold, requires_grad=True),
    )
    shrink(series, level).backward(series.detach())
    return series.grad


def shrinkage_rows(x: HostArray, backend: CpuBackend, rounds: int) -> Iterator[Row]:
    ways = {
        "ours": partial(cr.shrink_blocks, block=BLOCK, backend=backend),
        "PyTorch's SVD, wide": partial(shrink_blocks_by_svd, side=BLOCK, tall=False),
        "PyTorch's SVD, tall": partial(shrink_blocks_by_svd, side=BLOCK, tall=True),
    }
    for label, threshold in THRESHOLDS.items():
        calls = {name: partial(gradient_of, shrink, x, threshold) for name, shrink in ways.items()}
        seconds = least_seconds(calls, rounds)
        best = min(list(ways)[1:], key=seconds.get)
        gap = difference([calls[best]()], calls["ours"]().numpy())
        name = f"blocks and backward, threshold {label}"
        yield name, best, f"{seconds[best] / seconds['ours']:.1f}×", f"{gap:.0e}"


def private_calls(
    scan: Acquisition, x: HostArray, backend: CpuBackend
) -> dict[str, Callable[[], object]]:
    encoding = ForwardModel(x.shape, scan.traj).encoding(scan.taken, scan.sens, backend, x.dtype)
    encoding.keep_plans()
    normal, out = encoding.plan_normal(), np.empty_like(x)

    def with_ridge(image: HostArray, applied: HostArray) -> None:
        normal(image, applied)
        backend.add_product(applied, 0.1, image)

    return {
        "forward": partial(encoding.forward, x),
        "adjoint": partial(encoding.adjoint, scan.kspace),
        "normal": partial(normal, x, out),
        "solve": partial(conjugate_gradients, with_ridge, x, None, 10, backend),
    }


def overhead_rows(
    scans: Mapping[str, Acquisition], x: HostArray, backend: CpuBackend, rounds: int
) -> Iterator[Row]:
    """Of the private steps, those that work in place get a copy, as any caller's would need."""
    tiling = Tiling((SIZE, SIZE), (BLOCK, BLOCK), (0, 0))
    stack, flat, out = (
        x.reshape(-1, FRAMES, BLOCK**2),
        x.reshape(1, -1),
        np.empty((1, x.size), x.dtype),
    )
    pairs: dict[str, tuple[Callable[[], object], Callable[[], object]]] = {
        "shrink": (
            partial(cr.shrink, x, 1, backend=backend),
            partial(backend.shrink_vectors, flat, out, 1, 1),
        ),
        "shrink_singular_values": (
            partial(cr.shrink_singular_values, stack, 1, backend=backend),
            lambda: backend.shrink_singular_values(stack.copy(), 1, 1),
        ),
        "shrink_blocks": (
            partial(cr.shrink_blocks, x, 1, block=BLOCK, backend=backend),
            lambda: backend.shrink_blocks(x.copy(), tiling, 1, 1),
        ),
    }
    for pattern, scan in scans.items():
        public, private = public_calls(scan, x, backend), private_calls(scan, x, backend)
        pairs |= {f"{pattern}, {call}": (public[call], private[call]) for call in public}
    for name, (public_call, private_call) in pairs.items():
        ratios, deadline = [], time.perf_counter() + sized(rounds / 2, 0)
        while len(ratios) < rounds or time.perf_counter() < deadline:
            with backend.active():
                inside = least_seconds({name: private_call}, 1, pause=0)[name]
            ratios.append(least_seconds({name: public_call}, 1, pause=0)[name] / inside)
        yield name, f"{np.median(ratios) - 1:+.0%}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=20)
    parser.add_argument("--only", choices=["operators", "shrinkage", "overhead"])
    parser.add_argument(
        "--instructions", choices=["avx2", "baseline"], help="a narrower build of ours"
    )
    arguments, rows = parser.parse_args(), []
    warnings.simplefilter("ignore")  # the peers'
    series = perfusion_phantom(SIZE, FRAMES)
    noise = NOISE / 2**0.5 * complex_noise(series.shape, np.random.default_rng(0))
    x = series / np.sqrt(np.mean(series**2)) + noise
    scans = {name: simulate(x, name, count, COILS) for name, count in PER_FRAME.items()}
    backend = CpuBackend(instructions=arguments.instructions)
    print(backend.describe(), f"and {torch.get_num_threads()} threads in PyTorch")
    if arguments.only in (None, "operators"):
        for pattern, scan in scans.items():
            rows += operator_rows(pattern, scan, x, backend, arguments.rounds)
    if arguments.only in (None, "shrinkage"):
        rows += shrinkage_rows(x, backend, arguments.rounds)
    if rows:
        print(
            markdown_table(("call", "the fastest peer", "ours is sooner", "they differ by"), rows)
        )
    if arguments.only in (None, "overhead"):
        print(
            markdown_table(
                ("public call", "over the private step"),
                overhead_rows(scans, x, backend, arguments.rounds),
            )
        )


if __name__ == "__main__":
    main()
