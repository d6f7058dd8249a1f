"""An `Encoding` as a SigPy operator, and block shrinkage as its proximal map."""

from collections.abc import Callable

import numpy as np
import sigpy as sp
from phantom import SHAPE, noisy_scan, phantom, random_lines, report

import cupyrecon as cr


class Call(sp.linop.Linop):
    """One of an encoding's calls."""

    def __init__(self, call: Callable, oshape: tuple[int, ...], ishape: tuple[int, ...]) -> None:
        super().__init__(oshape, ishape)
        self._apply = call


def as_linop(encoding: cr.Encoding) -> sp.linop.Linop:
    images, data = encoding.image_shape, encoding.data_shape
    linop = Call(encoding, data, images)
    linop.adj = Call(encoding.adjoint, images, data)
    linop.normal = Call(encoding.normal, images, images)  # SigPy's solvers call only this
    return linop


class LocallyLowRank(sp.prox.Prox):
    def __init__(self, shape: tuple[int, ...], weight: float) -> None:
        super().__init__(shape)
        self.weight, self.rng = weight, np.random.default_rng(0)

    def _prox(self, alpha: float, series: np.ndarray) -> np.ndarray:
        return cr.shrink_blocks(series, alpha * self.weight, shift=self.rng.integers(8, size=2))


(truth, sens), mask = phantom(), random_lines(seed=0)
A, kspace = as_linop(cr.Encoding(SHAPE, mask, sens=sens)), noisy_scan(truth, sens, mask)
prior = LocallyLowRank(SHAPE, weight=0.05)
app = sp.app.LinearLeastSquares(A, kspace, proxg=prior, max_iter=100, show_pbar=False)

report("zero-filled", A.H(kspace), truth)
report("SigPy", app.run(), truth)
