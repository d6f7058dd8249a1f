"""The products that the CPU takes on all its threads."""

import numpy as np
import pytest

from cupyrecon.backend import CpuBackend, NumpyBackend
from cupyrecon.backend.algebra import along_axes
from cupyrecon.backend.blur import blur_matrices
from tests.backend.test_cpu_passes import compiled, series  # noqa: F401


@pytest.fixture
def launched(monkeypatch):
    """The names of the kernels that ran."""
    names, run = [], CpuBackend.run
    monkeypatch.setattr(CpuBackend, "run", lambda *given: (names.append(given[1]), run(*given)))
    return names


@pytest.mark.parametrize("grid", [(131, 77), (9, 70, 19)])
@pytest.mark.parametrize("is_complex", [False, True])
def test_blurs_and_dense_matrices_along_axes(compiled, launched, grid, is_complex):  # noqa: F811
    x = series(1, (3, *grid))[0]
    x = x if is_complex else x.real
    blurs = blur_matrices(compiled, grid, 1.5, x.dtype)
    dense = [np.cos(np.arange(size * 35, dtype=np.float32)).reshape(35, size) for size in grid]
    for matrices in (blurs, [np.triu(blur)[:-1] for blur in blurs], dense):
        expected = along_axes(x.astype(complex), matrices)
        error = abs(compiled.along_axes(x, matrices) - expected).max()
        assert error < 1e-5 * abs(expected).max()
    assert launched.count("matrix_products") == 3 * len(grid)


def test_complex_matrices_keep_their_imaginary_parts():
    x, down, across = series(3, (140, 140))
    expected = down @ x @ across.T
    np.testing.assert_allclose(CpuBackend().along_axes(x, [down, across]), expected, atol=1e-2)


def test_scaling_heeds_strides_and_complex_factors(launched):
    def steps(backend):
        x, out = series(2, (300, 300))
        backend.add_product(out, np.float32(2), x, -1.0)
        backend.multiply(0.5, out, out=out)
        backend.add_product(out, np.complex64(2j), x)
        backend.add_product(out.T, 3.0, x)
        return out

    np.testing.assert_allclose(steps(CpuBackend(2)), steps(NumpyBackend()), atol=1e-5)
    assert launched == ["scale_numbers"] * 2
