"""Operators other than MRI's: completion, blur, a dense matrix, and the caller's own."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from cupyrecon.backend.base import Backend
from cupyrecon.backend.location import on_host
from cupyrecon.backend.terms import Array, LinearMap, Shape, real_dtype, squared
from cupyrecon.operators.base import Operator


@dataclass(frozen=True)
class Completion:
    """The operator of matrix completion and inpainting, for `solve`: A x = mask · x.

    mask: true where an entry is known. The data has its shape, and any value elsewhere, even NaN.

    >>> import numpy as np
    >>> import cupyrecon as cr
    >>> data = np.ones((20, 20))
    >>> data[3, 4] = np.nan
    >>> round(float(cr.solve(cr.Completion(~np.isnan(data)), data).image[3, 4]), 1)
    1.0
    """

    mask: Any


@dataclass(frozen=True)
class Blur:
    """The operator of deconvolution, for `solve`: A x is each frame's circular convolution.

        (A x)(r) = Σₛ kernel(s) · x(r − s).

    kernel: the point-spread function, with its centre at index n // 2.

    >>> import numpy as np
    >>> import cupyrecon as cr
    >>> sharp = np.pad(np.ones((12, 12)), 10)
    >>> blurred = (np.roll(sharp, -1, 1) + sharp + np.roll(sharp, 1, 1)) / 3
    >>> image = cr.solve(cr.Blur(np.ones((1, 3)) / 3), blurred).image
    >>> bool(np.std(image - sharp) < np.std(blurred - sharp) / 2)
    True
    """

    kernel: Any


class GeneralOperator(Operator):
    """An operator of unknown size, which is brought near 1 before it is squared."""

    gain = 1.0


class Sampling(GeneralOperator):
    def __init__(self, mask: Array, backend: Backend, dtype: DTypeLike) -> None:
        super().__init__(mask.shape, backend, dtype)
        self.mask = backend.to_device(mask != 0, real_dtype(dtype))

    def forward(self, x: Array) -> Array:
        return x * self.mask * self.gain

    def adjoint(self, data: Array, gain: float = 1.0) -> Array:
        return self.forward(data.reshape(self.shape) * gain)

    def norm(self, normal: LinearMap) -> float:
        return self.gain**2


class Convolution(GeneralOperator):
    def __init__(self, shape: Shape, kernel: Array, backend: Backend, dtype: DTypeLike) -> None:
        super().__init__(shape, backend, dtype)
        self.axes = tuple(range(-kernel.ndim, 0))
        taps = np.zeros(shape[1:], complex)
        taps[tuple(map(slice, kernel.shape))] = on_host(kernel)
        response = np.fft.fftn(np.roll(taps, [-(n // 2) for n in kernel.shape], self.axes))
        self.peak = float(np.abs(response).max())
        self.response = backend.to_device(response[None], dtype)

    def _filter(self, x: Array, response: Array) -> Array:
        spectra = self.backend.fft(x / math.prod(self.shape[1:]), self.axes) * response
        return self.backend.fft(spectra, self.axes, inverse=True)

    def forward(self, x: Array) -> Array:
        return self._filter(x, self.response * self.gain)

    def adjoint(self, data: Array, gain: float = 1.0) -> Array:
        return self._filter(data.reshape(self.shape) * gain, self.response.conj() * self.gain)

    def spectrum(self) -> Array:
        return squared(self.response * self.gain)

    def plan_normal(self) -> LinearMap:
        return self.backend.convolution(self.spectrum(), None, self.shape[1:])

    def norm(self, normal: LinearMap) -> float:
        return (self.peak * self.gain) ** 2


class DenseMatrix(GeneralOperator):
    """A matrix that acts on the series flattened in C order."""

    def __init__(self, shape: Shape, matrix: Array, backend: Backend, dtype: DTypeLike) -> None:
        super().__init__(shape, backend, dtype)
        self.matrix = backend.to_device(matrix, dtype)

    def forward(self, x: Array) -> Array:
        return self.matrix @ x.ravel() * self.gain

    def adjoint(self, data: Array, gain: float = 1.0) -> Array:
        return ((data.ravel().conj() * (gain * self.gain)) @ self.matrix).conj().reshape(self.shape)


class CallersOperator(GeneralOperator):
    """An object with `matvec` and `rmatvec`. SciPy's gets host vectors; others, the backend's."""

    def __init__(
        self, shape: Shape, linear: Any, backend: Backend, dtype: DTypeLike, *, real_data: bool
    ) -> None:
        super().__init__(shape, backend, dtype)
        self.linear = linear
        self.on_host = any(kind.__module__.startswith("scipy.") for kind in type(linear).__mro__)
        self.is_real = np.dtype(getattr(linear, "dtype", complex)).kind != "c"
        self.real_data = real_data

    def _apply(self, function: Any, vector: Array) -> Array:
        def call(values: Array) -> Array:
            values = self.backend.to_device(values)
            return self.backend.to_device(function(on_host(values) if self.on_host else values))

        if not self.is_real:
            return call(vector).astype(self.dtype).ravel()
        out = call(vector.real).astype(self.dtype)  # a real operator may drop imaginary parts
        if not self.real_data:
            out += 1j * call(vector.imag)
        return out.ravel()

    def forward(self, x: Array) -> Array:
        return self._apply(self.linear.matvec, x.ravel()) * self.gain

    def adjoint(self, data: Array, gain: float = 1.0) -> Array:
        return self._apply(self.linear.rmatvec, data.ravel() * (gain * self.gain)).reshape(
            self.shape
        )
