"""Phase contrast: a reference a, and for each direction a · exp(iπ · velocity / venc)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cupyrecon.backend.base import Backend
from cupyrecon.backend.terms import Array
from cupyrecon.errors import InputError
from cupyrecon.fitting.inputs import Inputs
from cupyrecon.fitting.least_squares import LeastSquares
from cupyrecon.fitting.maps import CurveFit, Estimator, Maps, mean_curve
from cupyrecon.fitting.model import Range, SignalModel
from cupyrecon.fitting.voxels import Voxels

_FASTEST = 12.0  # m/s. Scanners encode up to 10


def _pair(name: str, venc: float, inputs: Inputs) -> LeastSquares:
    def curves(xp: Any, is_encoded: Array, **velocity: Array) -> list[Array]:
        return [xp.exp(1j * math.pi / venc * is_encoded * velocity[name])]

    return LeastSquares(
        model=SignalModel(curves, {name: Range(-venc, venc, 12, periodic=True)}),
        inputs=replace(inputs, frames=2, rank=None),
        units={name: "m/s"},
        axis=np.arange(2.0),
    )


def _together(found: Sequence[Maps]) -> Maps:
    return Maps(
        {name: own for maps in found for name, own in maps.values.items()},
        {name: own for maps in found for name, own in maps.deviations.items()},
        np.mean([maps.misfit for maps in found], axis=0),
        found[0].noise,
    )


@dataclass(frozen=True, kw_only=True)
class Velocity(Estimator):
    pairs: Sequence[LeastSquares]  # the reference with each further set

    def maps(self, voxels: Voxels, backend: Backend) -> Maps:
        pairs = enumerate(self.pairs, 1)
        return _together(
            [own.maps(voxels.of_frames(slice(0, n + 1, n)), backend) for n, own in pairs]
        )

    def mean_fit(self, region: Voxels, noise: float, backend: Backend) -> CurveFit:
        curves = region.curves(backend)
        mean = mean_curve(curves * np.exp(-1j * np.angle(curves[0])))
        fits = [
            replace(own, inputs=replace(own.inputs, noise=None)).fit_of_curve(
                mean[[0, n]], {}, backend
            )
            for n, own in enumerate(self.pairs, 1)
        ]
        fitted = np.angle([1, *(own.fitted[1] * own.fitted[0].conj() for own in fits)])
        return CurveFit(np.angle(mean), fitted, _together([own.maps for own in fits]))


def plan(inputs: Inputs) -> Velocity:
    if not inputs.is_complex:
        raise InputError(
            "velocity lies in the phase, and this series is real. Reconstruct it with --keep-phase,"
            " or to .npy, .h5, .mat or .cfl"
        )
    if (directions := inputs.frames - 1) not in (1, 2, 3):
        raise InputError(
            "velocity needs a reference and one to three flow-encoded sets, and the axis to fit"
            f" has {inputs.frames}"
        )
    venc = inputs.required("venc", "the velocity encoding, in m/s")
    if len(venc) not in (1, directions) or not (venc > 0).all():
        raise InputError(
            f"--venc must be one speed above 0, or {directions}: one for each direction"
        )
    if venc.max() > _FASTEST:
        raise InputError(
            f"--venc is {venc.max():g} m/s, and at most {_FASTEST:g} is taken. If it is in cm/s,"
            " divide it by 100"
        )
    names = ["velocity"] if directions == 1 else [f"velocity_{n + 1}" for n in range(directions)]
    speeds = np.broadcast_to(venc, directions).tolist()
    return Velocity(
        pairs=[_pair(name, speed, inputs) for name, speed in zip(names, speeds, strict=True)],
        units=dict.fromkeys(names, "m/s"),
        axis=np.arange(float(inputs.frames)),
        axis_name="set",
        curve_name="phase (radians)",
    )
