"""What the two backends that run on the host share."""

from contextlib import AbstractContextManager

from numpy.typing import DTypeLike

from cupyrecon.backend.base import Backend
from cupyrecon.backend.foreign import on_host
from cupyrecon.backend.gridding import Gridding, HostGridding
from cupyrecon.backend.terms import Array, Shape
from cupyrecon.resources import available_memory, usable_threads


class HostBackend(Backend):
    def __init__(self, threads: int | None = None) -> None:
        self.threads = threads or usable_threads()

    def active(self) -> AbstractContextManager[object]:
        from threadpoolctl import threadpool_limits

        # BLAS threads spin after each call, and would take the cores from the kernels and FFTs.
        limits: AbstractContextManager[object] = threadpool_limits(1, user_api="blas")
        return limits

    def to_device(self, array: Array, dtype: DTypeLike | None = None) -> Array:
        return super().to_device(on_host(array), dtype)

    def free_memory(self) -> int:
        return available_memory()

    def synchronise(self) -> None:
        """Host work is done when its call returns."""

    def release(self) -> None:
        """NumPy caches none."""

    def gridding(self, series: Shape, dtype: DTypeLike, coils: int, samples: int) -> Gridding:
        return HostGridding(self, series[1:], dtype, series[0])

    def fft(self, x: Array, axes: Shape, *, inverse: bool = False) -> Array:
        import scipy.fft

        transform, norm = (scipy.fft.ifftn, "forward") if inverse else (scipy.fft.fftn, "backward")
        return self.to_device(
            transform(x, axes=axes, norm=norm, overwrite_x=True, workers=self.threads)
        )
