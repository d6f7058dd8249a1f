"""Parekh and Selesnick (2017): ISLR against the convex SLR, both with their weights tuned."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from cupyrecon.api.denoise import denoise_matrix
from cupyrecon.backend.base import Backend
from cupyrecon.backend.terms import HostArray
from cupyrecon.bench.data import data_file
from cupyrecon.bench.papers.common import Findings, Row, climb

SIGMA, SIDE = 0.2, 100
RANKS, ZERO_SHARES = (1, 5, 10, 20, 40, 70, 100), (0.1, 0.3, 0.5, 0.7, 0.9)
CONVEX = {"rank_concavity": 0, "sparse_concavity": 0}


def relative_error(estimate: HostArray, truth: HostArray) -> float:
    return float(np.linalg.norm(estimate - truth) / np.linalg.norm(truth))


def sparse_low_rank(
    rank: int, zeros: float, seed: int = 0, side: int = SIDE
) -> tuple[HostArray, HostArray]:
    """A product of sparse Gaussian factors with about this share of zeros; and a noisy copy."""
    rng, density = np.random.default_rng(seed), np.sqrt(1 - zeros ** (1 / rank))
    left, right = rng.standard_normal((2, side, rank)) * (rng.random((2, side, rank)) < density)
    return left @ right.T, left @ right.T + SIGMA * rng.standard_normal((side, side))


def tuned_errors(
    noisy: HostArray, sigma: float, error: Callable[[HostArray], float], backend: Backend
) -> list[float]:
    """The least error of SLR, and of ISLR, over their two weights."""

    def least(concavity: dict[str, Any]) -> float:
        def score(rank: float, sparse: float) -> float:
            weights: dict[str, Any] = {
                "rank_weight": rank,
                "sparse_weight": sparse,
                "tolerance": 1e-4,
            }
            return -math.log(
                error(denoise_matrix(noisy, sigma, backend=backend, **weights, **concavity))
            )

        size = float(np.sqrt(noisy.shape[-2:]).sum())
        return float(np.exp(-climb(score, [0.3 * size, 0.5], [1.4, 1.4], 1e-3)[0]))

    return [least(CONVEX), least({})]


def _pair(what: str, errors: list[float]) -> Row:
    return Row(
        what, f"{errors[1]:.4f} against {errors[0]:.4f}", "ISLR lower", errors[1] < errors[0]
    )


def matrices(backend: Backend) -> Findings:
    def compare(rank: int, zeros: float) -> list[float]:
        truth, noisy = np.stack([sparse_low_rank(rank, zeros, seed) for seed in range(3)], axis=1)
        return tuned_errors(noisy, SIGMA, lambda estimate: relative_error(estimate, truth), backend)

    by_rank = [compare(rank, 0.4) for rank in RANKS]
    rows = [
        _pair(f"rank {rank}, 40% zeros", errors)
        for rank, errors in zip(RANKS, by_rank, strict=True)
    ]
    rows += [_pair(f"rank 10, {zeros:.0%} zeros", compare(10, zeros)) for zeros in ZERO_SHARES]
    truth, noisy = sparse_low_rank(10, 0.5)
    for sigma, source in ((SIGMA, "σ alone"), (None, "an estimated σ")):
        error = relative_error(denoise_matrix(noisy, sigma, backend=backend), truth)
        ours = f"{error:.3f}, from {relative_error(noisy, truth):.3f}"
        rows.append(Row(f"rank 10, half zeros, untuned: {source}", ours, met=error <= 0.12))
    curves: dict[str, Any] = {
        name: (RANKS, np.array(by_rank)[:, i]) for i, name in enumerate(("SLR", "ISLR"))
    }
    return Findings(
        "Parekh: relative error of ISLR against SLR; 100×100, σ = 0.2",
        rows,
        ("rank", "relative error"),
        curves,
    )


def applications(backend: Backend) -> Findings:
    from scipy import signal
    from scipy.io import loadmat

    rng, speech = np.random.default_rng(0), loadmat(data_file("speech.mat"))["s"].ravel()
    window = np.sqrt(signal.get_window("hann", 64))
    transform = signal.ShortTimeFFT(window, hop=32, fs=1, mfft=512)
    spectrogram = transform.stft(speech + 0.03 * rng.standard_normal(len(speech)))

    def speech_error(estimate: HostArray) -> float:
        return relative_error(transform.istft(estimate, k1=len(speech)), speech)

    rows = [
        _pair(
            "speech, σ = 0.03",
            tuned_errors(spectrogram, 0.03 * float(np.linalg.norm(window)), speech_error, backend),
        )
    ]
    memberships = rng.uniform(0.6, 1.2, (220, 12)) * (rng.random((220, 12)) < 0.05)
    graph = memberships @ memberships.T
    noisy = graph + rng.uniform(0, 0.3, graph.shape) * (rng.random(graph.shape) < 0.1)
    errors = tuned_errors(
        noisy,
        float(np.std(noisy - graph)),
        lambda estimate: relative_error(estimate, graph),
        backend,
    )
    rows.append(
        _pair("a stand-in graph of 12 communities, a tenth of its entries disturbed", errors)
    )
    return Findings("Parekh: relative error of ISLR against SLR", rows)


experiments = {"matrices": matrices, "applications": applications}
