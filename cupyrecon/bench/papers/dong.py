"""Dong, Shi, Li, Ma and Huang (2014): Tables I and II on four of their images."""

import time
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from cupyrecon.api.general import solve
from cupyrecon.api.mri import reconstruct
from cupyrecon.backend import NumpyBackend
from cupyrecon.backend.base import Backend
from cupyrecon.backend.terms import Array, HostArray
from cupyrecon.bench.data import data_file
from cupyrecon.bench.papers.common import Findings, Row
from cupyrecon.bench.papers.operators import scrambled_fourier
from cupyrecon.methods import NLRCS
from cupyrecon.mri.sampling import lines_through_centre
from cupyrecon.operators.cartesian import centred_fft

RATES, LINES = (0.05, 0.1, 0.15, 0.2, 0.25, 0.3), (20, 35, 50, 65, 80, 95)
TABLE_I = {
    "barbara": (29.79, 35.47, 38.17, 40.00, 41.52, 43.02),
    "cameraman": (28.36, 32.30, 36.10, 39.16, 41.59, 43.79),
    "house": (34.80, 38.39, 40.62, 42.49, 44.30, 45.94),
    "monarch": (28.85, 34.30, 37.78, 40.31, 42.38, 44.16),
}
TABLE_II = {
    "barbara": (23.16, 28.07, 33.08, 35.48, 37.28, 38.75),
    "cameraman": (24.06, 28.22, 30.59, 32.68, 35.00, 36.39),
    "house": (32.09, 34.06, 36.24, 37.78, 37.49, 39.14),
    "monarch": (21.78, 29.12, 33.22, 35.71, 37.79, 39.08),
}
METHOD = NLRCS(real=True)


def load_image(name: str) -> HostArray:
    from PIL import Image

    with Image.open(data_file(f"images/{name}.tif")) as image:
        return np.asarray(image.convert("L"), np.float32)


def psnr(image: HostArray, truth: HostArray) -> float:
    error = np.clip(image.real.reshape(truth.shape), 0, 255) - truth
    return float(10 * np.log10(255**2 / np.mean(error**2)))


def from_random(truth: HostArray, rate: float, backend: Backend, method: NLRCS = METHOD) -> float:
    operator = scrambled_fourier(rate, truth.size, seed=0)
    # This operator has three distinct eigenvalues, so three CG steps solve exactly.
    settings: dict[str, Any] = {"method": replace(method, cg_steps=3), "backend": backend}
    return psnr(
        solve(operator, operator @ truth.ravel(), shape=truth.shape, **settings).image, truth
    )


def from_lines(truth: HostArray, lines: int, backend: Backend, method: NLRCS = METHOD) -> float:
    mask = lines_through_centre(lines, len(truth))
    kspace = centred_fft(truth, (0, 1)) * mask
    return psnr(reconstruct(kspace, mask=mask, method=method, backend=backend).image, truth)


def _table(
    title: str,
    printed: Mapping[str, tuple[float, ...]],
    settings: Any,
    recover: Any,
    backend: Backend,
) -> Findings:
    ours = {
        name: [recover(load_image(name), value, backend) for value in settings] for name in printed
    }
    gaps = {name: np.subtract(ours[name], printed[name]) for name in printed}
    rows = [
        Row(
            name,
            " ".join(f"{value:.2f}" for value in ours[name]),
            " ".join(f"{value:.2f}" for value in printed[name]),
            bool(gaps[name].min() >= -0.5),
        )
        for name in printed
    ]
    means = [np.mean(list(table.values())) for table in (ours, printed)]
    rows.append(Row("mean", f"{means[0]:.2f}", f"{means[1]:.2f}", bool(means[0] >= means[1])))
    return Findings(
        f"Dong, {title} {', '.join(map(str, settings))}: PSNR in dB",
        rows,
        (title.rpartition(" ")[2], "ours less the paper's, dB"),
        {name: (settings, gap) for name, gap in gaps.items()},
    )


class PlainSvd(NumpyBackend):
    """The method as it is usually written: NumPy, with a full SVD of every group."""

    def scale_singular_values(self, stack: Array, rule: Any, *, precise: bool = False) -> Array:
        left, values, right = np.linalg.svd(stack, full_matrices=False)
        gains, penalty = rule(values**2)
        stack[...] = (left * (gains * values)[:, None]) @ right
        return penalty


def speed(backend: Backend) -> Findings:
    truth = load_image("monarch")

    def seconds(engine: Backend, method: NLRCS) -> float:
        began = time.perf_counter()
        from_lines(truth, 65, engine, method)
        return time.perf_counter() - began

    whole, short = seconds(backend, METHOD), replace(METHOD, iterations=12)
    ratio = seconds(PlainSvd(), short) / seconds(backend, short)
    baseline = from_lines(truth, 65, backend, replace(METHOD, rank_penalty="nuclear"))
    rows = [
        Row("time", f"{whole:.1f} s", met=whole <= 30),
        Row("against NumPy with SVDs, over 12 iterations", f"{ratio:.1f}× sooner", met=ratio >= 5),
        Row("nuclear-norm baseline", f"{baseline:.2f} dB", "32.89 dB"),
    ]
    return Findings("Dong: monarch, 256², from 65 lines", rows)


experiments = {
    "table-1": partial(_table, "Table I, at the rates", TABLE_I, RATES, from_random),
    "table-2": partial(_table, "Table II, with lines", TABLE_II, LINES, from_lines),
    "speed": speed,
}
