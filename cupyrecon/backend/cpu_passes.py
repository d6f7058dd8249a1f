"""An iteration's passes over a series of planes, in the order that suits a CPU.

Volumes, and planes that are narrower than a SIMD vector, take the kernels that a GPU shares.
"""

from cupyrecon.backend.cpu_algebra import CpuAlgebra
from cupyrecon.backend.launched import stride_arguments, weighted_lattice
from cupyrecon.backend.tally import Tally
from cupyrecon.backend.terms import Array, Smoothing, Stride, parts_of


class CpuPasses(CpuAlgebra):
    keeping_kernel = "keep_by_frames"

    def _is_of_planes(self, series: Array) -> bool:
        *outer, width = series.shape
        return len(outer) == 2 and outer[1] > 1 and width >= self.lanes(series.dtype)

    def descend_smoothed(
        self,
        x: Array,
        normal: Array,
        target: Array,
        share: Array,
        smoothing: Smoothing,
        stride: Stride,
    ) -> Tally:
        differences, stiffness = smoothing.differences, float(smoothing.stiffness)
        if not (stiffness and self._is_of_planes(x) and differences.period in (None, len(x))):
            return super().descend_smoothed(x, normal, target, share, smoothing, stride)
        rule = (float(smoothing.knee), float(smoothing.p), stiffness)
        scalars = (*weighted_lattice(x, differences), *rule, *stride_arguments(stride))
        misfit, huber = self.reduce("descend_in_planes", 2 * x.size, x, normal, target, *scalars)
        return Tally.of(huber) * stiffness + Tally.of(misfit)

    def pool_removed(self, whole: Array, x: Array, pooled: Array) -> None:
        if self._is_of_planes(x):
            self.launch("pool_in_planes", x.size, whole, x, pooled, *x.shape)
        else:
            super().pool_removed(whole, x, pooled)

    def warp(
        self, series: Array, field: Array, out: Array, *, sinc: bool = False, add: bool = False
    ) -> None:
        if sinc or not self._is_of_planes(series):
            super().warp(series, field, out, sinc=sinc, add=add)
        else:
            layout = (parts_of(series), *series.shape)
            self.launch("warp_cubic_planes", 4 * series.size, series, field, out, *layout, add)
