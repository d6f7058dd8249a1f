"""Recovery from any linear measurements."""

import logging
import math
import os
import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from cupyrecon.api.composed import Composed, EncodedProduct
from cupyrecon.api.encoded import solve_encoded
from cupyrecon.api.memory import within_memory
from cupyrecon.api.run import (
    NOT_DIFFERENTIATED,
    Callback,
    Result,
    Watch,
    changed,
    checked_initial,
    run_method,
)
from cupyrecon.backend import complex_dtype, select_backend
from cupyrecon.backend.base import Backend
from cupyrecon.backend.foreign import adopt, like, warn_of_lost_gradients
from cupyrecon.backend.location import on_host
from cupyrecon.backend.terms import Array, Kind, Shape, squared
from cupyrecon.errors import InputError
from cupyrecon.methods import Method, as_method
from cupyrecon.operators.base import LeastSquares, Statistics
from cupyrecon.operators.general import (
    Blur,
    CallersOperator,
    Completion,
    Convolution,
    DenseMatrix,
    GeneralOperator,
    Sampling,
)
from cupyrecon.parameters import checked, sizes
from cupyrecon.quality.figures import Quality
from cupyrecon.quality.misfit import Fit, FrameSums
from cupyrecon.quality.scan_figures import snr
from cupyrecon.toolbox.composition import Composable, leaves
from cupyrecon.toolbox.encoding import Encoding, planner_of

log = logging.getLogger("cupyrecon")

_OPERATOR_SERIES = 8  # the data, and what applying an operator takes


def _image_shape(operator: Any, data: Array, shape: Shape | None) -> Shape:
    if isinstance(operator, Completion | Blur):
        shape = data.shape
    elif isinstance(operator, Composable):
        shape = operator.input_shape
    elif shape is None:
        raise InputError("pass shape, the shape of the unknown: a matrix does not tell it")
    shape = checked("shape", shape, sizes())
    if not 2 <= len(known_shape := tuple(shape or ())) <= 4:
        raise InputError(f"the unknown must be a matrix or (frames, *grid), not of shape {shape}")
    return known_shape


def _require_fit(operator: Composable, data: Array, shape: Shape | None) -> None:
    name = "the Encoding" if isinstance(operator, Encoding) else "the operator"
    if data.shape != operator.output_shape:
        raise InputError(
            f"the data has shape {data.shape}, but {name} gives {operator.output_shape}"
        )
    if shape is not None and tuple(shape) != operator.input_shape:
        raise InputError(f"shape is {shape}, but {name} takes {operator.input_shape}")


def _tensor_in(operator: Any) -> Any:
    """The array that a caller might be learning."""
    if isinstance(operator, Composable):
        learnt = (planner_of(own).learnt for own in leaves(operator) if isinstance(own, Encoding))
        return next((maps for maps in learnt if maps is not None), None)
    return operator.kernel if isinstance(operator, Blur) else operator


def _bind(
    operator: Any, data: Array, shape: Shape, backend: Backend, dtype: np.dtype[Any]
) -> tuple[GeneralOperator, bool]:
    """The operator on series of `shape`, and whether it is real."""
    if isinstance(operator, Composable):
        return Composed(shape, operator, backend, dtype), operator.is_real
    if isinstance(operator, Completion):
        mask = adopt(operator.mask, "the mask")
        if mask.shape != data.shape:
            raise InputError(f"the mask has shape {mask.shape}, but the data has {data.shape}")
        return Sampling(mask.reshape(shape), backend, dtype), True
    if isinstance(operator, Blur):
        kernel = on_host(adopt(operator.kernel, "the kernel"))
        if kernel.ndim != len(shape) - 1 or np.greater(kernel.shape, shape[1:]).any():
            raise InputError(f"a kernel of shape {kernel.shape} does not fit frames of {shape[1:]}")
        return Convolution(shape, kernel, backend, dtype), kernel.dtype.kind != "c"
    if not hasattr(operator, "matvec") and hasattr(operator, "tocsr"):
        from scipy.sparse.linalg import aslinearoperator

        operator = aslinearoperator(operator)
    operator = operator if hasattr(operator, "matvec") else adopt(operator, "the operator")
    if tuple(operator.shape) != (expected := (data.size, math.prod(shape))):
        raise InputError(
            f"the operator has shape {operator.shape}, but data and shape need {expected}"
        )
    if not hasattr(operator, "matvec"):
        return DenseMatrix(shape, operator, backend, dtype), operator.dtype.kind != "c"
    callers = CallersOperator(shape, operator, backend, dtype, real_data=data.dtype.kind != "c")
    return callers, callers.is_real


def _blur_noise(data: Array, operator: Convolution) -> float:
    """From the tenth of the frequencies that the blur passes least."""
    xp, spectrum = operator.backend.xp, operator.spectrum()
    stopped = spectrum <= xp.sort(spectrum.ravel())[spectrum.size // 10]
    power = squared(xp.fft.fftn(data.reshape(operator.shape), axes=operator.axes, norm="ortho"))
    return math.sqrt(operator.backend.to_host((power * stopped).mean() / stopped.mean()))


def _require_adjoint(operator: GeneralOperator, response: Array) -> None:
    """⟨A x, y⟩ = ⟨x, Aᴴ y⟩, where `response` is A x for the operator's probe x."""
    xp = operator.backend.xp
    other = response + xp.roll(response, 1)
    sides = [xp.vdot(response, other), xp.vdot(operator.probe(), operator.adjoint(other))]
    left, right = operator.backend.to_host(xp.stack(sides))
    if not abs(left - right) <= 0.01 * abs(left):
        raise InputError("the operator's rmatvec is not the adjoint of its matvec")


def _image_rms(operator: GeneralOperator, data: Array, passed: float) -> float:
    """From the constant image that fits best, and from the rest, of which `passed` gets through."""
    xp, voxels = operator.backend.xp, math.prod(operator.shape)
    flat = operator.forward(xp.ones(operator.shape, operator.dtype)).ravel()
    # An operator that hardly sees the mean says nothing of it.
    mean = xp.vdot(flat, data.ravel()) / xp.maximum(xp.vdot(flat, flat).real, passed * voxels / 2)
    rest = data.ravel() - mean * flat
    return math.sqrt(
        operator.backend.to_host(squared(mean) + squared(rest).sum() / (passed * voxels))
    )


def _normalised(operator: GeneralOperator, data: Array) -> tuple[Array, float]:
    """The data on the device, divided by its peak; and that peak."""
    backend, xp = operator.backend, operator.backend.xp
    data = backend.to_device(data, np.promote_types(data.dtype, np.float32))
    if isinstance(operator, Sampling):  # missing entries are often marked with NaN
        data = xp.where(operator.mask != 0, data.reshape(operator.shape), 0)
    peak = float(backend.to_host(xp.abs(data).max()))
    if not math.isfinite(peak) or peak == 0:
        raise InputError(f"the data {'holds NaN or infinity' if peak else 'is all zeros'}")
    return (data / peak).astype(operator.dtype), peak


def _pose(operator: GeneralOperator, data: Array, peak: float, *, real: bool) -> LeastSquares:
    backend, xp = operator.backend, operator.backend.xp
    with np.errstate(invalid="ignore", over="ignore"):
        response = operator.forward(operator.probe())
        facts = xp.stack([xp.abs(response).max(), xp.vdot(data, data).real])
    reach, energy = map(float, backend.to_host(facts))
    if not math.isfinite(reach) or reach == 0:
        raise InputError(f"the operator gives {'NaN or infinity' if reach else 'only zeros'}")
    operator.gain = 1 / reach
    if isinstance(operator, CallersOperator):
        _require_adjoint(operator, response / reach)
    unscaled = operator.plan_normal()
    norm = operator.norm(unscaled)
    voxels, spectrum = math.prod(operator.shape), operator.spectrum()
    coverage = float(backend.to_host(squared(response / reach).sum())) / voxels / norm
    # Images are smooth, so a blur passes nearly all of their energy; other operators, a fair share.
    rms = _image_rms(operator, data, norm * (coverage if spectrum is None else 1))

    def normal(x: Array, out: Array) -> None:
        unscaled(x, out)
        out *= 1 / norm

    noise = _blur_noise(data, operator) if isinstance(operator, Convolution) else 0.0
    return LeastSquares(
        backend,
        normal,
        target=backend.to_device(operator.adjoint(data, 1 / (rms * norm)), operator.dtype),
        energy=energy / (2 * rms**2 * norm),
        norm=1.0,
        spectrum=None if spectrum is None else spectrum / norm,
        scale=peak * rms / reach,
        statistics=Statistics(
            coverage=coverage,
            noise=noise / (rms * math.sqrt(norm)),
            coherent=spectrum is not None,
        ),
        real=real,
    )


def _quality(operator: GeneralOperator, data: Array, problem: LeastSquares, fit: Fit) -> Quality:
    backend, frames = operator.backend, operator.shape[0]
    counts = np.full(frames, data.size / frames)
    if isinstance(operator, Sampling):
        counts = backend.to_host(operator.mask.reshape(frames, -1).sum(axis=1, dtype=np.float64))
    misfit = np.array([fit.residual])  # a matrix's measurements belong to no frame
    if isinstance(operator, Sampling | Convolution):
        energy = backend.to_host(squared(data).reshape(frames, -1).sum(axis=1, dtype=np.float64))
        energy = energy * (2 * problem.energy / energy.sum())
        misfit = FrameSums(energy - fit.explained, energy, counts).misfit
    ratio = snr(problem, fit.x, problem.statistics.noise)
    return Quality(math.prod(operator.shape) / float(counts.sum()), ratio, misfit)


def solve(
    operator: Any,
    data: Kind,
    *,
    shape: Shape | None = None,
    method: Method | Mapping[str, Any] | None = None,
    backend: str | Backend = "auto",
    precision: str | None = None,
    initial: Any = None,
    callback: Callback[Kind] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_seconds: float = 60.0,
) -> Result[Kind]:
    """Solve a linear inverse problem, data = A x + noise, with any of the methods' regularisers R:

        minimise ½‖A x − data‖² + R(x).

    operator: A. It is an `Encoding`, `Differences`, `Wavelet`, `Warp` or any combination of those;
        `Completion(mask)` or `Blur(kernel)`; or a dense or sparse matrix, or anything with `shape`,
        `matvec` and `rmatvec`, such as a SciPy LinearOperator. The last three act on x flattened in
        C order, and need `shape`.
    data: the measurements.
    shape: that of x, (frames, *grid) or (rows, columns). For the still-image methods, and under a
        2-D blur, two axes are one image. Otherwise they are a matrix whose rows are the frames.
    method, backend, precision, initial, callback, checkpoint, checkpoint_seconds: as in
        `reconstruct`.

    Returns a `Result`, whose image is real if the operator and the data are. The measurements of a
    matrix belong to no frame, so its `quality.misfit` has one value. The SNR is known only under a
    blur or an `Encoding`.

    With an `Encoding`, the image has its `image_shape`, and by default its backend and precision.
    The run is that of `reconstruct`, but without preprocessing of the samples. For a product
    `Encoding @ B`, the density compensation, the noise level, the quality and the warnings are
    still those of the scan.

    >>> import numpy as np
    >>> import cupyrecon as cr
    >>> matrix = np.outer(np.arange(1, 21), np.arange(1, 31))  # of rank 1
    >>> known = np.random.default_rng(0).random(matrix.shape) < 0.6
    >>> completed = cr.solve(cr.Completion(known), matrix * known).image
    >>> bool(np.linalg.norm(completed - matrix) < 0.05 * np.linalg.norm(matrix))
    True
    """
    began, watch = time.perf_counter(), Watch(callback, checkpoint, checkpoint_seconds)
    chosen, dtype = as_method(method), complex_dtype(precision or "single")
    inputs = {"the data": data, "initial": initial, "the operator": _tensor_in(operator)}
    warn_of_lost_gradients(inputs, NOT_DIFFERENTIATED)
    values = adopt(data, "the data")
    if isinstance(operator, Composable):
        _require_fit(operator, values, shape)
        dtype = dtype if precision else operator.dtype or dtype
    if isinstance(operator, Encoding):
        return solve_encoded(operator, data, chosen, backend, dtype, watch, initial)
    if isinstance(operator, Composable) and (encoded := EncodedProduct.of(operator)):
        return encoded.solve(data, chosen, backend, dtype, watch, initial)
    shape = _image_shape(operator, values, shape)
    blurred_axes = adopt(operator.kernel, "the kernel").ndim if isinstance(operator, Blur) else 0
    one_frame = blurred_axes == len(shape) or (chosen.for_still_images and len(shape) == 2)
    series = (1, *shape) if one_frame else shape

    def job(backend: Backend) -> Result:
        bound, real = _bind(operator, values, series, backend, dtype)
        measured, peak = _normalised(bound, values)
        problem = _pose(bound, measured, peak, real=real and values.dtype.kind != "c")
        problem = replace(problem, original=data)
        if initial is not None:
            start = checked_initial(initial, shape, backend).reshape(series) / problem.scale
            problem = replace(problem, start=backend.to_device(start, dtype))

        def export(x: Array) -> Array:
            return like(((x.real if problem.real else x) * problem.scale).reshape(shape), data)

        result, fit = run_method(problem, chosen, export, watch, began)
        for line in result.warnings:
            log.warning("%s", line)
        return changed(result, quality=_quality(bound, measured, problem, fit))

    needed = (chosen.working_series() + _OPERATOR_SERIES) * math.prod(shape) * dtype.itemsize
    selected = select_backend(backend, values)
    return within_memory(selected, needed + selected.library_bytes(series[1:], dtype), job)
