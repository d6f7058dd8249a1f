"""Operators on images, which compose with an `Encoding`: differences, a wavelet, and a warp."""

import math
import threading
from abc import abstractmethod
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cupyrecon.backend import BACKEND, terms
from cupyrecon.backend.base import Backend
from cupyrecon.backend.foreign import stream_of, warn_of_lost_gradients
from cupyrecon.backend.location import device_of
from cupyrecon.backend.terms import Array, Kind, Shape, WarpSources, complex_of, real_dtype
from cupyrecon.errors import InputError
from cupyrecon.mri.arrays import finite_on_host
from cupyrecon.operators import transforms
from cupyrecon.parameters import SWITCH, checked, listed, whole
from cupyrecon.toolbox.autograd import INPUT, Step, run, untraced
from cupyrecon.toolbox.composition import Composable, require_shape
from cupyrecon.toolbox.operands import backend_for, floating

_SHAPE = listed(whole(1), "whole numbers above 0")
_MOST_PLANS = 8  # of a warp: one for each device, stream and precision


class _RealOperator(Composable):
    """It has real coefficients, and its result has the type of its argument."""

    def __init__(self, input_shape: Shape, output_shape: Shape, backend: str | Backend) -> None:
        super().__init__(input_shape, output_shape, None, is_real=True)
        is_open = isinstance(backend, Backend)
        self._backend = backend if is_open else checked("backend", backend, BACKEND)

    @abstractmethod
    def of_item(self, x: Array, backend: Backend, *, adjoint: bool) -> Array:
        """A new array of any shape, from one contiguous, complex item of a batch."""

    @untraced
    def _run(self, x: Kind, name: str, *, adjoint: bool) -> Kind:
        with stream_of(x):
            shape = self.output_shape if adjoint else self.input_shape
            require_shape(floating(x, name).shape, name, shape, f"this {type(self).__name__}")
            step = _Applied(backend_for(self._backend, device_of(x), name), self, adjoint)
            result: Kind = run(step, x)
        return result

    def __call__(self, x: Kind) -> Kind:
        return self._run(x, "x", adjoint=False)

    def adjoint(self, y: Kind) -> Kind:
        return self._run(y, "y", adjoint=True)


@dataclass
class _Applied(Step):
    backend: Backend
    operator: _RealOperator
    is_adjoint: bool

    def apply(self, x: Array) -> Array:
        shapes = self.operator.input_shape, self.operator.output_shape
        source, target = shapes[::-1] if self.is_adjoint else shapes
        batch, backend = x.shape[: x.ndim - len(source)], self.backend
        out = backend.xp.empty((math.prod(batch), *target), x.dtype)
        for number, item in enumerate(x.reshape(-1, *source)):
            item = backend.to_device(item, complex_of(x))
            result = self.operator.of_item(item, backend, adjoint=self.is_adjoint).reshape(target)
            out[number] = result if x.dtype.kind == "c" else result.real
        return out.reshape(*batch, *target)

    def adjoint(self) -> "_Applied":
        return replace(self, is_adjoint=not self.is_adjoint)

    def gradients(self, gradient: Array, kept: Array, wanted: Collection[str]) -> dict[str, Array]:
        return {INPUT: self.adjoint().apply(gradient)}


class Differences(_RealOperator):
    """Forward differences, as in total variation: (D x)[a](r) = x(r + 1 along axes[a]) − x(r).

    shape: that of x. The result is (len(axes), *shape).
    axes: one axis or several; by default all.
    periodic: the last element is followed by the first. Otherwise its difference is 0.
    backend: as in `reconstruct`, but "auto" computes where x lies.

    Like `Wavelet` and `Warp`, it takes real or complex arrays of either precision, with any batch
    axes in front, and keeps their type. All three compose with an `Encoding`.

    >>> import numpy as np
    >>> import cupyrecon as cr
    >>> cr.Differences((4,), axes=0)(np.array([1.0, 3.0, 6.0, 6.0])).tolist()
    [[2.0, 3.0, 0.0, 0.0]]
    """

    def __init__(
        self,
        shape: Sequence[int],
        axes: int | Sequence[int] | None = None,
        *,
        periodic: bool = False,
        backend: str | Backend = "auto",
    ) -> None:
        sizes = checked("shape", shape, _SHAPE)
        rule = listed(whole(-len(sizes), len(sizes) - 1), f"axes of the shape {sizes}")
        named = range(len(sizes)) if axes is None else checked("axes", axes, rule)
        self._axes = [axis % len(sizes) for axis in named]
        if len(set(self._axes)) < len(self._axes):
            raise InputError(f"axes is {axes}, which names an axis twice")
        self._periodic = checked("periodic", periodic, SWITCH)
        super().__init__(sizes, (len(self._axes), *sizes), backend)

    def of_item(self, x: Array, backend: Backend, *, adjoint: bool) -> Array:
        out = backend.xp.zeros(self.input_shape if adjoint else self.output_shape, x.dtype)
        for number, axis in enumerate(self._axes):
            # The backend's time axis may wrap or not, and may be the inner one of two.
            along = terms.Differences(periodic_time=self._periodic, period=self.input_shape[axis])
            layout = (math.prod(self.input_shape[: axis + 1]), -1)
            if adjoint:
                field, total = x[number].reshape(layout), out.reshape(layout)
                backend.add_difference_adjoint(field, total, 0, along)
            else:
                backend.difference(x.reshape(layout), out[number].reshape(layout), 0, along)
        return out


class Wavelet(_RealOperator):
    """Daubechies' four-tap wavelet transform of each frame. It is orthogonal: WᴴW = W Wᴴ = 1.

    shape: (frames, *grid), or the two axes of one image. Any size will do, and edges wrap around.
    levels: how many times the low band is split.
    backend: as in `Differences`.

    The coefficients have the same shape, and stay in place: level j lies on every 2ʲ-th sample.

    >>> import numpy as np
    >>> import cupyrecon as cr
    >>> W = cr.Wavelet((32, 32))
    >>> int((abs(W(np.ones((32, 32)))) > 1e-9).sum())  # only the lowest band is left
    4
    """

    def __init__(
        self, shape: Sequence[int], *, levels: int = 4, backend: str | Backend = "auto"
    ) -> None:
        sizes = checked("shape", shape, _SHAPE)
        self._levels = checked("levels", levels, whole(1, 32))
        self._series = sizes if len(sizes) > 2 else (1, *sizes)
        super().__init__(sizes, sizes, backend)

    def of_item(self, x: Array, backend: Backend, *, adjoint: bool) -> Array:
        wavelet, series = transforms.Wavelet(backend, self._levels), x.reshape(self._series)
        return wavelet.adjoint(series[None].copy()) if adjoint else wavelet.forward(series)


class Warp(_RealOperator):
    """Each frame, resampled along a displacement field: (W x)[t](r) = x[t](r + motion[t](r)).

    motion: (frames, ndim, *grid), in pixels, as `register` gives it. It is copied, and is a
        constant: no gradient reaches it.
    backend: as in `Differences`.

    It interpolates by Keys' cubic, and beyond the grid its edge continues. `W.H` is the exact
    adjoint, which spreads each value back over the pixels that it came from. It is not the inverse.

    >>> import numpy as np
    >>> import cupyrecon as cr
    >>> motion = np.zeros((1, 2, 2, 4))
    >>> motion[:, 1] = 1  # each pixel takes the value to its right
    >>> cr.Warp(motion)(np.arange(8.0).reshape(1, 2, 4))[0, 0].tolist()
    [1.0, 2.0, 3.0, 3.0]
    """

    def __init__(self, motion: Any, *, backend: str | Backend = "auto") -> None:
        warn_of_lost_gradients({"motion": motion}, "a Warp takes it as a constant")
        field = finite_on_host(motion, "motion")
        is_field = field.ndim in (4, 5) and field.shape[1] == field.ndim - 2 and field.size
        if not is_field or field.dtype.kind == "c":
            raise InputError(
                f"motion is {field.dtype} of shape {field.shape}, but must be real and"
                " (frames, ndim, *grid), with a grid of two or three axes"
            )
        self._motion = field.astype(np.promote_types(field.dtype, np.float32))
        self._plans: dict[Hashable, Any] = {}
        self._lock = threading.Lock()
        series = (len(field), *field.shape[2:])
        super().__init__(series, series, backend)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_plans": {}, "_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    def _planned(self, backend: Backend, real: np.dtype[Any], *, adjoint: bool) -> Any:
        """The field on the backend's device; or what the adjoint needs of it."""
        key = (backend.device, backend.current_stream(), real, adjoint)
        with self._lock:
            if key not in self._plans:
                if len(self._plans) >= _MOST_PLANS:
                    del self._plans[next(iter(self._plans))]
                field = self._motion.astype(real, copy=False)
                to_device = backend.to_device
                self._plans[key] = WarpSources.of(field, to_device) if adjoint else to_device(field)
            return self._plans[key]

    def of_item(self, x: Array, backend: Backend, *, adjoint: bool) -> Array:
        out, plan = (
            backend.xp.empty_like(x),
            self._planned(backend, real_dtype(x.dtype), adjoint=adjoint),
        )
        (backend.warp_adjoint if adjoint else backend.warp)(x, plan, out)
        return out
