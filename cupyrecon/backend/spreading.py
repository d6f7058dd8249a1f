"""The kernel that our own gridding spreads samples with, on the CPU and the GPU.

Along an axis, a sample at the angle θ lies at u = θ N / 2π on a fine grid of N cells. Then

    Σₓ image(x) exp(−iθx) ≈ Σⱼ φ(u − j) · DFT(image / φ̂)(j)

where φ is the spreading kernel, and φ̂ its Fourier transform. The kernel and its sharpness are those
of Barnett, Magland and af Klinteberg (2019): φ(t) = exp(β (√(1 − (2t / width)²) − 1)).
"""

import functools
import math

import numpy as np

from cupyrecon.backend.fft_lengths import fast_length
from cupyrecon.backend.terms import HostArray

TAPS = 8  # the kernel's width, as in the C++ sources. With this oversampling it errs by 2e-6
_OVERSAMPLING = 1.5
SHARPNESS = 0.97 * math.pi * TAPS * (1 - 0.5 / _OVERSAMPLING)  # β
_QUADRATURE_POINTS = 64


def fine_length(size: int) -> int:
    """N, for an image of this size."""
    return fast_length(math.ceil(_OVERSAMPLING * size))


def spreading_kernel(offsets: HostArray) -> HostArray:
    """φ, at offsets in cells of up to half its width."""
    heights = np.sqrt(np.maximum(0, 1 - (offsets * (2 / TAPS)) ** 2))
    return np.asarray(np.exp(SHARPNESS * (heights - 1)))


@functools.lru_cache(16)
def deapodisation(size: int) -> HostArray:
    """1 / φ̂ at each pixel of an image of this size."""
    offsets = TAPS * ((np.arange(_QUADRATURE_POINTS) + 0.5) / _QUADRATURE_POINTS - 0.5)
    waves = np.cos(np.outer(np.arange(size) - size // 2, offsets) * (2 * np.pi / fine_length(size)))
    return np.asarray(1 / (TAPS * np.mean(waves * spreading_kernel(offsets), axis=1)), np.float32)
