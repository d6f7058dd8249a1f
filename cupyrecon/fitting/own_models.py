"""A model that a user brings, tried once before it is fitted."""

import numpy as np

from cupyrecon.errors import InputError
from cupyrecon.fitting.inputs import Inputs
from cupyrecon.fitting.least_squares import LeastSquares
from cupyrecon.fitting.model import SignalModel, maps_at, parameters_at


def plan_of(model: SignalModel, inputs: Inputs) -> LeastSquares:
    times = inputs.for_each_frame("times", "the value that its curves take for each frame")
    voxels = inputs.frames + 1  # so that swapped axes show
    places = np.full((len(model.ranges), voxels), 0.5)
    curves = model.curves(np, times[:, None], **parameters_at(model, places, np))
    shapes = [(), (1,), (voxels,), (1, voxels), (len(times), 1), (len(times), voxels)]
    is_list = isinstance(curves, list | tuple) and len(curves) > 0
    if not is_list or any(np.shape(own) not in shapes for own in curves):
        raise InputError("a model's `curves` must return a list of arrays, each (frames, voxels)")
    if any(map(np.iscomplexobj, curves)) and not inputs.is_complex:
        raise InputError("the model's curves are complex, but the series is real")
    if model.amplitude_ranges and (inputs.is_complex or len(model.amplitude_ranges) != len(curves)):
        raise InputError("amplitude_ranges needs a real series, and a range for each curve")
    names = maps_at(model, places, [np.ones(voxels)] * len(curves), np)
    return LeastSquares(
        model=model,
        inputs=inputs,
        amplitudes=len(curves),
        positive=[name for name, own in model.ranges.items() if own[0] > 0],
        units={name: model.units.get(name, "") for name in names},
        axis=times,
        axis_name="times",
    )
