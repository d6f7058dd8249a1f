"""The MRI operator, as callers build and apply it."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, SupportsFloat

import numpy as np

from cupyrecon.backend import complex_dtype
from cupyrecon.backend.base import Backend
from cupyrecon.backend.foreign import (
    is_tensor,
    stream_of,
    warn_of_lost_gradients,
)
from cupyrecon.backend.terms import Array, HostArray, Kind, Shape, complex_of
from cupyrecon.errors import InputError
from cupyrecon.operators.physics import Physics
from cupyrecon.parameters import checked, whole
from cupyrecon.toolbox.autograd import run, untraced
from cupyrecon.toolbox.composition import Composable, require_shape
from cupyrecon.toolbox.encoding_steps import (
    MAPS,
    RIDGE,
    Adjoint,
    Forward,
    Linear,
    Normal,
    Solve,
    Space,
)
from cupyrecon.toolbox.operands import (
    floating,
    nonnegative_number,
    require_one_gpu,
)
from cupyrecon.toolbox.planner import Planner
from cupyrecon.toolbox.sampling import Sampling


class Encoding(Composable):
    """The SENSE forward operator of a dynamic scan, for reconstruction methods of your own.

        A x = weights · mask · F (S x),

    where F is the unitary centred Fourier transform, and S are the coil sensitivity maps. Nothing
    else scales it: the maps are not normalised, and there is no density compensation.

    shape: the series, (frames, *grid), with a grid of two or three axes.
    mask, weights: factors on the samples, which broadcast to (frames, *samples). Both are real and
        not negative.
    traj: a non-Cartesian trajectory, (frames or 1, *samples, ndim). Without one, the samples are
        the Cartesian grid.
    sens: the maps S, (coils, *grid) or (sets, coils, *grid). Without them there is one coil.
    basis: a temporal basis, (frames, coefficients). Then x holds the coefficient images, and the
        series is basis · x.
    precision: "single" or "double". The calls take real or complex arrays of that precision only.
    backend: as in `reconstruct`, but "auto" computes where the arrays lie.
    traj_units, field_map, dwell_seconds, sample_times, slice_phases: as in `reconstruct`, but the
        field map must be given. With it, each factor exp(−2πi f t) is right to within 0.001.

    Images have `image_shape`: (frames or coefficients, *grid), after an axis of any simultaneous
    slices, and one of sets if there are several. Data has `data_shape`: (frames, coils, *samples).
    Batch axes may come first. Each call returns a new complex array, of the same kind as its
    argument and on the same device. It composes with other operators, by `@`, `+`, `*` and `.H`.

    The arrays above are copied. The exception is maps that are a PyTorch tensor which requires a
    gradient: the operator follows them as they are learnt, and all four calls give them a gradient.

    >>> import numpy as np
    >>> import cupyrecon as cr
    >>> A = cr.Encoding((8, 32, 32), mask=np.arange(32) % 2 == 0)  # every other line
    >>> x = np.ones(A.image_shape, np.float32)
    >>> A(x).shape
    (8, 1, 32, 32)
    >>> bool(np.allclose(A.normal(x), A.adjoint(A(x)), atol=1e-5))
    True
    """

    @untraced
    def __init__(
        self,
        shape: Sequence[int],
        mask: Any = None,
        traj: Any = None,
        sens: Any = None,
        weights: Any = None,
        basis: Any = None,
        precision: str = "single",
        backend: str | Backend = "auto",
        *,
        traj_units: str | None = None,
        field_map: Any = None,
        dwell_seconds: float | None = None,
        sample_times: Any = None,
        slice_phases: Any = None,
    ) -> None:
        constants = {"mask": mask, "traj": traj, "weights": weights, "basis": basis}
        physics = Physics(field_map, sample_times, slice_phases)
        warn_of_lost_gradients(
            constants | vars(physics), "an Encoding takes only its coil maps as a variable"
        )
        self.dtype: np.dtype[Any] = complex_dtype(precision)
        gpu = require_one_gpu(constants | vars(physics) | {MAPS: sens})
        sampling = Sampling.checked(
            shape, **constants, traj_units=traj_units, physics=physics, dwell_seconds=dwell_seconds
        )
        self._planner = Planner(sampling, sens, self.dtype, backend, gpu)

        model, slices = sampling.model, sampling.model.physics.slices
        sets, coils = (slices, 1) if (maps := self._planner.maps()) is None else maps.shape[:2]
        outer = [slices] * (slice_phases is not None) + [sets // slices] * (sets > slices)
        frames, *grid = model.series
        order = frames if model.subspace is None else model.subspace.order
        self.image_shape: Shape = (*outer, order, *grid)
        self.data_shape: Shape = (frames, coils, *model.samples)
        self._spaces = Space(self.image_shape, len(outer)), Space(self.data_shape)
        super().__init__(self.image_shape, self.data_shape, self.dtype, is_real=False)

    def __call__(self, x: Kind) -> Kind:
        """A x: the k-space of the image `x`."""
        return self._run(Forward, x, "x")

    def adjoint(self, y: Kind) -> Kind:
        """Aᴴ y, for k-space `y`. It has no density compensation, so spokes give a blurred image."""
        return self._run(Adjoint, y, "y")

    def normal(self, x: Kind) -> Kind:
        """AᴴA x, as one Toeplitz convolution by FFTs. It is much faster than `adjoint(A(x))`."""
        return self._run(Normal, x, "x")

    @untraced
    def solve(self, b: Kind, ridge: SupportsFloat = 0.1, iterations: int = 10) -> Kind:
        """(AᴴA + ridge · I)⁻¹ b, by conjugate gradients from zero. With b = Aᴴy this is CG-SENSE.

        b: an image.
        ridge: the weight of Tikhonov regularisation, at least 0.
        iterations: the number of conjugate-gradient steps.

        Its gradients, in the ridge too, are those of the exact solution, so they are as accurate as
        the solve is. They take one more solve, and memory that does not grow with `iterations`.
        """
        steps = checked("iterations", iterations, whole(1))
        step = partial(Solve, ridge=nonnegative_number(ridge, RIDGE, b), iterations=steps)
        return self._run(step, b, "b", ridge=ridge)

    def _numpy_step(self, x: HostArray, *, adjoint: bool) -> HostArray:
        """On the device that its arrays are on, if they are on one."""
        step = (Adjoint if adjoint else Forward)(
            self._planner.plan_on(self._planner.home()), *self._spaces
        )
        return np.asarray(run(step, x))

    def __repr__(self) -> str:
        return f"<Encoding from {self.image_shape} to {self.data_shape}, {self.dtype}>"

    def _require_fit(self, values: Array, name: str, shape: Shape) -> None:
        require_shape(values.shape, name, shape, "this Encoding")
        if complex_of(values) != self.dtype:
            other = "double" if self.dtype == np.complex64 else "single"
            raise InputError(
                f"{name} is {values.dtype}, but this Encoding works in {self.dtype}. Convert it, or"
                f' build the Encoding with precision="{other}"'
            )

    @untraced
    def _run(self, make: Callable[..., Linear], x: Kind, name: str, **parameters: Any) -> Kind:
        parameters[MAPS] = self._planner.learnt
        if not is_tensor(x):
            warn_of_lost_gradients(parameters, f"{name} is not a tensor")
        with stream_of(x):
            shape = self.data_shape if make is Adjoint else self.image_shape
            self._require_fit(floating(x, name), name, shape)
            plan = self._planner.plan_on(self._planner.choose_backend(x, name))
            result: Kind = run(make(plan, *self._spaces), x, **parameters)
        return result


def planner_of(encoding: Encoding) -> Planner:
    """For the package itself. It is no part of what an `Encoding` offers its callers."""
    return encoding._planner
