"""A series registered by ITK-Elastix: each frame to the first, by B-splines and mutual information.

Its threads gain little on small images, so the frames are shared among a process for each core.
"""

import multiprocessing
import tempfile
import time
from dataclasses import dataclass

import numpy as np

from cupyrecon.backend.terms import HostArray
from cupyrecon.resources import usable_threads


@dataclass(frozen=True)
class Elastix:
    spacing: int  # of the control points, in pixels
    bending: int  # the weight of that penalty
    iterations: int  # at each of three resolutions
    samples: int = 2048

    def _frame(self, fixed: HostArray, moving: HostArray) -> tuple[HostArray, float]:
        import itk

        parameters = itk.ParameterObject.New()
        chosen = parameters.GetDefaultParameterMap("bspline", 3, float(self.spacing))
        chosen["Metric1Weight"] = [str(self.bending)]
        chosen["MaximumNumberOfIterations"] = [str(self.iterations)]
        chosen["NumberOfSpatialSamples"] = [str(self.samples)]
        parameters.AddParameterMap(chosen)
        images = [itk.image_from_array(image) for image in (fixed, moving)]
        began = time.perf_counter()
        _, transform = itk.elastix_registration_method(
            *images, parameter_object=parameters, number_of_threads=1
        )
        seconds = time.perf_counter() - began
        with tempfile.TemporaryDirectory() as folder:
            field = itk.transformix_deformation_field(images[1], transform, output_directory=folder)
        return np.moveaxis(itk.array_from_image(field)[..., ::-1], -1, 0), seconds  # x came first

    def run(self, series: HostArray) -> tuple[HostArray, float]:
        """The field as `cr.register` gives it, and the seconds, without loading the library."""
        import itk

        itk.ParameterObject.New()  # loads it, once for all processes
        with multiprocessing.get_context("fork").Pool(usable_threads()) as pool:
            found = pool.starmap(self._frame, [(series[0], frame) for frame in series[1:]])
        fields, seconds = zip(*found, strict=True)
        return np.array([0 * fields[0], *fields]), sum(seconds) / usable_threads()
