"""Giving back to small spots what the regulariser took from their coefficients.

Low rank in blocks of coefficient images removes a curve that few of a block's voxels follow, though
the basis holds it. What was removed is still in the misfit, as a spot that stands out of the noise.
So those spots alone are fitted again, by plain least squares.
"""

import numpy as np

from cupyrecon.backend.terms import Array, HostArray
from cupyrecon.operators.base import LeastSquares
from cupyrecon.operators.coils import CoilEncoding
from cupyrecon.operators.filters import Filter, gaussian_spectrum
from cupyrecon.solvers.quadratic import conjugate_gradients

# For cases like those of benchmarks/rare_curves.py, blurs of 1 to 1.5 pixels and 2 to 6 steps do as
# well. A deviation less lets noise in, and one more misses some lesions beside moving edges.
_SPOT_BLUR, _MARGIN_BLUR = 1.5, 0.8  # pixels: the deviations of Gaussians
_STANDS_OUT = (3.2, 4.2)  # robust deviations, between which a spot's mark rises from 0 to 1
_MARGIN_GAIN = 5  # brings the blurred mark of a pixel or two back to 1
_STEPS = 3  # of conjugate gradients
_DEVIATIONS_PER_MAD = 1.4826


def _outliers(sizes: HostArray) -> HostArray:
    """From 0 to 1, as values lie further above their median. Those that are 0 do not count."""
    if not (counted := sizes[sizes > 0]).size:
        return sizes
    median = np.median(counted)
    deviation = _DEVIATIONS_PER_MAD * np.median(np.abs(counted - median))
    return np.interp(sizes, median + deviation * np.array(_STANDS_OUT), (0, 1))


def _spots(slope: Array, encoding: CoilEncoding) -> HostArray:
    """Where `slope`, (order, sets, *grid), stands out: (sets, *grid), from 0 to 1."""
    from scipy.ndimage import gaussian_filter

    backend, grid = encoding.backend, encoding.grid
    blurred = Filter(gaussian_spectrum(grid, _SPOT_BLUR), encoding, None)(slope)
    sizes = np.sqrt(backend.to_host(backend.power(blurred, 0)))
    if encoding.maps is not None:
        sizes *= backend.to_host(backend.power(encoding.maps, 1)) > 0
    widened = [gaussian_filter(_outliers(own), _MARGIN_BLUR) for own in sizes]
    return np.asarray(np.minimum(1, _MARGIN_GAIN * np.array(widened)))


def with_spots_refitted(x: Array, problem: LeastSquares, encoding: CoilEncoding) -> Array:
    """x + m · z, where z lowers ‖A(x + m · z) − y‖², and m marks where Aᴴ(y − A x) stands out."""
    backend, slope = problem.backend, problem.backend.xp.empty_like(x)
    problem.normal(x, slope)
    backend.add_product(slope, -1.0, problem.target)
    if not (spots := _spots(encoding.by_set(slope), encoding)).any():
        return x
    marks = backend.to_device(spots.reshape(x.shape[1:]), problem.real_dtype)

    def within_spots(z: Array, out: Array) -> None:
        problem.normal(backend.multiply(marks, z), out)
        backend.multiply(marks, out, out=out)

    excess = conjugate_gradients(
        within_spots, backend.multiply(marks, slope), None, _STEPS, backend
    )
    refitted = x.copy()
    backend.add_product(refitted, marks, excess, -1.0)
    return refitted
