"""The random measurements that the papers use."""

from typing import Any

import numpy as np

from cupyrecon.backend.terms import HostArray


def random_projection(count: int, size: int, seed: int) -> Any:
    """`count` orthonormal random rows: shuffle, flip signs, take the DCT, and keep some."""
    from scipy import fft
    from scipy.sparse.linalg import LinearOperator

    rng, length = np.random.default_rng(seed), fft.next_fast_len(size, real=True)
    places, signs = rng.permutation(length)[:size], rng.choice([-1.0, 1.0], size)
    kept = rng.permutation(length)[:count]

    def spread(values: HostArray, where: HostArray) -> HostArray:
        full = np.zeros(length)
        full[where] = values
        return full

    return LinearOperator(
        (count, size),
        lambda x: fft.dct(spread(signs * x, places), norm="ortho")[kept],
        lambda y: signs * fft.idct(spread(y, kept), norm="ortho")[places],
        dtype=float,
    )


def scrambled_fourier(rate: float, size: int, seed: int) -> Any:
    """Shuffle the pixels, take the FFT, and keep the mean and rate × size terms of one half."""
    from scipy import fft
    from scipy.sparse.linalg import LinearOperator

    rng = np.random.default_rng(seed)
    order = rng.permutation(size)
    kept = np.append(0, 1 + rng.permutation(size // 2 - 1)[: round(rate * size)])
    undo = np.argsort(order)

    def adjoint(data: HostArray) -> Any:
        spectrum = np.zeros(size, data.dtype)
        spectrum[kept] = data
        return fft.ifft(spectrum, norm="ortho")[undo]

    return LinearOperator(
        (len(kept), size), lambda x: fft.fft(x[order], norm="ortho")[kept], adjoint, dtype=complex
    )
