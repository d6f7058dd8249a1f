"""A denoiser of your own as the prior: here, shrinkage in a cosine transform of small blocks."""

import numpy as np
from phantom import SHAPE, noisy_scan, phantom, random_lines, report
from scipy.fft import dctn, idctn

import cupyrecon as cr

SIDE = 8
rng = np.random.default_rng(0)


def denoise(series: np.ndarray, sigma: float) -> np.ndarray:
    """Over time and a block's two axes. Blocks move in each call, so their edges do not show."""
    (frames, height, width), (top, left) = series.shape, rng.integers(SIDE, size=2)
    bottom, right = -(top + height) % SIDE, -(left + width) % SIDE
    padded = np.pad(series, [(0, 0), (top, bottom), (left, right)], "reflect")
    blocks = padded.reshape(frames, -1, SIDE, padded.shape[2] // SIDE, SIDE)
    spectra = cr.shrink(dctn(blocks, axes=(0, 2, 4), norm="ortho"), 1.7 * sigma, p=0)
    denoised = idctn(spectra, axes=(0, 2, 4), norm="ortho").reshape(padded.shape)
    return denoised[:, top : top + height, left : left + width]


(truth, sens), mask = phantom(), random_lines(seed=0)
kspace = noisy_scan(truth, sens, mask)
result = cr.reconstruct(kspace, sens=sens, method=cr.PlugAndPlay(denoise))

report("zero-filled", cr.Encoding(SHAPE, mask, sens=sens).adjoint(kspace), truth)
report("plug-and-play", result.image, truth)
