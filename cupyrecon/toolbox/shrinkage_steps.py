"""The three shrinkages as steps: the backend's own, on a copy, and at a safe scale."""

import math
from abc import abstractmethod
from collections.abc import Collection
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass

import numpy as np

from cupyrecon.backend.base import Backend
from cupyrecon.backend.shrinkage_rule import pull_back_values
from cupyrecon.backend.terms import Array, Shape, Tiling, complex_of
from cupyrecon.errors import InputError
from cupyrecon.toolbox.autograd import INPUT, Step
from cupyrecon.toolbox.operands import Scale

_SAFE_THRESHOLD = 1e15  # within this factor of 1, it can be squared in single precision
# Gram matrices are formed in double precision for thresholds below these shares of a typical
# matrix's norm. In single precision the result errs by ε / share, and the gradient by ε / share².
_SINGLE_REACH, _SINGLE_GRADIENT_REACH = 1e-3, 1e-2


@dataclass
class Shrinkage(Step):
    backend: Backend
    threshold: float
    p: float


class OfValues(Shrinkage):
    def active(self) -> AbstractContextManager[object]:
        """A host's context only limits BLAS, which this brief step never calls."""
        return nullcontext() if self.backend.device is None else super().active()

    def apply(self, x: Array) -> Array:
        backend, flat = self.backend, x.reshape(1, x.size)
        if not self.threshold or not x.size:
            return x.copy()
        with np.errstate(over="ignore", invalid="ignore"):  # only the unused penalty can overflow
            if x.dtype.kind == "c" and 1 / _SAFE_THRESHOLD < self.threshold < _SAFE_THRESHOLD:
                out = backend.xp.empty_like(flat)
                backend.shrink_vectors(flat, out, self.threshold, self.p)
            else:
                ratios = backend.xp.abs(flat) / max(self.threshold, float(np.finfo(x.dtype).tiny))
                gains, _ = backend.singular_gains(ratios**2, 1.0, self.p)
                out = backend.multiply(gains, flat)
        return out.reshape(x.shape)

    def gradients(self, gradient: Array, kept: Array, wanted: Collection[str]) -> dict[str, Array]:
        flat = (gradient.ravel(), kept.ravel())
        pulled, slope = pull_back_values(*flat, self.threshold, self.p, self.backend.xp)
        return {INPUT: pulled.reshape(kept.shape), "threshold": slope.reshape(1)}


class _OfMatrices(Shrinkage):
    _scale: Scale  # of the input, once the step has been applied

    @abstractmethod
    def _entries(self, shape: Shape) -> int:
        """Of one matrix."""

    @abstractmethod
    def _shrink(self, x: Array, threshold: float, precise: bool) -> Array:
        """It may overwrite `x`."""

    @abstractmethod
    def _pull_back(
        self, gradient: Array, x: Array, threshold: float, precise: bool
    ) -> tuple[Array, Array]:
        """The gradient in x, and the derivative in the threshold. It may overwrite `gradient`."""

    def _threshold_for(self, x: Array, single_reach: float) -> tuple[float, bool]:
        """In the units of the scale; and whether it needs double precision."""
        rms, epsilon = self._scale.rms or 1.0, float(np.finfo(x.dtype).eps)
        typical_norm, whole_norm = (rms * math.sqrt(n) for n in (self._entries(x.shape), x.size))
        # Past these bounds nothing more changes, and squares would leave the range of numbers.
        threshold = max(self.threshold / self._scale.unit, epsilon**2 * typical_norm)
        threshold = min(threshold, 2 * whole_norm)
        return threshold, x.dtype.char in "fF" and threshold < single_reach * typical_norm

    def apply(self, x: Array) -> Array:
        if not x.size:
            return x.copy()
        self._scale, copy = Scale.with_copy(x, self.backend)
        if not math.isfinite(self._scale.rms):
            raise InputError("the array holds NaN or infinity, so it has no singular values")
        if not self.threshold:
            return x.copy()
        shrunk = self._shrink(copy, *self._threshold_for(x, _SINGLE_REACH))
        return self._scale.from_units(shrunk, self.backend)

    def gradients(self, gradient: Array, kept: Array, wanted: Collection[str]) -> dict[str, Array]:
        if not kept.size:
            return {INPUT: gradient.copy(), "threshold": np.zeros(1)}
        unit = self._scale.unit
        x = kept if unit == 1 else self.backend.multiply(1 / unit, kept)
        pulled, slope = self._pull_back(
            gradient.copy(), x, *self._threshold_for(x, _SINGLE_GRADIENT_REACH)
        )
        # With no threshold the step is the identity, even along singular values of 0.
        return {INPUT: pulled if self.threshold else gradient.copy(), "threshold": slope.reshape(1)}


class OfSingularValues(_OfMatrices):
    def _entries(self, shape: Shape) -> int:
        return math.prod(shape[-2:])

    def _shrink(self, x: Array, threshold: float, precise: bool) -> Array:
        stack = x.reshape(-1, *x.shape[-2:])
        self.backend.shrink_singular_values(stack, threshold, self.p, precise=precise)
        return x

    def _pull_back(
        self, gradient: Array, x: Array, threshold: float, precise: bool
    ) -> tuple[Array, Array]:
        own, stack = (array.reshape(-1, *x.shape[-2:]) for array in (gradient, x))
        slope = self.backend.singular_values_gradient(
            own, stack, threshold, self.p, precise=precise
        )
        return gradient, slope


@dataclass
class OfBlocks(_OfMatrices):
    tiling: Tiling

    def _series_shape(self, shape: Shape) -> Shape:
        return shape[-1 - len(self.tiling.grid) :]

    def _entries(self, shape: Shape) -> int:
        return self._series_shape(shape)[0] * math.prod(self.tiling.block)

    def _as_batch(self, x: Array) -> Array:
        """(count, frames, *grid), and complex, as the kernels take it."""
        return self.backend.to_device(x, complex_of(x)).reshape(-1, *self._series_shape(x.shape))

    def _shaped_as(self, x: Array, batch: Array) -> Array:
        return self.backend.to_device(batch if x.dtype.kind == "c" else batch.real).reshape(x.shape)

    def _shrink(self, x: Array, threshold: float, precise: bool) -> Array:
        batch = self._as_batch(x)
        self.backend.shrink_bands(
            batch, self.tiling, (threshold, threshold), self.p, precise=precise
        )
        return self._shaped_as(x, batch)

    def _pull_back(
        self, gradient: Array, x: Array, threshold: float, precise: bool
    ) -> tuple[Array, Array]:
        batch = self._as_batch(gradient)
        slope = sum(
            self.backend.blocks_gradient(
                own, series, self.tiling, threshold, self.p, precise=precise
            )
            for own, series in zip(batch, self._as_batch(x), strict=True)
        )
        return self._shaped_as(x, batch), slope
