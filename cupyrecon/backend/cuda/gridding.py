"""Gridding on the device, by cuFINUFFT."""

import functools
import logging
import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from cupyrecon.backend.cuda.library import LibraryBackend
from cupyrecon.backend.fft_lengths import toeplitz_shape
from cupyrecon.backend.gridding import FrameGridding, accuracy, lag_window
from cupyrecon.backend.terms import Array, HostArray, Shape, real_dtype

log = logging.getLogger("cupyrecon")

_TO_GRID, _TO_SAMPLES = 1, 2  # cuFINUFFT's types
_GRIDS_AT_ONCE = 8  # it transforms this many of a batch together


@functools.cache
def load_cufinufft(cupy: Any) -> Any:
    """The module, or else the error that keeps it from loading."""
    try:
        # Its wheel looks for CUDA's libraries on the system's path only, and not in other wheels.
        with suppress(ImportError, RuntimeError):
            from cuda.pathfinder import load_nvidia_dynamic_lib

            for library in ("cudart", "cufft"):
                load_nvidia_dynamic_lib(library)
        import cufinufft
    except Exception as error:  # not installed, or made for another CUDA
        log.debug("gridding runs on the host: %s", error)
        return error
    return cufinufft


def device_bytes(grid: Shape, dtype: DTypeLike, coils: int, samples: int) -> int:
    """For a frame's samples and coil images, and twice over for cuFINUFFT's fine grids and FFTs."""
    fine = 2 ** len(grid) * max(min(coils, _GRIDS_AT_ONCE), 2 ** len(grid))
    elements = (2 * fine + coils) * math.prod(grid) + (2 * coils + 4) * samples
    return int(elements * np.dtype(dtype).itemsize)


class DeviceGridding(FrameGridding):
    """One plan serves every frame. If it `may_fail`, the `host` then takes over. cuFINUFFT fails
    when memory is short, since it allocates outside CuPy's pool, and it does not say why."""

    home: LibraryBackend

    def __init__(self, home: LibraryBackend, host: FrameGridding, *, may_fail: bool) -> None:
        super().__init__(home, host.grid, host.dtype)
        self._host, self._may_fail, self._has_failed = host, may_fail, False
        self._points: dict[int, Array] = {}  # by the angles' identity, if plans are kept

    def for_each(self, count: int, work: Callable[[int], object]) -> None:
        try:
            for index in range(count):
                work(index)
        finally:
            for key in list(self._plans):  # those for a spectrum are large, and serve only once
                if not self.keeps_plans or self.grid not in key:
                    self._plans.pop(key, None)
            vars(self).pop("_window", None)

    def _points_of(self, angles: HostArray, dtype: np.dtype[Any]) -> Array:
        if (points := self._points.get(id(angles))) is None:
            points = self.home.to_device(np.ascontiguousarray(angles.T, real_dtype(dtype)))
            if self.keeps_plans:
                self._points[id(angles)] = points
        return points

    def _new_plan(self, *arguments: Any, **options: Any) -> Any:
        """What CuPy's pool keeps for reuse is closed to cuFINUFFT, so that is given back first."""
        make = functools.partial(load_cufinufft(self.home.xp).Plan, *arguments, **options)
        try:
            return make()
        except RuntimeError as error:
            if not self.home.is_out_of_memory(error):
                raise
        self._plans.clear()
        self.home.release()
        return make()

    def _transform(
        self,
        kind: int,
        angles: HostArray,
        values: Array,
        modes: Shape,
        *,
        rough: bool = False,
        modeord: int = 0,
    ) -> Array:
        """Of `values`, (count, …), in their own precision."""
        home, count = self.home, len(values)
        make = functools.partial(
            self._new_plan,
            kind,
            modes,
            n_trans=count,
            eps=accuracy(modes, values.dtype, rough=rough),
            isign=1 if kind == _TO_GRID else -1,
            dtype=values.dtype,
            gpu_device_id=home.device,
            gpu_stream=home.xp.cuda.get_current_stream().ptr,
            modeord=modeord,
        )
        out = home.xp.empty((count, *(modes if kind == _TO_GRID else [len(angles)])), values.dtype)
        with self._borrowed((kind, modes, count, rough, modeord), make) as plan:
            plan.setpts(*self._points_of(angles, values.dtype))
            plan.execute(home.to_device(values), out=out)
        return out

    def _or_on_host(
        self, on_device: Callable[[], Array], on_host: Callable[[FrameGridding], Array]
    ) -> Array:
        if not self._has_failed:
            try:
                return on_device()
            except RuntimeError as error:
                if not self._may_fail or self.home.fault():
                    raise
                log.info("the host takes over gridding, as cuFINUFFT failed: %s", error)
                self._has_failed = True
                self._plans.clear()
        return self.home.to_device(on_host(self._host))

    def to_grid(self, angles: HostArray, samples: Array) -> Array:
        return self._or_on_host(
            lambda: self._transform(_TO_GRID, angles, samples, self.grid),
            lambda host: host.to_grid(angles, self.home.to_host(samples)),
        )

    def to_samples(self, angles: HostArray, images: Array) -> Array:
        return self._or_on_host(
            lambda: self._transform(_TO_SAMPLES, angles, images, self.grid),
            lambda host: host.to_samples(angles, self.home.to_host(images)),
        )

    @functools.cached_property
    def _window(self) -> Array:
        return self.home.to_device(lag_window(self.grid))

    def density(self, angles: HostArray, weights: HostArray) -> Array:
        if self.dtype == np.complex128:
            # Each library's rough transform errs in its own way, and here that would show.
            return self.home.to_device(self._host.density(angles, weights))

        def overlaps() -> Array:
            lags, values = self._window.shape, self.home.to_device(weights[None], np.complex64)
            taps = self._transform(_TO_GRID, angles, values, lags, rough=True)
            self.home.multiply(self._window, taps, out=taps)
            return self._transform(_TO_SAMPLES, angles, taps, lags, rough=True)[0].real

        return self._or_on_host(overlaps, lambda host: host.density(angles, weights))

    def spectrum(self, angles: HostArray, weights: HostArray) -> Array:
        def transformed() -> Array:
            values = self.home.to_device(weights[None] / math.prod(self.grid), self.dtype)
            # With this `modeord`, lag 0 comes first, as an FFT takes it.
            taps = self._transform(_TO_GRID, angles, values, toeplitz_shape(self.grid), modeord=1)
            return self.home.fft(taps, tuple(range(1, taps.ndim)))[0].real

        return self._or_on_host(transformed, lambda host: host.spectrum(angles, weights))
