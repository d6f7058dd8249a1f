"""The closed-form gradient of singular-value shrinkage, against differences of NumPy's SVD."""

import numpy as np
import pytest

from tests.helpers import DTYPES, noise, shrink_by_svd
from tests.toolbox.cases import with_singular_values

SPECTRA = [
    [5, 3, 1.5, 0.4],
    [2, 2, 2, 2],
    [3, 3 + 1e-6, 0.5, 0.5],
    [4, 4.01, 0, 0],
    [0, 0, 0, 0],
    [1.001, 0.999, 0.2, 0],
]


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(("rows", "columns", "p"), [(4, 7, 1), (7, 5, 0.5), (4, 4, -0.3)])
def test_it_holds_at_repeated_and_zero_singular_values(backend, rows, columns, p, dtype):
    stack = with_singular_values(SPECTRA, rows, columns)
    outer, direction, step = noise(*stack.shape, seed=1), noise(*stack.shape, seed=2), 1e-6

    def slopes(moved, raised):
        """To fourth order, since two values lie on either side of the threshold, and close."""
        weights = {-2: 1, -1: -8, 1: 8, 2: -1}
        change = sum(
            w * shrink_by_svd(stack + n * step * moved, 1 + n * step * raised, p)
            for n, w in weights.items()
        )
        return (outer.conj() * change).real.sum(axis=(1, 2)) / (12 * step)

    gradient = backend.to_device(outer.astype(dtype))
    slope = backend.singular_values_gradient(gradient, backend.to_device(stack, dtype), 1.0, p)
    found = (backend.to_host(gradient).conj() * direction).real.sum(axis=(1, 2))
    allowed = 1e-3 if dtype == np.complex64 else 1e-7
    assert found == pytest.approx(slopes(direction, 0), abs=allowed)
    assert backend.to_host(slope) == pytest.approx(slopes(0, 1).sum(), abs=allowed)
