"""FISTA for a locally low-rank series, written by hand."""

import numpy as np
from phantom import SHAPE, noisy_scan, phantom, random_lines, report

import cupyrecon as cr

(truth, sens), mask = phantom(), random_lines(seed=0)
A = cr.Encoding(SHAPE, mask, sens=sens)  # ‖AᴴA‖ ≤ 1 with these maps, so the step is 1
x = ahead = zero_filled = A.adjoint(noisy_scan(truth, sens, mask))
shifts = np.random.default_rng(0).integers(8, size=(100, 2))

for k, threshold in enumerate(np.geomspace(2, 0.1, 100)):
    descended = ahead - (A.normal(ahead) - zero_filled)
    x, previous = cr.shrink_blocks(descended, threshold, p=0.5, block=8, shift=shifts[k]), x
    ahead = x + k / (k + 3) * (x - previous)

report("zero-filled", zero_filled, truth)
report("FISTA", x, truth)
