"""The CPU's FFTs in every order of stages, with and without padding to skip."""

import numpy as np
import pytest

from cupyrecon.backend import CpuBackend, cpu_fft
from tests.helpers import DTYPES, error, noise, tolerance


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("has_32_registers", [False, True])
@pytest.mark.parametrize("length", [2, 4, 8, 6, 13, 24, 64, 70, 77, 128, 192, 256, 512])
def test_a_convolution_is_right_however_much_is_padding(
    length, has_32_registers, dtype, monkeypatch
):
    monkeypatch.setattr(cpu_fft, "_AVX512_BYTES", 0 if has_32_registers else np.inf)
    for size in {1, length // 2, length // 2 + 1, length}:
        for grid, padded in (((size, 3), (length, 1)), ((3, size), (6, length))):
            x, spectrum = noise(2, *grid, dtype=dtype), noise(2, *padded, seed=1, dtype=dtype).real
            axes = [1 + axis for axis in (0, 1) if padded[axis] > 1]
            wide = np.fft.fftn(x, [spectrum.shape[axis] for axis in axes], axes) * spectrum
            out = np.empty_like(x)
            CpuBackend().convolution(spectrum, None, grid)(x, out)
            expected = np.fft.ifftn(wide, axes=axes)[:, : grid[0], : grid[1]]
            assert error(out, expected) < tolerance(dtype)
